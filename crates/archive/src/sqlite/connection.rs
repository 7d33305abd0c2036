//! Connections of the bundled SQLite, and transactions that cover both SQL and files.

use std::path::Path;
use std::sync::Arc;

use cartridge_vfs::{self as vfs, Store};
use rusqlite::{Connection, ErrorCode, OpenFlags, TransactionBehavior};

use super::store::{ArchiveStore, Joint};
use super::{SqliteOptions, bundled};
use crate::{Cartridge, Error, ErrorKind, Result, Transaction};

impl SqliteOptions {
    /// Opens the database at `path` in `cart`.
    pub fn open(&self, cart: &Cartridge, path: impl AsRef<Path>) -> Result<Connection> {
        let store = self.store(cart)?;
        // From the root, so that SQLite takes no name for a URI or for `:memory:`.
        let path = Path::new("/").join(path);
        let mut flags = OpenFlags::default() | OpenFlags::SQLITE_OPEN_PRIVATE_CACHE;
        if store.is_read_only() {
            store.newest()?.metadata(&path)?;
            flags -= OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE;
            flags |= OpenFlags::SQLITE_OPEN_READ_ONLY;
        }
        let connection = bundled::open(&store, &path, flags).map_err(|error| error.at(&path))?;
        // SQLite counts milliseconds in an `int`.
        let longest = std::time::Duration::from_millis(i32::MAX as u64);
        connection.busy_timeout(cart.engine().options.busy_timeout.min(longest))?;
        if self.fetch {
            connection.pragma_update(None, "mmap_size", i64::MAX)?;
        }
        Ok(connection)
    }
}

impl Cartridge {
    /// Opens the SQLite database at `path`. Its first write creates it, and any folders above it.
    ///
    /// Each SQL transaction is one commit of the archive. The connection keeps the archive open, and
    /// waits for other writers as long as this handle does. [`SqliteOptions`] has more choices.
    ///
    /// ```
    /// # let cart = cartridge_archive::Cartridge::in_memory()?;
    /// let sql = cart.sqlite("app.db")?;
    /// sql.execute_batch("CREATE TABLE notes (text); INSERT INTO notes VALUES ('hello')")?;
    /// assert!(cart.read("app.db")?.starts_with(b"SQLite format 3"));
    /// # Ok::<(), cartridge_archive::Error>(())
    /// ```
    pub fn sqlite(&self, path: impl AsRef<Path>) -> Result<Connection> {
        SqliteOptions::new().open(self, path)
    }

    /// Runs `work` in a transaction of both `connection` and the archive: its rows, files and
    /// records are one commit, or none of them is stored.
    ///
    /// `connection` must come from this handle or a clone, and `work` must not end its transaction.
    /// The commit is as durable as the archive's transaction says, whatever `synchronous` is.
    ///
    /// ```
    /// # let cart = cartridge_archive::Cartridge::in_memory()?;
    /// let mut sql = cart.sqlite("mail.db")?;
    /// sql.execute("CREATE TABLE mail (subject, attachment)", [])?;
    /// cart.transact_sql(&mut sql, |sql, tx| {
    ///     sql.execute("INSERT INTO mail VALUES ('Figures', 'files/q3.csv')", [])?;
    ///     tx.write("files/q3.csv", "month,total\n")
    /// })?;
    /// # Ok::<(), cartridge_archive::Error>(())
    /// ```
    pub fn transact_sql<T>(
        &self,
        connection: &mut Connection,
        work: impl FnOnce(&Connection, &mut Transaction) -> Result<T>,
    ) -> Result<T> {
        let session = |cart: &Self| cart.guard.as_ref().map(|guard| guard.session.id);
        let ours = |store: &Arc<ArchiveStore>| {
            Arc::ptr_eq(&store.cart.handle, &self.handle)
                && store.cart.branch == self.branch
                && session(&store.cart) == session(self)
        };
        let store = bundled::store_of(connection).filter(ours).ok_or_else(|| {
            Error::invalid("the connection was not opened on this archive, branch and session")
        })?;
        if store.is_read_only() {
            return Err(Error::new(ErrorKind::ReadOnly, "the database is open for reading only"));
        }
        // SQLite's locks come before the archive's, as they do in every other SQL commit.
        let sql = connection
            .transaction_with_behavior(TransactionBehavior::Immediate)
            .map_err(|error| store.explain(error))?;
        let joined = Joined::start(&store);
        let mut tx = store.cart.begin()?;
        let value = work(&sql, &mut tx)?;
        if sql.is_autocommit() {
            return Err(Error::new(
                ErrorKind::Aborted,
                "the SQL transaction ended before its work",
            ));
        }
        joined.swap(Some(tx));
        sql.execute_batch("COMMIT").map_err(|error| store.explain(error))?;
        // If this fails, the connection finds the database at another version than it left, and reloads.
        joined.swap(None).expect("the store only borrows the transaction").commit()?;
        Ok(value)
    }
}

