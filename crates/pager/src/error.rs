//! What can go wrong between the trees and the disk.

use std::io;

use cartridge_format::{Damage, HeaderError};

/// The result of a pager operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a pager operation failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The storage refused.
    #[error("cannot {action}: {source}")]
    Io {
        /// What was being done.
        action: &'static str,
        /// The storage's answer.
        source: io::Error,
    },
    /// The file is not an archive that this version can use.
    #[error(transparent)]
    Unsupported(HeaderError),
    /// The file ends before its last block.
    #[error("truncated: {found} bytes are left of at least {expected}")]
    Truncated {
        /// The least that the file should measure.
        expected: u64,
        /// What it measures.
        found: u64,
    },
    /// Stored bytes are wrong.
    #[error("damaged: {0}")]
    Damaged(#[from] Damage),
    /// The archive is encrypted and no secret was given.
    #[error("the archive is encrypted, and needs its key or passphrase")]
    KeyNeeded,
    /// The secret opens no key slot.
    #[error("wrong key or passphrase")]
    WrongKey,
    /// A secret was given for an archive that is stored in the clear.
    #[error("a key was given, but the archive is not encrypted")]
    NotEncrypted,
    /// The disk has no room.
    #[error("the disk is full")]
    DiskFull,
    /// The archive would outgrow its own limit.
    #[error("the archive would exceed its size limit of {limit} bytes")]
    SizeLimit {
        /// The limit.
        limit: u64,
    },
    /// Another writer kept the lock for too long.
    #[error("another writer is holding the archive")]
    Busy,
    /// An earlier write or sync failed, so this handle no longer knows what is on the disk.
    #[error("an earlier write or sync failed; reopen the archive")]
    Poisoned,
}

impl Error {
    pub(crate) fn io(action: &'static str) -> impl FnOnce(io::Error) -> Self {
        move |source| match source.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::DiskFull,
            _ => Self::Io { action, source },
        }
    }
}

impl From<HeaderError> for Error {
    fn from(error: HeaderError) -> Self {
        match error {
            HeaderError::Damaged(damage) => Self::Damaged(damage),
            other => Self::Unsupported(other),
        }
    }
}

impl From<cartridge_alloc::Error> for Error {
    fn from(error: cartridge_alloc::Error) -> Self {
        Self::Damaged(Damage::inconsistent(format_args!("the space map is wrong: {error}")))
    }
}
