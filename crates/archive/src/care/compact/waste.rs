//! How much of a file compaction could give back, from the registers alone.

use cartridge_format::{BLOCK_BYTES, FIRST_DATA_BLOCK, Slot};

use crate::engine::state::State;
use crate::engine::trees::Register;

const BLOCK: u64 = BLOCK_BYTES as u64;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Waste {
    /// The blocks in use, counting nodes that are still only in memory.
    pub(crate) used_bytes: u64,
    /// What is wasted inside those blocks: dead parts of frames, and nodes that are too empty.
    pub(super) inside_bytes: u64,
    reserve_bytes: u64,
}

impl Waste {
    pub(crate) fn of(state: &State, slot: &Slot) -> Self {
        let bytes = |blocks: u64| blocks.saturating_mul(BLOCK);
        let nodes = state.register(Register::NodeBlocks);
        let map = slot.space.map_or(0, |(zones, _)| zones.min(1 << 32) * 33 / 32 + 2);
        let log = slot.log.map_or(0, |log| log.blocks.into());
        let blocks = FIRST_DATA_BLOCK + map + log + nodes + state.register(Register::FrameBlocks);
        // A tree that is still changing is never much fuller than this, and each has a last node.
        let filled = bytes(nodes.saturating_sub(16)) / 8 * 7;
        Self {
            used_bytes: bytes(blocks + state.dirty_nodes() as u64),
            inside_bytes: state.register(Register::DeadBytes)
                + filled.saturating_sub(state.register(Register::NodeBytes)),
            reserve_bytes: bytes(state.reserve_blocks()),
        }
    }

    /// The waste in a file of `file_bytes`.
    pub(crate) fn reclaimable(&self, file_bytes: u64) -> u64 {
        let gaps = file_bytes.saturating_sub(self.used_bytes).saturating_sub(self.reserve_bytes);
        gaps.saturating_add(self.inside_bytes).min(file_bytes)
    }

    /// The waste, leaving out the free end that the file has grown ahead by.
    pub(super) fn before_live_end(&self, slot: &Slot) -> u64 {
        self.reclaimable(slot.blocks * BLOCK)
    }
}
