#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod cipher;
mod compress;
mod damage;
mod header;
mod ids;
mod keyring;
mod page;
mod pointer;
mod record;
mod slot;
pub mod wire;

pub use cipher::{Cipher, Nonce, Role, Seal};
pub use compress::Compression;
pub use damage::Damage;
pub use header::{FORMAT_MAJOR, HEADER_BYTES, Header, HeaderError, MAGIC, NodeSize};
pub use ids::{BLOCK_BYTES, BlockId, Generation, Sequence, TxnId, blocks_for};
pub use keyring::{KEY_SLOTS_MAX, KEYRING_OFFSET, KeySlot, Keyring, MasterKey, Secret, Stretch};
pub use page::{PageHeader, PageKind};
pub use pointer::{Checksum, Pointer};
pub use record::{RECORD_HEADER_BYTES, RecordHeader};
pub use slot::{LogPlace, RawSlot, Root, SLOT_BLOCKS, SLOT_STAMP, Slot};

/// The first block that the allocator may hand out, after the header, both slots and the bell.
pub const FIRST_DATA_BLOCK: u64 = 4;
