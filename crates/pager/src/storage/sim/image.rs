//! The contents of a simulated disk at one moment.

use std::ops::Range;
use std::sync::Arc;

pub(super) const BLOCK_BYTES: u64 = 4096;

type Block = [u8; BLOCK_BYTES as usize];

/// A block that images share until one writes to it. `None` is all zeroes.
type Shared = Option<Arc<Block>>;

static ZEROES: Block = [0; BLOCK_BYTES as usize];

/// Bytes that are cloned in constant time.
///
/// Everything past `size` is zero, and `blocks` stops at the last one written, so growing is free.
#[derive(Clone, Default)]
pub(super) struct Image {
    blocks: Arc<Vec<Shared>>,
    size: u64,
}

/// The blocks that one write touched, as that write left them.
pub(super) struct Version {
    first_block: usize,
    blocks: Vec<Shared>,
}

impl Image {
    pub(super) fn size(&self) -> u64 {
        self.size
    }

    pub(super) fn read(&self, offset: u64, len: usize) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(len);
        for piece in pieces(offset..offset + len as u64, BLOCK_BYTES) {
            let (index, within) = locate(&piece);
            bytes.extend_from_slice(&self.block(index)[within]);
        }
        bytes
    }

    /// Writes as much of `bytes` as lies within the size.
    pub(super) fn write(&mut self, offset: u64, bytes: &[u8]) {
        for piece in pieces(offset..self.size.min(offset + bytes.len() as u64), BLOCK_BYTES) {
            let (index, within) = locate(&piece);
            let part = &bytes[(piece.start - offset) as usize..][..within.len()];
            let slot = self.slot(index);
            match <&Block>::try_from(part) {
                Ok(whole) => *slot = Some(Arc::new(*whole)),
                Err(_) => {
                    let block = slot.get_or_insert_with(|| Arc::new(ZEROES));
                    Arc::make_mut(block)[within].copy_from_slice(part);
                }
            }
        }
    }

    pub(super) fn resize(&mut self, size: u64) {
        if size < self.size {
            let block_end = size.next_multiple_of(BLOCK_BYTES);
            self.write(size, &ZEROES[..(block_end - size) as usize]);
            Arc::make_mut(&mut self.blocks).truncate((block_end / BLOCK_BYTES) as usize);
        }
        self.size = size;
    }

    pub(super) fn reads_as(&self, other: &Self) -> bool {
        let same = |index| {
            let (ours, theirs) = (self.block(index), other.block(index));
            std::ptr::eq(ours, theirs) || ours == theirs
        };
        self.size == other.size && (0..self.blocks.len().max(other.blocks.len())).all(same)
    }

    fn block(&self, index: usize) -> &Block {
        self.blocks.get(index).and_then(Option::as_deref).unwrap_or(&ZEROES)
    }

    /// Remembers the blocks under `range`, which has just been written.
    pub(super) fn version(&self, range: &Range<u64>) -> Version {
        let first_block = (range.start / BLOCK_BYTES) as usize;
        let end_block = range.end.div_ceil(BLOCK_BYTES) as usize;
        Version { first_block, blocks: self.blocks[first_block..end_block].to_vec() }
    }

    /// Makes as much of `range` as lies within the size read as it does in `version`.
    pub(super) fn adopt(&mut self, version: &Version, range: Range<u64>) {
        for piece in pieces(range.start..range.end.min(self.size), BLOCK_BYTES) {
            let (index, within) = locate(&piece);
            let block = &version.blocks[index - version.first_block];
            if within.len() == ZEROES.len() {
                self.slot(index).clone_from(block);
            } else {
                self.write(piece.start, &block.as_deref().unwrap_or(&ZEROES)[within]);
            }
        }
    }

    fn slot(&mut self, index: usize) -> &mut Shared {
        let blocks = Arc::make_mut(&mut self.blocks);
        if blocks.len() <= index {
            blocks.resize(index + 1, None);
        }
        &mut blocks[index]
    }
}

/// Cuts `range` at each multiple of `unit`.
pub(super) fn pieces(range: Range<u64>, unit: u64) -> impl Iterator<Item = Range<u64>> {
    let mut next = range.start;
    std::iter::from_fn(move || {
        let start = next;
        (start < range.end).then(|| {
            next = range.end.min(start - start % unit + unit);
            start..next
        })
    })
}

/// The block that holds `piece`, and where in that block it is.
fn locate(piece: &Range<u64>) -> (usize, Range<usize>) {
    let start = (piece.start % BLOCK_BYTES) as usize;
    ((piece.start / BLOCK_BYTES) as usize, start..start + (piece.end - piece.start) as usize)
}
