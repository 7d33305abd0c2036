//! A blocked Bloom filter.

use std::fmt;
use std::hash::BuildHasher;

use foldhash::quality::FixedState;

const BITS_PER_KEY: usize = 10;
const BLOCK_BITS: usize = 512;
const PROBES: u32 = 6;

/// All of a key's bits lie in one block, so that a lookup touches one cache line.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Block([u64; BLOCK_BITS / 64]);

/// A set of byte strings that may claim to hold a key it does not, but never denies one it does.
///
/// About 1% of absent keys pass when it holds the number of keys it was sized for, and more
/// beyond that. It lives in memory only: its hash function is not a stable format.
#[derive(Clone)]
pub struct Bloom {
    blocks: Box<[Block]>,
}

impl Bloom {
    /// An empty filter with 10 bits for each of `keys` keys.
    pub fn with_capacity(keys: usize) -> Self {
        let blocks = keys.saturating_mul(BITS_PER_KEY).div_ceil(BLOCK_BITS).max(1);
        Self { blocks: vec![Block::default(); blocks].into() }
    }

    /// Adds a key.
    pub fn insert(&mut self, key: &[u8]) {
        let (block, bits) = locate(key, self.blocks.len());
        let words = &mut self.blocks[block].0;
        bits.for_each(|bit| words[bit / 64] |= 1 << (bit % 64));
    }

    /// False only if the key was never inserted.
    pub fn may_contain(&self, key: &[u8]) -> bool {
        let (block, mut bits) = locate(key, self.blocks.len());
        let words = &self.blocks[block].0;
        bits.all(|bit| words[bit / 64] >> (bit % 64) & 1 == 1)
    }

    /// The size of the filter's bits.
    pub fn memory_bytes(&self) -> usize {
        size_of_val(&*self.blocks)
    }
}

/// A key's block, and its bits there.
fn locate(key: &[u8], blocks: usize) -> (usize, impl Iterator<Item = usize> + use<>) {
    let hash = FixedState::with_seed(0).hash_one(key);
    let block = ((u128::from(hash) * blocks as u128) >> 64) as usize;
    // Keys in one block agree in the hash's top bits, so the probes need a fresh mix.
    let probes = FixedState::with_seed(1).hash_one(hash);
    (block, (0..PROBES).map(move |n| (probes >> (n * BLOCK_BITS.ilog2())) as usize % BLOCK_BITS))
}

impl fmt::Debug for Bloom {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Bloom").field("memory_bytes", &self.memory_bytes()).finish_non_exhaustive()
    }
}
