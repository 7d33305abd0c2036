//! Writing a whole tree anew, packed and with no trace of what was deleted.

mod branch;

use std::collections::HashMap;
use std::sync::Arc;

use self::branch::branch_over;
use crate::bytes::shortest_separator;
use crate::fences::Fences;
use crate::packer::Packer;
use crate::{Error, Key, Limits, Node, PageRef, PageStore, Tree};

/// The shared nodes that [`Tree::copy`] has written so far. Use one for all trees of a store.
#[derive(Debug, Default)]
pub struct Copies(HashMap<PageRef, Written>);

impl Copies {
    /// The old and the new page of each shared node, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = (&PageRef, &PageRef)> {
        self.0.iter().map(|(old, new)| (old, &new.page))
    }
}

impl Tree {
    /// Passes a copy of the whole tree to `write`, children first, and returns the copy.
    ///
    /// A node for which `is_shared` holds is copied once, stays one node, and is remembered in
    /// `copies`; as many parents and roots point to the copy as pointed to the original. Runs of
    /// other leaves under one parent are packed full, unless the new separators would overflow
    /// that parent, and other branches are joined where two fit in one. The copy never has more
    /// nodes than the original.
    ///
    /// Every separator and prefix is made from the keys now present, so nothing of a deleted
    /// entry survives. Memory holds a few nodes per level, and their children's first and last
    /// keys; in exchange, unshared leaves are loaded twice, one parent's worth at a time. On an
    /// error, the pages already written are the caller's to free.
    ///
    /// # Panics
    ///
    /// If the tree has dirty nodes, or `write` returns a reference longer than
    /// [`Limits::page_ref_bytes_max`].
    pub fn copy<S: PageStore>(
        &self,
        store: &S,
        is_shared: impl FnMut(&[u8]) -> Result<bool, S::Error>,
        copies: &mut Copies,
        write: impl FnMut(&Arc<Node>) -> Result<PageRef, S::Error>,
    ) -> Result<Tree, S::Error> {
        assert_eq!(self.dirty_nodes, 0, "a tree is copied before it is flushed");
        let Some(root) = self.root() else { return Ok(Tree::new(self.limits)) };
        let mut copier = Copier { tree: self, store, is_shared, copies, write };
        let page = copier.root(root.as_bytes())?;
        Ok(Tree::open(self.limits, Some(page), self.len))
    }
}

/// A node of the copy, and the lowest and highest keys below it.
#[derive(Clone, Debug)]
struct Written {
    page: PageRef,
    level: u8,
    first: Key,
    last: Key,
}

/// A node of the copy whose children are written, but which may still join a neighbour.
struct Draft {
    node: Node,
    first: Key,
    last: Key,
}

impl Draft {
    fn leaf(node: Node) -> Draft {
        Draft { first: node.owned_key(0), last: node.owned_key(node.len() - 1), node }
    }

    /// Takes in the next node of the level, if it fits.
    fn absorb(&mut self, next: &Draft, limits: &Limits) -> bool {
        let separator = shortest_separator(&self.last, &next.first);
        let Some(node) = Node::merged(&self.node, separator, &next.node, limits) else {
            return false;
        };
        (self.node, self.last) = (node, next.last.clone());
        true
    }

    fn stored_at(&self, page: PageRef) -> Written {
        let (first, last) = (self.first.clone(), self.last.clone());
        Written { page, level: self.node.level(), first, last }
    }
}

/// What a pass over the leaves of one parent does with those that are not shared.
#[derive(Clone, Copy, PartialEq)]
enum Pass {
    /// Finds the boundaries that `Pack` would make, and writes nothing.
    Trial,
    Pack,
    KeepBoundaries,
}

struct Copier<'a, S, I, W> {
    tree: &'a Tree,
    store: &'a S,
    is_shared: I,
    copies: &'a mut Copies,
    write: W,
}

