//! Read-only storage on which a block that cannot be read is a block of zeroes.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use cartridge_format::BLOCK_BYTES;
use parking_lot::Mutex;

use crate::storage::Storage;

const BLOCK: u64 = BLOCK_BYTES as u64;

/// Turns bad sectors and a missing end into wrong bytes, which checksums then find like any other.
#[derive(Debug)]
pub(crate) struct Tolerant {
    inner: Arc<dyn Storage>,
    /// Never asked for again: a failing disk takes seconds over each attempt.
    unreadable: Mutex<BTreeSet<u64>>,
}

impl Tolerant {
    pub(crate) fn new(inner: Arc<dyn Storage>) -> Self {
        Self { inner, unreadable: Mutex::default() }
    }

    /// The blocks among `blocks` whose reads have failed.
    pub(crate) fn unreadable(&self, blocks: Range<u64>) -> Vec<u64> {
        self.unreadable.lock().range(blocks).copied().collect()
    }
}

fn refuse<T>() -> io::Result<T> {
    Err(io::Error::new(io::ErrorKind::PermissionDenied, "a damaged archive is only read"))
}

impl Storage for Tolerant {
    fn size(&self) -> io::Result<u64> {
        self.inner.size()
    }

    fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let end = offset.saturating_add(len as u64);
        if self.unreadable(offset / BLOCK..end.div_ceil(BLOCK)).is_empty()
            && let Ok(bytes) = self.inner.read(offset, len)
        {
            return Ok(bytes);
        }
        let (mut bytes, mut at, end) = (vec![0; len], offset, end.min(self.inner.size()?));
        while at < end {
            let block = at / BLOCK;
            let part = (end.min((block + 1) * BLOCK) - at) as usize;
            if !self.unreadable.lock().contains(&block) {
                match self.inner.read(at, part) {
                    Ok(read) => bytes[(at - offset) as usize..][..part].copy_from_slice(&read),
                    Err(_) => drop(self.unreadable.lock().insert(block)),
                }
            }
            at += part as u64;
        }
        Ok(bytes)
    }

    fn write(&self, _offset: u64, _bytes: &[u8]) -> io::Result<()> {
        refuse()
    }

    fn grow(&self, _size: u64) -> io::Result<()> {
        refuse()
    }

    fn shrink(&self, _size: u64) -> io::Result<()> {
        refuse()
    }

    fn sync(&self) -> io::Result<()> {
        refuse()
    }

    fn try_lock_writer(&self) -> io::Result<bool> {
        refuse()
    }

    fn unlock_writer(&self) -> io::Result<()> {
        refuse()
    }

    fn pin(&self, generation: u64) -> io::Result<()> {
        self.inner.pin(generation)
    }

    fn unpin(&self, generation: u64) -> io::Result<()> {
        self.inner.unpin(generation)
    }

    fn oldest_foreign_pin(&self) -> io::Result<Option<u64>> {
        self.inner.oldest_foreign_pin()
    }

    // The real bell is mapped, and a bad sector under a mapping is a signal instead of an error.
    fn bell(&self) -> u64 {
        0
    }

    fn ring(&self) -> io::Result<u64> {
        refuse()
    }
}
