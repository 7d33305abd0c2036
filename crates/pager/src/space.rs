//! The writer's view of free space: the allocator, tied to the size of the file.

use std::collections::BTreeMap;

use cartridge_alloc::{Allocator, BlockState, Extent, Usage, ZONE_BLOCKS};
use cartridge_format::{
    BLOCK_BYTES, BlockId, FIRST_DATA_BLOCK, Generation, PageHeader, PageKind, Slot,
};

use crate::pager::ZERO_BLOCK;
use crate::space_map::SpaceMap;
use crate::{Batch, Error, Pager, Result};

/// The file grows by a sixteenth, within these bounds, so that growing is rare.
const GROWTH_BLOCKS: (u64, u64) = (8, 16_384);

/// The header, the slots and the bell.
const FRONT: Extent = Extent { start: 0, blocks: FIRST_DATA_BLOCK as u32 };

/// Which blocks are in use since one checkpoint.
///
/// Every block that it hands out is backed by disk space, so a full disk shows here and not
/// halfway through a write. After a failure, drop it and load it again.
#[derive(Debug)]
pub struct Space {
    allocator: Allocator,
    map: SpaceMap,
    slot_copy: Option<BlockId>,
    generation: Generation,
    file_blocks: u64,
    bytes_max: Option<u64>,
}

impl Space {
    /// The space map of the checkpoint `slot`. Zones are read as they are needed.
    pub fn load(pager: &Pager, slot: &Slot) -> Result<Self> {
        let (map, summaries) = SpaceMap::load(pager, slot)?;
        let mut space = Self {
            allocator: Allocator::open(summaries),
            map,
            slot_copy: slot.copy,
            generation: slot.generation,
            file_blocks: pager.size()? / BLOCK_BYTES as u64,
            bytes_max: None,
        };
        if slot.space.is_none() {
            space.claim(pager, FRONT)?;
        }
        Ok(space)
    }

    /// The checkpoint that this continues from.
    pub fn generation(&self) -> Generation {
        self.generation
    }

    /// Sets the size past which the file will not grow.
    pub fn set_limit(&mut self, bytes_max: Option<u64>) {
        self.bytes_max = bytes_max;
    }

    /// Takes `blocks` adjacent blocks, growing the file if it must.
    pub fn allocate(&mut self, pager: &Pager, blocks: u32) -> Result<Extent> {
        let extent = self.allocator.allocate(&self.map.source(pager), blocks)?;
        if let Err(error) = self.grow_to(pager, extent.end()) {
            self.cancel(pager, extent)?;
            return Err(error);
        }
        Ok(extent)
    }

    /// Takes `blocks` blocks that all lie before block `end`, in as few runs as it readily can.
    /// It never grows the file.
    pub fn allocate_before(
        &mut self,
        pager: &Pager,
        blocks: u32,
        end: u64,
    ) -> Result<Option<Vec<Extent>>> {
        let (mut runs, mut missing, mut length) = (Vec::new(), blocks, blocks);
        while missing > 0 && length > 0 {
            let run = self.allocator.allocate(&self.map.source(pager), length.min(missing))?;
            if run.end() <= end.min(self.file_blocks) {
                missing -= run.blocks;
                runs.push(run);
            } else {
                self.cancel(pager, run)?;
                length = run.blocks / 2;
            }
        }
        if missing == 0 {
            return Ok(Some(runs));
        }
        runs.into_iter().try_for_each(|run| self.cancel(pager, run)).map(|()| None)
    }

    /// Retires every block from `start` on, and frees all before it, for a rewrite of the whole
    /// archive. Returns where the retired blocks end. Nothing before `start` may have a reader.
    pub fn start_over(&mut self, pager: &Pager, start: u64) -> Result<u64> {
        let end = self.allocator.used_end();
        (self.allocator, self.map, self.slot_copy) = Default::default();
        self.claim(pager, FRONT)?;
        let mut start = start.max(FIRST_DATA_BLOCK);
        while start < end {
            let blocks = end.min((start + 1).next_multiple_of(ZONE_BLOCKS)) - start;
            let run = Extent { start, blocks: blocks as u32 };
            self.claim(pager, run)?;
            self.retire(pager, run)?;
            start = run.end();
        }
        Ok(end)
    }

