//! The keys that a node's ancestors allow it to hold.

use std::sync::Arc;

use crate::{Error, Key, Node, PageStore};

/// A node's place in the tree: its level, and the keys from `low` up to but excluding `high`.
///
/// The places on one level are disjoint, so a node with a key passes in at most one of them. That
/// keeps a walk in key order, and short even when crafted pages share children.
#[derive(Debug, Default)]
pub(crate) struct Fences {
    /// Unknown for the root.
    level: Option<u8>,
    low: Key,
    high: Option<Key>,
}

impl Fences {
    /// The place of a child of `parent`, the branch that is in this place.
    pub(crate) fn of_child(&self, parent: &Node, index: usize) -> Fences {
        let is_last = index + 1 == parent.len();
        Fences {
            level: Some(parent.level() - 1),
            low: if index == 0 { self.low.clone() } else { parent.owned_key(index) },
            high: if is_last { self.high.clone() } else { Some(parent.owned_key(index + 1)) },
        }
    }

    pub(crate) fn level(&self) -> Option<u8> {
        self.level
    }

    pub(crate) fn low(&self) -> &Key {
        &self.low
    }

    pub(crate) fn high(&self) -> Option<&Key> {
        self.high.as_ref()
    }

    pub(crate) fn is_rightmost(&self) -> bool {
        self.high.is_none()
    }

    pub(crate) fn admit(&self, node: &Node) -> Result<(), Error> {
        if let Some(level) = self.level {
            node.expect_level(level)?;
        }
        let first = node.first_keyed();
        if node.len() == first {
            return Ok(());
        }
        let lowest = node.owned_key(first);
        // A separator equal to the low fence would leave the first child no keys.
        let too_low = if node.level() == 0 { lowest < self.low } else { lowest <= self.low };
        let too_high =
            self.high.as_ref().is_some_and(|high| node.owned_key(node.len() - 1) >= *high);
        if too_low || too_high {
            return Err(Error::OutsideSeparators);
        }
        Ok(())
    }

    /// Checks a subtree that is known only by its level and its lowest and highest keys.
    pub(crate) fn admit_span(&self, level: u8, first: &Key, last: &Key) -> Result<(), Error> {
        if let Some(expected) = self.level.filter(|&expected| expected != level) {
            return Err(Error::WrongLevel { expected, found: level });
        }
        if *first < self.low || self.high().is_some_and(|high| last >= high) {
            return Err(Error::OutsideSeparators);
        }
        Ok(())
    }

    /// Loads the node that should be in this place.
    pub(crate) fn load<S: PageStore>(&self, store: &S, page: &[u8]) -> Result<Arc<Node>, S::Error> {
        let node = store.load(page)?;
        self.admit(&node)?;
        Ok(node)
    }
}
