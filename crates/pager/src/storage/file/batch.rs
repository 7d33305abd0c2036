//! Merges the writes of a batch into as few system calls as their offsets allow.

use std::fs::File;
use std::io::{self, IoSlice};

use rustix::io::{pwritev, retry_on_intr};

/// `IOV_MAX` on Linux, macOS and the BSDs.
const SLICES_MAX: usize = 1024;

/// Writes that follow one another in the file, less whatever has been written already.
#[derive(Debug)]
pub(super) struct Run<'a> {
    offset: u64,
    slices: Vec<IoSlice<'a>>,
}

pub(super) fn runs<'a>(writes: &[(u64, &'a [u8])]) -> Vec<Run<'a>> {
    let mut sorted: Vec<_> = writes.iter().filter(|(_, bytes)| !bytes.is_empty()).collect();
    sorted.sort_by_key(|(offset, _)| *offset);
    let mut runs: Vec<Run<'a>> = Vec::new();
    let mut end = 0;
    for &(offset, bytes) in sorted {
        match runs.last_mut() {
            Some(run) if offset == end && run.slices.len() < SLICES_MAX => {
                run.slices.push(IoSlice::new(bytes));
            }
            _ => runs.push(Run { offset, slices: vec![IoSlice::new(bytes)] }),
        }
        end = offset.saturating_add(bytes.len() as u64);
    }
    runs
}

impl<'a> Run<'a> {
    /// Where the unwritten part starts, and its bytes.
    pub(super) fn rest(&self) -> (u64, &[IoSlice<'a>]) {
        (self.offset, &self.slices)
    }

    pub(super) fn advance(&mut self, written: usize) {
        self.offset += written as u64;
        let mut rest = &mut self.slices[..];
        IoSlice::advance_slices(&mut rest, written);
        let left = rest.len();
        self.slices.drain(..self.slices.len() - left);
    }

    /// Writes whatever is left.
    pub(super) fn finish(&mut self, file: &File) -> io::Result<()> {
        while let (offset, slices @ [_, ..]) = self.rest() {
            match retry_on_intr(|| pwritev(file, slices, offset))? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                written => self.advance(written),
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn contents(run: &Run<'_>) -> (u64, Vec<u8>) {
        (run.offset, run.slices.iter().flat_map(|slice| slice.to_vec()).collect())
    }

    #[test]
    fn only_adjacent_writes_merge() {
        let runs = runs(&[(9, b"z"), (2, b"cd"), (4, b""), (0, b"ab")]);
        let found: Vec<_> = runs.iter().map(contents).collect();
        assert_eq!(found, [(0, b"abcd".to_vec()), (9, b"z".to_vec())]);
    }

    #[test]
    fn short_write_resumes_where_it_stopped() {
        for written in 0..=6 {
            let mut runs = runs(&[(10, b"ab"), (12, b"cde"), (15, b"f")]);
            runs[0].advance(written);
            assert_eq!(contents(&runs[0]), (10 + written as u64, b"abcdef"[written..].to_vec()));
        }
    }
}