/// Keeps a store in a joint transaction, until any kind of return.
struct Joined<'a>(&'a ArchiveStore);

impl<'a> Joined<'a> {
    fn start(store: &'a ArchiveStore) -> Self {
        *store.joint.lock() = Some(Joint::default());
        Self(store)
    }

    fn swap(&self, tx: Option<Transaction>) -> Option<Transaction> {
        std::mem::replace(&mut self.0.joint.lock().as_mut()?.tx, tx)
    }
}

impl Drop for Joined<'_> {
    fn drop(&mut self) {
        let Some(Joint { tx, locks }) = self.0.joint.lock().take() else { return };
        drop(tx);
        locks.iter().for_each(|path| self.0.cart.unlock_path(path));
    }
}

/// The archive's own account of an `error` that `connection` has just returned, if it caused it.
///
/// SQLite turns a damaged block into "database disk image is malformed", and a size limit into
/// "database or disk is full". This gives back the path and the cause.
pub fn explain(connection: &Connection, error: rusqlite::Error) -> Error {
    match bundled::store_of(connection) {
        Some(store) => store.explain(error),
        None => error.into(),
    }
}

impl ArchiveStore {
    pub(super) fn explain(&self, error: rusqlite::Error) -> Error {
        use vfs::ErrorKind as Kind;
        // A failure that SQLite got over must not be blamed for a later one of another kind.
        let caused = |cause: &Error| {
            matches!(
                (vfs::Error::from(cause).kind(), error.sqlite_error_code()),
                (Kind::Timeout, Some(ErrorCode::DatabaseBusy))
                    | (Kind::CannotOpen | Kind::Io, Some(ErrorCode::CannotOpen))
                    | (Kind::Denied, Some(ErrorCode::AuthorizationForStatementDenied))
                    | (Kind::ReadOnly, Some(ErrorCode::ReadOnly))
                    | (Kind::Full, Some(ErrorCode::DiskFull))
                    | (Kind::Damaged, Some(ErrorCode::DatabaseCorrupt))
                    | (Kind::Damaged | Kind::Io, Some(ErrorCode::SystemIoFailure))
            )
        };
        self.last_error.0.lock().take().filter(caused).unwrap_or_else(|| error.into())
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        let kind = match error.sqlite_error_code() {
            Some(ErrorCode::DatabaseBusy) => ErrorKind::Busy,
            Some(ErrorCode::ReadOnly) => ErrorKind::ReadOnly,
            Some(ErrorCode::AuthorizationForStatementDenied) => ErrorKind::Denied,
            Some(ErrorCode::DiskFull) => ErrorKind::DiskFull,
            Some(ErrorCode::DatabaseCorrupt) => ErrorKind::Damaged,
            Some(ErrorCode::SystemIoFailure) => ErrorKind::Io,
            _ => ErrorKind::Sql,
        };
        Self::wrapping(kind, error)
    }
}

impl Error {
    /// The error of SQLite that this one was made from, if any.
    pub fn sqlite_error(&self) -> Option<&rusqlite::Error> {
        self.io_error()?.get_ref()?.downcast_ref()
    }
}
