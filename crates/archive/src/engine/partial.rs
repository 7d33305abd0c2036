//! Reading part of a frame without the rest of it.

use cartridge_format::{BLOCK_BYTES, BlockId};
use cartridge_pager::Pager;

use super::View;
use super::frame::Slice;
use super::sums::Sums;
use crate::Result;

/// A slice that is stored as it is, in adjacent blocks that can each be checked alone.
///
/// It is good for as long as the view that it came from.
#[derive(Clone, Debug)]
pub(crate) struct Direct {
    /// Where the frame would start if all of it were adjacent.
    origin: u64,
    /// Where the slice starts among the frame's stored bytes.
    start: usize,
    head_len: usize,
    sums: Sums,
}

impl Direct {
    /// Fills `out` from `skip` bytes into the slice. Nothing is cached: the kernel has these very bytes.
    pub(crate) fn read(&self, pager: &Pager, skip: usize, out: &mut [u8]) -> Result<()> {
        let (start, end) = (self.start + skip, self.start + skip + out.len());
        let first = start / BLOCK_BYTES;
        let whole = first * BLOCK_BYTES..end.next_multiple_of(BLOCK_BYTES).min(self.head_len);
        let place = |index: usize| BlockId(self.origin.wrapping_add(index as u64));
        if whole == (start..end) {
            pager.read_unchecked_into(place(first), out)?;
            // The caller's buffer must not be left holding bytes that failed the check.
            self.sums.verify(out, first, place).inspect_err(|_| out.fill(0))?;
        } else {
            let blocks = pager.read_unchecked(place(first), whole.len())?;
            self.sums.verify(&blocks, first, place)?;
            out.copy_from_slice(&blocks[start - whole.start..][..out.len()]);
        }
        Ok(())
    }
}

impl View {
    /// The way to read parts of `slice` from the file, unless its frame is in memory or must be read whole.
    pub(crate) fn direct(&self, slice: Slice) -> Result<Option<Direct>> {
        let state = &self.state;
        if self.staged.is_some()
            || self.store().pool.with_frame(slice.frame.0, state.sequence, |_| ()).is_some()
            || state.epoch.unwritten.read().contains_key(&slice.frame)
        {
            return Ok(None);
        }
        let frame = state.needed_frame(slice.frame)?;
        let (Sums::Blocks(_), Some(start)) = (&frame.sums, frame.stored_offset(slice)) else {
            return Ok(None);
        };
        let (end, head_len) = (start + slice.len as usize, frame.head_len as usize);
        let origin = |index: usize| frame.block(index).0.wrapping_sub(index as u64);
        let mut blocks = start / BLOCK_BYTES..end.div_ceil(BLOCK_BYTES);
        let first = origin(blocks.start);
        let adjacent = end <= head_len
            && (frame.runs.len() == 1 || blocks.all(|index| origin(index) == first));
        Ok(adjacent.then(|| Direct { origin: first, start, head_len, sums: frame.sums }))
    }
}
