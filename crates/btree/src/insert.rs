//! Adding and replacing entries.

use std::sync::Arc;

use crate::node::LEVEL_MAX;
use crate::path::Path;
use crate::tree::Root;
use crate::{Error, Node, PageStore, Retired, Tree};

impl Tree {
    /// Sets the value of `key`, and returns the old one.
    ///
    /// Stored nodes that the change replaces are appended to `retired`. On an error, neither the
    /// tree nor `retired` has changed.
    pub fn insert<S: PageStore>(
        &mut self,
        store: &S,
        key: &[u8],
        value: &[u8],
        retired: &mut Vec<Retired>,
    ) -> Result<Option<Vec<u8>>, S::Error> {
        let limits = self.limits;
        limits.admit(key.len(), value.len())?;
        if self.is_empty() {
            self.root = Root::Dirty(Arc::new(Node::empty(0)));
            self.dirty_nodes = 1;
        }
        let mut path = Path::default();
        let position = self.find(store, key, &mut path)?;
        if path.steps.len() >= usize::from(LEVEL_MAX) {
            return Err(Error::TooDeep { level: LEVEL_MAX + 1 }.into());
        }

        let leaf = self.make_dirty(&mut path, retired);
        let old = position.ok().map(|index| leaf.value(index).to_vec());
        match position {
            Ok(index) => leaf.set_value(index, value),
            Err(index) => leaf.insert(index, key, value),
        }
        if leaf.weight(&limits) > limits.node_bytes() {
            self.split_upwards(&path.steps);
        }
        self.len = self.len.saturating_add(u64::from(old.is_none()));
        Ok(old)
    }

    /// Splits the overfull node at `steps`, then each ancestor that overflows in turn.
    pub(crate) fn split_upwards(&mut self, mut steps: &[usize]) {
        let limits = self.limits;
        loop {
            let rightmost = self.place(steps).1.is_rightmost();
            let siblings = self.node_mut(steps).split(&limits, rightmost);
            if siblings.is_empty() {
                return;
            }
            self.dirty_nodes += siblings.len();
            let (&index, above) = steps.split_last().unwrap_or_else(|| {
                self.grow_root();
                (&0, &[])
            });
            let parent = self.node_mut(above);
            for (at, (separator, sibling)) in (index + 1..).zip(siblings) {
                parent.insert_child(at, &separator, Arc::new(sibling));
            }
            if parent.weight(&limits) <= limits.node_bytes() {
                return;
            }
            steps = above;
        }
    }

    fn grow_root(&mut self) {
        let root = self.node_mut(&[]);
        let child = std::mem::replace(root, Node::empty(root.level() + 1));
        root.insert_child(0, &[], Arc::new(child));
        self.dirty_nodes += 1;
    }
}
