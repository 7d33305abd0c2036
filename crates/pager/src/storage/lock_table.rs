//! The writer's lock, named locks and the readers' pins, for storage that lives inside one process.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::bounds::{LOCK_NAME_MASK, check_generation};

#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
struct HolderId(u64);

#[derive(Debug, Default)]
struct Held {
    holders_made: u64,
    writer: Option<HolderId>,
    named: BTreeMap<u64, HolderId>,
    pins: BTreeSet<(u64, HolderId)>,
}

/// Who holds what on one piece of storage. Clones share the table.
#[derive(Clone, Debug, Default)]
pub(super) struct LockTable(Arc<Mutex<Held>>);

impl LockTable {
    pub(super) fn holder(&self) -> LockHolder {
        let mut held = self.0.lock();
        held.holders_made += 1;
        LockHolder { table: self.clone(), id: HolderId(held.holders_made) }
    }
}

/// One handle's place in a [`LockTable`]. Dropping it releases all that it holds.
#[derive(Debug)]
pub(super) struct LockHolder {
    table: LockTable,
    id: HolderId,
}

impl LockHolder {
    pub(super) fn table(&self) -> &LockTable {
        &self.table
    }

    pub(super) fn try_lock_writer(&self) -> bool {
        *self.table.0.lock().writer.get_or_insert(self.id) == self.id
    }

    pub(super) fn unlock_writer(&self) {
        self.table.0.lock().writer.take_if(|writer| *writer == self.id);
    }

    pub(super) fn try_lock_named(&self, name: u64) -> bool {
        *self.table.0.lock().named.entry(name & LOCK_NAME_MASK).or_insert(self.id) == self.id
    }

    pub(super) fn unlock_named(&self, name: u64) {
        let released = (name & LOCK_NAME_MASK, self.id);
        self.table.0.lock().named.retain(|name, holder| (*name, *holder) != released);
    }

    pub(super) fn pin(&self, generation: u64) -> io::Result<()> {
        check_generation(generation)?;
        self.table.0.lock().pins.insert((generation, self.id));
        Ok(())
    }

    pub(super) fn unpin(&self, generation: u64) -> io::Result<()> {
        check_generation(generation)?;
        self.table.0.lock().pins.remove(&(generation, self.id));
        Ok(())
    }

    pub(super) fn oldest_foreign_pin(&self) -> Option<u64> {
        let held = self.table.0.lock();
        held.pins.iter().find(|(_, holder)| *holder != self.id).map(|(generation, _)| *generation)
    }
}

impl Drop for LockHolder {
    fn drop(&mut self) {
        self.unlock_writer();
        self.table.0.lock().named.retain(|_, holder| *holder != self.id);
        self.table.0.lock().pins.retain(|(_, holder)| *holder != self.id);
    }
}
