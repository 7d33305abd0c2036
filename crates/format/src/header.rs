//! The first 64 bytes of the file: what it is, and the choices made at creation.

use crate::wire::{Put, Reader, crc_around, store_crc};
use crate::{BLOCK_BYTES, BlockId, Compression, Damage};

/// The first eight bytes of every archive.
pub const MAGIC: [u8; 8] = *b"CART\0\x01\0\0";
/// The major version that this code reads and writes.
pub const FORMAT_MAJOR: u16 = 2;
/// The size of an encoded [`Header`].
pub const HEADER_BYTES: usize = 64;

const CRC_FIELD: usize = HEADER_BYTES - 4;
const ENCRYPTED: u64 = 1;
const PAGE_SHA256: u64 = 2;

/// The most that one tree node may occupy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum NodeSize {
    /// One block: the least to write and to copy for each change.
    #[default]
    Small,
    /// Four blocks: shallower trees.
    Large,
}

impl NodeSize {
    /// The size in bytes.
    pub const fn bytes(self) -> usize {
        match self {
            Self::Small => BLOCK_BYTES,
            Self::Large => 4 * BLOCK_BYTES,
        }
    }
}

/// What never changes after creation.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Header {
    /// Random bytes that tell this archive from any other.
    pub id: [u8; 16],
    /// The size of tree nodes.
    pub node_size: NodeSize,
    /// How content is compressed unless a writer asks otherwise.
    pub compression: Compression,
    /// Whether pages, frames, log records and slots are encrypted.
    pub encrypted: bool,
    /// Whether every pointer carries a SHA-256 as well as a CRC32C.
    pub page_sha256: bool,
    /// Features that a reader may ignore. None is defined.
    pub compatible: u64,
    /// The minor version. A reader may ignore it.
    pub minor: u16,
}

/// Why some bytes are not a header that this code can use.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum HeaderError {
    /// There are no bytes at all.
    #[error("the file is empty, so it is not a Cartridge archive")]
    Empty,
    /// The magic number is missing.
    #[error("not a Cartridge archive: it does not start with the magic number")]
    Foreign,
    /// Major version 1, which shares the magic number and nothing else.
    #[error(
        "this is format 1, the layout of the separate program cartridge-rs; use that to read it"
    )]
    CartridgeRs,
    /// A later major version.
    #[error(
        "written in the newer format {major}; this version reads format {FORMAT_MAJOR}, so upgrade Cartridge"
    )]
    Newer {
        /// The file's major version.
        major: u16,
    },
    /// Incompatible feature flags that this code does not know.
    #[error(
        "written by a newer Cartridge, with features that this version lacks ({flags:#x}); upgrade it"
    )]
    UnknownFeatures {
        /// The unknown flags.
        flags: u64,
    },
    /// The header is damaged.
    #[error(transparent)]
    Damaged(#[from] Damage),
}

impl Header {
    /// A header with the default choices.
    pub fn new(id: [u8; 16]) -> Self {
        Self {
            id,
            node_size: NodeSize::default(),
            compression: Compression::default(),
            encrypted: false,
            page_sha256: false,
            compatible: 0,
            minor: 0,
        }
    }

    /// The header's [`HEADER_BYTES`] bytes.
    pub fn encode(&self) -> Vec<u8> {
        let flag = |on, bit| if on { bit } else { 0 };
        let incompatible = flag(self.encrypted, ENCRYPTED) | flag(self.page_sha256, PAGE_SHA256);
        let mut out = Vec::with_capacity(HEADER_BYTES);
        out.put(&MAGIC);
        out.put(&FORMAT_MAJOR.to_le_bytes());
        out.put(&self.minor.to_le_bytes());
        out.put(&(BLOCK_BYTES as u32).to_le_bytes());
        out.put(&incompatible.to_le_bytes());
        out.put(&self.compatible.to_le_bytes());
        out.put(&self.id);
        out.put(&(self.node_size.bytes() as u32).to_le_bytes());
        out.push(self.compression.code());
        out.resize(HEADER_BYTES, 0);
        store_crc(&mut out, CRC_FIELD);
        out
    }

    /// Reads the header at the start of `bytes`.
    pub fn decode(bytes: &[u8]) -> Result<Self, HeaderError> {
        if bytes.is_empty() {
            return Err(HeaderError::Empty);
        }
        let mut reader = Reader::new(bytes, "the header");
        if reader.array() != Ok(MAGIC) {
            return Err(HeaderError::Foreign);
        }
        // The version comes before the checksum: another version may keep that elsewhere.
        match reader.u16()? {
            0 => return Err(reader.malformed().into()),
            1 => return Err(HeaderError::CartridgeRs),
            FORMAT_MAJOR => {}
            major => return Err(HeaderError::Newer { major }),
        }
        let (minor, block_bytes) = (reader.u16()?, reader.u32()?);
        let (incompatible, compatible) = (reader.u64()?, reader.u64()?);
        let (id, node_bytes, compression) = (reader.array()?, reader.u32()?, reader.u8()?);
        reader.take(7)?;
        let (expected, found) = (reader.u32()?, crc_around(&bytes[..HEADER_BYTES], CRC_FIELD));
        if expected != found {
            return Err(Damage::Checksum { block: BlockId(0), expected, found }.into());
        }
        let flags = incompatible & !(ENCRYPTED | PAGE_SHA256);
        if flags != 0 {
            return Err(HeaderError::UnknownFeatures { flags });
        }
        reader.require(block_bytes as usize == BLOCK_BYTES)?;
        let node_size = [NodeSize::Small, NodeSize::Large]
            .into_iter()
            .find(|size| size.bytes() == node_bytes as usize);
        Ok(Self {
            id,
            node_size: node_size.ok_or_else(|| reader.malformed())?,
            compression: Compression::from_code(compression)?,
            encrypted: incompatible & ENCRYPTED != 0,
            page_sha256: incompatible & PAGE_SHA256 != 0,
            compatible,
            minor,
        })
    }
}