    /// Makes the next save move the pages of the map that lie at or after `block`.
    pub fn move_map_before(&mut self, pager: &Pager, block: u64) -> Result<()> {
        let zones = self.map.zones_mapped_from(block);
        zones.into_iter().try_for_each(|zone| self.allocator.touch(&self.map.source(pager), zone))
    }

    /// Overwrites every free block of the file with zeroes.
    pub fn wipe_free(&mut self, pager: &Pager) -> Result<()> {
        let blocks = pager.size()? / BLOCK_BYTES as u64;
        for zone in 0..blocks.div_ceil(ZONE_BLOCKS) {
            for (block, state) in (zone * ZONE_BLOCKS..blocks).zip(self.states(pager, zone)?) {
                if state == BlockState::Free {
                    pager.write_at(BlockId(block).offset(), &ZERO_BLOCK)?;
                }
            }
        }
        Ok(())
    }

    /// Marks blocks that a log record took as in use.
    pub fn claim(&mut self, pager: &Pager, extent: Extent) -> Result<()> {
        self.allocator.claim(&self.map.source(pager), extent)
    }

    /// Frees blocks that nothing committed has ever pointed to.
    pub fn cancel(&mut self, pager: &Pager, extent: Extent) -> Result<()> {
        self.allocator.cancel(&self.map.source(pager), extent)
    }

    /// Frees blocks once the next checkpoint is durable and nobody reads this one.
    pub fn retire(&mut self, pager: &Pager, extent: Extent) -> Result<()> {
        self.allocator.retire(&self.map.source(pager), extent, self.generation.0)
    }

    /// Makes the retired blocks that no reader can reach any more available.
    pub fn release(&mut self, pager: &Pager) -> Result<()> {
        if self.allocator.usage().pending > 0 {
            let oldest = pager
                .oldest_reader()?
                .map_or(self.generation, |oldest| oldest.min(self.generation));
            self.allocator.release(oldest.0);
        }
        Ok(())
    }

    /// How many free blocks below `end` could be part of a node of the largest size.
    fn room_below(&self, pager: &Pager, end: u64) -> u64 {
        if pager.header.node_size.bytes() > BLOCK_BYTES {
            return self.allocator.room(end);
        }
        self.allocator.usage().free + end - self.allocator.used_end()
    }

    /// Grows the file until it covers all claims, and nodes of `blocks` in all would fit inside it.
    pub fn ensure_room(&mut self, pager: &Pager, blocks: u64) -> Result<()> {
        self.grow_to(pager, self.allocator.live_end())?;
        loop {
            let end = self.file_blocks.max(self.allocator.used_end());
            match blocks.saturating_sub(self.room_below(pager, end)) {
                0 => return Ok(()),
                missing => self.grow_to(pager, end + missing)?,
            }
        }
    }

    /// Grows the file until a copy of every live block would fit after all that is in use.
    pub fn ensure_room_for_copy(&mut self, pager: &Pager) -> Result<()> {
        self.grow_to(pager, self.allocator.used_end() + self.allocator.usage().live)
    }

    fn grow_to(&mut self, pager: &Pager, needed: u64) -> Result<()> {
        if needed > self.file_blocks {
            // Another handle may have grown the file.
            self.file_blocks = pager.size()? / BLOCK_BYTES as u64;
        }
        if needed <= self.file_blocks {
            return Ok(());
        }
        let blocks_max = self.bytes_max.map_or(u64::MAX, |bytes| bytes / BLOCK_BYTES as u64);
        if let (true, Some(limit)) = (needed > blocks_max, self.bytes_max) {
            return Err(Error::SizeLimit { limit });
        }
        let step = (self.file_blocks / 16).clamp(GROWTH_BLOCKS.0, GROWTH_BLOCKS.1);
        let generous = (self.file_blocks + step).clamp(needed, blocks_max);
        let grow = |blocks| {
            pager
                .change("grow the archive", |storage| storage.grow(BlockId(blocks).offset()))
                .map(|()| blocks)
        };
        self.file_blocks = match grow(generous) {
            Err(Error::DiskFull) if generous > needed => grow(needed)?,
            grown => grown?,
        };
        Ok(())
    }

