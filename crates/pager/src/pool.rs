//! The buffer pool: verified pages and frames under one budget.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use cartridge_arc::{Cache, Stats};
use cartridge_format::{Pointer, Sequence};

use crate::slab::{SLOT_BYTES, Slab};

/// A slab keeps up to 16 MiB spare, which a smaller pool cannot afford.
const SLAB_POOL_BYTES_MIN: usize = 64 << 20;

/// Names one version of one page. Blocks are reused, so the block alone would not do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PageKey(u64, u64, u32);

impl From<&Pointer> for PageKey {
    fn from(pointer: &Pointer) -> Self {
        Self(pointer.block.0, pointer.generation.0, pointer.checksum.crc)
    }
}

#[derive(PartialEq, Eq, Hash)]
enum Key {
    Page(PageKey),
    Frame(u64),
}

enum Item<P> {
    Page(Arc<P>),
    Frame(Bytes, Sequence),
}

/// An adaptive replacement cache of decoded pages `P`, and of expanded frames by number.
///
/// What a key names never changes, so nothing here is ever invalidated.
pub struct Pool<P> {
    cache: Cache<Key, Item<P>>,
    slab: Slab,
    /// How many more full frames go on the heap before the slab is worth its first huge page.
    heap_frames_left: AtomicUsize,
}

impl<P> Pool<P> {
    const OVERHEAD: usize = Cache::<Key, Item<P>>::ENTRY_OVERHEAD + 64;

    /// A pool that holds up to `bytes`.
    pub fn new(bytes: usize) -> Self {
        // The heap keeps what evicted pages leave behind, and the slab cannot use that.
        let slab = Slab::new(if bytes < SLAB_POOL_BYTES_MIN { 0 } else { bytes / 3 * 2 });
        Self { cache: Cache::new(bytes), slab, heap_frames_left: 32.into() }
    }

    /// A cached page.
    pub fn page(&self, key: PageKey) -> Option<Arc<P>> {
        self.cache.with(&Key::Page(key), |item| match item {
            Item::Page(page) => Some(page.clone()),
            Item::Frame(..) => None,
        })?
    }

    /// Offers a page that takes `bytes` of memory.
    pub fn insert_page(&self, key: PageKey, page: Arc<P>, bytes: usize) {
        self.cache.insert(Key::Page(key), Item::Page(page), bytes + Self::OVERHEAD);
    }

    /// Forgets a page that will not be asked for again.
    pub fn remove_page(&self, key: PageKey) {
        self.cache.remove(&Key::Page(key));
    }

    /// Lends a cached frame to `read`, which must not use the pool, for a reader of commit `at`.
    #[inline]
    pub fn with_frame<R>(
        &self,
        frame: u64,
        at: Sequence,
        read: impl FnOnce(&Bytes) -> R,
    ) -> Option<R> {
        self.cache.with(&Key::Frame(frame), |item| match item {
            Item::Frame(bytes, since) if *since <= at => Some(read(bytes)),
            _ => None,
        })?
    }

    /// Offers a frame that serves readers of commit `since` and later, and hands it back.
    ///
    /// A frame loses its dead parts over time, and an older reader may still need them.
    pub fn insert_frame(&self, frame: u64, bytes: Vec<u8>, since: Sequence) -> Bytes {
        let in_slab = (SLOT_BYTES / 8 * 7..=SLOT_BYTES).contains(&bytes.len())
            && self
                .heap_frames_left
                .fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1))
                .is_err();
        let slot = in_slab.then(|| self.slab.copy(&bytes)).flatten();
        let (weight, bytes) =
            slot.map_or_else(|| (bytes.capacity(), bytes.into()), |slot| (SLOT_BYTES, slot));
        self.cache.insert(
            Key::Frame(frame),
            Item::Frame(bytes.clone(), since),
            weight + Self::OVERHEAD,
        );
        bytes
    }

    /// Hits, misses and size.
    pub fn stats(&self) -> Stats {
        self.cache.stats()
    }
}

impl<P> fmt::Debug for Pool<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Pool").field(&self.stats()).finish()
    }
}
