//! A page store in memory.

use std::collections::HashMap;
use std::sync::Arc;

use crate::{Error, Node, PageRef, PageStore};

/// A [`PageStore`] that keeps its nodes in a map, and never reuses a page reference.
#[derive(Debug, Default)]
pub struct MemoryStore {
    pages: HashMap<[u8; Self::PAGE_REF_BYTES], Arc<Node>>,
    next_id: u64,
}

impl MemoryStore {
    /// The length of this store's page references, for [`Limits::new`](crate::Limits::new).
    pub const PAGE_REF_BYTES: usize = 8;

    /// An empty store.
    pub fn new() -> MemoryStore {
        MemoryStore::default()
    }

    /// Keeps a node from [`Tree::flush`](crate::Tree::flush) or
    /// [`Tree::bulk_load`](crate::Tree::bulk_load).
    pub fn write(&mut self, node: &Arc<Node>) -> Result<PageRef, Error> {
        let id = self.next_id.to_le_bytes();
        self.next_id += 1;
        self.pages.insert(id, node.clone());
        Ok(PageRef::new(&id))
    }

    /// Drops a page that no tree points to any more, and returns whether it was there.
    pub fn free(&mut self, page: &PageRef) -> bool {
        self.pages.remove(page.as_bytes()).is_some()
    }

    /// The number of pages held.
    pub fn pages(&self) -> usize {
        self.pages.len()
    }
}

impl PageStore for MemoryStore {
    type Error = Error;

    fn load(&self, page: &[u8]) -> Result<Arc<Node>, Error> {
        self.pages.get(page).cloned().ok_or_else(|| Error::MissingPage { page: page.to_vec() })
    }
}
