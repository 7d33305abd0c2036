//! Finding the newest commit: at open, and whenever another handle has written.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use cartridge_alloc::Extent;
use cartridge_format::Sequence;
use cartridge_pager::{Checkpoint, Log, Pager, Space};

use super::Engine;
use super::edit::Edit;
use super::stamps::Touched;
use super::state::State;
use super::store::Store;
use crate::{Error, Result};

/// The newest commit that this handle knows, and how it was reached from its checkpoint.
#[derive(Clone)]
pub(crate) struct Head {
    pub(crate) checkpoint: Checkpoint,
    pub(crate) state: Arc<State>,
    /// Where the next record goes, if the checkpoint has a log.
    pub(crate) log: Option<Log>,
    /// The blocks that the log's records took and freed.
    pub(crate) taken: Vec<Extent>,
    pub(crate) freed: Vec<Extent>,
    pub(super) freed_blocks: u64,
    pub(super) nodes_replaced: usize,
    /// The log goes on with a whole record whose frames never reached the disk.
    pub(crate) stranded_record: bool,
    pub(super) bell_at_open: u64,
}

impl Head {
    pub(super) fn at(store: &Arc<Store>, checkpoint: Checkpoint) -> Self {
        let slot = checkpoint.slot();
        Self {
            state: Arc::new(State::of_slot(store, slot, Some(checkpoint.pin().clone()))),
            log: slot.log.map(|place| Log::start(place, slot.sequence)),
            checkpoint,
            taken: Vec::new(),
            freed: Vec::new(),
            freed_blocks: 0,
            nodes_replaced: 0,
            stranded_record: false,
            bell_at_open: 0,
        }
    }

    pub(super) fn recover(store: &Arc<Store>) -> Result<Self> {
        let _span = tracing::debug_span!("recover").entered();
        let pager = &store.pager;
        loop {
            let mut head = Self::at(store, pager.read_checkpoint()?);
            // After the pin, which makes writers ring, and before the log is read.
            head.bell_at_open = pager.storage().bell();
            let outcome = head
                .replay(pager)
                .and_then(|end| Ok(end.map(|end| end.check_end(pager)).transpose()?));
            // A live writer may have begun a new log over the one that was being read.
            if pager.is_current(&head.checkpoint)? {
                return outcome.map(|_| head);
            }
        }
    }

    /// Applies the records after `self.log`, and returns the end of the last whole one.
    fn replay(&mut self, pager: &Pager) -> Result<Option<Log>> {
        let Some(start) = self.log else { return Ok(None) };
        let records = start.read_new(pager)?;
        let end = records.last().map_or(start, |last| last.after);
        for record in records {
            let edit = Edit::replay(self.state.clone(), &record.body, record.proven)?;
            self.stranded_record = edit.is_none();
            let Some(mut edit) = edit else { break };
            self.advance(&mut edit, record.after);
        }
        Ok(Some(end))
    }

    /// Takes in an edit whose record ends at `log`.
    pub(super) fn advance(&mut self, edit: &mut Edit, log: Log) {
        let state = edit.view.state_mut();
        state.sequence = log.sequence();
        edit.store.stamps.record(&edit.touched, log.sequence());
        if !edit.unwritten.is_empty() {
            edit.view.state.epoch.unwritten.write().extend(edit.unwritten.drain(..));
        }
        self.taken.append(&mut edit.taken);
        for extent in edit.freed.drain(..).chain(edit.discarded.drain(..)) {
            self.freed_blocks += u64::from(extent.blocks);
            self.freed.push(extent);
        }
        self.nodes_replaced += edit.nodes_replaced;
        self.state = edit.view.state.clone();
        self.log = Some(log);
    }

    /// Moves on to the newest commit. With the writer's lock held, nothing can change meanwhile.
    pub(super) fn catch_up(&mut self, store: &Arc<Store>, locked: bool) -> Result<()> {
        let pager = &store.pager;
        loop {
            // A slot that was read while it was being written looked damaged, with its final stamp.
            let doubtful = locked && self.checkpoint.spare_damage().is_some();
            if doubtful || !pager.is_current(&self.checkpoint)? {
                let newest = pager.read_checkpoint()?;
                let (known, found) = (self.checkpoint.slot().generation, newest.slot().generation);
                if found < known || (found == known && newest.slot() != self.checkpoint.slot()) {
                    return Err(Error::inconsistent(
                        "the file has gone back to an older checkpoint",
                    ));
                } else if found == known {
                    self.checkpoint = newest;
                } else {
                    // Nothing lists what a checkpoint changed.
                    store.stamps.record(&Touched::everything(), newest.slot().sequence);
                    *self = Self::at(store, newest);
                }
            }
            let outcome = self.replay(pager);
            if locked || pager.is_current(&self.checkpoint)? {
                return outcome.map(drop);
            }
        }
    }

    /// The space map, with the log's allocations in it.
    pub(crate) fn load_space(&self, pager: &Pager) -> Result<Space> {
        let mut space = Space::load(pager, self.checkpoint.slot())?;
        self.taken.iter().try_for_each(|&extent| space.claim(pager, extent))?;
        Ok(space)
    }
}

impl Engine {
    /// Catches up with other handles, if any has rung the bell.
    #[inline]
    pub(crate) fn follow(&self) -> Result<()> {
        if self.pager().storage().bell() == self.seen_bell.load(Ordering::Acquire) {
            return Ok(());
        }
        self.look()
    }

    /// Catches up with other handles, even one that died before it could ring.
    pub(super) fn look(&self) -> Result<()> {
        // This handle's writer may hold the head over a write, but then there is nothing to catch
        // up with, and a reader must not wait.
        while !self.writing.load(Ordering::SeqCst) {
            // Asked again under the lock, or it could find the writer's slot before its sync.
            if let Some(mut head) = self.head.try_lock_for(Duration::from_micros(200))
                && !self.writing.load(Ordering::SeqCst)
            {
                return self.catch_up(&mut head, false);
            }
        }
        Ok(())
    }

    pub(super) fn catch_up(&self, head: &mut Head, locked: bool) -> Result<()> {
        let bell = self.pager().storage().bell();
        if bell != self.seen_bell.load(Ordering::Acquire) {
            self.pager().close_log_block();
        }
        let known: Sequence = head.state.sequence;
        let outcome = head.catch_up(&self.store, locked);
        // Otherwise the head may be this handle's own commit, still waiting for its sync.
        if head.state.sequence > known {
            self.publish(&head.state);
        }
        outcome?;
        self.seen_bell.store(bell, Ordering::Release);
        Ok(())
    }

    /// Tells other handles of a commit. The caller holds the writer's lock.
    pub(super) fn announce(&self) {
        match self.pager().announce() {
            Ok(Some(bell)) => self.seen_bell.store(bell, Ordering::Release),
            Ok(None) => {}
            // The commit stands, and writers look for themselves.
            Err(error) => tracing::warn!(%error, "other readers will see this commit late"),
        }
    }
}
