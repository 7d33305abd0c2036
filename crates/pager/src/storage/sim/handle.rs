//! The [`Storage`] calls of a simulated disk.

use std::io;

use super::SimDisk;
use crate::storage::bounds::{check_read, check_shrink, check_write};
use crate::storage::lock_table::LockHolder;
use crate::storage::{BELL_OFFSET, Storage};

/// The largest file that a signed 64-bit offset can describe.
const SIZE_MAX: u64 = i64::MAX as u64;

/// A handle on a [`SimDisk`].
#[derive(Debug)]
pub struct SimStorage {
    disk: SimDisk,
    locks: LockHolder,
}

impl SimStorage {
    pub(super) fn new(disk: SimDisk) -> Self {
        Self { locks: disk.locks.holder(), disk }
    }
}

impl Storage for SimStorage {
    fn size(&self) -> io::Result<u64> {
        Ok(self.disk.state.lock().medium.cached().size())
    }

    fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let mut state = self.disk.state.lock();
        check_read(offset, len, state.medium.cached().size())?;
        state.bytes_read += len as u64;
        Ok(state.medium.cached().read(offset, len))
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.disk.step(|state, fault| {
            check_write(offset, bytes.len(), state.medium.cached().size())?;
            let applied = fault.map_or(bytes.len(), |mut rng| match rng.u8(..4) {
                0 => 0,
                1 => bytes.len(),
                _ => rng.usize(..=bytes.len()),
            });
            state.medium.write(offset, &bytes[..applied]);
            Ok(())
        })
    }

    fn grow(&self, size: u64) -> io::Result<()> {
        self.disk.step(|state, fault| {
            if fault.is_some() || size <= state.medium.cached().size() {
                return Ok(());
            }
            let capacity = state.capacity.unwrap_or(SIZE_MAX).min(SIZE_MAX);
            if size > capacity {
                let message = format!("cannot grow to {size} bytes on a disk of {capacity}");
                return Err(io::Error::new(io::ErrorKind::StorageFull, message));
            }
            state.medium.resize(size);
            Ok(())
        })
    }

    fn shrink(&self, size: u64) -> io::Result<()> {
        self.disk.step(|state, fault| {
            let current = state.medium.cached().size();
            check_shrink(current, size)?;
            if fault.is_none() {
                state.medium.resize(size.min(current));
            }
            Ok(())
        })
    }

    fn sync(&self) -> io::Result<()> {
        self.disk.step(|state, fault| {
            let ordinal = state.syncs;
            state.syncs += 1;
            match fault {
                Some(mut rng) => state.medium.fail_sync(&mut rng),
                None if state.ignores_sync.as_ref().is_some_and(|ignored| ignored(ordinal)) => {}
                None => state.medium.sync(),
            }
            Ok(())
        })
    }

    fn publish(&self) -> io::Result<()> {
        self.disk.step(|state, fault| {
            state.published |= fault.is_none();
            Ok(())
        })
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
        let state = self.disk.state.lock();
        let image = state.medium.cached();
        if check_read(BELL_OFFSET, 8, image.size()).is_err() {
            return 0;
        }
        image.read(BELL_OFFSET, 8).try_into().map_or(0, u64::from_le_bytes)
    }

    fn ring(&self) -> io::Result<u64> {
        let value = self.bell().wrapping_add(1);
        let mut state = self.disk.state.lock();
        check_write(BELL_OFFSET, 8, state.medium.cached().size())?;
        state.medium.write(BELL_OFFSET, &value.to_le_bytes());
        Ok(value)
    }
}
