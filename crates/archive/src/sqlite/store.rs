//! An archive as the store of the VFS.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cartridge_vfs::{self as vfs, Action, Change, Patch, Version};
use parking_lot::Mutex;

use super::SqliteOptions;
use crate::access::{self, Need, Resource};
use crate::engine::ViewRef;
use crate::fs::{Last, bytes_of, path_of, require_file};
use crate::{
    Cartridge, Durability, Error, ErrorKind, File, Metadata, Result, Timestamp, Transaction, View,
};

/// One branch or snapshot of an archive, as a [`vfs::Store`]. [`SqliteOptions::store`] makes one.
pub struct ArchiveStore {
    pub(super) cart: Cartridge,
    options: SqliteOptions,
    pub(super) joint: Mutex<Option<Joint>>,
    pub(super) last_error: LastError,
    /// The locks that were taken through it, which are the only ones that it may give back.
    held: Mutex<Vec<PathBuf>>,
}

/// A transaction of the archive that an SQL transaction is part of.
#[derive(Default)]
pub(super) struct Joint {
    /// Where the pages go. There is none until the caller has finished with it.
    pub(super) tx: Option<Transaction>,
    /// The locks that SQLite has given up, kept until the pages are really committed.
    pub(super) locks: Vec<PathBuf>,
}

/// The newest failure, in full. SQLite passes on nothing but a code.
#[derive(Clone, Default)]
pub(super) struct LastError(pub(super) Arc<Mutex<Option<Error>>>);

impl LastError {
    #[cold]
    fn keep(&self, error: Error) -> vfs::Error {
        let translated = vfs::Error::from(&error);
        *self.0.lock() = Some(error);
        translated
    }
}

impl From<&Error> for vfs::Error {
    fn from(error: &Error) -> Self {
        use ErrorKind::*;
        let kind = match error.kind() {
            Busy => vfs::ErrorKind::Timeout,
            ReadOnly => vfs::ErrorKind::ReadOnly,
            DiskFull | SizeLimit | TooLarge | QuotaExceeded => vfs::ErrorKind::Full,
            Damaged | Truncated => vfs::ErrorKind::Damaged,
            KeyNeeded | WrongKey | Denied | RateLimited => vfs::ErrorKind::Denied,
            NotFound | NotADirectory | IsADirectory | Escapes | LinkLoop | NameTooLong
            | InvalidInput | NotAnArchive | Unsupported | NotEncrypted => {
                vfs::ErrorKind::CannotOpen
            }
            _ => vfs::ErrorKind::Io,
        };
        Self::new(kind, error)
    }
}

fn version_of(metadata: &Metadata) -> Version {
    let Metadata { inode, size, changed, sha256, .. } = *metadata;
    let digest = sha256.map_or(0, |sum| u64::from_le_bytes(std::array::from_fn(|at| sum[at])));
    Version([inode, size, changed.seconds() as u64, changed.nanoseconds().into(), digest])
}

/// Takes "no regular file is there" for an answer.
fn if_present<T>(outcome: Result<T>) -> Result<Option<T>> {
    use ErrorKind::*;
    match outcome.as_ref().map_err(Error::kind) {
        Err(NotFound | NotADirectory | IsADirectory | InvalidInput) => Ok(None),
        Err(NameTooLong | Escapes | LinkLoop) => Ok(None),
        _ => outcome.map(Some),
    }
}

/// Whether `path` is a missing journal or log of a database that a session may read.
///
/// A grant on the database is enough to learn that. One that exists is part of the database's
/// content and cannot be ignored, so the policy has to cover it too.
fn is_absent_sidecar(view: &View, path: &Path) -> bool {
    let path = bytes_of(path);
    let Ok(Some(judge)) = view.judge() else { return false };
    let mut databases = ["-journal", "-wal", "-shm"]
        .iter()
        .filter_map(|suffix| path.strip_suffix(suffix.as_bytes()));
    databases.any(|database| judge.allows(access::Action::Read, Resource::File(database)))
        && view
            .resolve(path, Last::Keep)
            .is_ok_and(|found| found.path() == path && found.entry().is_none())
}

