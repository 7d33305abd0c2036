//! An open archive's background thread, and its close.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::{Engine, LogPlan, Txn};
use crate::care::Compactor;
use crate::{Error, ErrorKind, Result};

/// Half of what a deferred commit may wait, which leaves the other half for a step and the sync.
const DEFERRED_DELAY: Duration = Duration::from_millis(50);
/// How often an idle handle follows the others, so that its pin does not hold their space.
const IDLE_PERIOD: Duration = Duration::from_millis(250);
/// Between steps of compaction, so that other processes get the lock.
const STEP_PAUSE: Duration = Duration::from_millis(3);
/// The same while this handle is committing, so that compaction takes a small share of the turns.
const BUSY_PAUSE: Duration = Duration::from_millis(20);
/// Between checkpoints, this much is on its way to being reused.
const BACKGROUND_WASTE_MIN: u64 = 8 << 20;
const CLOSING_WASTE_MIN: u64 = 48 << 10;
/// How long the thread waits for the writer's turn. It has deadlines of its own.
const TURN_PATIENCE: Duration = Duration::from_millis(20);
/// A second or two of work, and enough to rewrite 200 MiB.
const CLOSING_STEPS_MAX: usize = 512;

/// What the handle's other threads have to tell the background thread.
#[derive(Default)]
pub(super) struct Signals {
    orders: Mutex<Orders>,
    wake: Condvar,
    committed: AtomicBool,
}

#[derive(Default)]
struct Orders {
    sync_by: Option<Instant>,
    /// The thread is compacting. Planning takes time in proportion to the archive.
    occupied: bool,
    stop: bool,
}

impl Signals {
    pub(super) fn committed(&self) {
        self.committed.store(true, Ordering::Relaxed);
    }

    /// Asks for a sync soon. Returns false if the thread may not get to it in time.
    pub(super) fn deferred(&self) -> bool {
        let mut orders = self.orders.lock();
        if orders.sync_by.is_none() {
            orders.sync_by = Some(Instant::now() + DEFERRED_DELAY);
            self.wake.notify_one();
        }
        !orders.occupied
    }

    /// Sleeps until `until`, or until a sync is due. Returns whether one is, or `None` to stop.
    fn sleep(&self, until: Instant) -> Option<bool> {
        let mut orders = self.orders.lock();
        while !orders.stop {
            let deadline = orders.sync_by.map_or(until, |sync_by| sync_by.min(until));
            if self.wake.wait_until(&mut orders, deadline).timed_out() {
                return Some(
                    orders.sync_by.take_if(|sync_by| *sync_by <= Instant::now()).is_some(),
                );
            }
        }
        None
    }
}

/// Keeps an engine open. When the last user drops it, the archive is closed.
pub(crate) struct Handle {
    pub(crate) engine: Arc<Engine>,
    /// The process's user and group, which own what it creates.
    pub(crate) owner: (u32, u32),
    #[cfg(feature = "vfs")]
    pub(crate) named_locks: crate::sqlite::NamedLocks,
    thread: Option<JoinHandle<()>>,
}

impl Handle {
    pub(crate) fn start(engine: Engine) -> Result<Self> {
        let engine = Arc::new(engine);
        let thread = engine.options.background.then(|| {
            let engine = engine.clone();
            std::thread::Builder::new().name("cartridge".into()).spawn(move || engine.keep_house())
        });
        let thread = thread.transpose().map_err(|error| Error::io("start a thread", error))?;
        let owner = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        Ok(Self {
            engine,
            owner,
            #[cfg(feature = "vfs")]
            named_locks: Default::default(),
            thread,
        })
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.engine.signals.orders.lock().stop = true;
        self.engine.signals.wake.notify_one();
        if self.thread.take().is_some_and(|thread| thread.join().is_err()) {
            self.engine.pager().poison();
        }
        self.engine.journal.closed.store(true, Ordering::SeqCst);
        if let Err(error) = self.engine.close() {
            tracing::warn!(%error, "the archive was not closed cleanly; the next open replays its log");
        }
    }
}

impl Engine {
    fn keep_house(self: &Arc<Self>) {
        let mut compactor: Option<Compactor> = None;
        let (mut until, mut unexamined) = (Instant::now() + IDLE_PERIOD, false);
        while let Some(sync_due) = self.signals.sleep(until) {
            // A failure poisons the handle, which is how the next commit or flush hears of it.
            if sync_due && let Err(error) = self.pager().sync_log() {
                tracing::warn!(%error, "deferred commits did not reach the disk");
            }
            self.store_journal();
            if Instant::now() < until {
                continue;
            }
            let committed = self.signals.committed.swap(false, Ordering::Relaxed);
            unexamined |= committed && self.options.auto_compact;
            if let Err(error) =
                self.look().and_then(|()| self.tend(&mut compactor, &mut unexamined))
            {
                tracing::debug!(%error, "housekeeping is put off");
                compactor = None;
            }
            let busy = self.tend_audit() || compactor.is_some();
            let pause = if committed { BUSY_PAUSE } else { STEP_PAUSE };
            until = Instant::now() + if busy { pause } else { IDLE_PERIOD };
        }
    }

