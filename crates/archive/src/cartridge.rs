//! The handle of an open archive.

use std::fmt;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;

use crate::access::{Action, Guard, Resource};
use crate::engine::volume::VolumeKind;
use crate::engine::{Engine, Handle};
use crate::fs::{CachedReads, bytes_of};
use crate::{
    Attributes, Error, File, MAIN_BRANCH, Metadata, ReadDir, Result, Transaction, View, Walk,
};

/// An open archive.
///
/// Clones share one handle, and any thread may use it. Each method here reads the newest commit or
/// makes a commit of its own. To group changes use [`transact`](Self::transact), and to group reads
/// use [`view`](Self::view). The archive closes when the last clone and transaction are dropped.
#[derive(Clone)]
pub struct Cartridge {
    pub(crate) handle: Arc<Handle>,
    /// The branch that it reads and writes, or `None` for the main line.
    pub(crate) branch: Option<Arc<str>>,
    /// Tells its branch's entries in the path cache from those of others.
    scope: u64,
    /// What confines it, if it is a session.
    pub(crate) guard: Option<Arc<Guard>>,
}

impl Cartridge {
    pub(crate) fn new(handle: Handle) -> Self {
        Self { handle: Arc::new(handle), branch: None, scope: 0, guard: None }
    }

    pub(crate) fn on_branch(&self, branch: Option<&str>) -> Self {
        static SCOPES: AtomicU64 = AtomicU64::new(1);
        let scope = branch.map_or(0, |_| SCOPES.fetch_add(1, Ordering::Relaxed));
        let guard = self.guard.as_ref().map(|guard| guard.on(branch.unwrap_or(MAIN_BRANCH), None));
        Self { handle: self.handle.clone(), branch: branch.map(Arc::from), scope, guard }
    }

    pub(crate) fn engine(&self) -> &Arc<Engine> {
        &self.handle.engine
    }

    /// The newest commit of any thread or process. It never waits for a writer.
    pub fn view(&self) -> Result<View> {
        self.permit_branch()?;
        let state = self.engine().latest()?;
        let view = match &self.branch {
            Some(branch) => View::of_saved(state, VolumeKind::Branch, branch)?,
            None => View::of(state),
        };
        let entrance = self.entrance(Action::UseBranch, self.branch.as_deref());
        Ok(View { scope: Some(self.scope), guard: self.guard.clone(), entrance, ..view })
    }

    pub(crate) fn permit_branch(&self) -> Result<()> {
        match (&self.guard, &self.branch) {
            (Some(guard), Some(name)) => {
                guard.judge(None)?.require(Action::UseBranch, Resource::Branch(name), None)
            }
            _ => Ok(()),
        }
    }

    /// Starts a transaction, once any other has ended.
    ///
    /// It waits up to the [`busy_timeout`](crate::Options::busy_timeout), also for a transaction that
    /// the calling thread itself has open.
    pub fn begin(&self) -> Result<Transaction> {
        self.permit_branch()?;
        Transaction::begin(self)
    }

    /// Runs `work` in a transaction, and commits unless it fails.
    ///
    /// For an error type of your own, use [`begin`](Self::begin) and [`Transaction::commit`].
    pub fn transact<T>(&self, work: impl FnOnce(&mut Transaction) -> Result<T>) -> Result<T> {
        let mut tx = self.begin()?;
        let value = work(&mut tx)?;
        tx.commit().map(|_| value)
    }

    /// Waits until every deferred commit of this handle is durable, and every audit entry.
    pub fn flush(&self) -> Result<()> {
        let engine = self.engine();
        engine.pager().sync_log()?;
        engine.flush_journal(engine.options.busy_timeout)
    }

    /// Does what dropping the last clone does, and reports any error: syncs, writes a checkpoint,
    /// and gives the log's space back. Other clones stay usable.
    pub fn close(self) -> Result<()> {
        self.engine().close()
    }

