//! References that carry the checksum of what they point to.

use sha2::{Digest, Sha256};

use crate::wire::{Put, Reader};
use crate::{BLOCK_BYTES, BlockId, Damage, Generation, NodeSize, blocks_for};

/// What a parent remembers of some stored bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Checksum {
    /// Always present.
    pub crc: u32,
    /// Present in archives created with per-page SHA-256.
    pub sha256: Option<[u8; 32]>,
}

impl Checksum {
    /// Sums `bytes`.
    pub fn of(bytes: &[u8], sha256: bool) -> Self {
        Self::with_crc(crc32c::crc32c(bytes), bytes, sha256)
    }

    pub(crate) fn with_crc(crc: u32, bytes: &[u8], sha256: bool) -> Self {
        Self { crc, sha256: sha256.then(|| Sha256::digest(bytes).into()) }
    }

    /// Checks `bytes`, which were read at `block`.
    pub fn verify(&self, bytes: &[u8], block: BlockId) -> Result<(), Damage> {
        self.compare(Self::of(bytes, self.sha256.is_some()), block)
    }

    pub(crate) fn compare(&self, found: Self, block: BlockId) -> Result<(), Damage> {
        if found.crc != self.crc {
            Err(Damage::Checksum { block, expected: self.crc, found: found.crc })
        } else if found.sha256 != self.sha256 {
            Err(Damage::Digest { block })
        } else {
            Ok(())
        }
    }

    /// Appends 4 or 36 bytes.
    pub fn encode(&self, out: &mut impl Put) {
        out.put(&self.crc.to_le_bytes());
        if let Some(digest) = &self.sha256 {
            out.put(digest);
        }
    }

    /// Undoes [`encode`](Self::encode).
    #[inline]
    pub fn decode(reader: &mut Reader<'_>, sha256: bool) -> Result<Self, Damage> {
        Ok(Self { crc: reader.u32()?, sha256: sha256.then(|| reader.array()).transpose()? })
    }
}

/// The place and checksum of a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pointer {
    /// The page's first block.
    pub block: BlockId,
    /// The page's length in bytes, header included.
    pub len: u32,
    /// The checkpoint that the page was written for.
    pub generation: Generation,
    /// The page's checksum.
    pub checksum: Checksum,
}

impl Pointer {
    /// The highest block number: byte offsets stay well clear of the lock bytes.
    pub const BLOCK_MAX: u64 = (1 << 60) / BLOCK_BYTES as u64;

    /// The most that [`encode`](Self::encode) appends.
    pub const fn bytes_max(sha256: bool) -> usize {
        if sha256 { 56 } else { 24 }
    }

    /// How many blocks the page occupies.
    pub const fn blocks(&self) -> u32 {
        blocks_for(self.len as usize)
    }

    /// Appends the pointer.
    pub fn encode(&self, out: &mut impl Put) {
        out.put_varint(self.block.0);
        out.put_varint(self.len.into());
        out.put_varint(self.generation.0);
        self.checksum.encode(out);
    }

    /// Undoes [`encode`](Self::encode).
    #[inline]
    pub fn decode(reader: &mut Reader<'_>, sha256: bool) -> Result<Self, Damage> {
        Ok(Self {
            block: BlockId(reader.bounded(Self::BLOCK_MAX)?),
            len: reader.bounded(NodeSize::Large.bytes() as u64)? as u32,
            generation: Generation(reader.varint()?),
            checksum: Checksum::decode(reader, sha256)?,
        })
    }
}
