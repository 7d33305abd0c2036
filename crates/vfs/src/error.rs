//! What a store or a scratch file can report.

use std::{fmt, io};

/// The result of an operation on a store.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What kind of thing went wrong. It decides the code that SQLite gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Another connection is writing the database: `SQLITE_BUSY`.
    Locked,
    /// The store's own writer took too long: `SQLITE_BUSY_TIMEOUT`.
    Timeout,
    /// A file is no longer at the version that was read: `SQLITE_BUSY_SNAPSHOT`.
    Conflict,
    /// The path cannot be a database, or the store cannot be opened: `SQLITE_CANTOPEN`.
    CannotOpen,
    /// A key or a permission is missing: `SQLITE_AUTH`.
    Denied,
    /// The store cannot be changed: `SQLITE_READONLY`.
    ReadOnly,
    /// There is no room: `SQLITE_FULL`.
    Full,
    /// Stored bytes are wrong: `SQLITE_IOERR_CORRUPTFS`, which a statement shows as `SQLITE_CORRUPT`.
    Damaged,
    /// Anything else: the `SQLITE_IOERR` code of the operation.
    Io,
}

/// A failure, with a message for SQLite's error log.
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    message: Box<str>,
}

impl Error {
    /// An error of `kind`.
    pub fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        Self { kind, message: message.to_string().into() }
    }

    pub(crate) fn conflict() -> Self {
        Self::new(ErrorKind::Conflict, "the database has changed since this transaction read it")
    }

    pub(crate) fn scratch(error: io::Error) -> Self {
        let kind = match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => ErrorKind::Full,
            _ => ErrorKind::Io,
        };
        Self::new(kind, format_args!("cannot use a temporary file: {error}"))
    }

    /// What kind of thing went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}
