//! Locks that are named for a path, across threads, handles and processes.

use std::path::Path;

use parking_lot::Mutex;
use sha2::{Digest, Sha256};

use crate::fs::bytes_of;
use crate::{Cartridge, Error, Result};

/// The names that one handle holds. The storage's locks belong to the whole handle, so they cannot
/// keep its threads apart.
#[derive(Default)]
pub(crate) struct NamedLocks(Mutex<Vec<u64>>);

impl Cartridge {
    /// Part of the file format, since every program must arrive at the same name.
    fn lock_name(&self, path: &Path) -> u64 {
        let named = Sha256::new_with_prefix(self.branch_name()).chain_update([0]);
        let digest = named.chain_update(bytes_of(path)).finalize();
        u64::from_le_bytes(std::array::from_fn(|index| digest[index])) & ((1 << 61) - 1)
    }

    pub(super) fn try_lock_path(&self, path: &Path) -> Result<bool> {
        let name = self.lock_name(path);
        let mut held = self.handle.named_locks.0.lock();
        let lock = || self.engine().pager().storage().try_lock_named(name);
        let taken = !held.contains(&name)
            && lock().map_err(|error| Error::io("lock the database", error).at(path))?;
        held.extend(taken.then_some(name));
        Ok(taken)
    }

    pub(super) fn unlock_path(&self, path: &Path) {
        let name = self.lock_name(path);
        let mut held = self.handle.named_locks.0.lock();
        held.retain(|&other| other != name);
        if let Err(error) = self.engine().pager().storage().unlock_named(name) {
            tracing::warn!(%error, "a database stays locked to other handles");
        }
    }
}
