//! SQLite's file locks and log locks, in terms of versions and one named lock.
//!
//! Reading holds a version, and no lock. Writing holds the store's lock on the path, and needs the
//! version that was read to be the newest.

use super::Database;
use crate::{Error, ErrorKind, Result};

/// The slots of the log's index that SQLite locks.
const WRITE_SLOT: u32 = 0;
const FIRST_READ_SLOT: u32 = 3;

/// SQLite's lock on the database file. `RESERVED`, `PENDING` and `EXCLUSIVE` are all the same here.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Level {
    None,
    Shared,
    Writing,
}

pub(super) struct Locks {
    level: Level,
    /// A transaction is reading, or writing, in WAL mode.
    wal_reader: bool,
    wal_writer: bool,
    /// SQLite is about to ask for its read slot again, and gets the version that was just loaded.
    /// Otherwise a stream of commits could keep a reader from ever starting.
    retrying: bool,
    /// `locking_mode` is `EXCLUSIVE`: SQLite will not let go of a version, so it must stay the newest.
    exclusive: bool,
    frozen: bool,
    holds_named: bool,
}

impl Locks {
    pub(super) fn new(frozen: bool) -> Self {
        Self {
            level: Level::None,
            wal_reader: false,
            wal_writer: false,
            retrying: false,
            exclusive: false,
            frozen,
            holds_named: false,
        }
    }

    fn is_writing(&self) -> bool {
        self.level == Level::Writing || self.wal_writer
    }
}

impl Database {
    pub(crate) fn level(&self) -> Level {
        self.locks.level
    }

    pub(crate) fn set_exclusive(&mut self, exclusive: bool) {
        self.locks.exclusive = exclusive;
    }

    /// Whether any connection is writing.
    pub(crate) fn is_reserved(&self) -> Result<bool> {
        if self.locks.holds_named || self.store.is_read_only() {
            return Ok(self.locks.holds_named);
        }
        let free = self.store.try_lock(&self.path)?;
        if free {
            self.store.unlock(&self.path);
        }
        Ok(!free)
    }

    pub(crate) fn lock(&mut self, level: Level) -> Result<()> {
        if level <= self.locks.level {
            return Ok(());
        }
        let outcome = match level {
            Level::Shared if self.locks.exclusive && self.writable => {
                self.take_named().and_then(|()| self.refresh().map(drop))
            }
            Level::Shared => self.refresh().map(drop),
            // Between transactions, to close the log.
            _ if self.wal.is_some() && !self.locks.wal_reader => {
                self.take_named().and_then(|()| self.refresh().map(drop))
            }
            _ => self.reserve(),
        };
        if outcome.is_ok() {
            self.locks.level = level;
        }
        self.settle();
        outcome
    }

    pub(crate) fn unlock(&mut self, level: Level) {
        self.locks.level = self.locks.level.min(level);
        if !self.pending.is_empty() {
            self.discard();
            self.cache_is_stale = true;
        }
        self.settle();
    }

    /// The index is this connection's own, so its locks matter only as news of transactions.
    pub(crate) fn lock_slot(&mut self, slot: u32, exclusive: bool) -> Result<()> {
        let mut outcome = Ok(());
        if slot >= FIRST_READ_SLOT && !exclusive {
            if !self.locks.is_writing() && !std::mem::take(&mut self.locks.retrying) {
                // SQLite compares the index's header after this call, and starts again if it is spoilt.
                outcome = self.refresh().map(|changed| self.locks.retrying = changed);
            }
            self.locks.wal_reader = outcome.is_ok();
        } else if slot == WRITE_SLOT && exclusive && self.locks.wal_reader {
            // Without a read slot it is for a checkpoint or a rebuild, and neither reaches the store.
            outcome = self.reserve();
            self.locks.wal_writer = outcome.is_ok();
        }
        self.settle();
        outcome
    }

    pub(crate) fn unlock_slot(&mut self, slot: u32, exclusive: bool) {
        if slot >= FIRST_READ_SLOT && !exclusive {
            self.locks.wal_reader = false;
        } else if slot == WRITE_SLOT && exclusive {
            self.locks.wal_writer = false;
        }
        self.settle();
    }

    fn take_named(&mut self) -> Result<()> {
        if !self.writable {
            return Err(Error::new(ErrorKind::ReadOnly, "the database is open for reading only"));
        }
        if !self.locks.holds_named && !self.store.try_lock(&self.path)? {
            return Err(Error::new(ErrorKind::Locked, "another connection is writing"));
        }
        self.locks.holds_named = true;
        Ok(())
    }

    fn reserve(&mut self) -> Result<()> {
        self.take_named()?;
        if self.progress.unconfirmed || !self.is_newest()? {
            return Err(Error::conflict());
        }
        if self.known.recovery.is_some() {
            // Storing it makes a new version, so the transaction has to start again.
            self.store_recovery()?;
            return Err(Error::conflict());
        }
        Ok(())
    }

    /// Lets go of whatever SQLite's locks no longer call for.
    pub(super) fn settle(&mut self) {
        let locks = &self.locks;
        let shared = locks.level >= Level::Shared && self.wal.is_none();
        let writing = locks.is_writing() || (locks.exclusive && shared);
        let reading = writing || shared || locks.wal_reader || locks.retrying || locks.frozen;
        if !reading {
            self.base = None;
        }
        if !writing && self.locks.holds_named {
            self.locks.holds_named = false;
            self.store.unlock(&self.path);
        }
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        if self.locks.holds_named {
            self.store.unlock(&self.path);
        }
    }
}