impl<S, I, W> Copier<'_, S, I, W>
where
    S: PageStore,
    I: FnMut(&[u8]) -> Result<bool, S::Error>,
    W: FnMut(&Arc<Node>) -> Result<PageRef, S::Error>,
{
    fn root(&mut self, page: &[u8]) -> Result<PageRef, S::Error> {
        if (self.is_shared)(page)? {
            return Ok(self.shared(page, &Fences::default())?.page);
        }
        let draft = self.draft(page, &Fences::default())?;
        if draft.node.level() > 0 && draft.node.len() == 1 {
            return Ok(PageRef::new(draft.node.value(0)));
        }
        Ok(self.write(draft)?.page)
    }

    fn shared(&mut self, page: &[u8], fences: &Fences) -> Result<Written, S::Error> {
        let old = PageRef::new(page);
        if let Some(copy) = self.copies.0.get(&old) {
            // It was checked in another place, and separators rely on its order in this one.
            fences.admit_span(copy.level, &copy.first, &copy.last)?;
            return Ok(copy.clone());
        }
        let draft = self.draft(page, fences)?;
        let copy = self.write(draft)?;
        self.copies.0.insert(old, copy.clone());
        Ok(copy)
    }

    /// Copies everything below a node, and returns the one node that replaces it.
    fn draft(&mut self, page: &[u8], fences: &Fences) -> Result<Draft, S::Error> {
        let limits = self.tree.limits;
        let old = self.tree.load_for_write(self.store, page, fences)?.node;
        if old.level() == 0 {
            let mut leaf = Node::empty(0);
            (0..old.len()).for_each(|at| leaf.insert(at, &old.owned_key(at), old.value(at)));
            return Ok(Draft::leaf(leaf));
        }
        let shared = (0..old.len())
            .map(|index| (self.is_shared)(old.value(index)))
            .collect::<Result<Vec<_>, _>>()?;
        let children = if old.level() > 1 {
            self.branches(&old, fences, &shared)?
        } else {
            let trial = self.leaves(&old, fences, &shared, Pass::Trial)?;
            let fits = branch_over(&trial, &old, &limits).is_some();
            let pass = if fits { Pass::Pack } else { Pass::KeepBoundaries };
            self.leaves(&old, fences, &shared, pass)?
        };
        // Only a store whose pages changed since the trial can fail here.
        let node = branch_over(&children, &old, &limits).ok_or(Error::Oversized)?;
        let (first, last) = (children[0].first.clone(), children[children.len() - 1].last.clone());
        Ok(Draft { node, first, last })
    }

    /// Joins only whole branches, so that the boundaries left are some of the old ones.
    fn branches(
        &mut self,
        parent: &Node,
        fences: &Fences,
        shared: &[bool],
    ) -> Result<Vec<Written>, S::Error> {
        let mut children = Vec::new();
        let mut open: Option<Draft> = None;
        for (index, &is_shared) in shared.iter().enumerate() {
            let (page, fences) = (parent.value(index), fences.of_child(parent, index));
            if is_shared {
                children.extend(open.take().map(|draft| self.write(draft)).transpose()?);
                children.push(self.shared(page, &fences)?);
                continue;
            }
            let next = self.draft(page, &fences)?;
            if !open.as_mut().is_some_and(|open| open.absorb(&next, &self.tree.limits)) {
                children.extend(open.replace(next).map(|draft| self.write(draft)).transpose()?);
            }
        }
        children.extend(open.map(|draft| self.write(draft)).transpose()?);
        Ok(children)
    }

    fn leaves(
        &mut self,
        parent: &Node,
        fences: &Fences,
        shared: &[bool],
        pass: Pass,
    ) -> Result<Vec<Written>, S::Error> {
        let mut children = Vec::new();
        let mut packer = Packer::new(self.tree.limits);
        for index in 0..parent.len() {
            let (page, fences) = (parent.value(index), fences.of_child(parent, index));
            if shared[index] {
                children.push(self.shared(page, &fences)?);
                continue;
            }
            let mut done = packer.pour(&self.tree.load_for_write(self.store, page, &fences)?.node);
            if pass == Pass::KeepBoundaries || shared.get(index + 1) != Some(&false) {
                done.extend(packer.close());
            }
            for draft in done.into_iter().map(Draft::leaf) {
                children.push(match pass {
                    Pass::Trial => draft.stored_at(PageRef::new(&[])),
                    Pass::Pack | Pass::KeepBoundaries => self.write(draft)?,
                });
            }
        }
        Ok(children)
    }

    fn write(&mut self, Draft { node, first, last }: Draft) -> Result<Written, S::Error> {
        let level = node.level();
        let page = (self.write)(&Arc::new(node))?;
        self.tree.limits.assert_page_ref(&page);
        Ok(Written { page, level, first, last })
    }
}
