//! Removing entries, and shrinking the tree after them.

use std::sync::Arc;

use crate::fences::Fences;
use crate::path::Path;
use crate::tree::Root;
use crate::{Node, PageStore, Retired, Tree};

impl Tree {
    /// Removes `key`, and returns its value.
    ///
    /// Stored nodes that the change replaces are appended to `retired`. If the key is absent, or
    /// on an error, neither the tree nor `retired` has changed. A node under a quarter full is
    /// merged with a neighbour, if one has room and can be read.
    pub fn remove<S: PageStore>(
        &mut self,
        store: &S,
        key: &[u8],
        retired: &mut Vec<Retired>,
    ) -> Result<Option<Vec<u8>>, S::Error> {
        if self.is_empty() {
            return Ok(None);
        }
        let mut path = Path::default();
        let Ok(index) = self.find(store, key, &mut path)? else { return Ok(None) };

        let limits = self.limits;
        let leaf = self.make_dirty(&mut path, retired);
        let old = leaf.value(index).to_vec();
        leaf.remove(index);
        let underfull = leaf.is_underfull(&limits);
        self.len = self.len.saturating_sub(1);
        if underfull {
            self.merge_upwards(store, &path.steps, retired);
            self.collapse_root(store, retired);
        }
        Ok(Some(old))
    }

    pub(crate) fn merge_upwards<S: PageStore>(
        &mut self,
        store: &S,
        mut steps: &[usize],
        retired: &mut Vec<Retired>,
    ) {
        while let Some((&index, above)) = steps.split_last() {
            let (parent, fences) = self.place(above);
            let node = parent.dirty_child(index).expect("the path was made dirty");
            if node.len() == 0 {
                self.node_mut(above).remove(index);
                self.dirty_nodes -= 1;
            } else if !node.is_underfull(&self.limits) {
                return;
            } else if let Some(merge) = self.plan_merge(store, parent, &fences, index) {
                let parent = self.node_mut(above);
                parent.set_child(merge.left, Arc::new(merge.node));
                parent.remove(merge.left + 1);
                match merge.stored_sibling {
                    Some(sibling) => retired.push(sibling),
                    None => self.dirty_nodes -= 1,
                }
            } else if parent.len() > 1 {
                // An only child gains neighbours when its parent merges, so that case goes on.
                return;
            }
            steps = above;
        }
    }

    /// Joins the dirty child at `index` with the first neighbour that allows it.
    fn plan_merge<S: PageStore>(
        &self,
        store: &S,
        parent: &Node,
        fences: &Fences,
        index: usize,
    ) -> Option<Merge> {
        let node = parent.dirty_child(index)?;
        let neighbours = [index.checked_sub(1), Some(index + 1).filter(|&at| at < parent.len())];
        neighbours.into_iter().flatten().find_map(|at| {
            let mut stored_sibling = None;
            let sibling = match parent.dirty_child(at) {
                Some(sibling) => sibling,
                None => {
                    let fences = fences.of_child(parent, at);
                    let loaded = self.load_for_write(store, parent.value(at), &fences).ok()?;
                    &stored_sibling.insert(loaded).node
                }
            };
            let (first, second) = if at < index { (sibling, node) } else { (node, sibling) };
            let left = at.min(index);
            let node = Node::merged(first, &parent.owned_key(left + 1), second, &self.limits)?;
            Some(Merge { left, node, stored_sibling })
        })
    }

    pub(crate) fn collapse_root<S: PageStore>(&mut self, store: &S, retired: &mut Vec<Retired>) {
        loop {
            let root = self.dirty_root();
            if root.len() == 0 {
                *self = Tree::new(self.limits);
                return;
            }
            if root.level() == 0 || root.len() > 1 {
                return;
            }
            if let Some(child) = root.dirty_child(0) {
                self.root = Root::Dirty(child.clone());
                self.dirty_nodes -= 1;
                continue;
            }
            // A stored child is rewritten, so that every root was written as a root.
            let fences = Fences::default().of_child(root, 0);
            let Ok(child) = self.load_for_write(store, root.value(0), &fences) else { return };
            self.root = Root::Dirty(child.node.clone());
            retired.push(child);
        }
    }
}

/// A node that replaces children `left` and `left + 1`.
struct Merge {
    left: usize,
    node: Node,
    stored_sibling: Option<Retired>,
}
