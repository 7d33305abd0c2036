//! Pouring the entries of neighbouring leaves into full ones.

use crate::{Limits, Node};

/// Fills each leaf before it starts the next. Any part of a leaf that fits also fits, so this
/// makes the fewest leaves possible, and never more than it was given.
pub(crate) struct Packer {
    limits: Limits,
    open: Node,
}

impl Packer {
    pub(crate) fn new(limits: Limits) -> Packer {
        Packer { limits, open: Node::empty(0) }
    }

    /// Adds the entries of the next leaf in key order, and returns the leaves that they filled.
    pub(crate) fn pour(&mut self, leaf: &Node) -> Vec<Node> {
        let mut full = Vec::new();
        for index in 0..leaf.len() {
            let (key, value) = (leaf.owned_key(index), leaf.value(index));
            if !self.open.has_room(&key, value, &self.limits) {
                full.extend(self.close());
            }
            self.open.insert(self.open.len(), &key, value);
        }
        full
    }

    /// Takes the partly filled leaf, if there is one.
    pub(crate) fn close(&mut self) -> Option<Node> {
        (self.open.len() > 0).then(|| std::mem::replace(&mut self.open, Node::empty(0)))
    }
}
