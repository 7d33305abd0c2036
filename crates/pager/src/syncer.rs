//! Syncs, one at a time, each shared by all the commits that wait for it.

use cartridge_format::Sequence;
use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::{Error, Pager, Result};

#[derive(Debug, Default)]
pub(crate) struct Syncer {
    pub(crate) progress: Mutex<Progress>,
    finished: Condvar,
}

#[derive(Debug, Default)]
pub(crate) struct Progress {
    /// The newest record that this handle wrote.
    pub(crate) appended: Sequence,
    pub(crate) synced: Sequence,
    /// Whether the block of the newest record holds nothing that a sync has begun on.
    pub(crate) block_open: bool,
    /// What the records since the last sync would cost a recovery to read.
    pub(crate) unsynced_bytes: u64,
    syncing: bool,
    syncs: u64,
}

impl Pager {
    /// Makes everything written so far durable.
    pub fn sync(&self) -> Result<()> {
        let mut progress = self.syncer.progress.lock();
        while progress.syncing {
            self.syncer.finished.wait(&mut progress);
        }
        self.lead_sync(&mut progress)
    }

    /// Waits until the log record `sequence` is durable, sharing a sync with whoever else waits.
    pub fn sync_through(&self, sequence: Sequence) -> Result<()> {
        let mut progress = self.syncer.progress.lock();
        while progress.synced < sequence.min(progress.appended) {
            if progress.syncing {
                self.syncer.finished.wait(&mut progress);
            } else {
                self.lead_sync(&mut progress)?;
            }
        }
        Ok(())
    }

    /// The same for a record that has been read from the log, which another handle may have written.
    pub fn sync_through_read(&self, sequence: Sequence) -> Result<()> {
        self.sync_through(sequence)?;
        if self.syncer.progress.lock().synced < sequence {
            self.sync()?;
            let mut progress = self.syncer.progress.lock();
            progress.synced = progress.synced.max(sequence);
        }
        Ok(())
    }

    /// Whether the log record `sequence` is another handle's, and no sync of this one covers it.
    pub fn is_foreign_and_unsynced(&self, sequence: Sequence) -> bool {
        let progress = self.syncer.progress.lock();
        sequence > progress.appended.max(progress.synced)
    }

    /// Makes the next record start a block, because another handle may have synced the last one.
    pub fn close_log_block(&self) {
        self.syncer.progress.lock().block_open = false;
    }

    /// Waits until every record that this handle has appended is durable.
    pub fn sync_log(&self) -> Result<()> {
        let appended = self.syncer.progress.lock().appended;
        self.sync_through(appended)
    }

    /// The weight of the records that no sync has begun on, as given to [`Log::append`](crate::Log::append).
    pub fn unsynced_bytes(&self) -> u64 {
        self.syncer.progress.lock().unsynced_bytes
    }

    /// How many syncs this handle has made.
    pub fn syncs(&self) -> u64 {
        self.syncer.progress.lock().syncs
    }

    // Never two at once: the kernel reports a lost write to only one of them.
    fn lead_sync(&self, progress: &mut MutexGuard<'_, Progress>) -> Result<()> {
        self.check_healthy()?;
        let target = progress.appended;
        progress.syncing = true;
        progress.block_open = false;
        progress.unsynced_bytes = 0;
        let outcome = MutexGuard::unlocked(progress, || {
            let _span = tracing::trace_span!("sync").entered();
            self.storage.sync()
        });
        progress.syncing = false;
        progress.syncs += 1;
        match outcome {
            Ok(()) => progress.synced = progress.synced.max(target),
            // A second attempt could report success for writes that the first one dropped.
            Err(_) => self.poison(),
        }
        self.syncer.finished.notify_all();
        outcome.map_err(|source| Error::Io { action: "sync the archive", source })
    }
}
