#![doc = include_str!("../README.md")]

mod environment;
mod error;
mod log;
mod open;
mod pager;
mod pins;
mod pool;
mod slab;
mod slots;
mod space;
mod space_map;
pub mod storage;
mod syncer;
mod tolerant;
mod wreck;

pub use environment::{Environment, SeededEnvironment, SystemEnvironment};
pub use error::{Error, Result};
pub use log::{Log, Record};
pub use open::Keying;
pub use pager::{Batch, Pager, WriterLock};
pub use pins::Pin;
pub use pool::{PageKey, Pool};
pub use slots::Checkpoint;
pub use space::Space;
pub use wreck::{FoundCheckpoint, FoundLog, FoundPage, Wreck};
