//! Why an import or export failed.

use std::path::{Path, PathBuf};
use std::{fmt, io};

use crate::fs::path_of;

/// A hostile name can be megabytes long, and its start is enough to find it by.
const NAME_BYTES_SHOWN: usize = 1024;

/// A failed import or export, with the member that it concerns.
#[derive(Debug)]
pub struct Error {
    member: Option<PathBuf>,
    cause: Cause,
}

/// What went wrong in an import or export.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Cause {
    /// The input is in no format that is known.
    #[error("not a tar, tar.gz, tar.zst or zip file")]
    Unrecognised,
    /// The input uses a format, compression method or encryption that cannot be read.
    #[error("{0}")]
    Unsupported(String),
    /// The input ends too soon.
    #[error("the input is cut short")]
    Truncated,
    /// The input fails a checksum, or contradicts itself.
    #[error("the input is corrupt: {0}")]
    Corrupt(String),
    /// A member would reach outside the destination, or use memory or time without bound.
    #[error("refused: {0}")]
    Unsafe(String),
    /// The input expands past [`max_bytes`](super::ImportOptions::max_bytes) or its default.
    #[error("the input expands to more than the limit of {limit} bytes")]
    TooManyBytes {
        /// The limit when it was passed.
        limit: u64,
    },
    /// The input has more than [`max_entries`](super::ImportOptions::max_entries) or its default.
    #[error("the input has more than the limit of {limit} entries")]
    TooManyEntries {
        /// The limit when it was passed.
        limit: u64,
    },
    /// The caller's reader or writer failed, or a temporary file did.
    #[error("{0}")]
    Io(io::Error),
    /// The archive refused or failed an operation.
    #[error("{0}")]
    Archive(crate::Error),
}

impl Error {
    /// The member concerned, as the tar or zip file spells it, up to its first 1,024 bytes.
    pub fn member(&self) -> Option<&Path> {
        self.member.as_deref()
    }

    /// What went wrong.
    pub fn cause(&self) -> &Cause {
        &self.cause
    }

    /// What went wrong, without the member.
    pub fn into_cause(self) -> Cause {
        self.cause
    }

    pub(super) fn corrupt(detail: impl Into<String>) -> Self {
        Cause::Corrupt(detail.into()).into()
    }

    pub(super) fn refused(reason: impl Into<String>) -> Self {
        Cause::Unsafe(reason.into()).into()
    }

    pub(super) fn unsupported(message: impl Into<String>) -> Self {
        Cause::Unsupported(message.into()).into()
    }

    /// Names the member, unless the error has one.
    pub(super) fn at(mut self, name: &[u8]) -> Self {
        self.member.get_or_insert_with(|| path_of(&name[..name.len().min(NAME_BYTES_SHOWN)]));
        self
    }

    /// Marks a failure of the caller's reader, which would otherwise be blamed on the bytes.
    pub(super) fn tunnel(error: io::Error) -> io::Error {
        match error.kind() {
            io::ErrorKind::Interrupted => error,
            _ => io::Error::other(Self::from(error)),
        }
    }

    /// An error that came out of a decoder: its own, or one that it passed on from `tunnel`.
    pub(super) fn decoding(error: io::Error) -> Self {
        error.downcast().unwrap_or_else(|error: io::Error| match error.kind() {
            io::ErrorKind::UnexpectedEof => Cause::Truncated.into(),
            _ => Self::corrupt(error.to_string()),
        })
    }
}

impl From<Cause> for Error {
    fn from(cause: Cause) -> Self {
        Self { member: None, cause }
    }
}

impl From<crate::Error> for Error {
    fn from(error: crate::Error) -> Self {
        Cause::Archive(error).into()
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Cause::Io(error).into()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.member, &self.cause) {
            (Some(member), Cause::Archive(error)) => {
                write!(f, "{}: {}", member.display(), error.message())
            }
            (Some(member), cause) => write!(f, "{}: {cause}", member.display()),
            (None, cause) => cause.fmt(f),
        }
    }
}

impl std::error::Error for Error {}
