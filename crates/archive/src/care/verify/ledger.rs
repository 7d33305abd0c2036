//! Who uses each block, node and frame, set against what the archive's own books say.

use cartridge_alloc::{BlockState, Extent, ZONE_BLOCKS};
use cartridge_format::wire::Reader;
use cartridge_format::{BLOCK_BYTES, Pointer};
use cartridge_pager::Pager;
use foldhash::HashMap;

use super::{Problem, Report};
use crate::care::census::Counter;
use crate::engine::Head;
use crate::engine::frame::{Frame, FrameId, Slice};
use crate::engine::store::extent_of;
use crate::engine::trees::TreeId;
use crate::engine::volume::Saved;
use crate::{Error, Result};

pub(super) struct Ledger<'a> {
    head: &'a Head,
    /// One bit for each block.
    used: Vec<u64>,
    /// For each node with several references: those found beyond the first, less those recorded.
    shares: HashMap<u64, i64>,
    /// For each frame, a sum over its references that stands for the counts of all its units.
    frames: HashMap<FrameId, u64>,
    /// Once part of the archive is unreadable, the books cannot be expected to balance.
    pub(super) incomplete: bool,
    pub(super) problems: Vec<Problem>,
}

/// Sums of differences of these stand for whole lists of counts, in eight bytes a frame.
fn mark(unit: usize) -> u64 {
    let mixed = (unit as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9)
}

impl<'a> Ledger<'a> {
    pub(super) fn new(head: &'a Head, file_bytes: u64) -> Self {
        // After a power cut, frames that are only in the log may have their blocks past the end.
        let logged = head.taken.iter().map(Extent::end).max().unwrap_or(0);
        let blocks = (file_bytes / BLOCK_BYTES as u64)
            .max(logged.min(file_bytes / BLOCK_BYTES as u64 + (1 << 20)));
        Self {
            head,
            used: vec![0; blocks.div_ceil(64) as usize],
            shares: HashMap::default(),
            frames: HashMap::default(),
            incomplete: false,
            problems: Vec::new(),
        }
    }

    fn is_used(&self, block: u64) -> bool {
        self.used.get((block / 64) as usize).is_some_and(|word| word >> (block % 64) & 1 == 1)
    }

    pub(super) fn claim(&mut self, extent: Extent) {
        for block in extent.start..extent.end() {
            let fault =
                if self.is_used(block) { "is used twice" } else { "is past the end of the file" };
            match self
                .used
                .get_mut((block / 64) as usize)
                .filter(|word| **word >> (block % 64) & 1 == 0)
            {
                Some(word) => *word |= 1 << (block % 64),
                None => {
                    return self.problems.push(Problem::new(format_args!("block {block} {fault}")));
                }
            }
        }
    }

    /// Checks a frame's counts against the references that the census found.
    pub(super) fn frame(&mut self, id: FrameId, frame: &Frame) {
        frame.runs.iter().for_each(|&run| self.claim(run));
        let weigh = |(unit, count): (usize, u32)| {
            mark(unit + 1).wrapping_sub(mark(unit)).wrapping_mul(count.into())
        };
        let recorded = frame.references().enumerate().map(weigh).fold(0, u64::wrapping_add);
        if self.frames.remove(&id) != Some(recorded) && !self.incomplete {
            self.problems
                .push(Problem::new(format_args!("frame {} has wrong reference counts", id.0)));
        }
    }

    /// Ends the count, and compares it with the space map.
    pub(super) fn balance(mut self, head: &Head, pager: &Pager, report: &mut Report) {
        if !self.incomplete {
            let miscounted = self.shares.iter().filter(|(_, balance)| **balance != 0);
            let miscounted = miscounted
                .map(|(block, _)| format!("the node at block {block} has a wrong reference count"));
            let missing = self.frames.keys().map(|id| format!("frame {} is missing", id.0));
            self.problems.extend(miscounted.chain(missing).map(Problem::new));
        }
        if let Err(error) = self.compare_space(head, pager, report) {
            self.problems.push(Problem::new(format_args!("the space map: {error}")));
        }
        report.problems.append(&mut self.problems);
    }

    fn compare_space(&mut self, head: &Head, pager: &Pager, report: &mut Report) -> Result<()> {
        let mut space = head.load_space(pager)?;
        let log =
            head.checkpoint.slot().log.map(|log| Extent { start: log.start.0, blocks: log.blocks });
        // What the log's commits freed stays live in the map until the next checkpoint.
        space
            .own_extents()
            .chain(log)
            .chain(head.freed.iter().copied())
            .for_each(|extent| self.claim(extent));
        let (mut unlisted, mut leaked) = (Vec::new(), Vec::new());
        for zone in 0..space.zones().max((self.used.len() as u64 * 64).div_ceil(ZONE_BLOCKS)) {
            for (block, state) in (zone * ZONE_BLOCKS..).zip(space.states(pager, zone)?) {
                report.live_blocks += u64::from(state == BlockState::Live);
                report.pending_blocks += u64::from(state == BlockState::Pending);
                match (self.is_used(block), state == BlockState::Live) {
                    (true, false) => unlisted.push(block),
                    (false, true) if !self.incomplete => leaked.push(block),
                    _ => {}
                }
            }
        }
        let freed: u64 = head.freed.iter().map(|extent| u64::from(extent.blocks)).sum();
        report.live_blocks = report.live_blocks.saturating_sub(freed);
        report.pending_blocks += freed;
        for (blocks, fault) in
            [(unlisted, "in use but listed as free"), (leaked, "listed as in use, but are not")]
        {
            if let Some(first) = blocks.first() {
                self.problems.push(Problem::new(format_args!(
                    "{} blocks, from block {first} on, are {fault}",
                    blocks.len()
                )));
            }
        }
        Ok(())
    }
}

impl Counter for Ledger<'_> {
    fn node(&mut self, pointer: &Pointer) -> bool {
        if self.is_used(pointer.block.0) {
            *self.shares.entry(pointer.block.0).or_default() += 1;
            return false;
        }
        self.claim(extent_of(pointer));
        true
    }

    fn entry(&mut self, tree: TreeId, key: &[u8], value: &[u8]) -> Result<()> {
        if tree.refers_to_frames()
            && let Some(slice) = Slice::of_value(value)?
        {
            let sum = self.frames.entry(slice.frame).or_default();
            *sum =
                sum.wrapping_add(mark(slice.units().end)).wrapping_sub(mark(slice.units().start));
        } else if tree == TreeId::Shares {
            let block = Reader::new(key, "a reference count").ordered()?;
            *self.shares.entry(block).or_default() -=
                Reader::new(value, "a reference count").bounded(1 << 60)? as i64 - 1;
        } else if tree == TreeId::Volumes {
            Saved::decode(value, self.head.state.store())?;
        }
        Ok(())
    }

    fn broken(&mut self, tree: TreeId, error: Error) {
        self.incomplete = true;
        self.problems.push(Problem::new(format_args!("the {} tree: {error}", tree.name())));
    }
}
