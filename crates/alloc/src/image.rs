//! The stored form of a zone: which blocks are live, and which are pending since when.

use std::array;
use std::ops::Range;

use crate::bitmap::Bitmap;
use crate::free_map::FreeMap;
use crate::{BLOCKS, Error, ZONE_BYTES, ZoneSummary};

/// The state of one block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum BlockState {
    /// Available for allocation.
    Free,
    /// Allocated.
    Live,
    /// Retired, but an old reader may still reach it.
    Pending,
}

/// Retired blocks, none of them reachable after `generation`.
#[derive(Debug)]
pub(crate) struct PendingSet {
    pub(crate) blocks: Bitmap,
    pub(crate) generation: u64,
}

impl PendingSet {
    const EMPTY: Self = Self { blocks: Bitmap::EMPTY, generation: 0 };
}

#[derive(Debug)]
pub(crate) struct Image {
    pub(crate) live: Bitmap,
    /// Older, then younger. The younger is used only beside an older one of a lower generation.
    pub(crate) pending: [PendingSet; 2],
}

impl Image {
    pub(crate) const EMPTY: Self = Self { live: Bitmap::EMPTY, pending: [PendingSet::EMPTY; 2] };

    pub(crate) fn decode(zone: u64, bytes: &[u8], expected: &ZoneSummary) -> Result<Self, Error> {
        if bytes.len() != ZONE_BYTES {
            return Err(Error::ZoneLength { zone, found: bytes.len() });
        }
        let (generations, bitmaps) = bytes.split_at(2 * size_of::<u64>());
        let bitmap = |index: usize| Bitmap::decode(&bitmaps.as_chunks().0[index]);
        let image = Self {
            live: bitmap(0),
            pending: array::from_fn(|set| PendingSet {
                blocks: bitmap(1 + set),
                generation: u64::from_le_bytes(generations.as_chunks().0[set]),
            }),
        };
        let pending: usize = image.pending.iter().map(|set| set.blocks.count()).sum();
        if image.used(0).count() != image.live.count() + pending {
            return Err(Error::ZoneOverlap { zone });
        }
        // The summary is already checked, so matching it also proves the pending sets in order.
        if image.summary() != *expected {
            return Err(Error::ZoneMismatch { zone });
        }
        Ok(image)
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.reserve(ZONE_BYTES);
        out.extend(self.pending.iter().flat_map(|set| set.generation.to_le_bytes()));
        self.live.encode(out);
        self.pending.iter().for_each(|set| set.blocks.encode(out));
    }

    pub(crate) fn summary(&self) -> ZoneSummary {
        ZoneSummary {
            generations: self.pending.each_ref().map(|set| set.generation),
            live: self.live.count() as u16,
            pending: self.pending.each_ref().map(|set| set.blocks.count() as u16),
            shapes: array::from_fn(|released| FreeMap::new(&self.used(released)).shape()),
        }
    }

    /// The blocks that are not free once the first `released` pending sets are.
    pub(crate) fn used(&self, released: usize) -> Bitmap {
        self.pending[released..].iter().fold(self.live.clone(), |used, set| used.union(&set.blocks))
    }

    pub(crate) fn states(&self, released: usize) -> Vec<BlockState> {
        let used = self.used(released);
        let state = |block| match (self.live.get(block), used.get(block)) {
            (true, _) => BlockState::Live,
            (false, true) => BlockState::Pending,
            (false, false) => BlockState::Free,
        };
        (0..BLOCKS).map(state).collect()
    }

    pub(crate) fn add_pending(&mut self, range: Range<usize>, generation: u64) {
        // The older set's generation never rises, so it comes due however far readers lag.
        let [older, younger] = &mut self.pending;
        let fits_older = older.blocks.is_empty() || generation <= older.generation;
        let set = if fits_older { older } else { younger };
        set.generation = set.generation.max(generation);
        set.blocks.set(range);
    }

    pub(crate) fn remove_pending(&mut self, range: Range<usize>) {
        // Younger first, because dropping a set moves those after it.
        for set in [1, 0] {
            let blocks = &mut self.pending[set].blocks;
            while let Some(run) = blocks.run_within(&range) {
                blocks.clear(run);
            }
            if blocks.is_empty() {
                self.drop_pending(set);
            }
        }
    }

    /// Forgets a pending set. The younger takes the place of the older.
    pub(crate) fn drop_pending(&mut self, set: usize) {
        self.pending[set] = PendingSet::EMPTY;
        if set == 0 && !self.pending[1].blocks.is_empty() {
            self.pending.swap(0, 1);
        }
    }
}
