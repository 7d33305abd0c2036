//! The sizes that follow from a node's size.

use crate::node::{HEADER_BYTES, KEY_BYTES_MAX, NODE_BYTES_MAX, SLOT_BYTES};
use crate::{Error, PageRef};

/// A branch that overflows must split into two that each still branch.
const FANOUT_MIN: usize = 4;
const KEY_BYTES_MIN: usize = 8;

/// How large nodes, keys and entries may be. A tree keeps the same limits for life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    node_bytes: usize,
    page_ref_bytes_max: usize,
    key_bytes_max: usize,
}

impl Limits {
    /// Limits for nodes that encode to at most `node_bytes`, in a store whose page references
    /// take at most `page_ref_bytes_max`.
    ///
    /// # Panics
    ///
    /// If `page_ref_bytes_max` is over [`PageRef::BYTES_MAX`], or `node_bytes` is over 65,535 or
    /// under `46 + 4 * page_ref_bytes_max`.
    pub const fn new(node_bytes: usize, page_ref_bytes_max: usize) -> Limits {
        assert!(page_ref_bytes_max <= PageRef::BYTES_MAX, "page references are too long");
        assert!(node_bytes <= NODE_BYTES_MAX, "nodes are too large");
        let fixed = HEADER_BYTES + FANOUT_MIN * (SLOT_BYTES + page_ref_bytes_max);
        let room = node_bytes.saturating_sub(fixed) / (FANOUT_MIN - 1);
        assert!(room >= KEY_BYTES_MIN, "nodes are too small");
        let key_bytes_max = if room < KEY_BYTES_MAX { room } else { KEY_BYTES_MAX };
        Limits { node_bytes, page_ref_bytes_max, key_bytes_max }
    }

    /// The most bytes that an encoded node takes.
    pub const fn node_bytes(&self) -> usize {
        self.node_bytes
    }

    /// The longest page reference that the store may return.
    pub const fn page_ref_bytes_max(&self) -> usize {
        self.page_ref_bytes_max
    }

    /// The longest key: 1,024 bytes in nodes of 4,000 bytes or more.
    pub const fn key_bytes_max(&self) -> usize {
        self.key_bytes_max
    }

    /// The most bytes in a key and its value together. Two such entries fill a leaf.
    pub const fn entry_bytes_max(&self) -> usize {
        (self.node_bytes - HEADER_BYTES) / 2 - SLOT_BYTES
    }

    #[inline]
    pub(crate) fn admit(&self, key_bytes: usize, value_bytes: usize) -> Result<(), Error> {
        if key_bytes > self.key_bytes_max {
            return Err(Error::KeyTooLong { bytes: key_bytes, bytes_max: self.key_bytes_max });
        }
        let bytes = key_bytes + value_bytes;
        if bytes > self.entry_bytes_max() {
            return Err(Error::EntryTooLarge { bytes, bytes_max: self.entry_bytes_max() });
        }
        Ok(())
    }

    /// Branches reserve exactly this much for each child, so a longer reference would overflow.
    pub(crate) fn assert_page_ref(&self, page: &PageRef) {
        assert!(
            page.as_bytes().len() <= self.page_ref_bytes_max,
            "the store returned a page reference longer than its limits declare"
        );
    }
}