    /// Has the background thread sync, and store the journal, as soon as for a deferred commit.
    pub(crate) fn wake_soon(&self) {
        self.signals.deferred();
    }

    fn store_journal(self: &Arc<Self>) {
        match self.flush_journal(TURN_PATIENCE) {
            Err(error) if error.kind() != ErrorKind::Busy => {
                tracing::warn!(%error, "denials and reads have not reached the audit log yet");
            }
            _ if self.journal.is_pending() => self.wake_soon(),
            _ => {}
        }
    }

    /// Takes one step of sealing, if that is due, and returns whether it did.
    fn tend_audit(self: &Arc<Self>) -> bool {
        let due = |times| self.seal_is_due(&self.published.load(), times);
        if !self.wrote.load(Ordering::Relaxed) || !due(1) {
            return false;
        }
        // A commit is sealed whole, and a very large one takes longer than a sync may wait.
        let long = due(16);
        self.signals.orders.lock().occupied = long;
        let synced = if long { self.pager().sync_log().map_err(Error::from) } else { Ok(()) };
        let outcome = synced.and_then(|()| self.seal_if_due(TURN_PATIENCE));
        self.signals.orders.lock().occupied = false;
        outcome.inspect_err(|error| tracing::debug!(%error, "sealing is put off")).unwrap_or(false)
    }

    /// Takes one step of compaction, if it is under way or due.
    fn tend(
        self: &Arc<Self>,
        compactor: &mut Option<Compactor>,
        unexamined: &mut bool,
    ) -> Result<()> {
        if compactor.is_none() && *unexamined && !self.has_lagging_reader()? {
            *unexamined = false;
            *compactor = Compactor::if_due(self, BACKGROUND_WASTE_MIN)?;
        }
        let step = compactor.as_mut().map(|compactor| {
            // This thread also owes deferred commits their sync.
            self.signals.orders.lock().occupied = true;
            let synced = self.pager().sync_log().map_err(Error::from);
            let outcome = synced.and_then(|()| compactor.step(self, TURN_PATIENCE));
            self.signals.orders.lock().occupied = false;
            outcome
        });
        match step {
            Some(Ok(false)) => *compactor = None,
            Some(Err(error)) if error.kind() != ErrorKind::Busy => return Err(error),
            _ => {}
        }
        Ok(())
    }

    /// If this handle wrote, leaves the file with no log, equal slots and no spare space at its end.
    pub(crate) fn close(self: &Arc<Self>) -> Result<()> {
        let journal = self.flush_journal(self.options.busy_timeout);
        self.close_file().and(journal)
    }

    fn close_file(self: &Arc<Self>) -> Result<()> {
        if !self.wrote.load(Ordering::Relaxed) {
            return Ok(());
        }
        let _span = tracing::debug_span!("close").entered();
        self.pager().check_healthy()?;
        self.pager().sync_log()?;
        match self.tidy() {
            // Every commit is durable. The writer that has the lock, or a later one, will tidy up.
            Err(error) if error.kind() == ErrorKind::Busy || error.is_full() => {}
            outcome => outcome?,
        }
        self.pager().sync()?;
        // Another clone may have committed since that sync began, but only into a log.
        let head = self.head.lock();
        self.wrote.store(head.log.is_some(), Ordering::Relaxed);
        Ok(())
    }

    fn tidy(self: &Arc<Self>) -> Result<()> {
        let patience = self.options.busy_timeout.min(Duration::from_millis(100));
        while self.seal_if_due(patience)? {}
        let mut txn = Txn::begin(self, patience)?;
        // Other handles learn of a new size only with a new checkpoint.
        if self.head.lock().log.is_some() || self.pager().is_shared()? {
            txn.checkpoint(LogPlan::Drop)?;
        }
        txn.trim(0)?;
        drop(txn);
        if self.options.auto_compact
            && let Some(mut compactor) = Compactor::if_due(self, CLOSING_WASTE_MIN)?
        {
            for _ in 0..CLOSING_STEPS_MAX {
                if !compactor.step(self, patience)? {
                    break;
                }
            }
        }
        Ok(())
    }
}
