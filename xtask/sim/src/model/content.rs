//! A file's bytes, with holes.

use std::collections::BTreeMap;

use cartridge_archive::Bytes;

#[derive(Clone, Debug, Default)]
pub(crate) struct Content {
    pub(crate) size: u64,
    /// What was written, by offset. The rest is holes.
    pub(crate) runs: BTreeMap<u64, Bytes>,
}

impl Content {
    pub(super) fn of(bytes: Bytes) -> Self {
        let mut content = Self::default();
        content.write(0, bytes);
        content
    }

    pub(super) fn write(&mut self, offset: u64, bytes: Bytes) {
        if !bytes.is_empty() {
            let end = offset + bytes.len() as u64;
            self.punch(offset, end);
            self.runs.insert(offset, bytes);
            self.size = self.size.max(end);
        }
    }

    pub(super) fn punch(&mut self, start: u64, end: u64) {
        for cut in [start, end] {
            if let Some((offset, run)) = self.runs.range_mut(..cut).next_back()
                && cut - offset < run.len() as u64
            {
                let rest = run.split_off((cut - offset) as usize);
                self.runs.insert(cut, rest);
            }
        }
        self.runs.retain(|offset, _| !(start..end).contains(offset));
    }

    pub(super) fn set_len(&mut self, size: u64) {
        self.punch(size, u64::MAX);
        self.size = size;
    }

    /// Up to `len` bytes from `offset`.
    pub(crate) fn read(&self, offset: u64, len: u64) -> Vec<u8> {
        let end = self.size.min(offset + len).max(offset);
        let mut bytes = vec![0; (end - offset) as usize];
        for (&start, run) in self.runs.range(..end).rev() {
            let (from, to) = (start.max(offset), end.min(start + run.len() as u64));
            if from >= to {
                break;
            }
            bytes[(from - offset) as usize..(to - offset) as usize]
                .copy_from_slice(&run[(from - start) as usize..(to - start) as usize]);
        }
        bytes
    }

    /// Whether both read the same.
    pub(super) fn reads_as(&self, other: &Self) -> bool {
        let within = |a: &Self, b: &Self| {
            a.runs.iter().all(|(&offset, run)| *run == b.read(offset, run.len() as u64))
        };
        self.size == other.size && within(self, other) && within(other, self)
    }
}
