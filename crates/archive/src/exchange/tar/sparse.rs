//! Maps of where a sparse file has data.

use std::ops::Range;

use super::BLOCK_BYTES;
use crate::File;
use crate::exchange::member::Kind;
use crate::exchange::{Error, Result};

/// A map is held whole, in 16 bytes a run, since all of it comes before the data.
const RUNS_MAX: usize = 1 << 20;

/// A map that is being read, as numbers that are offsets and lengths in turn.
#[derive(Clone, Default)]
pub(super) struct Map {
    runs: Vec<Range<u64>>,
    offset: Option<u64>,
}

impl Map {
    pub(super) fn is_empty(&self) -> bool {
        self.runs.is_empty() && self.offset.is_none()
    }

    pub(super) fn check_len(runs: u64) -> Result<()> {
        if runs > RUNS_MAX as u64 {
            return Err(Error::refused(format!("its sparse map has over {RUNS_MAX} runs")));
        }
        Ok(())
    }

    pub(super) fn push(&mut self, number: u64) -> Result<()> {
        let Some(offset) = self.offset.take() else {
            self.offset = Some(number);
            return Ok(());
        };
        let in_order = self.runs.last().is_none_or(|last| last.end <= offset);
        let end = offset.checked_add(number).filter(|_| in_order);
        self.runs
            .push(offset..end.ok_or_else(|| Error::corrupt("its sparse map is out of order"))?);
        Self::check_len(self.runs.len() as u64)
    }

    /// The file of `size` bytes that it describes, of which the member holds `stored`.
    pub(super) fn into_file(self, size: u64, stored: u64) -> Result<Kind> {
        let Self { runs, offset } = self;
        if offset.is_some()
            || runs.last().is_some_and(|last| last.end > size)
            || runs.iter().map(|run| run.end - run.start).sum::<u64>() != stored
        {
            return Err(Error::corrupt("its sparse map disagrees with its size"));
        }
        Ok(Kind::Sparse { size, runs })
    }
}

/// The runs to write of `file`, or `None` if it has no hole worth keeping.
pub(super) fn runs_of(file: &File<'_>) -> Result<Option<Vec<Range<u64>>>> {
    let size = file.metadata().size;
    let mut runs: Vec<Range<u64>> = Vec::new();
    let (mut offset, mut hole_min) = (0, BLOCK_BYTES as u64);
    while let Some(data) = file.data_after(offset)? {
        offset = data.end;
        // GNU tar starts each run in a new block and others do not, so only whole blocks suit both.
        let start = data.start - data.start % BLOCK_BYTES as u64;
        let end = data.end.next_multiple_of(BLOCK_BYTES as u64).min(size);
        match runs.last_mut() {
            Some(last) if start < last.end + hole_min => last.end = end,
            _ => runs.push(start..end),
        }
        // The smallest holes are given up, so that the map is one that can be imported again.
        while runs.len() == RUNS_MAX {
            hole_min *= 2;
            runs.dedup_by(|next, last| {
                let close = next.start < last.end + hole_min;
                last.end = if close { next.end } else { last.end };
                close
            });
        }
    }
    if size == 0 || runs.first() == Some(&(0..size)) {
        return Ok(None);
    }
    // GNU tar takes the length from the last run.
    if runs.last().is_none_or(|last| last.end < size) {
        runs.push(size..size);
    }
    Ok(Some(runs))
}
