//! The tree handle, and point reads.

use std::sync::Arc;

use crate::{Limits, Node, PageRef, PageStore, Value};

/// A sorted map from bytes to bytes, partly in a [`PageStore`] and partly in memory.
///
/// A clone takes constant time and is a snapshot: neither side sees the other's later changes.
#[derive(Clone, Debug)]
pub struct Tree {
    pub(crate) limits: Limits,
    pub(crate) root: Root,
    pub(crate) len: u64,
    pub(crate) dirty_nodes: usize,
}

/// Every ancestor of a dirty node is dirty, so a stored root means a wholly stored tree.
#[derive(Clone, Debug)]
pub(crate) enum Root {
    Empty,
    Stored(PageRef),
    Dirty(Arc<Node>),
}

impl Tree {
    /// An empty tree.
    pub fn new(limits: Limits) -> Tree {
        Tree::open(limits, None, 0)
    }

    /// The tree that had this [`root`](Self::root) and [`len`](Self::len) after a flush. Reads
    /// nothing.
    pub fn open(limits: Limits, root: Option<PageRef>, len: u64) -> Tree {
        let (root, len) = root.map_or((Root::Empty, 0), |page| (Root::Stored(page), len));
        Tree { limits, root, len, dirty_nodes: 0 }
    }

    /// The limits that the tree was made with.
    pub fn limits(&self) -> Limits {
        self.limits
    }

    /// The number of entries.
    pub fn len(&self) -> u64 {
        self.len
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        matches!(self.root, Root::Empty)
    }

    /// Exactly how many nodes [`flush`](Self::flush) would write.
    pub fn dirty_nodes(&self) -> usize {
        self.dirty_nodes
    }

    /// The stored root, or `None` if the tree is empty or has changes to flush.
    pub fn root(&self) -> Option<&PageRef> {
        match &self.root {
            Root::Stored(page) => Some(page),
            Root::Empty | Root::Dirty(_) => None,
        }
    }

    /// The value of `key`.
    pub fn get<S: PageStore>(&self, store: &S, key: &[u8]) -> Result<Option<Value>, S::Error> {
        let mut node = match &self.root {
            Root::Empty => return Ok(None),
            Root::Dirty(root) => root,
            Root::Stored(page) => {
                let root = store.load(page.as_bytes())?;
                if root.level() == 0 {
                    return Ok(search_stored_leaf(store, page.as_bytes(), root, key));
                }
                return get_below(store, &root, root.child_index(key), key);
            }
        };
        while node.level() > 0 {
            let index = node.child_index(key);
            match node.dirty_child(index) {
                Some(child) => node = child,
                None => return get_below(store, node, index, key),
            }
        }
        Ok(node.search(key).ok().map(|index| Value::new(node.clone(), index)))
    }
}

/// Looks in the stored subtree under one child of `parent`.
fn get_below<S: PageStore>(
    store: &S,
    parent: &Node,
    index: usize,
    key: &[u8],
) -> Result<Option<Value>, S::Error> {
    let page = parent.value(index);
    if parent.level() > 1 {
        let branch = store.load(page)?;
        branch.expect_level(parent.level() - 1)?;
        return get_below(store, &branch, branch.child_index(key), key);
    }
    let Some(leaf) = store.load_for_key(page, key)? else { return Ok(None) };
    leaf.expect_level(0)?;
    Ok(search_stored_leaf(store, page, leaf, key))
}

fn search_stored_leaf<S: PageStore>(
    store: &S,
    page: &[u8],
    leaf: Arc<Node>,
    key: &[u8],
) -> Option<Value> {
    let Ok(index) = leaf.search(key) else {
        store.note_absent(page, &leaf);
        return None;
    };
    Some(Value::new(leaf, index))
}
