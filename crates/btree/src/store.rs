//! What the tree needs from whatever holds its pages.

use std::sync::Arc;

use smallvec::SmallVec;

use crate::{Error, Node};

/// Opaque bytes that a store uses to find a page and to check it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PageRef(SmallVec<[u8; 32]>);

impl PageRef {
    /// The longest reference.
    pub const BYTES_MAX: usize = 64;

    /// Copies `bytes`, without allocating if there are at most 32.
    ///
    /// # Panics
    ///
    /// If there are more than [`PageRef::BYTES_MAX`].
    pub fn new(bytes: &[u8]) -> PageRef {
        assert!(bytes.len() <= Self::BYTES_MAX, "a page reference is too long");
        PageRef(SmallVec::from_slice(bytes))
    }

    /// The bytes given to [`PageRef::new`].
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

/// The source of stored nodes. In each method, `page` is the bytes of a [`PageRef`].
pub trait PageStore {
    /// The store's failures, which include the tree's.
    type Error: From<Error>;

    /// Returns a node, from a cache or through [`Node::decode`]. The tree caches nothing.
    fn load(&self, page: &[u8]) -> Result<Arc<Node>, Self::Error>;

    /// Replaces [`load`](Self::load) when [`Tree::get`](crate::Tree::get) steps from a branch to a
    /// stored leaf, so that a filter can answer. `None` means that `key` is certainly absent.
    fn load_for_key(&self, page: &[u8], _key: &[u8]) -> Result<Option<Arc<Node>>, Self::Error> {
        self.load(page).map(Some)
    }

    /// Called when [`Tree::get`](crate::Tree::get) searched a stored leaf in vain.
    fn note_absent(&self, _page: &[u8], _leaf: &Node) {}
}

macro_rules! forward_page_store {
    ($pointer:ty) => {
        impl<S: PageStore + ?Sized> PageStore for $pointer {
            type Error = S::Error;

            fn load(&self, page: &[u8]) -> Result<Arc<Node>, S::Error> {
                (**self).load(page)
            }

            fn load_for_key(&self, page: &[u8], key: &[u8]) -> Result<Option<Arc<Node>>, S::Error> {
                (**self).load_for_key(page, key)
            }

            fn note_absent(&self, page: &[u8], leaf: &Node) {
                (**self).note_absent(page, leaf)
            }
        }
    };
}

forward_page_store!(&S);
forward_page_store!(Arc<S>);

/// A stored node that a tree no longer points to.
///
/// Each is reported once, and a parent before its children. The tree takes over the references
/// that a retired branch held, which is the order that lazy reference counting needs.
#[derive(Clone, Debug)]
pub struct Retired {
    /// Where the node is stored.
    pub page: PageRef,
    /// The node as it was stored.
    pub node: Arc<Node>,
}
