//! What is left of one tree: its leaves, the gaps between them, and the log's changes on top.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::rc::Rc;

use super::nodes::{Leaf, Nodes, Span};
use crate::Result;

/// What the log put and deleted. Applying it reads no node, so damage cannot stop a replay.
pub(super) type Changes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

/// A leaf, and whether it is certainly part of the tree.
#[derive(Clone)]
pub(super) struct Held {
    pub(super) leaf: Rc<Leaf>,
    pub(super) sure: bool,
}

/// Keys among which some may be missing.
pub(super) struct Gap {
    pub(super) span: Span,
    pub(super) cause: String,
}

pub(super) struct Item {
    pub(super) key: Vec<u8>,
    pub(super) value: Vec<u8>,
    /// False if it may be an older version, or another volume's.
    pub(super) sure: bool,
}

pub(super) struct Remains<'a> {
    pub(super) nodes: &'a Nodes,
    /// In key order, and disjoint.
    pub(super) leaves: Vec<Held>,
    /// In key order, and disjoint. A leaf that is not sure lies inside one.
    pub(super) gaps: Vec<Gap>,
    pub(super) changes: Changes,
    /// Why each of its unreadable nodes is, whether or not that left a gap.
    pub(super) damage: Vec<String>,
}

impl Remains<'_> {
    /// How many stored entries certainly belong to it.
    pub(super) fn sure_entries(&self) -> u64 {
        self.leaves.iter().filter(|held| held.sure).map(|held| held.leaf.entries).sum()
    }

    /// A gap with any key from `first` to `last`.
    pub(super) fn gap_within(&self, first: &[u8], last: &[u8]) -> Option<&Gap> {
        let index = self.gaps.partition_point(|gap| !gap.span.ends_after(first));
        self.gaps.get(index).filter(|gap| *gap.span.low <= *last)
    }

    /// The gap that hides whether `key` is there.
    pub(super) fn gap_at(&self, key: &[u8]) -> Option<&Gap> {
        self.gap_within(key, key).filter(|_| !self.changes.contains_key(key))
    }

    pub(super) fn get(&self, key: &[u8]) -> Result<Option<Item>> {
        self.from(key).next().transpose().map(|item| item.filter(|item| item.key == key))
    }

    /// The entries from `start` on. A leaf that fails although it was read before gives an error.
    pub(super) fn from(&self, start: &[u8]) -> impl Iterator<Item = Result<Item>> + use<'_> {
        let first = self.leaves.partition_point(|held| *held.leaf.last < *start);
        let mut changes =
            self.changes.range::<[u8], _>((Bound::Included(start), Bound::Unbounded)).peekable();
        let start = start.to_vec();
        let stored = self.leaves[first..].iter().flat_map(move |held| self.items(held, &start));
        let mut stored = stored.peekable();
        std::iter::from_fn(move || {
            loop {
                match (stored.peek(), changes.peek()) {
                    (_, None) | (Some(Err(_)), _) => return stored.next(),
                    (Some(Ok(item)), Some((key, _))) if item.key < **key => return stored.next(),
                    (Some(Ok(item)), Some((key, _))) if item.key == **key => drop(stored.next()),
                    _ => {}
                }
                if let (key, Some(value)) = changes.next()? {
                    return Some(Ok(Item { key: key.clone(), value: value.clone(), sure: true }));
                }
            }
        })
    }

    fn items(&self, held: &Held, start: &[u8]) -> Box<dyn Iterator<Item = Result<Item>>> {
        let node = match self.nodes.load(&held.leaf.pointer) {
            Ok(node) => node,
            Err(error) => return Box::new(std::iter::once(Err(error))),
        };
        let (mut low, mut high, sure) = (0, node.len(), held.sure);
        while low < high {
            let middle = (low + high) / 2;
            if *node.key(middle) < *start { low = middle + 1 } else { high = middle }
        }
        Box::new((low..node.len()).map(move |index| {
            Ok(Item { key: node.key(index), value: node.value(index).to_vec(), sure })
        }))
    }
}
