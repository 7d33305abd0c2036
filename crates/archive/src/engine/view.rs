//! Reading trees and frames as of one commit.

use std::fmt;
use std::ops::{Bound, Deref};
use std::sync::Arc;

use bytes::Bytes;
use cartridge_btree::{Range, Tree, Value};
use cartridge_format::TxnId;

use super::frame::{FrameId, Slice};
use super::staging::Staged;
use super::state::State;
use super::store::{Filtered, SharedStore, Store};
use super::trees::{KeyBuf, TreeId, VOLUME_TREES};
use super::volume::{Volume, VolumeKind};
use crate::Result;
use crate::access::{Entrance, Guard};

/// The archive as of one commit, or as a snapshot saved it.
///
/// A view never changes and never waits for a writer. While it lives, the space that it can reach
/// is not reused, so drop it when you are done. It stays valid after its archive is closed.
///
/// A [`Transaction`](crate::Transaction) dereferences to a view that includes its own changes.
pub struct View {
    pub(crate) state: Arc<State>,
    pub(crate) volume: Selected,
    /// Tells this volume's entries in the path cache from those of others. `None` bypasses it.
    pub(crate) scope: Option<u64>,
    /// A transaction's content that is not in the frames tree yet.
    pub(crate) staged: Option<Box<Staged>>,
    /// What confines it, if it is a session's.
    pub(crate) guard: Option<Arc<Guard>>,
    pub(crate) entrance: Option<Box<Entrance>>,
}

/// Which volume a view reads.
#[derive(Clone)]
pub(crate) enum Selected {
    Main,
    /// One of [`State::branches`].
    Branch(usize),
    /// One that cannot be changed through this view.
    Detached(Arc<Volume>),
}

impl View {
    /// A view of the main volume.
    pub(crate) fn of(state: Arc<State>) -> Self {
        Self {
            state,
            volume: Selected::Main,
            scope: None,
            staged: None,
            guard: None,
            entrance: None,
        }
    }

    /// A view of `volume`, whose frames are those of `state`.
    pub(crate) fn of_volume(state: Arc<State>, volume: Volume) -> Self {
        Self { volume: Selected::Detached(Arc::new(volume)), ..Self::of(state) }
    }

    pub(crate) fn of_saved(state: Arc<State>, kind: VolumeKind, name: &str) -> Result<Self> {
        let saved = state.saved(kind, name)?.ok_or_else(|| kind.missing(name))?;
        Ok(Self::of_volume(state, saved.volume))
    }

    /// The newest transaction that had been committed when this view was made.
    pub fn txn(&self) -> TxnId {
        self.state.txn
    }

    #[inline]
    pub(crate) fn store(&self) -> &Store {
        self.state.store()
    }

    #[inline]
    pub(crate) fn volume(&self) -> &Volume {
        match &self.volume {
            Selected::Main => &self.state.main,
            Selected::Branch(index) => &self.state.branches[*index].1,
            Selected::Detached(volume) => volume,
        }
    }

    #[inline]
    pub(crate) fn tree(&self, id: TreeId) -> &Tree {
        if id.in_volume() { &self.volume().0[id as usize] } else { self.state.global(id) }
    }

    /// The state, copied first if anyone else has it.
    #[inline]
    pub(crate) fn state_mut(&mut self) -> &mut State {
        Arc::make_mut(&mut self.state)
    }

    #[inline]
    pub(crate) fn tree_mut(&mut self, id: TreeId) -> &mut Tree {
        let state = Arc::make_mut(&mut self.state);
        match self.volume {
            _ if !id.in_volume() => &mut state.globals[id as usize - VOLUME_TREES],
            Selected::Main => &mut state.main.0[id as usize],
            Selected::Branch(index) => &mut state.branches[index].1.0[id as usize],
            Selected::Detached(_) => unreachable!("a transaction selects a volume of its state"),
        }
    }

    #[inline]
    pub(crate) fn get(&self, id: TreeId, key: &[u8]) -> Result<Option<Value>> {
        match self.staged {
            Some(_) => self.tree(id).get(self.store(), key),
            None => self.tree(id).get(&Filtered(self.store()), key),
        }
    }

    /// The range does not borrow the view, but is valid only while the view lives unchanged.
    pub(crate) fn range(
        &self,
        id: TreeId,
        start: Bound<&[u8]>,
        end: Bound<&[u8]>,
    ) -> Range<SharedStore> {
        self.tree(id).range(SharedStore(self.state.epoch.store.clone()), start, end)
    }

    /// The entries from `start` on whose keys begin with `owner`.
    pub(crate) fn range_of(
        &self,
        id: TreeId,
        owner: u64,
        start: Bound<&[u8]>,
    ) -> Range<SharedStore> {
        let next = owner.checked_add(1).map(KeyBuf::of);
        self.range(id, start, next.as_deref().map_or(Bound::Unbounded, Bound::Excluded))
    }

    /// All the entries whose keys begin with `owner`.
    pub(crate) fn owned_by(&self, id: TreeId, owner: u64) -> Range<SharedStore> {
        self.range_of(id, owner, Bound::Included(&KeyBuf::of(owner)))
    }

    /// The bytes of `slice`, shared with the cache.
    pub(crate) fn slice(&self, slice: Slice) -> Result<Bytes> {
        if let Some(bytes) = self.staged.as_ref().and_then(|staged| staged.slice(slice)) {
            return Ok(bytes);
        }
        let cut = |frame: &Bytes| match frame.get(slice.range()) {
            Some(_) => Ok(frame.slice(slice.range())),
            None => Err(slice.outside_frame()),
        };
        // If this transaction is dropped, its frames' numbers will be given to others.
        let committed = self.staged.as_ref().is_none_or(|staged| slice.frame < staged.first);
        let pool = &self.store().pool;
        if committed && let Some(bytes) = pool.with_frame(slice.frame.0, self.state.sequence, cut) {
            return bytes;
        }
        let frame = self.state.needed_frame(slice.frame)?;
        let raw = self.state.raw_bytes(slice.frame, &frame)?;
        cut(&if committed {
            pool.insert_frame(slice.frame.0, raw, frame.trimmed_at)
        } else {
            raw.into()
        })
    }

    /// Whether this is a transaction's view, and the transaction created the inode.
    pub(crate) fn is_new(&self, inode: u64) -> bool {
        self.staged.as_ref().is_some_and(|staged| inode > staged.last_old_inode)
    }

    /// Whether a frame is new in this transaction, or its stored bytes pass their checksum.
    pub(crate) fn frame_is_sound(&self, id: FrameId) -> bool {
        self.staged.as_ref().is_some_and(|staged| id >= staged.first)
            || self
                .state
                .needed_frame(id)
                .and_then(|frame| self.state.stored_bytes(id, &frame))
                .is_ok()
    }
}

impl fmt::Debug for View {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("View").field("txn", &self.txn()).finish_non_exhaustive()
    }
}

/// The view that an iterator or an open file reads: the caller's, or one of its own.
#[derive(Clone, Debug)]
pub(crate) enum ViewRef<'a> {
    Borrowed(&'a View),
    Owned(Arc<View>),
}

impl From<View> for ViewRef<'static> {
    fn from(view: View) -> Self {
        Self::Owned(Arc::new(view))
    }
}

impl<'a> From<&'a View> for ViewRef<'a> {
    fn from(view: &'a View) -> Self {
        Self::Borrowed(view)
    }
}

impl Deref for ViewRef<'_> {
    type Target = View;

    fn deref(&self) -> &View {
        match self {
            Self::Borrowed(view) => view,
            Self::Owned(view) => view,
        }
    }
}