    /// Gives back the file's free end, if that is over `slack` blocks, but keeps `room` blocks free.
    ///
    /// Cutting takes time, so `gently` cuts 4 MiB, or a sixteenth of a very long end, and returns
    /// whether more is left.
    ///
    /// Call it just after a checkpoint: other handles look at the size again only then.
    pub fn trim(&mut self, pager: &Pager, room: u64, slack: u64, gently: bool) -> Result<bool> {
        let mut end = self.allocator.used_end();
        while let missing @ 1.. = room.saturating_sub(self.room_below(pager, end)) {
            end += missing;
        }
        let spare = (pager.size()? / BLOCK_BYTES as u64).saturating_sub(end);
        if spare <= slack {
            return Ok(false);
        }
        let left = if gently { spare.saturating_sub((spare / 16).max(1024)) } else { 0 };
        pager
            .change("shrink the archive", |storage| storage.shrink(BlockId(end + left).offset()))?;
        self.file_blocks = end + left;
        Ok(left > 0)
    }

    /// Completes `slot` with the map, and adds the map's changed pages and a spare copy of the
    /// slot to `batch`.
    pub fn save(&mut self, pager: &Pager, slot: &mut Slot, batch: &mut Batch) -> Result<()> {
        if let Some(old) = self.slot_copy {
            self.retire(pager, Extent { start: old.0, blocks: 1 })?;
        }
        let copy = BlockId(self.allocate(pager, 1)?.start);
        let mut homes = BTreeMap::new();
        loop {
            let before = homes.len();
            for position in SpaceMap::outdated(&self.allocator) {
                if homes.contains_key(&position) {
                    continue;
                }
                if let Some(old) = self.map.page(position) {
                    self.retire(pager, Extent { start: old.block.0, blocks: 1 })?;
                }
                homes.insert(position, BlockId(self.allocate(pager, 1)?.start));
            }
            if homes.len() == before {
                break;
            }
        }
        let (generation, txn) = (slot.generation, slot.txn);
        let template =
            PageHeader { kind: PageKind::Zone, tree: 0, block: BlockId(0), generation, txn };
        slot.space = self.map.stage(pager, &self.allocator, &homes, template, batch);
        slot.blocks = self.allocator.live_end();
        slot.copy = Some(copy);
        let header = PageHeader { kind: PageKind::SlotCopy, block: copy, ..template };
        pager.stage_page(header, batch, |out| slot.encode_copy(&pager.header, out));
        self.slot_copy = slot.copy;
        self.allocator.mark_clean();
        self.generation = generation;
        Ok(())
    }

    /// Counts of live, pending and free blocks.
    pub fn usage(&self) -> Usage {
        self.allocator.usage()
    }

    /// One past the last live block.
    pub fn live_end(&self) -> u64 {
        self.allocator.live_end()
    }

    /// How many zones the map has.
    pub fn zones(&self) -> u64 {
        self.allocator.zones()
    }

    /// The state of each block of a zone.
    pub fn states(&mut self, pager: &Pager, zone: u64) -> Result<Vec<BlockState>> {
        self.allocator.states(&self.map.source(pager), zone)
    }

    /// The blocks of the file's front, the map itself and the slot's spare copy.
    pub fn own_extents(&self) -> impl Iterator<Item = Extent> {
        let copy = self.slot_copy.map(|block| Extent { start: block.0, blocks: 1 });
        [FRONT].into_iter().chain(self.map.extents()).chain(copy)
    }
}
