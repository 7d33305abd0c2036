//! Moving stored nodes to new pages, in every tree that shares them.

use std::collections::HashMap;
use std::sync::Arc;

use crate::fences::Fences;
use crate::tree::Root;
use crate::{Node, PageRef, PageStore, Tree};

impl Tree {
    /// Writes anew each node on the descents of `routes` for which `must_move` holds, and each
    /// ancestor of a node that moved, children first. Only child references change.
    ///
    /// Each new page is recorded in `moved` under the old one. Wherever the root, or any child of
    /// a branch on a descent, is already in `moved`, its new page is used and nothing below it is
    /// visited. On an error the tree is unchanged, and `moved` lists all that was written.
    ///
    /// To keep shared nodes shared, call this on every tree with the same `routes`, `must_move`
    /// and `moved`, and give **every** page for which `must_move` holds a route from
    /// [`key_within`](Self::key_within). A page without one may be met by chance in one tree and
    /// missed in another, which leaves both its old and its new page in use.
    ///
    /// # Panics
    ///
    /// If the tree has dirty nodes, `routes` is not sorted, or `write` returns a reference longer
    /// than [`Limits::page_ref_bytes_max`](crate::Limits::page_ref_bytes_max).
    pub fn relocate<S: PageStore>(
        &mut self,
        store: &S,
        routes: &[Vec<u8>],
        must_move: impl Fn(&[u8]) -> bool,
        moved: &mut HashMap<PageRef, PageRef>,
        write: impl FnMut(&Arc<Node>) -> Result<PageRef, S::Error>,
    ) -> Result<(), S::Error> {
        assert_eq!(self.dirty_nodes, 0, "a tree is relocated before it is flushed");
        assert!(routes.is_sorted(), "routes are not sorted");
        let Some(root) = self.root() else { return Ok(()) };
        let mut mover = Mover { tree: self, store, must_move, moved, write };
        if let Some(page) = mover.visit(root.as_bytes(), &Fences::default(), routes)? {
            self.root = Root::Stored(page);
        }
        Ok(())
    }
}

struct Mover<'a, S, M, W> {
    tree: &'a Tree,
    store: &'a S,
    must_move: M,
    moved: &'a mut HashMap<PageRef, PageRef>,
    write: W,
}

impl<S, M, W> Mover<'_, S, M, W>
where
    S: PageStore,
    M: Fn(&[u8]) -> bool,
    W: FnMut(&Arc<Node>) -> Result<PageRef, S::Error>,
{
    /// The new page of a node, if it has one. `routes` are those that pass through it.
    fn visit(
        &mut self,
        page: &[u8],
        fences: &Fences,
        routes: &[Vec<u8>],
    ) -> Result<Option<PageRef>, S::Error> {
        if let Some(new) = self.moved.get(&PageRef::new(page)) {
            return Ok(Some(new.clone()));
        }
        if routes.is_empty() {
            return Ok(None);
        }
        let must_move = (self.must_move)(page);
        if fences.level() == Some(0) && !must_move {
            return Ok(None);
        }
        let old = self.tree.load_for_write(self.store, page, fences)?;
        let node = match self.with_moved_children(&old.node, fences, routes)? {
            Some(node) => Arc::new(node),
            None if must_move => old.node,
            None => return Ok(None),
        };
        let new = (self.write)(&node)?;
        self.tree.limits.assert_page_ref(&new);
        self.moved.insert(old.page, new.clone());
        Ok(Some(new))
    }

    /// A copy of `node` that points to its children's new pages, if any has one.
    fn with_moved_children(
        &mut self,
        node: &Node,
        fences: &Fences,
        mut routes: &[Vec<u8>],
    ) -> Result<Option<Node>, S::Error> {
        if node.level() == 0 {
            return Ok(None);
        }
        let mut copy = None;
        for index in 0..node.len() {
            let fences = fences.of_child(node, index);
            let is_within = |route: &Vec<u8>| fences.high().is_none_or(|high| route[..] < high[..]);
            let (within, later) = routes.split_at(routes.partition_point(is_within));
            routes = later;
            if let Some(page) = self.visit(node.value(index), &fences, within)? {
                // A longer reference fits: a branch is weighed as if all were of the longest.
                copy.get_or_insert_with(|| node.clone()).set_value(index, page.as_bytes());
            }
        }
        Ok(copy)
    }
}
