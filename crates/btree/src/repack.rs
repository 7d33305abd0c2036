//! Refilling the leaves of a live tree, a few at a time.

use std::cell::RefCell;
use std::sync::Arc;

use crate::bytes::shortest_separator;
use crate::fences::Fences;
use crate::node::LEVEL_MAX;
use crate::packer::Packer;
use crate::path::Path;
use crate::tree::Root;
use crate::{Error, Node, PageStore, Retired, Tree};

impl Tree {
    /// Packs up to `leaves_max` neighbouring leaves of one parent, from the one that `route`
    /// reaches, into as few dirty leaves as possible. Nothing changes unless that saves a leaf.
    ///
    /// Returns the route to go on from, or `None` at the end of the tree. Each call either saves a
    /// leaf or returns a greater route, so a loop from the empty route ends. A run must be long
    /// enough to save a leaf: leaves that are 90% full need a `leaves_max` of 10.
    ///
    /// `may_take` is asked before any stored node is replaced. A node that it refuses is left as it
    /// is, with everything below it. Replaced nodes are appended to `retired`. On an error, neither
    /// the tree nor `retired` has changed. As in [`remove`](Self::remove), a parent left underfull
    /// merges with a neighbour, and a failure to read or ask about that neighbour only prevents
    /// the merge.
    pub fn repack<S: PageStore>(
        &mut self,
        store: &S,
        route: &[u8],
        leaves_max: usize,
        may_take: impl FnMut(&[u8]) -> Result<bool, S::Error>,
        retired: &mut Vec<Retired>,
    ) -> Result<Option<Vec<u8>>, S::Error> {
        let store = Takeable { store, may_take: RefCell::new(may_take) };
        let mut path = Path::default();
        let (parent, fences) = match self.find_parent(&store, route, &mut path)? {
            Descent::Parent(parent, fences) => (parent, fences),
            Descent::Skip(fences) => return Ok(route_after(&fences)),
        };

        let start = parent.child_index(route);
        let stop = parent.len().min(start.saturating_add(leaves_max));
        let mut packer = Packer::new(self.limits);
        let (mut packed, mut stored, mut end) = (Vec::new(), Vec::new(), start);
        while end < stop {
            let fences = fences.of_child(&parent, end);
            let Some(leaf) = self.take_child(&store, &parent, end, &fences, &mut stored)? else {
                break;
            };
            packed.extend(packer.pour(&leaf));
            end += 1;
        }
        packed.extend(packer.close());

        let taken = end - start;
        let last = fences.of_child(&parent, start + taken.saturating_sub(1));
        if packed.len() == taken {
            // The last leaf may yet merge with those that only `leaves_max` kept out.
            let cut_short = taken > 1 && end == stop && end < parent.len();
            return Ok(if cut_short { Some(last.low().to_vec()) } else { route_after(&last) });
        }
        if path.steps.len() + 1 >= usize::from(LEVEL_MAX) {
            return Err(Error::TooDeep { level: LEVEL_MAX + 1 }.into());
        }
        let next = packed.last().filter(|_| !last.is_rightmost()).map(|leaf| leaf.key(0));

        // A second handle would make the edit copy a dirty parent.
        drop(parent);
        let (limits, dirty_taken, dirty_made) = (self.limits, taken - stored.len(), packed.len());
        let parent = self.make_dirty(&mut path, retired);
        retired.append(&mut stored);
        replace_leaves(parent, start..end, packed);
        let overfull = parent.weight(&limits) > limits.node_bytes();
        self.dirty_nodes = self.dirty_nodes - dirty_taken + dirty_made;
        if overfull {
            self.split_upwards(&path.steps);
        } else {
            self.merge_upwards(&store, &path.steps, retired);
            self.collapse_root(&store, retired);
        }
        Ok(next)
    }

    /// Fills `path` down to the parent of the leaf that `route` reaches.
    fn find_parent<S: PageStore, F: FnMut(&[u8]) -> Result<bool, S::Error>>(
        &self,
        store: &Takeable<'_, S, F>,
        route: &[u8],
        path: &mut Path,
    ) -> Result<Descent, S::Error> {
        let mut fences = Fences::default();
        let mut found = match &self.root {
            Root::Empty => None,
            Root::Dirty(root) => Some(root.clone()),
            Root::Stored(page) => self.take(store, page.as_bytes(), &fences, &mut path.stored)?,
        };
        while let Some(node) = found.filter(|node| node.level() > 0) {
            if node.level() == 1 {
                return Ok(Descent::Parent(node, fences));
            }
            let index = node.child_index(route);
            path.steps.push(index);
            fences = fences.of_child(&node, index);
            found = self.take_child(store, &node, index, &fences, &mut path.stored)?;
        }
        Ok(Descent::Skip(fences))
    }

    fn take_child<S: PageStore, F: FnMut(&[u8]) -> Result<bool, S::Error>>(
        &self,
        store: &Takeable<'_, S, F>,
        parent: &Node,
        index: usize,
        fences: &Fences,
        stored: &mut Vec<Retired>,
    ) -> Result<Option<Arc<Node>>, S::Error> {
        match parent.dirty_child(index) {
            Some(child) => Ok(Some(child.clone())),
            None => self.take(store, parent.value(index), fences, stored),
        }
    }

    /// Loads a node and notes it in `stored`, unless the caller refuses it.
    fn take<S: PageStore, F: FnMut(&[u8]) -> Result<bool, S::Error>>(
        &self,
        store: &Takeable<'_, S, F>,
        page: &[u8],
        fences: &Fences,
        stored: &mut Vec<Retired>,
    ) -> Result<Option<Arc<Node>>, S::Error> {
        if !store.may_take.borrow_mut()(page)? {
            return Ok(None);
        }
        let loaded = self.load_for_write(store.store, page, fences)?;
        let node = loaded.node.clone();
        stored.push(loaded);
        Ok(Some(node))
    }
}

enum Descent {
    /// A branch of leaves, and its place.
    Parent(Arc<Node>, Fences),
    /// Nothing in this place can be packed.
    Skip(Fences),
}

fn route_after(fences: &Fences) -> Option<Vec<u8>> {
    fences.high().map(|high| high.to_vec())
}

/// Puts `leaves` in place of the children in `run`, which may overfill `parent`.
fn replace_leaves(parent: &mut Node, run: std::ops::Range<usize>, leaves: Vec<Node>) {
    (run.start + 1..run.end).rev().for_each(|index| parent.remove(index));
    let mut previous = None;
    for (index, leaf) in (run.start..).zip(leaves) {
        let first = leaf.owned_key(0);
        match previous.replace(leaf.owned_key(leaf.len() - 1)) {
            None => parent.set_child(index, Arc::new(leaf)),
            Some(previous) => {
                parent.insert_child(index, shortest_separator(&previous, &first), Arc::new(leaf));
            }
        }
    }
}

/// A store without the pages that the caller refuses. Merging leaves alone what it cannot load.
struct Takeable<'a, S, F> {
    store: &'a S,
    may_take: RefCell<F>,
}

impl<S: PageStore, F: FnMut(&[u8]) -> Result<bool, S::Error>> PageStore for Takeable<'_, S, F> {
    type Error = S::Error;

    fn load(&self, page: &[u8]) -> Result<Arc<Node>, S::Error> {
        if !self.may_take.borrow_mut()(page)? {
            return Err(Error::MissingPage { page: page.to_vec() }.into());
        }
        self.store.load(page)
    }
}
