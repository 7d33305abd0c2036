//! One connection's open database: what it reads, and what it has written and not yet committed.

mod commit;
mod locks;
mod version;

use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(crate) use self::locks::Level;
use self::locks::Locks;
use self::version::{Base, Known};
use crate::overlay::Overlay;
use crate::recovery::Sidecars;
use crate::schema::shift_cookie;
use crate::wal::Wal;
use crate::{Error, ErrorKind, Loan, Result, Store};

/// The read with which SQLite asks, as a transaction starts, whether its page cache is still good.
const COUNTERS: (u64, usize) = (24, 16);
/// No database has this in every byte of those counters: all its pages would be free.
const IMPOSSIBLE_COUNTERS: u8 = 0xa5;

/// How a database is opened.
#[derive(Clone, Copy)]
pub(crate) struct Access {
    pub(crate) write: bool,
    pub(crate) create: bool,
    /// SQLite will take no locks, so it gets one version for good, and cannot write.
    pub(crate) frozen: bool,
}

pub(crate) struct Database {
    pub(crate) store: Arc<dyn Store>,
    path: PathBuf,
    sidecars: Sidecars,
    pub(crate) writable: bool,
    locks: Locks,
    known: Known,
    /// The way to the bytes of `known`. An idle connection has none, and so holds no space.
    base: Option<Base>,
    /// What SQLite has written since, in a rollback mode.
    pending: Overlay,
    wal: Option<Wal>,
    /// SQLite's page cache is of some other version than `known`.
    cache_is_stale: bool,
    /// What is added to the schema cookie that SQLite sees. See [`crate::schema`].
    cookie_shift: u32,
    progress: commit::Progress,
}

impl Database {
    pub(crate) fn open(store: Arc<dyn Store>, path: &Path, access: Access) -> Result<Self> {
        let path = store.resolve(path)?;
        let mut database = Self {
            sidecars: Sidecars::of(&path),
            writable: access.write && !access.frozen && !store.is_read_only(),
            locks: Locks::new(access.frozen),
            known: Known::default(),
            base: None,
            pending: Overlay::new(0, store.is_confidential()),
            wal: None,
            cache_is_stale: false,
            cookie_shift: 0,
            progress: commit::Progress::default(),
            path,
            store,
        };
        database.refresh()?;
        database.cache_is_stale = false;
        database.settle();
        let may_create = access.create && database.writable;
        if !database.known.exists() && !may_create {
            let message = format_args!("{}: no such database", database.path.display());
            return Err(Error::new(ErrorKind::CannotOpen, message));
        }
        Ok(database)
    }

    pub(crate) fn size(&self) -> u64 {
        self.pending.patch().size()
    }

    /// Fills `buffer`, with zeroes past the end, and returns whether it was all within the file.
    #[inline]
    pub(crate) fn read_at(&mut self, buffer: &mut [u8], offset: u64) -> Result<bool> {
        if (offset, buffer.len()) == COUNTERS && std::mem::take(&mut self.cache_is_stale) {
            buffer.fill(IMPOSSIBLE_COUNTERS);
            return Ok(true);
        }
        let end = offset + buffer.len() as u64;
        if self.pending.is_empty() && end <= self.known.header.len() as u64 {
            buffer.copy_from_slice(&self.known.header[offset as usize..end as usize]);
        } else {
            self.attach()?;
            let old = &mut self.known.reader(&self.base);
            let outcome = match self.pending.is_empty() {
                true => old(buffer, offset),
                false => self.pending.patch().read(buffer, offset, old),
            };
            outcome?;
        }
        if self.cookie_shift != 0 {
            shift_cookie(buffer, offset, self.cookie_shift);
        }
        Ok(end <= self.size())
    }

    /// The stored bytes from `offset` on, if they are current and can be had without a copy.
    pub(crate) fn lend(&mut self, offset: u64) -> Result<Option<Loan>> {
        if offset == 0 || !self.pending.is_empty() || self.known.recovery.is_some() {
            return Ok(None);
        }
        self.attach()?;
        self.base.as_ref().and_then(Base::file).map_or(Ok(None), |file| file.lend(offset))
    }

    pub(crate) fn write_at(&mut self, bytes: &[u8], offset: u64) -> Result<()> {
        // This is a checkpoint, and the store has had these pages since they were committed.
        if self.wal.is_some() {
            return Ok(());
        }
        if offset == 0 && self.cookie_shift != 0 {
            let mut page = bytes.to_vec();
            shift_cookie(&mut page, 0, self.cookie_shift.wrapping_neg());
            return self.pending.write_at(&page, 0);
        }
        self.pending.write_at(bytes, offset)
    }

    pub(crate) fn set_size(&mut self, size: u64) {
        if self.wal.is_none() {
            self.pending.set_size(size);
        }
    }

    pub(crate) fn open_wal(&mut self) {
        self.wal = Some(Wal::new(self.store.is_confidential()));
    }

    pub(crate) fn close_wal(&mut self) {
        self.wal = None;
    }

    pub(crate) fn wal(&mut self) -> Result<&mut Wal> {
        self.wal.as_mut().ok_or_else(|| Error::new(ErrorKind::Io, "the log is not open"))
    }

    pub(crate) fn write_wal(&mut self, bytes: &[u8], offset: u64) -> Result<()> {
        // SQLite may never sync, and this is the last call whose failure it answers by rolling back.
        match self.wal()?.write_at(bytes, offset)? {
            true => self.commit_wal(),
            false => Ok(()),
        }
    }
}
