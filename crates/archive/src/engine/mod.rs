//! Transactions over a fixed set of trees and the frames of content that they refer to.
//!
//! Nothing here knows what a path is. A [`View`] reads one commit. A [`Txn`] changes a copy of the
//! newest one, and commits as a record in the log or as a checkpoint.

mod checkpoint;
mod commit;
mod edit;
mod follow;
pub(crate) mod frame;
mod garbage;
mod janitor;
pub(crate) mod ops;
pub(crate) mod partial;
mod sharing;
mod staging;
pub(crate) mod stamps;
pub(crate) mod state;
pub(crate) mod store;
mod sums;
pub(crate) mod trees;
mod turn;
mod txn;
mod view;
pub(crate) mod volume;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use arc_swap::ArcSwap;
use cartridge_format::Sequence;
use cartridge_pager::Pager;
use parking_lot::Mutex;

pub(crate) use self::checkpoint::LogPlan;
pub(crate) use self::follow::Head;
pub(crate) use self::janitor::Handle;
use self::janitor::Signals;
use self::state::State;
use self::store::Store;
use self::turn::Turn;
pub(crate) use self::txn::Txn;
use self::txn::Writer;
pub use self::view::View;
pub(crate) use self::view::ViewRef;
use crate::access::PolicyCache;
use crate::audit::Journal;
use crate::{Options, Result};

/// An idle handle of another process follows four times a second, and compaction can make this
/// many checkpoints meanwhile.
const LAG_MAX: u64 = 128;

/// What all the threads of one handle share.
pub(crate) struct Engine {
    pub(crate) store: Arc<Store>,
    pub(crate) options: Options,
    /// The commit that readers see. The head may be further on, waiting for a sync.
    published: ArcSwap<State>,
    /// The sequence of `published`, stored after it.
    published_sequence: AtomicU64,
    pub(crate) head: Mutex<Head>,
    turn: Turn<Writer>,
    /// The bell's value when this handle last caught up with the others.
    seen_bell: AtomicU64,
    /// Set while this handle holds the writer's lock and has caught up: no one else can commit.
    writing: AtomicBool,
    /// Set once this handle has changed the file, and cleared by a clean close.
    wrote: AtomicBool,
    signals: Signals,
    pub(crate) policy: PolicyCache,
    pub(crate) journal: Journal,
}

impl Engine {
    /// Finds the newest commit, replaying the log in memory. It writes nothing.
    pub(crate) fn open(pager: Pager, mut options: Options) -> Result<Self> {
        // The pager has the master key. Nothing needs the secret again.
        options.secret = None;
        let store = Arc::new(Store::new(Arc::new(pager), options.cache_bytes));
        let head = Head::recover(&store)?;
        Ok(Self {
            published: ArcSwap::new(head.state.clone()),
            published_sequence: AtomicU64::new(head.state.sequence.0),
            turn: Turn::new(Writer::new(head.checkpoint.slot().generation)),
            seen_bell: AtomicU64::new(head.bell_at_open),
            head: Mutex::new(head),
            writing: AtomicBool::new(false),
            wrote: AtomicBool::new(false),
            signals: Signals::default(),
            policy: PolicyCache::default(),
            journal: Journal::default(),
            store,
            options,
        })
    }

    pub(crate) fn pager(&self) -> &Pager {
        &self.store.pager
    }

    /// The newest commit of any process.
    pub(crate) fn latest(&self) -> Result<Arc<State>> {
        self.follow()?;
        Ok(self.published.load_full())
    }

    /// The same, for a moment's use, without touching memory that other threads write.
    #[inline]
    pub(crate) fn latest_briefly(&self) -> Result<arc_swap::Guard<Arc<State>>> {
        self.follow()?;
        Ok(self.published.load())
    }

    /// The sequence of [`latest`](Self::latest), without touching memory that other threads write.
    #[inline]
    pub(crate) fn latest_sequence(&self) -> Result<Sequence> {
        self.follow()?;
        Ok(Sequence(self.published_sequence.load(Ordering::Acquire)))
    }

    /// Whether some reader is so far behind that it is probably staying, and nothing freed now can be reused.
    pub(crate) fn has_lagging_reader(&self) -> Result<bool> {
        let newest = self.published.load().epoch.generation;
        Ok(self.pager().oldest_reader()?.is_some_and(|oldest| oldest.0 + LAG_MAX < newest.0))
    }

    /// Shows `state` to readers, unless they already have a later one.
    fn publish(&self, state: &Arc<State>) {
        self.published
            .rcu(|shown| if shown.sequence < state.sequence { state } else { shown }.clone());
        self.published_sequence.fetch_max(state.sequence.0, Ordering::Release);
    }
}
