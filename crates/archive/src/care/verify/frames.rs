//! Reading every frame, on all cores.

use cartridge_format::BLOCK_BYTES;
use foldhash::HashMap;
use rayon::prelude::*;

use super::Problem;
use super::ledger::Ledger;
use crate::engine::frame::FrameId;
use crate::engine::state::State;
use crate::engine::trees::{Register, TreeId};

/// The frames that cannot be read, each with the reason.
pub(super) type BadFrames = HashMap<FrameId, String>;

pub(super) fn check(
    state: &State,
    ledger: &mut Ledger<'_>,
    progress: &mut impl FnMut(u64, u64),
) -> BadFrames {
    let total = state.register(Register::FrameBlocks).saturating_mul(BLOCK_BYTES as u64);
    let (mut bad, mut done, mut tails) = (BadFrames::default(), 0, 0);
    let mut frames = state.frames_after(FrameId(0)).peekable();
    while frames.peek().is_some() {
        let mut batch = Vec::new();
        for frame in frames.by_ref().take(256) {
            match frame {
                Ok(frame) => batch.push(frame),
                Err(error) if !ledger.incomplete => {
                    ledger.incomplete = true;
                    ledger.problems.push(Problem::of(&error));
                }
                Err(_) => {}
            }
        }
        let failures: Vec<_> =
            batch.par_iter().map(|(id, frame)| state.raw_bytes(*id, frame).err()).collect();
        for ((id, frame), failure) in batch.iter().zip(failures) {
            ledger.frame(*id, frame);
            done += u64::from(frame.blocks()) * BLOCK_BYTES as u64;
            tails += u64::from(frame.tail_len > 0);
            if let Some(error) = failure {
                ledger.problems.push(Problem::new(format_args!("frame {}: {error}", id.0)));
                bad.insert(*id, error.message().to_owned());
            }
        }
        progress(done.min(total), total);
    }
    if !ledger.incomplete && (tails, done) != (state.global(TreeId::Tails).len(), total) {
        ledger
            .problems
            .push(Problem::new("the frames do not add up to their recorded tails and size"));
    }
    bad
}