    #[inline]
    fn cached(&self) -> Result<CachedReads<'_>> {
        let engine = self.engine();
        Ok(CachedReads {
            at: engine.latest_sequence()?,
            store: &engine.store,
            scope: self.scope,
            session: Guard::cache_pass(&self.guard),
        })
    }

    /// See [`View::read`].
    pub fn read(&self, path: impl AsRef<Path>) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.read_into(path, &mut bytes).map(|()| bytes)
    }

    /// See [`View::read_into`].
    pub fn read_into(&self, path: impl AsRef<Path>, buffer: &mut Vec<u8>) -> Result<()> {
        buffer.clear();
        match self.cached()?.read_into(bytes_of(path.as_ref()), buffer) {
            Some(()) => Ok(()),
            None => self.view()?.read_uncached(path.as_ref(), buffer),
        }
    }

    /// See [`View::read_bytes`].
    pub fn read_bytes(&self, path: impl AsRef<Path>) -> Result<Bytes> {
        match self.cached()?.read_bytes(bytes_of(path.as_ref())) {
            Some(bytes) => Ok(bytes),
            None => self.view()?.read_bytes_uncached(path.as_ref()),
        }
    }

    /// See [`View::read_to_string`].
    pub fn read_to_string(&self, path: impl AsRef<Path>) -> Result<String> {
        self.view()?.read_to_string(path)
    }

    /// See [`View::open_file`].
    pub fn open_file(&self, path: impl AsRef<Path>) -> Result<File<'static>> {
        File::open(self.view()?.into(), path.as_ref())
    }

    /// See [`View::read_dir`].
    pub fn read_dir(&self, path: impl AsRef<Path>) -> Result<ReadDir<'static>> {
        ReadDir::open(self.view()?.into(), path.as_ref())
    }

    /// See [`View::walk`].
    pub fn walk(&self, path: impl AsRef<Path>) -> Result<Walk<'static>> {
        Walk::start(self.view()?.into(), path.as_ref())
    }

    /// See [`View::metadata`].
    pub fn metadata(&self, path: impl AsRef<Path>) -> Result<Metadata> {
        self.view()?.metadata(path)
    }

    /// See [`View::symlink_metadata`].
    pub fn symlink_metadata(&self, path: impl AsRef<Path>) -> Result<Metadata> {
        self.view()?.symlink_metadata(path)
    }

    /// See [`View::read_link`].
    pub fn read_link(&self, path: impl AsRef<Path>) -> Result<PathBuf> {
        self.view()?.read_link(path)
    }

    /// See [`View::exists`].
    pub fn exists(&self, path: impl AsRef<Path>) -> Result<bool> {
        self.view()?.exists(path)
    }

    /// See [`View::digest`].
    pub fn digest(&self, path: impl AsRef<Path>) -> Result<[u8; 32]> {
        self.view()?.digest(path)
    }

    /// See [`Transaction::write`].
    pub fn write(&self, path: impl AsRef<Path>, bytes: impl AsRef<[u8]>) -> Result<()> {
        self.transact(|tx| tx.write(path, bytes))
    }

    /// See [`Transaction::write_from`].
    pub fn write_from(&self, path: impl AsRef<Path>, source: impl Read) -> Result<u64> {
        self.transact(|tx| tx.write_from(path, source, &Attributes::new()))
    }

    /// See [`Transaction::append`].
    pub fn append(&self, path: impl AsRef<Path>, bytes: impl AsRef<[u8]>) -> Result<()> {
        self.transact(|tx| tx.append(path, bytes))
    }

    /// See [`Transaction::write_at`].
    pub fn write_at(
        &self,
        path: impl AsRef<Path>,
        bytes: impl AsRef<[u8]>,
        offset: u64,
    ) -> Result<()> {
        self.transact(|tx| tx.write_at(path, bytes, offset))
    }

    /// See [`Transaction::set_len`].
    pub fn set_len(&self, path: impl AsRef<Path>, size: u64) -> Result<()> {
        self.transact(|tx| tx.set_len(path, size))
    }

    /// See [`Transaction::create_dir`].
    pub fn create_dir(&self, path: impl AsRef<Path>) -> Result<()> {
        self.transact(|tx| tx.create_dir(path))
    }

    /// See [`Transaction::create_dir_all`].
    pub fn create_dir_all(&self, path: impl AsRef<Path>) -> Result<()> {
        self.transact(|tx| tx.create_dir_all(path))
    }

    /// See [`Transaction::rename`].
    pub fn rename(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> Result<()> {
        self.transact(|tx| tx.rename(from, to))
    }

    /// See [`Transaction::copy`].
    pub fn copy(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> Result<()> {
        self.transact(|tx| tx.copy(from, to))
    }

    /// See [`Transaction::remove_file`].
    pub fn remove_file(&self, path: impl AsRef<Path>) -> Result<()> {
        self.transact(|tx| tx.remove_file(path))
    }

    /// See [`Transaction::remove_dir`].
    pub fn remove_dir(&self, path: impl AsRef<Path>) -> Result<()> {
        self.transact(|tx| tx.remove_dir(path))
    }

    /// See [`Transaction::remove_all`].
    pub fn remove_all(&self, path: impl AsRef<Path>) -> Result<()> {
        self.transact(|tx| tx.remove_all(path))
    }
}

impl fmt::Debug for Cartridge {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cartridge").field("branch", &self.branch).finish_non_exhaustive()
    }
}

const _: () = {
    const fn shareable<T: Send + Sync>() {}
    shareable::<(Cartridge, View, Transaction, File<'static>, Error)>();
};
