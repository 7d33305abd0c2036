//! The public operations, which route each request to a zone and keep the index in step.

use std::collections::VecDeque;
use std::ops::Range;

use crate::extent::checked_length;
use crate::index::{Index, address};
use crate::zone::{Loaded, Zone};
use crate::{BLOCKS, BlockState, Error, Extent, ZoneSummary};

/// Zones that stay loaded after [`Allocator::mark_clean`].
const LOADED_ZONES_MAX: usize = 1024;

/// Bounds the memory that a claim taken from a damaged log can demand.
const CLAIM_ZONES_AHEAD_MAX: u64 = 65_536;

/// Where the caller keeps encoded zones.
pub trait ZoneSource {
    /// The caller's error type, which also carries the allocator's own errors.
    type Error: From<Error>;

    /// The bytes that [`Allocator::encode_zone`] last gave out for `zone`.
    fn load(&self, zone: u64) -> Result<Vec<u8>, Self::Error>;
}

/// Block counts below [`Allocator::used_end`].
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Usage {
    /// Allocated blocks.
    pub live: u64,
    /// Retired blocks that are not yet released.
    pub pending: u64,
    /// Free blocks.
    pub free: u64,
    /// The share of `free` that lies outside the longest run of its zone, from 0 to 1.
    pub fragmentation: f64,
}

/// Hands out extents from an unbounded address space.
///
/// A call that takes a [`ZoneSource`] loads at most one zone. It fails if the source does or if
/// the bytes are damaged, and a call that fails changes no block's state.
#[derive(Debug, Default)]
pub struct Allocator {
    zones: Vec<Zone>,
    index: Index,
    dirty: Vec<usize>,
    /// In the order of loading.
    loaded: VecDeque<usize>,
}

impl Allocator {
    /// An allocator in which every block is free.
    pub fn new() -> Self {
        Self::default()
    }

    /// Resumes from the stored summaries of all zones, in order, and loads none of them.
    ///
    /// Releases are not stored, so blocks may be pending again until the next [`Self::release`].
    pub fn open(summaries: Vec<ZoneSummary>) -> Self {
        let mut allocator = Self::new();
        allocator.zones.reserve(summaries.len());
        summaries.into_iter().for_each(|summary| allocator.push(summary));
        allocator
    }

    /// Makes `blocks` adjacent free blocks live, in the lowest zone that has room.
    ///
    /// Within the zone, under 64 blocks go to the first hole that fits, and more to the smallest.
    /// Space past [`Self::used_end`] is taken only when no hole fits.
    ///
    /// # Errors
    ///
    /// [`Error::BadLength`] unless `blocks` is from 1 to [`ZONE_BLOCKS`](crate::ZONE_BLOCKS).
    pub fn allocate<S: ZoneSource>(&mut self, source: &S, blocks: u32) -> Result<Extent, S::Error> {
        let length = checked_length(blocks)?;
        let zone = self.index.first_fit(length).unwrap_or(self.zones.len());
        self.extend_to(zone);
        self.load(source, zone)?;
        let offset = self.edit(zone, |loaded, index| {
            loaded.allocate(length, || index.last_used_zone() > Some(zone))
        });
        Ok(Extent { start: address(zone, offset), blocks })
    }

    /// Makes a given extent of free or pending blocks live, as replaying a log must.
    ///
    /// # Errors
    ///
    /// [`Error::AlreadyLive`] if any block is live, [`Error::TooFar`] if the extent is over 65,536
    /// zones past the last, and [`Error::BadLength`] or [`Error::CrossesZone`] if it is malformed.
    pub fn claim<S: ZoneSource>(&mut self, source: &S, extent: Extent) -> Result<(), S::Error> {
        let (zone, range) = extent.locate()?;
        if zone >= self.zones() + CLAIM_ZONES_AHEAD_MAX {
            return Err(Error::TooFar(extent).into());
        }
        let zone = zone as usize;
        self.extend_to(zone);
        self.load(source, zone)?;
        if self.zones[zone].live().any(range.clone()) {
            return Err(Error::AlreadyLive(extent).into());
        }
        self.edit(zone, |loaded, _| loaded.claim(range));
        Ok(())
    }

    /// Frees live blocks at once. For blocks that no reader was ever shown.
    ///
    /// # Errors
    ///
    /// [`Error::NotLive`] unless every block is live, and [`Error::BadLength`] or
    /// [`Error::CrossesZone`] if the extent is malformed.
    pub fn cancel<S: ZoneSource>(&mut self, source: &S, extent: Extent) -> Result<(), S::Error> {
        let (zone, range) = self.locate_live(source, extent)?;
        self.edit(zone, |loaded, _| loaded.cancel(range));
        Ok(())
    }

    /// Makes live blocks pending. `generation` is the last in which a reader can reach them.
    ///
    /// Generations should not decrease from call to call. One that does is safe, but its blocks
    /// may wait for a later generation.
    ///
    /// # Errors
    ///
    /// As for [`Self::cancel`].
    pub fn retire<S: ZoneSource>(
        &mut self,
        source: &S,
        extent: Extent,
        generation: u64,
    ) -> Result<(), S::Error> {
        let (zone, range) = self.locate_live(source, extent)?;
        self.edit(zone, |loaded, _| loaded.retire(range, generation));
        Ok(())
    }

