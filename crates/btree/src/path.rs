//! The way from the root to a key's leaf.
//!
//! A write first finds its path, which loads and checks nodes but changes nothing, and only then
//! makes the path dirty, which cannot fail.

use std::sync::Arc;

use smallvec::SmallVec;

use crate::fences::Fences;
use crate::tree::Root;
use crate::{Node, PageRef, PageStore, Retired, Tree};

#[derive(Default)]
pub(crate) struct Path {
    /// The child taken at each branch, from the root down.
    pub(crate) steps: SmallVec<[usize; 8]>,
    /// The stored nodes, which are the lower end of the path, from the top down.
    pub(crate) stored: Vec<Retired>,
}

impl Tree {
    /// Fills `path` and returns the result of searching the leaf. The tree must not be empty.
    #[inline]
    pub(crate) fn find<S: PageStore>(
        &self,
        store: &S,
        key: &[u8],
        path: &mut Path,
    ) -> Result<Result<usize, usize>, S::Error> {
        if let Root::Stored(page) = &self.root {
            return self.find_stored(store, key, page.as_bytes(), Fences::default(), path);
        }
        let mut node = self.dirty_root();
        while node.level() > 0 {
            let index = node.child_index(key);
            let Some(child) = node.dirty_child(index) else {
                let fences = self.place(&path.steps).1.of_child(node, index);
                path.steps.push(index);
                return self.find_stored(store, key, node.value(index), fences, path);
            };
            path.steps.push(index);
            node = child;
        }
        Ok(node.search(key))
    }

    fn find_stored<S: PageStore>(
        &self,
        store: &S,
        key: &[u8],
        page: &[u8],
        mut fences: Fences,
        path: &mut Path,
    ) -> Result<Result<usize, usize>, S::Error> {
        let mut current = self.load_for_write(store, page, &fences)?;
        while current.node.level() > 0 {
            let index = current.node.child_index(key);
            fences = fences.of_child(&current.node, index);
            let child = self.load_for_write(store, current.node.value(index), &fences)?;
            path.steps.push(index);
            path.stored.push(std::mem::replace(&mut current, child));
        }
        let position = current.node.search(key);
        path.stored.push(current);
        Ok(position)
    }

    /// Dirty nodes are trusted, so everything that edits rely on is checked here.
    pub(crate) fn load_for_write<S: PageStore>(
        &self,
        store: &S,
        page: &[u8],
        fences: &Fences,
    ) -> Result<Retired, S::Error> {
        let node = fences.load(store, page)?;
        node.expect_within(&self.limits)?;
        Ok(Retired { page: PageRef::new(page), node })
    }

    /// Retires the stored nodes on `path`, and returns its leaf for editing.
    #[inline]
    pub(crate) fn make_dirty(&mut self, path: &mut Path, retired: &mut Vec<Retired>) -> &mut Node {
        if !path.stored.is_empty() {
            let top = path.steps.len() + 1 - path.stored.len();
            for (depth, stored) in (top..).zip(path.stored.drain(..)) {
                // Sharing the node is enough: the first edit copies it.
                let node = stored.node.clone();
                match path.steps[..depth].split_last() {
                    Some((&index, above)) => self.node_mut(above).set_child(index, node),
                    None => self.root = Root::Dirty(node),
                }
                self.dirty_nodes += 1;
                retired.push(stored);
            }
        }
        self.node_mut(&path.steps)
    }

    /// The dirty node that `steps` lead to, no longer shared with any clone.
    #[inline]
    pub(crate) fn node_mut(&mut self, steps: &[usize]) -> &mut Node {
        let Root::Dirty(root) = &mut self.root else { unreachable!("the root was made dirty") };
        steps.iter().fold(Arc::make_mut(root), |node, &index| node.child_mut(index))
    }

    /// The dirty node that `steps` lead to, and its fences.
    pub(crate) fn place(&self, steps: &[usize]) -> (&Node, Fences) {
        steps.iter().fold((self.dirty_root(), Fences::default()), |(node, fences), &index| {
            let child = node.dirty_child(index).expect("the path was made dirty");
            (child, fences.of_child(node, index))
        })
    }

    #[inline]
    pub(crate) fn dirty_root(&self) -> &Node {
        let Root::Dirty(root) = &self.root else { unreachable!("the root was made dirty") };
        root
    }
}
