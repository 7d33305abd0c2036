//! Walking stored trees, to learn which leaves they have and which keys are cut off.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use cartridge_btree::Node;
use cartridge_format::{PageKind, Pointer};
use cartridge_pager::PageKey;
use foldhash::HashMap;

use crate::engine::store::Store;
use crate::{Error, Result};

/// The keys from `low` up to, but not including, `high`.
#[derive(Clone, Debug, Default)]
pub(super) struct Span {
    pub(super) low: Vec<u8>,
    pub(super) high: Option<Vec<u8>>,
}

impl Span {
    pub(super) fn ends_after(&self, key: &[u8]) -> bool {
        self.high.as_deref().is_none_or(|high| key < high)
    }

    pub(super) fn covers(&self, leaf: &Leaf) -> bool {
        self.low <= leaf.first && self.ends_after(&leaf.last)
    }
}

/// A leaf that has been read once.
#[derive(Debug)]
pub(super) struct Leaf {
    pub(super) pointer: Pointer,
    pub(super) first: Vec<u8>,
    pub(super) last: Vec<u8>,
    pub(super) entries: u64,
}

/// A node that cannot be used.
pub(super) struct Wound {
    pub(super) pointer: Option<Pointer>,
    /// Unknown for a root.
    pub(super) level: Option<u8>,
    pub(super) span: Span,
    pub(super) cause: String,
}

/// What a walk met, in key order.
#[derive(Default)]
pub(super) struct Walked {
    pub(super) leaves: Vec<Rc<Leaf>>,
    pub(super) wounds: Vec<Wound>,
}

pub(super) struct Nodes {
    pub(super) store: Store,
    /// So that a leaf which many snapshots share is read once to be listed.
    leaves: RefCell<HashMap<PageKey, Rc<Leaf>>>,
}

impl Nodes {
    pub(super) fn new(store: Store) -> Self {
        Self { store, leaves: RefCell::default() }
    }

    pub(super) fn load(&self, pointer: &Pointer) -> Result<Arc<Node>> {
        let Store { pager, pool, .. } = &self.store;
        if let Some(node) = pool.page(pointer.into()) {
            return Ok(node);
        }
        let page = pager.read_page(pointer, PageKind::Node)?;
        let node = Arc::new(Node::decode(page, pager.body_offset())?);
        pool.insert_page(pointer.into(), node.clone(), node.memory_bytes());
        Ok(node)
    }

    /// Fails for an entry that no tree would take.
    pub(super) fn admit(&self, key: &[u8], value: &[u8]) -> Result<()> {
        let limits = self.store.limits;
        if key.len() > limits.key_bytes_max() || key.len() + value.len() > limits.entry_bytes_max()
        {
            return Err(cartridge_btree::Error::Oversized.into());
        }
        Ok(())
    }

    /// `None` for a branch.
    pub(super) fn leaf(&self, pointer: &Pointer) -> Result<Option<Rc<Leaf>>> {
        if let Some(leaf) = self.leaves.borrow().get(&pointer.into()) {
            return Ok(Some(leaf.clone()));
        }
        let node = self.load(pointer)?;
        if node.level() > 0 {
            return Ok(None);
        }
        (0..node.len()).try_for_each(|index| self.admit(&node.key(index), node.value(index)))?;
        let (first, last) = (node.key(0), node.key(node.len() - 1));
        let leaf = Rc::new(Leaf { pointer: *pointer, first, last, entries: node.len() as u64 });
        self.leaves.borrow_mut().insert(pointer.into(), leaf.clone());
        Ok(Some(leaf))
    }

    /// Walks the tree at `root`, leaving out the nodes for which `enter` is false.
    pub(super) fn walk(
        &self,
        root: Result<Pointer>,
        enter: &mut dyn FnMut(&Pointer) -> bool,
    ) -> Walked {
        let mut walked = Walked::default();
        self.visit(root, None, Span::default(), enter, &mut walked);
        walked
    }

    fn visit(
        &self,
        pointer: Result<Pointer>,
        level: Option<u8>,
        span: Span,
        enter: &mut dyn FnMut(&Pointer) -> bool,
        walked: &mut Walked,
    ) {
        let known = pointer.as_ref().ok().copied();
        let outcome = pointer.and_then(|pointer| match enter(&pointer) {
            true => self.descend(&pointer, level, &span, enter, walked),
            false => Ok(()),
        });
        if let Err(error) = outcome {
            walked.wounds.push(Wound { pointer: known, level, span, cause: error.to_string() });
        }
    }

    /// Levels fall and spans are disjoint, so the walk is short whatever the pointers say.
    fn descend(
        &self,
        pointer: &Pointer,
        level: Option<u8>,
        span: &Span,
        enter: &mut dyn FnMut(&Pointer) -> bool,
        walked: &mut Walked,
    ) -> Result<()> {
        let misplaced = || {
            Error::inconsistent(format_args!("the node at block {} is out of place", pointer.block))
        };
        if let Some(leaf) = self.leaf(pointer)? {
            if level.is_some_and(|level| level > 0) || !span.covers(&leaf) {
                return Err(misplaced());
            }
            walked.leaves.push(leaf);
            return Ok(());
        }
        let node = self.load(pointer)?;
        let last = node.len() - 1;
        let inside = last == 0 || (span.low < node.key(1) && span.ends_after(&node.key(last)));
        let below = node.level().checked_sub(1);
        if !inside || below.is_none() || level.is_some_and(|level| level != node.level()) {
            return Err(misplaced());
        }
        for index in 0..=last {
            let low = if index == 0 { span.low.clone() } else { node.key(index) };
            let high = if index == last { span.high.clone() } else { Some(node.key(index + 1)) };
            self.visit(
                self.store.pointer(node.value(index)),
                below,
                Span { low, high },
                enter,
                walked,
            );
        }
        Ok(())
    }
}
