//! The frame around each record of the commit log.

use crate::Sequence;
use crate::wire::{Put, Reader};

/// The size of an encoded [`RecordHeader`].
pub const RECORD_HEADER_BYTES: usize = 36;

/// What precedes a record's body.
///
/// A header is valid only with its checkpoint's salt and at the offset where it was written, so
/// neither an earlier log nor file content that looks like a log can be taken for one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RecordHeader {
    /// The record's place in the order of commits.
    pub sequence: Sequence,
    /// The newest record that the writer knew to be durable.
    pub synced: Sequence,
    /// The length of the body.
    pub len: u32,
    /// The [`chain`](Self::chain) checksum of this record.
    pub chain: u32,
}

impl RecordHeader {
    /// The checksum that the first record of a log continues from.
    pub fn chain_start(salt: u64) -> u32 {
        crc32c::crc32c(&salt.to_le_bytes())
    }

    /// The checksum of `body` when it follows a record whose checksum is `previous`.
    pub fn chain(previous: u32, body: &[u8]) -> u32 {
        crc32c::crc32c_append(previous, body)
    }

    /// Appends the header of a record that starts `offset` bytes into the log.
    pub fn encode(&self, salt: u64, offset: u64, out: &mut Vec<u8>) {
        let start = out.len();
        for number in [salt, self.sequence.0, self.synced.0] {
            out.put(&number.to_le_bytes());
        }
        out.put(&self.len.to_le_bytes());
        out.put(&self.chain.to_le_bytes());
        let crc = crc32c::crc32c_append(crc32c::crc32c(&offset.to_le_bytes()), &out[start..]);
        out.put(&crc.to_le_bytes());
    }

    /// Reads the header at the start of `bytes`, if there is one.
    pub fn decode(bytes: &[u8], salt: u64, offset: u64) -> Option<Self> {
        let mut reader = Reader::new(bytes, "a log record");
        if reader.u64().ok()? != salt {
            return None;
        }
        let header = Self {
            sequence: Sequence(reader.u64().ok()?),
            synced: Sequence(reader.u64().ok()?),
            len: reader.u32().ok()?,
            chain: reader.u32().ok()?,
        };
        let mut again = Vec::with_capacity(RECORD_HEADER_BYTES);
        header.encode(salt, offset, &mut again);
        bytes.starts_with(&again).then_some(header)
    }
}
