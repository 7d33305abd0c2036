//! The checksums of a frame's stored bytes.

use cartridge_format::wire::Reader;
use cartridge_format::{BLOCK_BYTES, BlockId, Checksum, Compression, Damage, Header};
use smallvec::SmallVec;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Sums {
    Whole(Checksum),
    /// A CRC32C for each block's worth, when any part of the frame can be used without the rest.
    Blocks(SmallVec<[u32; 32]>),
}

fn by_block(codec: Compression, header: &Header) -> bool {
    codec == Compression::None && !header.encrypted && !header.page_sha256
}

impl Sums {
    pub(super) fn of(stored: &[u8], codec: Compression, header: &Header) -> Self {
        if by_block(codec, header) {
            Self::Blocks(
                stored.chunks(BLOCK_BYTES).map(|block| Checksum::of(block, false).crc).collect(),
            )
        } else {
            Self::Whole(Checksum::of(stored, header.page_sha256))
        }
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::Whole(checksum) => checksum.encode(out),
            Self::Blocks(crcs) => out.extend(crcs.iter().flat_map(|crc| crc.to_le_bytes())),
        }
    }

    pub(super) fn decode(
        reader: &mut Reader<'_>,
        stored_len: usize,
        codec: Compression,
        header: &Header,
    ) -> Result<Self, Damage> {
        if !by_block(codec, header) {
            return Checksum::decode(reader, header.page_sha256).map(Self::Whole);
        }
        let (crcs, _) = reader.take(4 * stored_len.div_ceil(BLOCK_BYTES))?.as_chunks();
        Ok(Self::Blocks(crcs.iter().copied().map(u32::from_le_bytes).collect()))
    }

    /// Checks stored bytes from the block numbered `first` on. `place` says where a block is.
    pub(super) fn verify(
        &self,
        stored: &[u8],
        first: usize,
        place: impl Fn(usize) -> BlockId,
    ) -> Result<(), Damage> {
        let crcs = match self {
            Self::Whole(checksum) => return checksum.verify(stored, place(0)),
            Self::Blocks(crcs) => crcs,
        };
        for (index, block) in (first..).zip(stored.chunks(BLOCK_BYTES)) {
            let (expected, found) = (crcs[index], Checksum::of(block, false).crc);
            if expected != found {
                return Err(Damage::Checksum { block: place(index), expected, found });
            }
        }
        Ok(())
    }
}
