#![doc = include_str!("../README.md")]
#![cfg_attr(not(feature = "sqlite"), forbid(unsafe_code))]

mod access;
pub mod audit;
mod care;
mod cartridge;
mod engine;
mod error;
#[cfg(feature = "exchange")]
pub mod exchange;
mod fs;
mod history;
pub mod host;
mod open;
mod options;
mod records;
mod settings;
#[cfg(feature = "vfs")]
pub mod sqlite;
mod time;
mod transaction;
mod versions;

pub use access::{Action, Policies, SessionOptions};
pub use bytes::Bytes;
pub use care::{CacheStats, Compaction, Info, Keys, Problem, Report, Stats, VacuumOptions};
pub use care::{Loss, LossKind, SalvageReport};
pub use cartridge::Cartridge;
pub use cartridge_format::{Compression, Damage, NodeSize, Secret, Stretch, TxnId};
pub use cartridge_iam as iam;
pub use cartridge_pager::{Environment, SeededEnvironment, storage};
pub use engine::View;
pub use error::{Error, ErrorKind, Result};
pub use fs::{Attributes, DirEntry, File, FileMut, FileType, Metadata, ReadDir, Walk, WalkEntry};
pub use history::{Commit, Commits, Mutation, Mutations};
pub use options::{Durability, Options};
pub use records::{RecordIter, RecordStore, Records, RecordsMut};
#[cfg(feature = "sqlite")]
pub use rusqlite;
pub use settings::Settings;
pub use time::Timestamp;
pub use transaction::Transaction;
pub use versions::{Branch, Branches, Difference, MAIN_BRANCH, Snapshot, Snapshots};

/// The largest names, keys and values. Past one, an operation is refused and changes nothing.
pub mod limits {
    pub use crate::access::POLICY_BYTES_MAX;
    pub use crate::fs::{
        FILE_BYTES_MAX, NAME_BYTES_MAX, PATH_BYTES_MAX, XATTR_NAME_BYTES_MAX, XATTR_VALUE_BYTES_MAX,
    };
    pub use crate::records::{KEY_BYTES_MAX, VALUE_BYTES_MAX};
}
