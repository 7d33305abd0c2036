#![doc = include_str!("../README.md")]

mod database;
mod error;
mod ffi;
mod group;
mod memory;
mod overlay;
mod recovery;
mod schema;
mod scratch;
mod store;
mod wal;

pub use error::{Error, ErrorKind, Result};
pub use ffi::{Api, FCNTL_COMPACT, FCNTL_VERIFY, Parameters, Vfs};
pub use memory::MemoryStore;
pub use overlay::Patch;
pub use store::{Action, Change, File, Loan, Store, Version, View};
