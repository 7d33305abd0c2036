//! The names in one folder, from every source that has it.

use std::ops::Range;
use std::os::fd::OwnedFd;

use rustix::fs::{Dir, FileType};

use crate::host::stat::FileId;

/// One source's claim to a name.
#[derive(Clone, Copy, Debug)]
pub(super) struct Item {
    start: usize,
    len: u16,
    source: u32,
    /// The folder says that it is a regular file, and not the archive, so it is safe to open.
    pub(super) is_plain: bool,
}

impl Item {
    pub(super) fn source(self) -> usize {
        self.source as usize
    }

    fn name(self, names: &[u8]) -> &[u8] {
        &names[self.start..][..self.len.into()]
    }
}

/// Names end to end in one buffer, so that a million of them cost little more than their bytes.
#[derive(Debug, Default)]
pub(super) struct Listing {
    names: Vec<u8>,
    items: Vec<Item>,
    taken: usize,
}

impl Listing {
    pub(super) fn push(&mut self, source: usize, name: &[u8], is_plain: bool) {
        let (start, len) = (self.names.len(), name.len() as u16);
        self.items.push(Item { start, len, source: source as u32, is_plain });
        self.names.extend_from_slice(name);
    }

    pub(super) fn read(
        &mut self,
        source: usize,
        folder: OwnedFd,
        archive: Option<FileId>,
    ) -> rustix::io::Result<()> {
        for entry in Dir::new(folder)? {
            let entry = entry?;
            let name = entry.file_name().to_bytes();
            let is_plain = entry.file_type() == FileType::RegularFile
                && archive.is_none_or(|(_, inode)| inode != entry.ino());
            if !matches!(name, b"." | b"..") {
                self.push(source, name, is_plain);
            }
        }
        Ok(())
    }

    /// Puts the names in the archive's order, and the claims to each with the last source first.
    pub(super) fn sort(&mut self) {
        let names = &self.names;
        self.items.sort_unstable_by(|a, b| {
            a.name(names).cmp(b.name(names)).then(b.source.cmp(&a.source))
        });
    }

    pub(super) fn contains(&self, name: &[u8]) -> bool {
        self.items.binary_search_by(|item| item.name(&self.names).cmp(name)).is_ok()
    }

    /// The next name, and the claims to it.
    pub(super) fn take(&mut self) -> Option<(&[u8], &[Item])> {
        let name = self.items.get(self.taken)?.name(&self.names);
        let same =
            self.items[self.taken..].iter().take_while(|item| item.name(&self.names) == name);
        let claims: Range<usize> = self.taken..self.taken + same.count();
        self.taken = claims.end;
        Some((name, &self.items[claims]))
    }
}
