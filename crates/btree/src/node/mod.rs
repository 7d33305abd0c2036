//! A node in memory, and how to search it.

mod codec;
mod edit;
mod merge;
mod split;

use std::cmp::Ordering;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use crate::{Error, Key, Limits};

pub(crate) const HEADER_BYTES: usize = 6;
pub(crate) const SLOT_BYTES: usize = 4;
pub(crate) const KEY_BYTES_MAX: usize = 1024;
pub(crate) const NODE_BYTES_MAX: usize = u16::MAX as usize;
pub(crate) const LEVEL_MAX: u8 = 32;

/// A leaf of keys and values, or a branch of separators and children.
///
/// Child `i` of a branch holds the keys from `key(i)` up to, but not including, `key(i + 1)`.
/// A branch's first key is always empty.
pub struct Node {
    /// The prefix, and each entry's key suffix followed by its value, in any order, with gaps.
    heap: Vec<u8>,
    /// In key order.
    slots: Vec<Slot>,
    /// A branch's dirty children, which override the references in `heap`. Either empty, when
    /// none has been set, or as long as `slots`.
    children: Vec<Option<Arc<Node>>>,
    prefix: Range<u32>,
    suffix_bytes: usize,
    value_bytes: usize,
    /// The index just after the latest insert.
    run_end: usize,
    /// How many inserts in a row landed at `run_end`.
    run_len: u8,
    level: u8,
}

#[derive(Clone, Copy)]
struct Slot {
    /// The start of the suffix, so that most comparisons never touch the heap.
    head: u32,
    offset: u32,
    suffix_len: u16,
    value_len: u16,
}

impl Slot {
    #[inline]
    fn suffix(self) -> Range<usize> {
        self.offset as usize..self.offset as usize + usize::from(self.suffix_len)
    }

    #[inline]
    fn value(self) -> Range<usize> {
        let start = self.suffix().end;
        start..start + usize::from(self.value_len)
    }
}

/// Orders as `suffix` does, except that different suffixes may tie.
#[inline]
fn head(suffix: &[u8]) -> u32 {
    u32::from_be_bytes(match *suffix {
        [] => [0; 4],
        [a] => [a, 0, 0, 0],
        [a, b] => [a, b, 0, 0],
        [a, b, c] => [a, b, c, 0],
        [a, b, c, d, ..] => [a, b, c, d],
    })
}

impl Node {
    /// The height above the leaves: 0 for a leaf.
    #[inline]
    pub fn level(&self) -> u8 {
        self.level
    }

    /// The number of entries, or of children.
    #[inline]
    #[expect(clippy::len_without_is_empty, reason = "callers never see an empty node")]
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    /// The memory that this node occupies, for a cache to charge.
    pub fn memory_bytes(&self) -> usize {
        size_of::<Node>()
            + self.heap.capacity()
            + self.slots.capacity() * size_of::<Slot>()
            + self.children.capacity() * size_of::<Option<Arc<Node>>>()
    }

    /// The whole key at `index`. Panics unless `index < len()`.
    pub fn key(&self, index: usize) -> Vec<u8> {
        self.key_parts(index).concat()
    }

    /// Passes every key to `visit`, in order.
    pub fn for_each_key(&self, mut visit: impl FnMut(&[u8])) {
        if self.level > 0 {
            visit(&[]);
        }
        let mut key = self.prefix().to_vec();
        for index in self.first_keyed()..self.len() {
            key.truncate(self.prefix.len());
            key.extend_from_slice(self.suffix(index));
            visit(&key);
        }
    }

    /// The value at `index`, which in a branch is the bytes of the child's
    /// [`PageRef`](crate::PageRef). Panics unless `index < len()`.
    #[inline]
    pub fn value(&self, index: usize) -> &[u8] {
        &self.heap[self.value_span(index)]
    }

    #[inline]
    pub(crate) fn value_span(&self, index: usize) -> Range<usize> {
        self.slots[index].value()
    }

