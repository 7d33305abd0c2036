//! Building and changing a node. An edit may overfill it: the caller then splits it.

use std::ops::Range;
use std::sync::Arc;

use super::{Node, SLOT_BYTES, Slot, head};
use crate::Limits;
use crate::bytes::common_prefix_len;

/// Room left in a copy, which is only ever made in order to be changed.
const SPARE_BYTES: usize = 256;
const SPARE_SLOTS: usize = 8;

impl Clone for Node {
    fn clone(&self) -> Node {
        fn with_spare<T: Copy>(items: &[T], spare: usize) -> Vec<T> {
            let mut copy = Vec::with_capacity(items.len() + spare);
            copy.extend_from_slice(items);
            copy
        }
        Node {
            heap: with_spare(&self.heap, SPARE_BYTES),
            slots: with_spare(&self.slots, SPARE_SLOTS),
            children: self.children.clone(),
            prefix: self.prefix.clone(),
            ..*self
        }
    }
}

impl Node {
    pub(crate) fn empty(level: u8) -> Node {
        Node::with_prefix(level, &[], 0, 0)
    }

    /// An empty node for keys that start with `prefix`.
    pub(super) fn with_prefix(level: u8, prefix: &[u8], heap_bytes: usize, slots: usize) -> Node {
        let mut heap = Vec::with_capacity(heap_bytes);
        heap.extend_from_slice(prefix);
        Node {
            heap,
            slots: Vec::with_capacity(slots),
            children: Vec::new(),
            prefix: 0..prefix.len() as u32,
            suffix_bytes: 0,
            value_bytes: 0,
            run_end: 0,
            run_len: 0,
            level,
        }
    }

    #[inline]
    pub(super) fn live_bytes(&self) -> usize {
        self.prefix.len() + self.suffix_bytes + self.value_bytes
    }

    /// Adds an entry at `index`, where `key` must belong. A branch's first key is ignored.
    #[inline]
    pub(crate) fn insert(&mut self, index: usize, key: &[u8], value: &[u8]) {
        let suffix = if index < self.first_keyed() { &[] } else { self.make_prefix_cover(key) };
        self.reclaim_gaps();
        let slot = self.allocate([&[], suffix], value);
        self.slots.insert(index, slot);
        if !self.children.is_empty() {
            self.children.insert(index, None);
        }
        self.run_len = if index == self.run_end { self.run_len.saturating_add(1) } else { 0 };
        self.run_end = index + 1;
    }

    pub(crate) fn insert_child(&mut self, index: usize, separator: &[u8], child: Arc<Node>) {
        self.insert(index, separator, &[]);
        self.set_child(index, child);
    }

    pub(crate) fn set_child(&mut self, index: usize, child: Arc<Node>) {
        self.children.resize(self.len(), None);
        self.children[index] = Some(child);
    }

    /// Unshares a child that is already dirty.
    #[inline]
    pub(crate) fn child_mut(&mut self, index: usize) -> &mut Node {
        Arc::make_mut(self.children[index].as_mut().expect("the child was made dirty"))
    }

    pub(crate) fn set_value(&mut self, index: usize, value: &[u8]) {
        self.reclaim_gaps();
        let slot = &mut self.slots[index];
        self.value_bytes = self.value_bytes - usize::from(slot.value_len) + value.len();
        let grows = value.len() > usize::from(slot.value_len);
        slot.value_len = value.len() as u16;
        if grows {
            let suffix = slot.suffix();
            slot.offset = self.heap.len() as u32;
            self.heap.extend_from_within(suffix);
            self.heap.extend_from_slice(value);
        } else {
            self.heap[slot.value()].copy_from_slice(value);
        }
    }

    pub(crate) fn remove(&mut self, index: usize) {
        let slot = self.slots.remove(index);
        self.suffix_bytes -= usize::from(slot.suffix_len);
        self.value_bytes -= usize::from(slot.value_len);
        if !self.children.is_empty() {
            self.children.remove(index);
        }
        self.run_end -= usize::from(index < self.run_end);
        if index < self.first_keyed()
            && let Some(first) = self.slots.first_mut()
        {
            // The new first child inherits the open lower bound.
            self.suffix_bytes -= usize::from(first.suffix_len);
            *first = Slot { head: 0, offset: first.value().start as u32, suffix_len: 0, ..*first };
        }
    }