impl ArchiveStore {
    pub(super) fn new(cart: &Cartridge, options: &SqliteOptions) -> Result<Self> {
        let (cart, options) = (cart.clone(), options.clone());
        let store = Self {
            cart,
            options,
            joint: Mutex::default(),
            last_error: LastError::default(),
            held: Mutex::default(),
        };
        store.newest().map(|_| store)
    }

    /// The handle that it reads and writes through.
    pub fn cartridge(&self) -> &Cartridge {
        &self.cart
    }

    pub(super) fn newest(&self) -> Result<View> {
        match &self.options.snapshot {
            Some(name) => self.cart.snapshots().view(name),
            None => self.cart.view(),
        }
    }

    #[inline]
    fn check<T>(&self, outcome: Result<T>) -> vfs::Result<T> {
        outcome.map_err(|error| self.last_error.keep(error))
    }

    /// The lock keeps every other writer out, so it is only for those who may write.
    fn permit_locking(&self, path: &Path) -> Result<()> {
        if self.cart.guard.is_none() {
            return Ok(());
        }
        let view = self.newest()?;
        let located = view.resolve(bytes_of(path), Last::Follow)?;
        view.judge()?.map_or(Ok(()), |judge| judge.admit(&view, &located, Need::Write { size: 0 }))
    }

    fn apply(&self, tx: &mut Transaction, changes: &[Change<'_>]) -> vfs::Result<Vec<Version>> {
        for Change { path, expected, .. } in changes {
            let found = match is_absent_sidecar(tx, path) {
                true => None,
                false => self.check(if_present(tx.metadata(path)))?.filter(Metadata::is_file),
            };
            if found.as_ref().map(version_of) != *expected {
                let message = format_args!("{} has changed since it was read", path.display());
                return Err(vfs::Error::new(vfs::ErrorKind::Conflict, message));
            }
            // The time of the change is part of the version, so it moves on even if the clock does not.
            if let Some(Metadata { changed, .. }) = found.filter(|found| found.changed >= tx.now) {
                tx.now = match changed.nanoseconds() {
                    999_999_999 => Timestamp::new(changed.seconds().saturating_add(1), 0),
                    nanoseconds => Timestamp::new(changed.seconds(), nanoseconds + 1),
                };
            }
        }
        tx.set_compression(self.options.compression);
        let mut versions = Vec::new();
        for Change { path, expected, action } in changes {
            match action {
                Action::Keep => {}
                Action::Remove => self.check(tx.remove_file(path))?,
                Action::Write(patch) => {
                    self.patch(tx, path, expected.is_none(), patch)?;
                    versions.push(version_of(&self.check(tx.metadata(path))?));
                }
            }
        }
        Ok(versions)
    }

    fn patch(
        &self,
        tx: &mut Transaction,
        path: &Path,
        new: bool,
        patch: &Patch,
    ) -> vfs::Result<()> {
        let mut file =
            self.check(if new { tx.create_file(path) } else { tx.open_file_mut(path) })?;
        self.check(file.set_len(patch.kept()))?;
        // Otherwise a file that is written from its start would be hashed, to no purpose.
        if patch.kept() == 0 {
            self.check(file.set_len(patch.size()))?;
        }
        patch.for_each_run(|offset, run| self.check(file.write_at(run, offset)))?;
        self.check(file.set_len(patch.size()).and_then(|()| file.close()))
    }
}

impl fmt::Debug for ArchiveStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ArchiveStore").field(&self.cart).field(&self.options).finish()
    }
}

impl vfs::Store for ArchiveStore {
    fn resolve(&self, path: &Path) -> vfs::Result<PathBuf> {
        let resolve = || {
            let located = self.newest()?.locate(bytes_of(path), Last::Follow, Need::Read)?;
            match located.entry() {
                Some(entry) => require_file(entry.kind)?,
                None if located.wants_dir => return Err(ErrorKind::IsADirectory.into()),
                None => {}
            }
            Ok(path_of(located.path()))
        };
        self.check(resolve().map_err(|error: Error| error.at(path)))
    }

