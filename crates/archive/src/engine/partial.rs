//! Reading part of a frame without the rest of it.

use cartridge_format::BLOCK_BYTES;

use super::View;
use super::frame::{Frame, Slice};
use super::sums::Sums;
use crate::Result;

impl View {
    /// Copies `slice` into `out`, which is as long.
    ///
    /// What it reads block by block it does not cache: the kernel has those very bytes.
    pub(crate) fn copy_slice(&self, slice: Slice, out: &mut [u8]) -> Result<()> {
        if self.staged.is_none() {
            let copy = |frame: &bytes::Bytes| {
                frame.get(slice.range()).map(|bytes| out.copy_from_slice(bytes))
            };
            if let Some(copied) =
                self.store().pool.with_frame(slice.frame.0, self.state.sequence, copy)
            {
                return copied.ok_or_else(|| slice.outside_frame());
            }
            if self.copy_blocks(slice, &self.state.needed_frame(slice.frame)?, out)? {
                return Ok(());
            }
        }
        self.slice(slice).map(|bytes| out.copy_from_slice(&bytes))
    }

    /// Returns false if the slice is not in adjacent blocks that can be checked alone.
    fn copy_blocks(&self, slice: Slice, frame: &Frame, out: &mut [u8]) -> Result<bool> {
        let (Sums::Blocks(_), Some(start)) = (&frame.sums, frame.stored_offset(slice)) else {
            return Ok(false);
        };
        let end = start + out.len();
        if end > frame.head_len as usize {
            return Ok(false);
        }
        if let Some(logged) = self
            .state
            .epoch
            .unwritten
            .read()
            .get(&slice.frame)
            .filter(|logged| logged.runs == frame.runs)
        {
            return Ok(logged
                .head
                .get(start..end)
                .map(|bytes| out.copy_from_slice(bytes))
                .is_some());
        }
        let (first, last) = (start / BLOCK_BYTES, (end - 1) / BLOCK_BYTES);
        let block = frame.block(first);
        if (first + 1..=last).any(|index| {
            frame.runs.len() > 1 && frame.block(index).0 != block.0 + (index - first) as u64
        }) {
            return Ok(false);
        }
        let whole =
            first * BLOCK_BYTES..end.next_multiple_of(BLOCK_BYTES).min(frame.head_len as usize);
        let (pager, place) = (&self.store().pager, |index| frame.block(index));
        if whole == (start..end) {
            pager.read_unchecked_into(block, out)?;
            // The caller's buffer must not be left holding bytes that failed the check.
            frame.sums.verify(out, first, place).inspect_err(|_| out.fill(0))?;
        } else {
            let blocks = pager.read_unchecked(block, whole.len())?;
            frame.sums.verify(&blocks, first, place)?;
            out.copy_from_slice(&blocks[start - whole.start..][..out.len()]);
        }
        Ok(true)
    }
}