    /// Whether one more entry fits, allowing for the prefix that its key would cost the others.
    pub(crate) fn has_room(&self, key: &[u8], value: &[u8], limits: &Limits) -> bool {
        let keyed = self.len().saturating_sub(self.first_keyed());
        if keyed == 0 {
            return true;
        }
        let shared = common_prefix_len(self.prefix(), key);
        let expansion = (self.prefix.len() - shared) * (keyed - 1);
        let value_bytes = if self.level == 0 { value.len() } else { limits.page_ref_bytes_max() };
        let entry = SLOT_BYTES + key.len() - shared + value_bytes;
        self.weight(limits) + expansion + entry <= limits.node_bytes()
    }

    /// A copy of a branch in which `pages` replace the dirty children, in order.
    pub(crate) fn with_stored_children(&self, pages: &[crate::PageRef]) -> Node {
        let added: usize = pages.iter().map(|page| page.as_bytes().len()).sum();
        let mut node =
            Node::with_prefix(self.level, self.prefix(), self.live_bytes() + added, self.len());
        let mut pages = pages.iter();
        for index in 0..self.len() {
            let page = match self.dirty_child(index) {
                Some(_) => pages.next().expect("a page for each dirty child").as_bytes(),
                None => self.value(index),
            };
            node.push(self.key_parts(index), page, None);
        }
        Node { run_end: self.run_end, run_len: self.run_len, ..node }
    }

    /// Appends entries of `source`, whose keys must start with this node's prefix.
    pub(super) fn extend(&mut self, source: &Node, range: Range<usize>) {
        for index in range {
            self.push(source.key_parts(index), source.value(index), source.dirty_child(index));
        }
    }

    /// Appends an entry whose whole key is the two parts joined.
    #[inline]
    pub(super) fn push(&mut self, key: [&[u8]; 2], value: &[u8], child: Option<&Arc<Node>>) {
        let skip = self.prefix.len();
        let suffix: [&[u8]; 2] = match key[0].get(skip..) {
            _ if self.len() < self.first_keyed() => [&[], &[]],
            Some(rest) => [rest, key[1]],
            None => [&[], &key[1][skip - key[0].len()..]],
        };
        let slot = self.allocate(suffix, value);
        if child.is_some() || !self.children.is_empty() {
            self.children.resize(self.len(), None);
            self.children.push(child.cloned());
        }
        self.slots.push(slot);
    }

    #[inline]
    fn allocate(&mut self, suffix: [&[u8]; 2], value: &[u8]) -> Slot {
        let offset = self.heap.len();
        let suffix_len = suffix[0].len() + suffix[1].len();
        if self.heap.capacity() - offset < suffix_len + value.len() {
            // Doubling would waste much of a cache that keeps this very node after a flush.
            self.heap.reserve_exact(suffix_len + value.len() + SPARE_BYTES.max(offset / 2));
        }
        if !suffix[0].is_empty() {
            self.heap.extend_from_slice(suffix[0]);
        }
        self.heap.extend_from_slice(suffix[1]);
        let head = head(&self.heap[offset..]);
        self.heap.extend_from_slice(value);
        self.suffix_bytes += suffix_len;
        self.value_bytes += value.len();
        Slot {
            head,
            offset: offset as u32,
            suffix_len: suffix_len as u16,
            value_len: value.len() as u16,
        }
    }

    /// Changes the prefix if `key` does not start with it, and returns the rest of `key`.
    #[inline]
    fn make_prefix_cover<'k>(&mut self, key: &'k [u8]) -> &'k [u8] {
        if self.len() == self.first_keyed() {
            self.repack(key);
        } else if !key.starts_with(self.prefix()) {
            self.repack(&key[..common_prefix_len(self.prefix(), key)]);
        }
        &key[self.prefix.len()..]
    }

    /// Keeps the heap, and so the cost of a copy, in proportion to the entries.
    #[inline]
    fn reclaim_gaps(&mut self) {
        if self.heap.len() > 2 * self.live_bytes() + SPARE_BYTES {
            self.repack(&crate::Key::new(self.prefix()));
        }
    }

    #[cold]
    fn repack(&mut self, prefix: &[u8]) {
        let mut node =
            Node::with_prefix(self.level, prefix, self.heap.capacity(), self.slots.capacity());
        node.extend(self, 0..self.len());
        *self = Node { run_end: self.run_end, run_len: self.run_len, ..node };
    }
}
