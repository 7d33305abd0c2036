//! Storage in a vector.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::{fmt, io};

use parking_lot::RwLock;

use super::bounds::{check_read, check_shrink, check_write};
use super::lock_table::{LockHolder, LockTable};
use super::{BELL_OFFSET, Storage};

/// Storage in memory, which lasts as long as its last handle.
///
/// ```
/// use cartridge_pager::storage::{MemoryStorage, Storage};
///
/// let first = MemoryStorage::new();
/// let second = first.handle();
/// first.grow(5)?;
/// first.write(0, b"hello")?;
/// assert_eq!(second.read(1, 4)?, b"ello");
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct MemoryStorage {
    shared: Arc<Shared>,
    locks: LockHolder,
}

struct Shared {
    bytes: RwLock<Vec<u8>>,
    /// A copy of the bell's bytes, so that asking takes no lock.
    bell: AtomicU64,
}

impl MemoryStorage {
    /// Empty storage.
    pub fn new() -> Self {
        Self::from_bytes(Vec::new())
    }

    /// Storage that holds `bytes`.
    pub fn from_bytes(bytes: Vec<u8>) -> Self {
        let shared = Shared { bell: AtomicU64::new(bell_in(&bytes)), bytes: RwLock::new(bytes) };
        Self { shared: Arc::new(shared), locks: LockTable::default().holder() }
    }

    /// A copy of the contents.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.shared.bytes.read().clone()
    }

    /// Another handle on the same bytes, with locks and pins of its own.
    pub fn handle(&self) -> Self {
        Self { shared: Arc::clone(&self.shared), locks: self.locks.table().holder() }
    }

    fn change(&self, edit: impl FnOnce(&mut Vec<u8>) -> io::Result<()>) -> io::Result<()> {
        let mut bytes = self.shared.bytes.write();
        edit(&mut bytes)?;
        self.shared.bell.store(bell_in(&bytes), Ordering::Release);
        Ok(())
    }
}

fn bell_in(bytes: &[u8]) -> u64 {
    let bell = bytes.get(BELL_OFFSET as usize..).and_then(<[u8]>::first_chunk);
    bell.map_or(0, |bell| u64::from_le_bytes(*bell))
}

impl Default for MemoryStorage {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for MemoryStorage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryStorage").field("size", &self.shared.bytes.read().len()).finish()
    }
}

impl Storage for MemoryStorage {
    fn size(&self) -> io::Result<u64> {
        Ok(self.shared.bytes.read().len() as u64)
    }

    fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        if len == 0 {
            return Ok(Vec::new());
        }
        let stored = self.shared.bytes.read();
        check_read(offset, len, stored.len() as u64)?;
        Ok(stored[offset as usize..][..len].to_vec())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        self.change(|stored| {
            check_write(offset, bytes.len(), stored.len() as u64)?;
            stored[offset as usize..][..bytes.len()].copy_from_slice(bytes);
            Ok(())
        })
    }

    fn grow(&self, size: u64) -> io::Result<()> {
        self.change(|stored| {
            let more = usize::try_from(size).unwrap_or(usize::MAX).saturating_sub(stored.len());
            // Doubling keeps growth linear, but may ask for more than there is when `size` fits.
            stored
                .try_reserve(more)
                .or_else(|_| stored.try_reserve_exact(more))
                .map_err(|error| io::Error::new(io::ErrorKind::StorageFull, error))?;
            stored.resize(stored.len() + more, 0);
            Ok(())
        })
    }

    fn shrink(&self, size: u64) -> io::Result<()> {
        self.change(|stored| {
            check_shrink(stored.len() as u64, size)?;
            stored.truncate(usize::try_from(size).unwrap_or(usize::MAX));
            stored.shrink_to(stored.len().saturating_mul(2));
            Ok(())
        })
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn try_lock_writer(&self) -> io::Result<bool> {
        Ok(self.locks.try_lock_writer())
    }

    fn unlock_writer(&self) -> io::Result<()> {
        self.locks.unlock_writer();
        Ok(())
    }

    fn try_lock_named(&self, name: u64) -> io::Result<bool> {
        Ok(self.locks.try_lock_named(name))
    }

    fn unlock_named(&self, name: u64) -> io::Result<()> {
        self.locks.unlock_named(name);
        Ok(())
    }

    fn pin(&self, generation: u64) -> io::Result<()> {
        self.locks.pin(generation)
    }

    fn unpin(&self, generation: u64) -> io::Result<()> {
        self.locks.unpin(generation)
    }

    fn oldest_foreign_pin(&self) -> io::Result<Option<u64>> {
        Ok(self.locks.oldest_foreign_pin())
    }

    fn bell(&self) -> u64 {
        self.shared.bell.load(Ordering::Acquire)
    }

    fn ring(&self) -> io::Result<u64> {
        let value = self.bell().wrapping_add(1);
        self.write(BELL_OFFSET, &value.to_le_bytes())?;
        Ok(value)
    }
}
