//! The one error type of the library.

use std::borrow::Cow;
use std::path::{Path, PathBuf};
use std::{fmt, io};

use cartridge_format::{Damage, HeaderError};

/// The result of an operation on an archive.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What kind of thing went wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// No such archive, path, snapshot or branch.
    NotFound,
    /// The name is taken.
    AlreadyExists,
    /// A folder was needed.
    NotADirectory,
    /// A folder will not do.
    IsADirectory,
    /// The folder still has entries.
    DirectoryNotEmpty,
    /// A path leads above the root.
    Escapes,
    /// A path leads through too many symbolic links.
    LinkLoop,
    /// A name or path is over its limit.
    NameTooLong,
    /// A file, key or value is over its limit.
    TooLarge,
    /// An argument makes no sense.
    InvalidInput,
    /// The file is empty, or belongs to another program.
    NotAnArchive,
    /// The archive was written by a newer version.
    Unsupported,
    /// The file has lost its end.
    Truncated,
    /// Stored bytes are wrong. [`Error::damage`] says how.
    Damaged,
    /// The archive is encrypted, and no secret was given.
    KeyNeeded,
    /// The secret does not open the archive.
    WrongKey,
    /// A secret was given, or a key changed, but the archive is stored in the clear.
    NotEncrypted,
    /// The policy does not allow the session to do this. Nothing changed.
    Denied,
    /// The session is going too fast. Nothing changed.
    RateLimited,
    /// The session has written all that it may. Nothing changed.
    QuotaExceeded,
    /// The disk has no room. Only the transaction failed.
    DiskFull,
    /// The archive has reached its own size limit. Only the transaction failed.
    SizeLimit,
    /// Another writer, or a reader that must finish first, took too long.
    Busy,
    /// The handle was opened for reading.
    ReadOnly,
    /// An earlier write or sync failed. Reopen the archive.
    Poisoned,
    /// An earlier operation of this transaction failed halfway, so it can only be dropped.
    Aborted,
    /// The commit is no longer retained.
    Pruned,
    /// SQLite refused a statement, or a file that is not a database.
    Sql,
    /// The operating system, or a reader that the caller supplied, failed.
    Io,
}

/// A failure, with the path that it concerns.
pub struct Error(Box<Inner>);

#[derive(Debug)]
struct Inner {
    kind: ErrorKind,
    path: Option<PathBuf>,
    message: Cow<'static, str>,
    damage: Option<Damage>,
    io: Option<io::Error>,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Into<Cow<'static, str>>) -> Self {
        Self(Box::new(Inner { kind, path: None, message: message.into(), damage: None, io: None }))
    }

    pub(crate) fn invalid(message: impl Into<Cow<'static, str>>) -> Self {
        Self::new(ErrorKind::InvalidInput, message)
    }

    pub(crate) fn too_large(what: &str, limit: impl fmt::Display) -> Self {
        Self::new(ErrorKind::TooLarge, format!("{what} is over the limit of {limit} bytes"))
    }

    pub(crate) fn inconsistent(detail: impl ToString) -> Self {
        Damage::inconsistent(detail).into()
    }

    /// `source`, met while trying to do `action`.
    pub(crate) fn io(action: &str, source: io::Error) -> Self {
        let kind = match source.kind() {
            io::ErrorKind::NotFound => ErrorKind::NotFound,
            io::ErrorKind::AlreadyExists => ErrorKind::AlreadyExists,
            io::ErrorKind::IsADirectory => ErrorKind::IsADirectory,
            io::ErrorKind::StorageFull => ErrorKind::DiskFull,
            io::ErrorKind::WouldBlock => ErrorKind::Busy,
            _ => ErrorKind::Io,
        };
        let mut error = Self::new(kind, format!("cannot {action}: {source}"));
        error.0.io = Some(source);
        error
    }

    /// An error of `kind` with the words of `source`, which is kept as its I/O error's payload.
    #[cfg(feature = "sqlite")]
    pub(crate) fn wrapping(kind: ErrorKind, source: rusqlite::Error) -> Self {
        let mut error = Self::new(kind, source.to_string());
        error.0.io = Some(io::Error::other(source));
        error
    }

    /// Names the path, unless the error has one.
    pub(crate) fn at(mut self, path: impl AsRef<Path>) -> Self {
        self.0.path.get_or_insert_with(|| path.as_ref().to_owned());
        self
    }

    /// What kind of thing went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The path concerned: inside the archive, or of the archive or another file on the host.
    pub fn path(&self) -> Option<&Path> {
        self.0.path.as_deref()
    }

    /// The cause in words, without the path.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// How the stored bytes are wrong, for [`ErrorKind::Damaged`].
    pub fn damage(&self) -> Option<&Damage> {
        self.0.damage.as_ref()
    }

    /// The underlying I/O error, if there is one. The message already includes it.
    pub fn io_error(&self) -> Option<&io::Error> {
        self.0.io.as_ref()
    }

    pub(crate) fn is_full(&self) -> bool {
        matches!(self.kind(), ErrorKind::DiskFull | ErrorKind::SizeLimit)
    }
}

