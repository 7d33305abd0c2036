//! Cutting the parts that nothing refers to out of frames.

use bytes::Bytes;

use super::STEP_BLOCKS;
use crate::Result;
use crate::engine::Txn;
use crate::engine::frame::{Frame, FrameId, Packed, Unwritten};
use crate::engine::state::State;
use crate::engine::trees::Register;

/// Compressing more than this would make a step too long.
const STEP_RAW_BYTES: u32 = 1 << 20;

pub(super) struct Trimming {
    /// The last frame that has been looked at.
    cursor: FrameId,
    /// The last that this pass will look at, so that a busy writer cannot keep it going.
    end: Option<FrameId>,
    chosen: Vec<FrameId>,
}

impl Default for Trimming {
    fn default() -> Self {
        Self { cursor: FrameId(0), end: None, chosen: Vec::new() }
    }
}

fn is_worth_trimming(frame: &Frame) -> bool {
    frame.dead_bytes() >= (frame.stored_len() / 10).max(256)
}

impl Trimming {
    /// Chooses the frames for the next step, and returns whether there are any.
    pub(super) fn plan(&mut self, state: &State) -> Result<bool> {
        let end = *self.end.get_or_insert(FrameId(state.register(Register::LastFrame)));
        if !self.chosen.is_empty() || state.register(Register::DeadBytes) == 0 {
            return Ok(!self.chosen.is_empty());
        }
        let (mut blocks, mut raw_bytes) = (0, 0);
        for frame in state.frames_after(self.cursor) {
            let (id, frame) = frame?;
            if is_worth_trimming(&frame) {
                blocks += ((frame.stored_len() - frame.dead_bytes()) as u32).div_ceil(4096);
                raw_bytes += frame.raw_len;
                if blocks > STEP_BLOCKS || raw_bytes > STEP_RAW_BYTES {
                    break;
                }
                self.chosen.push(id);
            }
            self.cursor = id;
            if id >= end {
                self.cursor = FrameId(u64::MAX);
                break;
            }
        }
        Ok(!self.chosen.is_empty())
    }

    pub(super) fn step(&mut self, txn: &mut Txn) -> Result<()> {
        for id in std::mem::take(&mut self.chosen) {
            let Some(old) = txn.base.frame(id)?.filter(is_worth_trimming) else { continue };
            match txn.base.raw_bytes(id, &old) {
                Ok(raw) => {
                    let (frame, stored) = txn.trim_frame(id, &old, &raw);
                    txn.store_frame(id, Some(&old), frame, stored)?;
                }
                // It stays as it is, for `verify` to report and `salvage` to work on.
                Err(error) if error.damage().is_some() => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

impl Txn {
    /// A frame, and its stored bytes, with only the live units of `raw`.
    pub(crate) fn trim_frame(&self, id: FrameId, old: &Frame, raw: &[u8]) -> (Frame, Bytes) {
        let pager = &self.edit.store.pager;
        let nonce = pager.sealer().map(|(_, nonce)| nonce);
        let packed = Packed::new(pager, id, &old.live_bytes(raw).into(), old.codec, nonce);
        (old.trimmed(&packed, self.base.sequence.next()), packed.stored)
    }

    /// Gives a frame new blocks, in place of those of `old`.
    pub(crate) fn store_frame(
        &mut self,
        id: FrameId,
        old: Option<&Frame>,
        mut frame: Frame,
        mut stored: Bytes,
    ) -> Result<()> {
        frame.runs = self.allocate_runs(frame.blocks())?;
        let tail = stored.split_off(frame.head_len as usize);
        Unwritten { runs: frame.runs.clone(), head: stored }.stage(&mut self.batch);
        self.edit.set_tail(id, old, &tail)?;
        self.edit.set_frame(id, old, Some(&frame))?;
        self.write_soon()
    }
}
