//! The allocator's zones on disk: one page each, under a radix tree of index pages.
//!
//! It is not a B+tree, because saving it allocates, which changes it. With one block to a page and
//! a fixed shape, that settles in a few rounds.

use std::collections::BTreeMap;

use cartridge_alloc::{Allocator, Extent, ZONE_BYTES, ZoneSource, ZoneSummary};
use cartridge_format::wire::{Put, Reader};
use cartridge_format::{BLOCK_BYTES, BlockId, Damage, PageHeader, PageKind, Pointer, Slot};

use crate::{Batch, Error, Pager, Result};

const FANOUT: usize = 32;
/// 128 TiB.
const ZONES_MAX: u64 = 1 << 22;
const _: () = assert!(PageHeader::body_offset(true) + ZONE_BYTES <= BLOCK_BYTES);
const _: () = assert!(
    PageHeader::body_offset(true) + FANOUT * (Pointer::bytes_max(true) + ZoneSummary::BYTES)
        <= BLOCK_BYTES
);

/// A page's level, with zones at 0, and its position in that level.
pub(crate) type Position = (usize, usize);

/// Where each page of the map is.
#[derive(Debug, Default)]
pub(crate) struct SpaceMap {
    levels: Vec<Vec<Pointer>>,
}

/// How many pages each level has. There is always an index page on top.
fn widths(zones: usize) -> Vec<usize> {
    let mut widths = vec![zones, zones.div_ceil(FANOUT)];
    while let Some(&top @ 2..) = widths.last() {
        widths.push(top.div_ceil(FANOUT));
    }
    widths
}

impl SpaceMap {
    /// Reads the index pages, but no zone.
    pub(crate) fn load(pager: &Pager, slot: &Slot) -> Result<(Self, Vec<ZoneSummary>)> {
        let Some((zones, top)) = slot.space else { return Ok(Default::default()) };
        if zones > ZONES_MAX {
            return Err(Damage::Malformed { what: "the space map" }.into());
        }
        let widths = widths(zones as usize);
        let (mut levels, mut summaries) = (vec![vec![top]], Vec::new());
        for (level, &width) in widths.iter().enumerate().rev().skip(1) {
            let mut children = Vec::new();
            for parent in &levels[0] {
                let page = pager.read_page(parent, PageKind::ZoneIndex)?;
                let mut reader = Reader::new(&page[pager.body_offset()..], "the space map");
                for _ in 0..FANOUT.min(width - children.len()) {
                    children.push(Pointer::decode(&mut reader, pager.header.page_sha256)?);
                    if level == 0 {
                        summaries.push(ZoneSummary::decode(&reader.array()?)?);
                    }
                }
                reader.require(reader.is_empty())?;
            }
            levels.insert(0, children);
        }
        Ok((Self { levels }, summaries))
    }

    pub(crate) fn source<'a>(&'a self, pager: &'a Pager) -> Zones<'a> {
        Zones { map: self, pager }
    }

    /// The blocks that the map itself occupies.
    pub(crate) fn extents(&self) -> impl Iterator<Item = Extent> {
        self.levels.iter().flatten().map(|page| Extent { start: page.block.0, blocks: 1 })
    }

    /// A zone below each page that lies at or after `block`.
    pub(crate) fn zones_mapped_from(&self, block: u64) -> Vec<u64> {
        let mut zones = Vec::new();
        for (level, pages) in self.levels.iter().enumerate() {
            let late = pages.iter().enumerate().filter(|(_, page)| page.block.0 >= block);
            zones.extend(late.map(|(index, _)| (index * FANOUT.pow(level as u32)) as u64));
        }
        zones
    }

    pub(crate) fn page(&self, (level, index): Position) -> Option<&Pointer> {
        self.levels.get(level)?.get(index)
    }

    /// The pages that the allocator's changes have outdated: its dirty zones and all above them.
    pub(crate) fn outdated(allocator: &Allocator) -> Vec<Position> {
        let height = widths(allocator.zones() as usize).len();
        let path = |zone: u64| {
            (0..height).map(move |level| (level, zone as usize / FANOUT.pow(level as u32)))
        };
        allocator.dirty_zones().into_iter().flat_map(path).collect()
    }

    /// Stages each page at its new home, children first, and returns what the slot should say.
    pub(crate) fn stage(
        &mut self,
        pager: &Pager,
        allocator: &Allocator,
        homes: &BTreeMap<Position, BlockId>,
        template: PageHeader,
        batch: &mut Batch,
    ) -> Option<(u64, Pointer)> {
        for (&(level, index), &block) in homes {
            let kind = if level == 0 { PageKind::Zone } else { PageKind::ZoneIndex };
            let pointer = pager.stage_page(PageHeader { kind, block, ..template }, batch, |out| {
                if level == 0 {
                    return allocator.encode_zone(index as u64, out);
                }
                for (child, pointer) in
                    self.levels[level - 1].iter().enumerate().skip(index * FANOUT).take(FANOUT)
                {
                    pointer.encode(out);
                    if level == 1 {
                        out.put(&allocator.summary(child as u64).encode());
                    }
                }
            });
            self.levels.resize(self.levels.len().max(level + 1), Vec::new());
            match self.levels[level].get_mut(index) {
                Some(old) => *old = pointer,
                None => self.levels[level].push(pointer),
            }
        }
        Some((allocator.zones(), *self.levels.last()?.first()?))
    }
}

/// Gives the allocator a zone when it first needs one.
pub(crate) struct Zones<'a> {
    map: &'a SpaceMap,
    pager: &'a Pager,
}

impl ZoneSource for Zones<'_> {
    type Error = Error;

    fn load(&self, zone: u64) -> Result<Vec<u8>> {
        let pointer =
            self.map.page((0, zone as usize)).ok_or(Damage::Malformed { what: "the space map" })?;
        Ok(self.pager.read_page(pointer, PageKind::Zone)?.split_off(self.pager.body_offset()))
    }
}