impl From<ErrorKind> for Error {
    fn from(kind: ErrorKind) -> Self {
        let message = match kind {
            ErrorKind::NotFound => "no such file or folder in the archive",
            ErrorKind::AlreadyExists => "already exists",
            ErrorKind::NotADirectory => "not a folder",
            ErrorKind::IsADirectory => "is a folder",
            ErrorKind::DirectoryNotEmpty => "the folder is not empty",
            ErrorKind::Escapes => "the path leads outside the archive",
            ErrorKind::LinkLoop => "too many symbolic links",
            ErrorKind::Busy => "another writer is holding the archive",
            ErrorKind::ReadOnly => "the archive is open for reading only",
            ErrorKind::NotEncrypted => "the archive is not encrypted",
            ErrorKind::Aborted => "an earlier operation of this transaction failed",
            other => return Self::new(other, format!("{other:?}")),
        };
        Self::new(kind, message)
    }
}

impl From<Damage> for Error {
    fn from(damage: Damage) -> Self {
        let mut error = Self::new(ErrorKind::Damaged, format!("damaged: {damage}"));
        error.0.damage = Some(damage);
        error
    }
}

impl From<cartridge_pager::Error> for Error {
    fn from(error: cartridge_pager::Error) -> Self {
        use cartridge_pager::Error as Pager;
        let kind = match error {
            Pager::Io { action, source } => {
                let mut error = Self::io(action, source);
                // The pager has its own variant for a full disk that failed only the transaction.
                if error.is_full() {
                    error.0.kind = ErrorKind::Io;
                }
                return error;
            }
            Pager::Damaged(damage) => return damage.into(),
            Pager::Unsupported(HeaderError::Newer { .. } | HeaderError::UnknownFeatures { .. }) => {
                ErrorKind::Unsupported
            }
            Pager::Unsupported(_) => ErrorKind::NotAnArchive,
            Pager::Truncated { .. } => ErrorKind::Truncated,
            Pager::KeyNeeded => ErrorKind::KeyNeeded,
            Pager::WrongKey => ErrorKind::WrongKey,
            Pager::NotEncrypted => ErrorKind::NotEncrypted,
            Pager::DiskFull => ErrorKind::DiskFull,
            Pager::SizeLimit { .. } => ErrorKind::SizeLimit,
            Pager::Busy => ErrorKind::Busy,
            Pager::Poisoned => ErrorKind::Poisoned,
            _ => ErrorKind::Io,
        };
        Self::new(kind, error.to_string())
    }
}

impl From<cartridge_btree::Error> for Error {
    // Lengths are checked before a tree sees them, so whatever it refuses came from the disk.
    fn from(error: cartridge_btree::Error) -> Self {
        Self::inconsistent(error)
    }
}

impl From<io::Error> for Error {
    /// Unwraps an error of this library that travelled through [`io::Read`] or [`io::Write`].
    fn from(error: io::Error) -> Self {
        error.downcast().unwrap_or_else(|source: io::Error| {
            let mut error = Self::new(ErrorKind::Io, source.to_string());
            error.0.io = Some(source);
            error
        })
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        use io::ErrorKind as Io;
        let kind = match error.kind() {
            ErrorKind::NotFound => Io::NotFound,
            ErrorKind::AlreadyExists => Io::AlreadyExists,
            ErrorKind::NotADirectory => Io::NotADirectory,
            ErrorKind::IsADirectory => Io::IsADirectory,
            ErrorKind::DirectoryNotEmpty => Io::DirectoryNotEmpty,
            ErrorKind::NameTooLong => Io::InvalidFilename,
            ErrorKind::TooLarge => Io::FileTooLarge,
            ErrorKind::InvalidInput | ErrorKind::Escapes => Io::InvalidInput,
            ErrorKind::NotAnArchive | ErrorKind::Truncated | ErrorKind::Damaged => Io::InvalidData,
            ErrorKind::KeyNeeded | ErrorKind::WrongKey | ErrorKind::Denied => Io::PermissionDenied,
            ErrorKind::QuotaExceeded => Io::QuotaExceeded,
            ErrorKind::DiskFull | ErrorKind::SizeLimit => Io::StorageFull,
            ErrorKind::Busy => Io::ResourceBusy,
            ErrorKind::ReadOnly => Io::ReadOnlyFilesystem,
            _ => Io::Other,
        };
        Self::new(kind, error)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.path() {
            Some(path) => write!(f, "{}: {}", path.display(), self.message()),
            None => f.write_str(self.message()),
        }
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {self}", self.kind())
    }
}

impl std::error::Error for Error {}
