#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod chain;
mod checkpoint;
mod entry;
mod error;
mod head;
mod log;
mod month;
mod proof;
mod query;
mod ring;
mod segment;
mod verify;
mod writer;

pub use chain::{Chain, Hash};
pub use checkpoint::Checkpoint;
pub use ed25519_dalek::{SigningKey, VerifyingKey};
pub use entry::{Details, ENTRY_BYTES_MAX, Entry, Kind, Operation, Value};
pub use error::Error;
pub use head::Head;
pub use log::{Log, Source};
pub use month::Month;
pub use proof::{Consistency, Inclusion, Proof};
pub use query::Query;
pub use ring::Ring;
pub use segment::{SEGMENT_BYTES_MAX, SEGMENT_ENTRIES_MAX, Segment};
pub use verify::Verified;
pub use writer::{Sink, Writer};
