//! Turning one SQL transaction into one commit of the store.

use super::Database;
use super::version::read_header;
use crate::schema::{self, COOKIE_OFFSET, Header, word};
use crate::{Action, Change, Error, Patch, Result, Version};

/// How far the current commit has got.
pub(super) struct Progress {
    /// SQLite synced its last commit. It syncs only after the pages are handed over, so this is how
    /// the store gets to write and sync in one step. A wrong guess costs time and nothing else.
    expects_sync: bool,
    /// Whether SQLite has synced the current commit, once there is one.
    synced: Option<bool>,
    unflushed: bool,
    /// The store has a transaction from the log that SQLite has not yet called committed.
    pub(super) unconfirmed: bool,
    /// The pending pages wait for those of other databases.
    grouped: bool,
}

impl Default for Progress {
    fn default() -> Self {
        Self {
            expects_sync: true,
            synced: None,
            unflushed: false,
            unconfirmed: false,
            grouped: false,
        }
    }
}

/// What will be known of the database once a patch is stored.
struct Outcome {
    size: u64,
    header: Header,
    schema: Option<u64>,
}

impl Database {
    fn foresee(&self, patch: Patch<'_>) -> Result<Outcome> {
        let old = &mut self.known.reader(&self.base);
        let from_header = &mut |buffer: &mut [u8], at: u64| {
            buffer.copy_from_slice(&self.known.header[at as usize..][..buffer.len()]);
            Ok(())
        };
        let header = read_header(&mut |buffer, at| patch.read(buffer, at, from_header))?;
        let mut schema = self.known.schema;
        if word(&header, COOKIE_OFFSET) != word(&self.known.header, COOKIE_OFFSET)
            || self.known.size == 0
        {
            let read = &mut |buffer: &mut [u8], at| patch.read(buffer, at, old);
            schema = Some(schema::fingerprint(&header, patch.size(), read)?);
        }
        Ok(Outcome { size: patch.size(), header, schema })
    }

    /// The files beside it are checked too: one that arrived meanwhile would be laid over this commit.
    fn changes<'a>(&'a self, patch: Patch<'a>) -> [Change<'a>; 3] {
        let versions = &self.known.versions;
        [
            Change { path: &self.path, expected: versions.database, action: Action::Write(patch) },
            Change {
                path: &self.sidecars.journal,
                expected: versions.journal,
                action: Action::Keep,
            },
            Change { path: &self.sidecars.wal, expected: versions.wal, action: Action::Keep },
        ]
    }

    fn store_patch(&self, patch: Patch<'_>, durable: bool) -> Result<(Outcome, Version)> {
        if self.known.recovery.is_some() || self.progress.unconfirmed {
            return Err(Error::conflict());
        }
        let outcome = self.foresee(patch)?;
        Ok((outcome, self.store.commit(&self.changes(patch), durable)?[0]))
    }

    fn advance(&mut self, (outcome, version): (Outcome, Version), durable: bool) {
        let known = &mut self.known;
        (known.versions.database, known.sequence) = (Some(version), None);
        (known.size, known.header, known.schema) = (outcome.size, outcome.header, outcome.schema);
        self.discard();
        self.progress.unflushed = !durable;
        // A statement may go on reading, so take the new version while it is still the newest. If it
        // cannot be had, the next read tries again and reports why.
        self.base = None;
        drop(self.is_newest());
    }

    pub(crate) fn discard(&mut self) {
        self.pending.reset(self.known.size);
        self.progress.grouped = false;
    }

    /// Commits the pending pages, or drops them if that fails. SQLite then rolls back.
    pub(crate) fn commit(&mut self) -> Result<()> {
        let outcome = self.try_commit();
        self.discard();
        outcome
    }

    fn try_commit(&mut self) -> Result<()> {
        if self.pending.is_empty() {
            return Ok(());
        }
        self.attach()?;
        // A rollback ends in the same calls as a commit, after writing the old pages back.
        let patch = self.pending.patch();
        if self.progress.grouped
            || patch.is_idle(self.known.size, &mut self.known.reader(&self.base))?
        {
            return Ok(());
        }
        let durable = self.progress.expects_sync;
        let stored = self.store_patch(patch, durable)?;
        self.advance(stored, durable);
        self.progress.synced = Some(false);
        Ok(())
    }

    pub(super) fn commit_wal(&mut self) -> Result<()> {
        let (durable, shift) = (self.progress.expects_sync, self.cookie_shift);
        let stored = self.attach().and_then(|()| {
            self.wal()?.shift_cookie(shift.wrapping_neg())?;
            let wal = self.wal.as_ref().expect("the log was just written");
            self.store_patch(wal.transaction(self.known.size).with(&wal.log), durable)
        });
        // SQLite goes on reading these frames.
        let restored = self.wal()?.shift_cookie(shift);
        self.wal()?.conclude(stored.is_ok());
        self.advance(stored?, durable);
        (self.progress.synced, self.progress.unconfirmed) = (Some(false), true);
        restored
    }

    /// Holds the pending pages back for [`commit_group`](Self::commit_group).
    pub(crate) fn join_group(&mut self) {
        self.progress.grouped = !self.pending.is_empty();
    }

    pub(crate) fn is_grouped(&self) -> bool {
        self.progress.grouped
    }

    /// Commits the pending pages of several databases of one store as one.
    pub(crate) fn commit_group(group: &mut [&mut Self]) -> Result<()> {
        group.iter_mut().try_for_each(|database| database.attach())?;
        let Some(first) = group.first() else { return Ok(()) };
        let outcomes = group.iter().map(|database| database.foresee(database.pending.patch()));
        let outcomes = outcomes.collect::<Result<Vec<_>>>()?;
        let changes: Vec<_> =
            group.iter().flat_map(|database| database.changes(database.pending.patch())).collect();
        let versions = first.store.commit(&changes, true)?;
        for (database, stored) in group.iter_mut().zip(outcomes.into_iter().zip(versions)) {
            database.advance(stored, true);
        }
        Ok(())
    }

    pub(crate) fn sync(&mut self) -> Result<()> {
        if !self.progress.grouped {
            self.commit()?;
        }
        self.progress.synced = self.progress.synced.map(|_| true);
        if self.progress.unflushed {
            self.store.flush()?;
            self.progress.unflushed = false;
        }
        Ok(())
    }

    /// SQLite has finished a commit.
    pub(crate) fn confirm(&mut self) -> Result<()> {
        if let Some(wal) = &self.wal {
            wal.check_concluded().inspect_err(|_| self.progress.unconfirmed = true)?;
        }
        self.progress.unconfirmed = false;
        if let Some(synced) = self.progress.synced.take() {
            self.progress.expects_sync = synced;
        }
        // SQLite cuts a database that shrank only now. The transaction stands even if that fails:
        // the header has the true size, and the next commit cuts again.
        if !self.pending.is_empty() {
            match self.store_patch(self.pending.patch(), false) {
                Ok(stored) => self.advance(stored, false),
                Err(_) => self.discard(),
            }
        }
        Ok(())
    }
}