    #[inline]
    pub(crate) fn heap(&self) -> &[u8] {
        &self.heap
    }

    #[inline]
    pub(crate) fn owned_key(&self, index: usize) -> Key {
        let [prefix, suffix] = self.key_parts(index);
        Key::join(prefix, suffix)
    }

    #[inline]
    pub(crate) fn dirty_child(&self, index: usize) -> Option<&Arc<Node>> {
        self.children.get(index)?.as_ref()
    }

    /// The first index that has a real key: a branch's first child needs none.
    #[inline]
    pub(crate) fn first_keyed(&self) -> usize {
        usize::from(self.level > 0)
    }

    #[inline]
    fn prefix(&self) -> &[u8] {
        &self.heap[self.prefix.start as usize..self.prefix.end as usize]
    }

    #[inline]
    fn suffix(&self, index: usize) -> &[u8] {
        &self.heap[self.slots[index].suffix()]
    }

    #[inline]
    fn key_parts(&self, index: usize) -> [&[u8]; 2] {
        let prefix = if index < self.first_keyed() { &[] } else { self.prefix() };
        [prefix, self.suffix(index)]
    }

    /// The index of `key`, or else the index where it would be inserted.
    #[inline]
    pub(crate) fn search(&self, key: &[u8]) -> Result<usize, usize> {
        let first = self.first_keyed();
        let prefix = self.prefix();
        let Some(suffix) = key.strip_prefix(prefix) else {
            return Err(if key < prefix { first } else { self.len() });
        };
        let head = head(suffix);
        let compare = |slot: &Slot| {
            if slot.head == head {
                self.heap[slot.suffix()].cmp(suffix)
            } else {
                slot.head.cmp(&head)
            }
        };
        // Appends, and ascending runs anywhere, land just after the latest insert.
        if self.run_len > 0
            && self.run_end > first
            && self.slots.get(self.run_end - 1).map(compare) == Some(Ordering::Less)
            && self.slots.get(self.run_end).is_none_or(|next| compare(next).is_gt())
        {
            return Err(self.run_end);
        }
        match self.slots[first..].binary_search_by(compare) {
            Ok(index) => Ok(first + index),
            Err(index) => Err(first + index),
        }
    }

    /// The child of a branch that covers `key`.
    #[inline]
    pub(crate) fn child_index(&self, key: &[u8]) -> usize {
        self.search(key).unwrap_or_else(|after| after - 1)
    }

    /// The most that this node can take once its children are stored.
    #[inline]
    pub(crate) fn weight(&self, limits: &Limits) -> usize {
        let values = match self.level {
            0 => self.value_bytes,
            _ => self.len() * limits.page_ref_bytes_max(),
        };
        HEADER_BYTES + self.prefix.len() + self.len() * SLOT_BYTES + self.suffix_bytes + values
    }

    #[inline]
    pub(crate) fn expect_level(&self, expected: u8) -> Result<(), Error> {
        if self.level != expected {
            return Err(Error::WrongLevel { expected, found: self.level });
        }
        Ok(())
    }

    /// Splitting relies on these sizes, and decoding does not know the limits.
    pub(crate) fn expect_within(&self, limits: &Limits) -> Result<(), Error> {
        let fits = |slot: &Slot| {
            let key_bytes = self.prefix.len() + usize::from(slot.suffix_len);
            let value_bytes = usize::from(slot.value_len);
            match self.level {
                0 => limits.admit(key_bytes, value_bytes).is_ok(),
                _ => {
                    key_bytes <= limits.key_bytes_max()
                        && value_bytes <= limits.page_ref_bytes_max()
                }
            }
        };
        if self.weight(limits) > limits.node_bytes() || !self.slots.iter().all(fits) {
            return Err(Error::Oversized);
        }
        Ok(())
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Node")
            .field("level", &self.level)
            .field("len", &self.len())
            .field("encoded_len", &self.encoded_len())
            .finish_non_exhaustive()
    }
}
