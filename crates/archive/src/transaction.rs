//! The public face of a write transaction.

use std::fmt;
use std::ops::Deref;
use std::path::Path;
use std::sync::Arc;

use cartridge_format::{Compression, TxnId};

use crate::access::{Action, Charge};
use crate::audit::Identity;
use crate::engine::{Handle, Txn};
use crate::fs::LastFolder;
use crate::history::{Event, Recorder};
use crate::{Cartridge, Durability, Error, ErrorKind, Result, Timestamp, View};

/// How much of one transaction's small files is kept in their inodes.
const INLINE_BYTES_PER_TXN: usize = 8 << 10;

/// Changes to files and records that are committed together or not at all.
///
/// There is one at a time, across threads and processes. It may be larger than memory. Dropping it
/// undoes it. It dereferences to a [`View`] that includes its own changes.
///
/// An operation that is refused (a missing path, a name that is taken) changes nothing, and the
/// transaction goes on. After one that fails halfway (a full disk, damage), it can only be dropped.
pub struct Transaction {
    pub(crate) txn: Txn,
    /// The time of every change that it makes.
    pub(crate) now: Timestamp,
    /// The user and group of what it creates.
    pub(crate) owner: (u32, u32),
    pub(crate) recorder: Recorder,
    pub(crate) actor: String,
    pub(crate) charge: Charge,
    /// It is stored last, so that one policy judges the whole transaction.
    pub(crate) pending_policy: Option<Vec<u8>>,
    pub(crate) compression_chosen: bool,
    pub(crate) inline_bytes_left: usize,
    /// Some of the folders whose times are already `now`.
    pub(crate) touched_dirs: Box<[u64; 128]>,
    pub(crate) last_folder: LastFolder,
    pub(crate) scratch: Vec<u8>,
    pub(crate) stream_buffer: Vec<u8>,
    durability: Durability,
    aborted: bool,
    /// Last, so that the archive closes only after `txn` has given its turn back.
    handle: Arc<Handle>,
}

impl Transaction {
    pub(crate) fn begin(cart: &Cartridge) -> Result<Self> {
        let (handle, options) = (&cart.handle, &cart.engine().options);
        let mut txn = Txn::begin(&handle.engine, options.busy_timeout)?;
        if let Some(branch) = &cart.branch {
            txn.edit.select_branch(branch)?;
        }
        txn.edit.view.guard = cart.guard.clone();
        txn.edit.view.entrance = cart.entrance(Action::UseBranch, cart.branch.as_deref());
        let mut tx = Self {
            txn,
            now: options.environment.now().into(),
            owner: handle.owner,
            recorder: Recorder::default(),
            actor: cart.principal().unwrap_or(&options.actor).into(),
            charge: cart.guard.as_ref().map(|guard| guard.charge()).unwrap_or_default(),
            pending_policy: None,
            compression_chosen: false,
            inline_bytes_left: INLINE_BYTES_PER_TXN,
            touched_dirs: Box::new([0; 128]),
            last_folder: LastFolder::default(),
            scratch: Vec::new(),
            stream_buffer: Vec::new(),
            durability: options.durability,
            aborted: false,
            handle: handle.clone(),
        };
        if let Some(Identity { address, note, .. }) =
            cart.guard.as_ref().map(|guard| &guard.session.identity)
            && !(address.is_empty() && note.is_empty())
        {
            tx.note_context(address, note);
        }
        Ok(tx)
    }

    /// Chooses when this commit reaches the disk.
    pub fn set_durability(&mut self, durability: Durability) {
        self.durability = durability;
    }

    /// Chooses how the content written from now on is compressed.
    ///
    /// Otherwise it is as the archive was created, except that SQLite databases are not compressed.
    pub fn set_compression(&mut self, compression: Compression) {
        (self.txn.compression, self.compression_chosen) = (compression, true);
    }

    /// Sets who the commit stream says made this commit. It keeps the first 255 bytes.
    ///
    /// A session's commits always name its principal.
    pub fn set_actor(&mut self, actor: impl Into<String>) {
        if self.guard.is_none() {
            self.actor = actor.into();
        }
    }

    /// Makes the changes visible and, unless it is deferred, durable.
    ///
    /// Returns the transaction's number, or the newest one if nothing changed. After an error of
    /// kind [`Io`](ErrorKind::Io) or [`Poisoned`](ErrorKind::Poisoned), the next open shows whether
    /// it was committed.
    pub fn commit(mut self) -> Result<TxnId> {
        if self.aborted {
            return Err(ErrorKind::Aborted.into());
        }
        if let Some(document) = self.pending_policy.take() {
            self.store_policy(&document, self.txn().next())?;
            self.record(Event::Policy)?;
        }
        if self.recorder.is_empty() {
            return self.txn.commit_nothing(self.durability);
        }
        self.finish_history()?;
        let (engine, durability) = (&self.handle.engine, self.durability);
        let txn = match engine.journal.wants_a_lift() {
            true => engine.journal.carry(self.txn, |txn, _| txn.commit(durability))?,
            false => self.txn.commit(durability)?,
        };
        self.charge.keep();
        engine.seal_unattended();
        Ok(txn)
    }

    pub(crate) fn abort(&mut self) {
        self.aborted = true;
    }

    /// Runs one operation. If it fails or panics after changing something, the transaction aborts.
    #[inline]
    pub(crate) fn operate<T>(
        &mut self,
        operation: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        if std::mem::replace(&mut self.aborted, true) {
            return Err(ErrorKind::Aborted.into());
        }
        let before = (self.txn.edit.changes, self.recorder.count());
        let outcome = operation(self);
        let unchanged = before == (self.txn.edit.changes, self.recorder.count());
        if outcome.is_ok() && !unchanged {
            self.txn.relieve()?;
        }
        self.aborted = outcome.is_err() && !unchanged;
        outcome
    }

    /// Runs one operation on `path`.
    #[inline]
    pub(crate) fn change<T>(
        &mut self,
        path: &Path,
        operation: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.operate(operation).map_err(|error: Error| error.at(path))
    }
}

impl Deref for Transaction {
    type Target = View;

    #[inline]
    fn deref(&self) -> &View {
        &self.txn.edit.view
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").field("after", &self.txn()).finish_non_exhaustive()
    }
}
