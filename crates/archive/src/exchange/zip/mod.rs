//! Zip files.
//!
//! The `zip` crate reads them. They are written here, because its writer keeps every member's
//! header in memory, takes only UTF-8 names for folders, and completes the file after an error.

mod layout;
mod read;
mod time;
mod window;
mod write;

pub(super) use read::import;
pub(super) use write::Writer;

const LOCAL_MAGIC: &[u8; 4] = b"PK\x03\x04";
const CENTRAL_MAGIC: &[u8; 4] = b"PK\x01\x02";
const END_MAGIC: &[u8; 4] = b"PK\x05\x06";

/// The flag for a checksum and sizes that follow the content.
const HAS_DESCRIPTOR: u16 = 1 << 3;
/// The extra field that holds a Unix owner and group.
const OWNER_FIELD: u16 = 0x7875;

const MODE_TYPE: u32 = 0o170_000;
const MODE_FOLDER: u32 = 0o040_000;
const MODE_FILE: u32 = 0o100_000;
const MODE_SYMLINK: u32 = 0o120_000;
const DOS_READ_ONLY: u32 = 0x01;
const DOS_FOLDER: u32 = 0x10;
