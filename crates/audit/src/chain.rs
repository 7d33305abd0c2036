//! The hash chain, and the right edge of the Merkle tree over it.

use cartridge_format::Damage;
use cartridge_format::wire::{Put, Reader};
use sha2::{Digest, Sha256};

use crate::{Entry, Head};

/// A SHA-256.
pub type Hash = [u8; 32];

/// No log gets this long by counting, and sums of sizes below it cannot overflow.
pub(crate) const SIZE_MAX: u64 = 1 << 60;

/// A leaf's data is the hash of the leaf before it and then its entry, so the leaves are the chain.
pub(crate) fn leaf_hash(previous: &Hash, encoded: &[u8]) -> Hash {
    Sha256::new().chain_update([0]).chain_update(previous).chain_update(encoded).finalize().into()
}

pub(crate) fn node_hash(left: &Hash, right: &Hash) -> Hash {
    let mut bytes = [1; 65];
    bytes[1..33].copy_from_slice(left);
    bytes[33..].copy_from_slice(right);
    Sha256::digest(bytes).into()
}

/// The root over full subtrees that shrink from left to right.
pub(crate) fn root_of(peaks: &[Hash]) -> Hash {
    let joined = peaks.iter().rev().copied().reduce(|right, left| node_hash(&left, &right));
    joined.unwrap_or_else(|| Sha256::digest([]).into())
}

/// A full subtree: the `1 << level` leaves before `end`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Node {
    pub(crate) end: u64,
    pub(crate) level: u32,
}

impl Node {
    /// The full subtrees that make up a subtree, largest first.
    pub(crate) fn covering(leaves: std::ops::Range<u64>) -> impl Iterator<Item = Self> {
        let (len, mut end) = (leaves.end - leaves.start, leaves.start);
        (0..u64::BITS).rev().filter(move |level| len >> level & 1 == 1).map(move |level| {
            end += 1 << level;
            Self { end, level }
        })
    }
}

/// All that is needed to go on from some entries without having them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chain {
    size: u64,
    time_micros: i64,
    last: Hash,
    /// The root of a full subtree for each bit of the size, largest first.
    peaks: Vec<Hash>,
}

impl Default for Chain {
    fn default() -> Self {
        Self { size: 0, time_micros: i64::MIN, last: [0; 32], peaks: Vec::new() }
    }
}

impl Chain {
    /// How many entries it follows.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The time of the last of them. A later entry with an earlier time gets this one.
    pub fn time_micros(&self) -> i64 {
        self.time_micros
    }

    /// Their head.
    pub fn head(&self) -> Head {
        Head { size: self.size, root: root_of(&self.peaks) }
    }

    pub(crate) fn last(&self) -> &Hash {
        &self.last
    }

    pub(crate) fn peaks(&self) -> impl Iterator<Item = (Node, &Hash)> {
        Node::covering(0..self.size).zip(&self.peaks)
    }

    /// Adds an entry, whose time is put forward if it has to be, and shows `seen` each new subtree.
    pub(crate) fn push(
        &mut self,
        entry: &mut Entry,
        scratch: &mut Vec<u8>,
        seen: impl FnMut(Node, &Hash),
    ) {
        entry.time_micros = entry.time_micros.max(self.time_micros);
        scratch.clear();
        entry.encode(scratch);
        self.push_encoded(entry.time_micros, scratch, seen);
    }

    pub(crate) fn push_encoded(
        &mut self,
        time_micros: i64,
        encoded: &[u8],
        mut seen: impl FnMut(Node, &Hash),
    ) {
        self.last = leaf_hash(&self.last, encoded);
        (self.size, self.time_micros) = (self.size + 1, time_micros);
        let mut hash = self.last;
        seen(Node { end: self.size, level: 0 }, &hash);
        for level in 1..=self.size.trailing_zeros() {
            hash = node_hash(&self.peaks.pop().expect("a peak for each bit of the size"), &hash);
            seen(Node { end: self.size, level }, &hash);
        }
        self.peaks.push(hash);
    }

    /// Its stored form.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::new();
        out.put_varint(self.size);
        if self.size > 0 {
            out.put_signed(self.time_micros);
            out.put(&self.last);
            out.put(self.peaks.as_flattened());
        }
        out
    }

    /// Undoes [`to_bytes`](Self::to_bytes).
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Damage> {
        let reader = &mut Reader::new(bytes, "the state of the audit chain");
        let mut chain = Self { size: reader.bounded(SIZE_MAX)?, ..Self::default() };
        if chain.size > 0 {
            (chain.time_micros, chain.last) = (reader.signed()?, reader.array()?);
            chain.peaks =
                (0..chain.size.count_ones()).map(|_| reader.array()).collect::<Result<_, _>>()?;
        }
        reader.require(reader.is_empty()).map(|()| chain)
    }
}
