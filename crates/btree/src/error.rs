//! What the tree refuses, and the damage it can recognise.

/// Bad input, or a stored node that breaks the format.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each message explains its fields")]
pub enum Error {
    /// A key is over [`Limits::key_bytes_max`](crate::Limits::key_bytes_max).
    #[error("a key of {bytes} bytes is over the limit of {bytes_max}")]
    KeyTooLong { bytes: usize, bytes_max: usize },
    /// A key and its value are over [`Limits::entry_bytes_max`](crate::Limits::entry_bytes_max).
    #[error("an entry of {bytes} bytes is over the limit of {bytes_max}")]
    EntryTooLarge { bytes: usize, bytes_max: usize },
    /// The input of a bulk load is not strictly increasing.
    #[error("input key {index} is not greater than the key before it")]
    UnsortedInput { index: u64 },
    /// A node is shorter than its own lengths say.
    #[error("a node needs {expected} bytes but has {found}")]
    Truncated { expected: usize, found: usize },
    /// Something other than zeros follows the last entry of a node.
    #[error("a node has data after its end at byte {end}")]
    TrailingBytes { end: usize },
    /// A node has no entries.
    #[error("a node has no entries")]
    EmptyNode,
    /// A node's flags are not zero.
    #[error("a node has unknown flags {flags:#04x}")]
    UnknownFlags { flags: u8 },
    /// A slot runs backwards, or gives a key or child reference an impossible length.
    #[error("slot {index} of a node is malformed")]
    BadSlot { index: usize },
    /// The keys of a node are not strictly increasing.
    #[error("key {index} of a node is not greater than the key before it")]
    UnsortedKeys { index: usize },
    /// A node is above the highest level, or a write could need one that is.
    #[error("level {level} is over the greatest height of a tree")]
    TooDeep { level: u8 },
    /// A child is not exactly one level below its parent.
    #[error("expected a node of level {expected}, found level {found}")]
    WrongLevel { expected: u8, found: u8 },
    /// A node holds keys that its ancestors send elsewhere.
    #[error("a node has keys outside its parent's separators")]
    OutsideSeparators,
    /// A stored node could not have been written under the tree's [`Limits`](crate::Limits).
    #[error("a node or one of its entries is larger than the tree's limits allow")]
    Oversized,
    /// A [`MemoryStore`](crate::MemoryStore) has no such page.
    #[error("page {page:02x?} is not in the store")]
    MissingPage { page: Vec<u8> },
}
