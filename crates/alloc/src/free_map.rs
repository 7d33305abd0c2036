//! The free space of a loaded zone: a bitmap and coalesced extents, kept in step.

use std::ops::Range;

use crate::BLOCKS;
use crate::bitmap::Bitmap;
use crate::summary::Shape;

/// Requests and holes of this many blocks or more are handled as extents.
const LARGE: usize = 64;

/// Every maximal free run is either the *tail*, which reaches the zone's end, or a *hole*.
#[derive(Debug)]
pub(crate) struct FreeMap {
    free: Bitmap,
    /// Large holes as (length, start), sorted. A zone has room for 126, so a vector beats a tree.
    large: Vec<(u16, u16)>,
    /// The number of small holes of each length, so that the longest is known without a search.
    small: [u16; LARGE],
    /// Bit `n` is set when `small[n]` is not zero.
    small_lengths: u64,
    /// No run of `n` blocks starts in a word before `cursors[n]`.
    cursors: [u8; LARGE],
    tail_start: usize,
    quads: usize,
}

impl FreeMap {
    pub(crate) fn new(used: &Bitmap) -> Self {
        let free = used.complement();
        let mut map = Self {
            free: free.clone(),
            large: Vec::new(),
            small: [0; LARGE],
            small_lengths: 0,
            cursors: [0; LARGE],
            tail_start: BLOCKS,
            quads: 0,
        };
        free.runs().for_each(|run| map.record(run));
        map
    }

    pub(crate) fn count(&self) -> usize {
        self.free.count()
    }

    #[inline]
    pub(crate) fn shape(&self) -> Shape {
        let longest_hole = match self.large.last() {
            Some(&(length, _)) => length,
            None => self.small_lengths.checked_ilog2().unwrap_or(0) as u16,
        };
        Shape { used_end: self.tail_start as u16, longest_hole, quads: self.quads as u16 }
    }

    /// Where to put `length` blocks. The tail competes with the holes only if `tail_is_hole`,
    /// that is, if a later zone is in use; otherwise it is the last resort.
    pub(crate) fn find(
        &mut self,
        length: usize,
        tail_is_hole: impl FnOnce() -> bool,
    ) -> Option<usize> {
        let tail_length = BLOCKS - self.tail_start;
        if usize::from(self.shape().longest_hole) < length {
            return (length <= tail_length).then_some(self.tail_start);
        }
        if length < LARGE {
            let start = self.free.first_run(length, self.cursors[length].into())?;
            self.cursors[length] = (start / 64) as u8;
            return Some(start);
        }
        let best = self.large.partition_point(|&(hole, _)| usize::from(hole) < length);
        let (hole, start) = self.large[best];
        let tail_is_better = (length..hole.into()).contains(&tail_length) && tail_is_hole();
        Some(if tail_is_better { self.tail_start } else { start.into() })
    }

    /// Removes a range that is wholly free, splitting the run around it.
    #[inline]
    pub(crate) fn take(&mut self, range: Range<usize>) {
        let run = if range.start >= self.tail_start {
            self.tail_start..BLOCKS
        } else {
            self.widen(&range)
        };
        self.forget(run.clone());
        self.record(run.start..range.start);
        self.record(range.end..run.end);
        self.free.clear(range);
    }

    /// Removes whichever blocks of the range are free.
    pub(crate) fn take_any(&mut self, range: Range<usize>) {
        while let Some(run) = self.free.run_within(&range) {
            self.take(run);
        }
    }

    /// Adds a range with no free block in it, joining it to the runs on either side.
    pub(crate) fn give(&mut self, range: Range<usize>) {
        let run = self.widen(&range);
        self.forget(run.start..range.start);
        self.forget(range.end..run.end);
        let word = (run.start / 64) as u8;
        self.cursors.iter_mut().for_each(|cursor| *cursor = word.min(*cursor));
        self.record(run);
        self.free.set(range);
    }

    /// The range together with the free blocks that adjoin it.
    #[inline]
    fn widen(&self, range: &Range<usize>) -> Range<usize> {
        self.free.end_before(false, range.start)..self.free.next(false, range.end)
    }

    #[inline]
    fn record(&mut self, run: Range<usize>) {
        if run.is_empty() {
            return;
        }
        self.quads += quads(&run);
        if run.end == BLOCKS {
            self.tail_start = run.start;
        } else if run.len() < LARGE {
            self.small[run.len()] += 1;
            self.small_lengths |= 1 << run.len();
        } else {
            let hole = (run.len() as u16, run.start as u16);
            self.large.insert(self.large.partition_point(|other| *other < hole), hole);
        }
    }

    #[inline]
    fn forget(&mut self, run: Range<usize>) {
        if run.is_empty() {
            return;
        }
        self.quads -= quads(&run);
        if run.end == BLOCKS {
            self.tail_start = BLOCKS;
        } else if run.len() < LARGE {
            self.small[run.len()] -= 1;
            if self.small[run.len()] == 0 {
                self.small_lengths &= !(1 << run.len());
            }
        } else {
            let found = self.large.binary_search(&(run.len() as u16, run.start as u16));
            self.large.remove(found.expect("every large hole is recorded"));
        }
    }
}

/// The aligned groups of four blocks inside a run.
fn quads(run: &Range<usize>) -> usize {
    (run.end / 4).saturating_sub(run.start.div_ceil(4))
}