    fn view(&self) -> vfs::Result<Box<dyn vfs::View>> {
        let view = self.check(self.newest())?.into();
        Ok(Box::new(StoredView { view, last_error: self.last_error.clone() }))
    }

    fn commit(&self, changes: &[Change<'_>], durable: bool) -> vfs::Result<Vec<Version>> {
        if self.is_read_only() {
            return self.check(Err(ErrorKind::ReadOnly.into()));
        }
        match &mut *self.joint.lock() {
            Some(Joint { tx: Some(tx), .. }) => return self.apply(tx, changes),
            Some(_) => {
                let message = "SQL cannot commit by itself inside a joint transaction";
                return Err(vfs::Error::new(vfs::ErrorKind::Io, message));
            }
            None => {}
        }
        let mut tx = self.check(self.cart.begin())?;
        tx.set_durability(if durable { Durability::Immediate } else { Durability::Deferred });
        let versions = self.apply(&mut tx, changes)?;
        self.check(tx.commit()).map(|_| versions)
    }

    fn flush(&self) -> vfs::Result<()> {
        self.check(self.cart.flush())
    }

    fn try_lock(&self, path: &Path) -> vfs::Result<bool> {
        self.check(self.permit_locking(path).map_err(|error| error.at(path)))?;
        let kept =
            self.joint.lock().as_mut().is_some_and(|joint| {
                joint.locks.extract_if(.., |kept| kept == path).next().is_some()
            });
        let taken = kept || self.check(self.cart.try_lock_path(path))?;
        self.held.lock().extend(taken.then(|| path.to_owned()));
        Ok(taken)
    }

    fn unlock(&self, path: &Path) {
        if self.held.lock().extract_if(.., |held| held == path).next().is_none() {
            return;
        }
        match &mut *self.joint.lock() {
            Some(joint) => joint.locks.push(path.to_owned()),
            None => self.cart.unlock_path(path),
        }
    }

    fn is_read_only(&self) -> bool {
        let SqliteOptions { read_only, snapshot, .. } = &self.options;
        *read_only || snapshot.is_some() || self.cart.engine().options.read_only
    }

    fn is_confidential(&self) -> bool {
        self.cart.info().encrypted
    }

    fn verify(&self) -> vfs::Result<()> {
        match &self.check(self.cart.verify())?.problems[..] {
            [] => Ok(()),
            problems @ [first, ..] => {
                let message = format!("damaged: {first} (1 of {} problems)", problems.len());
                self.check(Err(Error::new(ErrorKind::Damaged, message)))
            }
        }
    }

    fn compact(&self) -> vfs::Result<u64> {
        if self.is_read_only() {
            return self.check(Err(ErrorKind::ReadOnly.into()));
        }
        let done = self.check(self.cart.compact())?;
        Ok(done.bytes_before.saturating_sub(done.bytes_after))
    }
}

struct StoredView {
    view: ViewRef<'static>,
    last_error: LastError,
}

impl vfs::View for StoredView {
    fn sequence(&self) -> u64 {
        self.view.txn().0
    }

    fn open(&self, path: &Path) -> vfs::Result<Option<Box<dyn vfs::File>>> {
        if is_absent_sidecar(&self.view, path) {
            return Ok(None);
        }
        let file = if_present(File::open(self.view.clone(), path));
        let file = file.map_err(|error| self.last_error.keep(error))?;
        Ok(file.map(|file| Box::new(StoredFile { file, last_error: self.last_error.clone() }) as _))
    }
}

struct StoredFile {
    file: File<'static>,
    last_error: LastError,
}

impl vfs::File for StoredFile {
    fn version(&self) -> Version {
        version_of(self.file.metadata())
    }

    fn size(&self) -> u64 {
        self.file.metadata().size
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> vfs::Result<usize> {
        self.file.read_at(buffer, offset).map_err(|error| self.last_error.keep(error))
    }

    fn lend(&self, offset: u64) -> vfs::Result<Option<vfs::Loan>> {
        let chunk = self.file.chunk_at(offset).map_err(|error| self.last_error.keep(error))?;
        Ok(Some(Box::new(chunk)))
    }
}
