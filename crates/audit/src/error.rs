//! What can go wrong.

use cartridge_format::Damage;

/// Why a log, a proof or a token was not accepted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Stored bytes break a rule of their layout.
    #[error(transparent)]
    Malformed(#[from] Damage),
    /// Text that is not what it was given as.
    #[error("this is not {expected}")]
    Syntax {
        /// What it should have been.
        expected: &'static str,
    },
    /// An entry is over [`ENTRY_BYTES_MAX`](crate::ENTRY_BYTES_MAX).
    #[error("an audit entry of {bytes} bytes is too large")]
    TooLarge {
        /// Its encoded size.
        bytes: usize,
    },
    /// The entries before one do not lead to it.
    #[error("the audit log's chain is broken before entry {index}")]
    Broken {
        /// The first entry that does not follow.
        index: u64,
    },
    /// The log starts late, and has no entry that accounts for it.
    #[error("the first {first} audit entries are gone, and no entry says that they were pruned")]
    Unaccounted {
        /// The first entry that is there.
        first: u64,
    },
    /// The log is shorter than a head says that it was.
    #[error(
        "the audit log has {found} entries where it had {expected}: it is shortened, or an older copy"
    )]
    Shortened {
        /// The head's size.
        expected: u64,
        /// The log's.
        found: u64,
    },
    /// The log does not start with the entries that a head stands for.
    #[error(
        "the first {size} audit entries are not those of the head: the log is rewritten, or is another's"
    )]
    Rewritten {
        /// The head's size.
        size: u64,
    },
    /// The answer needs entries that have been dropped.
    #[error("that needs audit entries that have been pruned: the log now starts at entry {first}")]
    Pruned {
        /// The first entry that is there.
        first: u64,
    },
    /// An entry's number is past the end.
    #[error("there is no audit entry {index} among {size}")]
    NoSuchEntry {
        /// The number asked for.
        index: u64,
        /// How many there are.
        size: u64,
    },
    /// A proof's hashes do not lead to its head.
    #[error("the proof does not hold")]
    BadProof,
    /// A proof is about another head than the trusted one.
    #[error("the proof was made for another head")]
    OtherHead,
    /// A checkpoint was altered, or signed with another key than the trusted one.
    #[error("the checkpoint does not have a valid signature by that key")]
    BadSignature,
}
