//! The pager and its caches, as the trees see them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use cartridge_alloc::Extent;
use cartridge_arc::{Bloom, Cache};
use cartridge_btree::{Limits, Node, PageRef, PageStore};
use cartridge_format::wire::Reader;
use cartridge_format::{PageKind, Pointer};
use cartridge_pager::{PageKey, Pager, Pool};

use super::stamps::Stamps;
use super::trees::KeyBuf;
use crate::fs::PathCache;
use crate::{Error, Result};

pub(crate) struct Store {
    pub(crate) pager: Arc<Pager>,
    pub(crate) limits: Limits,
    pub(crate) pool: Pool<Node>,
    pub(crate) paths: PathCache,
    pub(crate) stamps: Stamps,
    /// The keys of leaves in which a lookup failed. A filter is a few hundredths of its leaf's
    /// size, so it stays long after the leaf has left the pool.
    filters: Cache<PageKey, Bloom>,
    pub(crate) reads_filtered: AtomicU64,
}

impl Store {
    pub(crate) fn new(pager: Arc<Pager>, cache_bytes: usize) -> Self {
        let header = pager.header();
        let node_bytes = header.node_size.bytes() - pager.body_offset();
        let part = cache_bytes / 32;
        Self {
            limits: Limits::new(node_bytes, Pointer::bytes_max(header.page_sha256)),
            pool: Pool::new(25 * part),
            paths: PathCache::new(6 * part),
            filters: Cache::new(part),
            stamps: Stamps::default(),
            reads_filtered: AtomicU64::new(0),
            pager,
        }
    }

    #[inline]
    pub(crate) fn pointer(&self, page: &[u8]) -> Result<Pointer> {
        Ok(Pointer::decode(&mut Reader::new(page, "a pointer"), self.pager.header().page_sha256)?)
    }

    fn fetch(&self, pointer: &Pointer) -> Result<Arc<Node>> {
        let page = self.pager.read_page(pointer, PageKind::Node)?;
        let node = Arc::new(Node::decode(page, self.pager.body_offset())?);
        self.pool.insert_page(pointer.into(), node.clone(), node.memory_bytes());
        Ok(node)
    }
}

pub(crate) fn page_ref(pointer: &Pointer) -> PageRef {
    let mut bytes = KeyBuf::default();
    pointer.encode(&mut bytes);
    PageRef::new(&bytes)
}

pub(crate) fn extent_of(pointer: &Pointer) -> Extent {
    Extent { start: pointer.block.0, blocks: pointer.blocks() }
}

impl PageStore for Store {
    type Error = Error;

    fn load(&self, page: &[u8]) -> Result<Arc<Node>> {
        let pointer = self.pointer(page)?;
        self.pool.page((&pointer).into()).map_or_else(|| self.fetch(&pointer), Ok)
    }
}

/// The store, for an iterator that outlives the call that made it.
#[derive(Clone)]
pub(crate) struct SharedStore(pub(crate) Arc<Store>);

impl PageStore for SharedStore {
    type Error = Error;

    fn load(&self, page: &[u8]) -> Result<Arc<Node>> {
        self.0.load(page)
    }
}

/// The store with Bloom filters. A writer goes without: it is about to change the leaf anyway.
pub(crate) struct Filtered<'a>(pub(crate) &'a Store);

impl PageStore for Filtered<'_> {
    type Error = Error;

    fn load(&self, page: &[u8]) -> Result<Arc<Node>> {
        self.0.load(page)
    }

    fn load_for_key(&self, page: &[u8], key: &[u8]) -> Result<Option<Arc<Node>>> {
        let pointer = self.0.pointer(page)?;
        let page = PageKey::from(&pointer);
        if let Some(leaf) = self.0.pool.page(page) {
            return Ok(Some(leaf));
        }
        if self.0.filters.with(&page, |filter| filter.may_contain(key)) == Some(false) {
            self.0.reads_filtered.fetch_add(1, Ordering::Relaxed);
            return Ok(None);
        }
        self.0.fetch(&pointer).map(Some)
    }

    fn note_absent(&self, page: &[u8], leaf: &Node) {
        let Ok(page) = self.0.pointer(page).map(|pointer| PageKey::from(&pointer)) else { return };
        if self.0.filters.with(&page, |_| ()).is_none() {
            let mut filter = Bloom::with_capacity(leaf.len());
            leaf.for_each_key(|key| filter.insert(key));
            let weight = filter.memory_bytes() + Cache::<PageKey, Bloom>::ENTRY_OVERHEAD;
            self.0.filters.insert(page, filter, weight);
        }
    }
}