    /// Frees the pending sets whose generation is below `oldest_reader`.
    ///
    /// This loads no zone and dirties none. It leaves [`Self::summary`] and [`Self::encode_zone`]
    /// as they were, and has no effect on blocks retired later.
    pub fn release(&mut self, oldest_reader: u64) {
        while let Some(zone) = self.index.next_due(oldest_reader) {
            self.zones[zone].release_next();
            self.index.update(zone, self.zones[zone].figures());
        }
    }

    /// One past the last live block.
    pub fn live_end(&self) -> u64 {
        self.index.live_end()
    }

    /// One past the last block that is live or pending.
    pub fn used_end(&self) -> u64 {
        self.index.used_end()
    }

    /// The blocks in aligned groups of four free blocks that lie wholly below block `limit`.
    ///
    /// Exact for a `limit` of [`Self::used_end`] or more, and a lower bound for less.
    pub fn room(&self, limit: u64) -> u64 {
        let quads = limit / 4;
        let last_used_is_outside = self.used_end().div_ceil(4) > quads;
        let used = self.index.used_quads().saturating_sub(last_used_is_outside.into());
        4 * quads.saturating_sub(used)
    }

    /// Block counts and fragmentation. Visits the figures of every zone, but loads none.
    pub fn usage(&self) -> Usage {
        let (live, pending) = (self.index.live(), self.index.pending());
        let free = self.used_end() - live - pending;
        let scattered = free - self.index.longest_holes();
        Usage { live, pending, free, fragmentation: scattered as f64 / free.max(1) as f64 }
    }

    /// The number of zones. It never falls.
    pub fn zones(&self) -> u64 {
        self.zones.len() as u64
    }

    /// The summary that goes with the zone's bytes: those that [`Self::encode_zone`] gives for a
    /// dirty zone, and those in the source for a clean one.
    ///
    /// # Panics
    ///
    /// If `zone` is not below [`Self::zones`].
    pub fn summary(&self, zone: u64) -> ZoneSummary {
        self.zones[zone as usize].summary()
    }

    /// The zones changed or brought into being since [`Self::mark_clean`], ascending.
    pub fn dirty_zones(&self) -> Vec<u64> {
        let mut zones: Vec<u64> = self.dirty.iter().map(|&zone| zone as u64).collect();
        zones.sort_unstable();
        zones
    }

    /// Appends the [`ZONE_BYTES`](crate::ZONE_BYTES) bytes of a dirty zone to `out`.
    ///
    /// # Panics
    ///
    /// May panic if the zone is not dirty.
    pub fn encode_zone(&self, zone: u64, out: &mut Vec<u8>) {
        self.zones[zone as usize].encode(out);
    }

    /// Makes an existing zone dirty without changing it, so that it is stored again.
    pub fn touch<S: ZoneSource>(&mut self, source: &S, zone: u64) -> Result<(), S::Error> {
        if zone < self.zones() {
            self.load(source, zone as usize)?;
            self.edit(zone as usize, |_, _| ());
        }
        Ok(())
    }

    /// Declares that the source now holds every dirty zone as it stands, and unloads all but the
    /// 1,024 zones loaded last.
    pub fn mark_clean(&mut self) {
        for zone in self.dirty.drain(..) {
            self.zones[zone].mark_clean();
        }
        let excess = self.loaded.len().saturating_sub(LOADED_ZONES_MAX);
        for zone in self.loaded.drain(..excess) {
            self.zones[zone].unload();
        }
    }

    /// The state of each block of a zone. Zones past the last are all free.
    ///
    /// A zone read for this is not kept, so verifying every zone takes constant memory.
    pub fn states<S: ZoneSource>(
        &mut self,
        source: &S,
        zone: u64,
    ) -> Result<Vec<BlockState>, S::Error> {
        if zone >= self.zones() {
            return Ok(vec![BlockState::Free; BLOCKS]);
        }
        self.zones[zone as usize].states(source, zone)
    }

    fn push(&mut self, summary: ZoneSummary) {
        self.zones.push(Zone::new(summary));
        self.index.push(summary.figures(0));
    }

    #[inline]
    fn extend_to(&mut self, last: usize) {
        for zone in self.zones.len()..last + 1 {
            self.push(ZoneSummary::EMPTY);
            self.mark_dirty(zone);
        }
    }

    #[inline]
    fn mark_dirty(&mut self, zone: usize) {
        if self.zones[zone].mark_dirty() {
            self.dirty.push(zone);
        }
    }

    fn load<S: ZoneSource>(&mut self, source: &S, zone: usize) -> Result<(), S::Error> {
        if !self.zones[zone].is_loaded() {
            self.zones[zone].load(source, zone as u64)?;
            self.loaded.push_back(zone);
        }
        Ok(())
    }

    /// Loads the extent's zone and checks that all its blocks are live.
    fn locate_live<S: ZoneSource>(
        &mut self,
        source: &S,
        extent: Extent,
    ) -> Result<(usize, Range<usize>), S::Error> {
        let (zone, range) = extent.locate()?;
        if zone < self.zones() {
            let zone = zone as usize;
            self.load(source, zone)?;
            if self.zones[zone].live().all(range.clone()) {
                return Ok((zone, range));
            }
        }
        Err(Error::NotLive(extent).into())
    }

    fn edit<R>(&mut self, zone: usize, change: impl FnOnce(&mut Loaded, &Index) -> R) -> R {
        self.mark_dirty(zone);
        let result = change(self.zones[zone].edit(), &self.index);
        self.index.update(zone, self.zones[zone].figures());
        result
    }
}
