//! The ways in which stored bytes can be wrong.

use crate::{BlockId, Sequence};

/// Stored bytes are not what was written.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Damage {
    /// A CRC32C does not match.
    #[error("block {block} has checksum {found:08x} where {expected:08x} was written")]
    Checksum {
        /// The first block of the damaged run.
        block: BlockId,
        /// The checksum that was recorded.
        expected: u32,
        /// The checksum of the bytes that are there.
        found: u32,
    },
    /// The CRC32C matches but the SHA-256 does not.
    #[error("block {block} does not have the SHA-256 that was written")]
    Digest {
        /// The first block of the damaged run.
        block: BlockId,
    },
    /// The checksum matches, but decryption shows that the bytes were altered.
    #[error("{what} fails authentication: it was altered without the key")]
    Forged {
        /// What was being decrypted.
        what: &'static str,
    },
    /// A pointer leads past the end of the file.
    #[error("block {block} lies past the end of the file")]
    PastEnd {
        /// Where the pointer leads.
        block: BlockId,
    },
    /// Neither meta slot can be read.
    #[error("both meta slots are unreadable")]
    NoSlot,
    /// A log record is unreadable, although a later one shows that it had been synced.
    #[error("log record {sequence} is unreadable, although it had been committed")]
    LostRecord {
        /// The record.
        sequence: Sequence,
    },
    /// Bytes passed their checksum, but break a rule of the format.
    #[error("{what} is malformed")]
    Malformed {
        /// What was being read.
        what: &'static str,
    },
    /// Two structures that must agree do not.
    #[error("{detail}")]
    Inconsistent {
        /// The disagreement.
        detail: String,
    },
}

impl Damage {
    /// An [`Inconsistent`](Self::Inconsistent) that says `detail`.
    pub fn inconsistent(detail: impl ToString) -> Self {
        Self::Inconsistent { detail: detail.to_string() }
    }
}
