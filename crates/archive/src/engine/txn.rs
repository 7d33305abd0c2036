//! The write transaction: its turn, its space and its memory.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use cartridge_alloc::Extent;
use cartridge_btree::{Node, PageRef};
use cartridge_format::wire::Put;
use cartridge_format::{
    BlockId, Compression, Generation, Keyring, PageHeader, PageKind, blocks_for,
};
use cartridge_pager::{Batch, Space, WriterLock};

use super::edit::Edit;
use super::frame::Runs;
use super::staging::{Queue, Staged};
use super::state::State;
use super::store::page_ref;
use super::trees::{Register, TreeId};
use super::view::Selected;
use super::{Engine, LogPlan};
use crate::{ErrorKind, Result};

/// Past this, a transaction's changed nodes go to the disk, so that its size is not bounded by memory.
const DIRTY_BYTES_MAX: usize = 24 << 20;
const DELTAS_MAX: usize = 1 << 16;
const CACHED_BLOCKS_MAX: u64 = 1 << 15;
const BATCH_BYTES: usize = 2 << 20;
/// A dropped transaction that took more than this gives it back to the filesystem at once.
const ABANDONED_BLOCKS_MAX: u64 = 256;

/// What one handle's writers pass to each other.
pub(crate) struct Writer {
    /// Loaded on first use, and dropped whenever it may disagree with the head.
    pub(super) space: Option<Space>,
    /// How many of [`Head::taken`](super::Head::taken) `space` knows.
    pub(super) claimed: usize,
    /// A log of this checkpoint may have been cut short by a crash, so it is never appended to.
    pub(super) opened_at: Generation,
    pub(super) commits: u64,
    /// Space ran out lately. For this many commits there is no log, so freed blocks return at once.
    pub(super) tight_commits: u32,
}

impl Writer {
    pub(super) fn new(opened_at: Generation) -> Self {
        Self { space: None, claimed: 0, opened_at, commits: 0, tight_commits: 0 }
    }
}

/// The turn among this handle's threads, and the lock among processes.
pub(super) struct Baton {
    pub(super) engine: Arc<Engine>,
    writer: Option<Box<Writer>>,
    lock: Option<WriterLock>,
}

impl Baton {
    pub(super) fn writer(&mut self) -> &mut Writer {
        self.writer.as_mut().expect("held until the drop")
    }
}

impl Drop for Baton {
    fn drop(&mut self) {
        self.engine.writing.store(false, Ordering::SeqCst);
        // In this order: the lock is the handle's, so the next thread would share it.
        self.lock = None;
        self.engine.turn.give(self.writer.take().expect("held until now"));
    }
}

/// The one transaction that may change the archive. Dropping it undoes its changes.
pub(crate) struct Txn {
    pub(crate) edit: Edit,
    pub(crate) compression: Compression,
    /// New key slots, which only a checkpoint can store.
    pub(crate) keyring: Option<Keyring>,
    /// For work that needs more room only while it runs.
    pub(crate) ignore_size_limit: bool,
    pub(crate) base: Arc<State>,
    pub(super) queue: Queue,
    pub(crate) batch: Batch,
    /// Whether the writer's space has been brought up to date for this transaction.
    pub(super) space_in_use: bool,
    pub(super) blocks_taken: u64,
    /// Bytes of frames written beside the log.
    pub(super) bytes_beside: u64,
    pub(super) ran_out: bool,
    pub(super) baton: Baton,
}

impl Txn {
    /// Waits up to `patience` for the turn, and starts from the newest commit of any process.
    pub(crate) fn begin(engine: &Arc<Engine>, patience: Duration) -> Result<Self> {
        if engine.options.read_only {
            return Err(ErrorKind::ReadOnly.into());
        }
        engine.pager().check_healthy()?;
        let (writer, patience) = engine.turn.take(patience).ok_or(ErrorKind::Busy)?;
        let mut baton = Baton { engine: engine.clone(), writer: Some(writer), lock: None };
        baton.lock = Some(engine.pager().lock_writer(patience)?);
        let mut head = engine.head.lock();
        // Whatever the bell says: the last writer may have died before it could ring.
        engine.catch_up(&mut head, true)?;
        engine.writing.store(true, Ordering::SeqCst);
        engine.pager().adopt(&mut head.checkpoint)?;
        let (base, stranded_record) = (head.state.clone(), head.stranded_record);
        drop(head);

        let mut txn = Self {
            edit: Self::fresh_edit(&base),
            compression: engine.pager().header().compression,
            keyring: None,
            ignore_size_limit: false,
            base,
            queue: Queue::default(),
            batch: Batch::default(),
            space_in_use: false,
            blocks_taken: 0,
            bytes_beside: 0,
            ran_out: false,
            baton,
        };
        if stranded_record {
            // The same bytes, written to the same free blocks again, would bring it back to life.
            txn.checkpoint(LogPlan::Keep)?;
        }
        Ok(txn)
    }

    /// The same, for changes that no user made, and that take no transaction number.
    pub(crate) fn begin_housekeeping(engine: &Arc<Engine>, patience: Duration) -> Result<Self> {
        let mut txn = Self::begin(engine, patience)?;
        txn.edit.ops.insert(Vec::new()).put_varint(txn.base.txn.0);
        Ok(txn)
    }

    fn fresh_edit(base: &Arc<State>) -> Edit {
        let mut ops = Vec::with_capacity(2048);
        ops.put_varint(base.txn.next().0);
        let mut edit = Edit::new(base.clone(), Some(ops));
        edit.view.staged =
            Some(Box::new(Staged::new(edit.first_frame, base.register(Register::LastId) + 1)));
        edit
    }

    /// Starts again from `base`, with no changes.
    pub(super) fn restart(&mut self, base: Arc<State>) {
        if std::mem::take(&mut self.space_in_use) {
            self.baton.writer().space = None;
        }
        self.edit = Self::fresh_edit(&base);
        (self.base, self.queue, self.batch) = (base, Queue::default(), Batch::default());
        (self.keyring, self.blocks_taken, self.bytes_beside, self.ran_out) = (None, 0, 0, false);
    }

    pub(crate) fn engine(&self) -> &Arc<Engine> {
        &self.baton.engine
    }

    /// A number for an inode or a body that no other has had.
    pub(crate) fn next_id(&mut self) -> u64 {
        let state = self.edit.view.state_mut();
        state.adjust(Register::LastId, 1, 0);
        // Inode 1 is the root.
        state.register(Register::LastId) + 1
    }

    /// Runs `work` on the writer's space.
    pub(crate) fn with_space<T>(
        &mut self,
        work: impl FnOnce(&mut Space, &cartridge_pager::Pager) -> cartridge_pager::Result<T>,
    ) -> Result<T> {
        if !self.space_in_use {
            self.prepare_space()?;
        }
        let space = self.baton.writer().space.as_mut().expect("just prepared");
        let outcome = work(space, &self.edit.store.pager).map_err(crate::Error::from);
        self.ran_out |= outcome.as_ref().is_err_and(crate::Error::is_full);
        outcome
    }

    fn prepare_space(&mut self) -> Result<()> {
        let Baton { engine, writer, .. } = &mut self.baton;
        let (writer, pager) = (writer.as_mut().expect("held until the drop"), engine.pager());
        let head = engine.head.lock();
        let mut space = match writer.space.take() {
            Some(mut space) if space.generation() == head.checkpoint.slot().generation => {
                head.taken[writer.claimed..]
                    .iter()
                    .try_for_each(|&extent| space.claim(pager, extent))?;
                space
            }
            _ => head.load_space(pager)?,
        };
        space.release(pager)?;
        space.set_limit(
            self.edit
                .view
                .state
                .limit(Register::ArchiveBytesMax)
                .filter(|_| !self.ignore_size_limit),
        );
        (writer.space, writer.claimed) = (Some(space), head.taken.len());
        self.space_in_use = true;
        Ok(())
    }

    pub(crate) fn allocate(&mut self, blocks: u32) -> Result<Extent> {
        self.engine().wrote.store(true, Ordering::Relaxed);
        self.blocks_taken += u64::from(blocks);
        self.with_space(|space, pager| space.allocate(pager, blocks))
    }

    /// Takes blocks for a frame: adjacent ones, or any at all if the file cannot grow.
    pub(crate) fn allocate_runs(&mut self, blocks: u32) -> Result<Runs> {
        if blocks == 0 {
            return Ok(Runs::new());
        }
        match self.allocate(blocks) {
            Err(error) if error.is_full() => {
                let runs =
                    self.with_space(|space, pager| space.allocate_before(pager, blocks, u64::MAX))?;
                runs.map(Runs::from_vec).ok_or(error)
            }
            run => Ok([run?].into()),
        }
    }

    /// Writes the batch if it has grown large.
    pub(crate) fn write_soon(&mut self) -> Result<()> {
        if self.batch.bytes() >= BATCH_BYTES {
            self.edit.store.pager.write_ahead(&mut self.batch)?;
        }
        Ok(())
    }

    /// Makes everything in the batch readable.
    pub(crate) fn write_now(&mut self) -> Result<()> {
        self.finish_writing()?;
        Ok(self.edit.store.pager.write_batch(&mut self.batch)?)
    }

    /// Gives `node` blocks and adds it to the batch.
    pub(crate) fn write_node(&mut self, tree: TreeId, node: &Arc<Node>) -> Result<PageRef> {
        let len = self.edit.store.pager.body_offset() + node.encoded_len();
        let block = BlockId(self.allocate(blocks_for(len))?.start);
        let state = self.edit.view.state_mut();
        let (generation, txn) = (state.epoch.generation.next(), state.txn);
        let header = PageHeader { kind: PageKind::Node, tree: tree as u8, block, generation, txn };
        let store = &self.edit.store;
        let pointer = store.pager.stage_page(header, &mut self.batch, |out| node.encode(out));
        assert_eq!(pointer.len as usize, len);
        state.adjust(Register::NodeBlocks, pointer.blocks().into(), 0);
        state.adjust(Register::NodeBytes, pointer.len.into(), 0);
        // The leaves of a huge transaction would only push out what readers are using.
        if node.level() > 0 || self.blocks_taken <= CACHED_BLOCKS_MAX {
            store.pool.insert_page((&pointer).into(), node.clone(), node.memory_bytes());
        }
        self.write_soon()?;
        Ok(page_ref(&pointer))
    }

    /// Adds the dirty nodes of some trees to the batch. The commit will be a checkpoint.
    pub(crate) fn flush_trees(&mut self, trees: impl Iterator<Item = TreeId>) -> Result<()> {
        self.edit.ops = None;
        for id in trees {
            let mut tree = self.edit.view.tree(id).clone();
            if tree.dirty_nodes() > 0 {
                tree.flush(|node, _| self.write_node(id, node))?;
                *self.edit.view.tree_mut(id) = tree;
            }
        }
        Ok(())
    }

    /// Keeps memory bounded. Call it between steps, when every wanted reference is in a tree.
    #[inline]
    pub(crate) fn relieve(&mut self) -> Result<()> {
        let dirty_bytes = self.edit.view.state.dirty_nodes() * self.edit.store.limits.node_bytes();
        if dirty_bytes <= DIRTY_BYTES_MAX && self.edit.deltas.len() <= DELTAS_MAX {
            return Ok(());
        }
        self.reclaim()?;
        if dirty_bytes > DIRTY_BYTES_MAX {
            let _span = tracing::debug_span!("spill", dirty_bytes).entered();
            self.flush_trees(TreeId::ALL.into_iter())?;
            self.write_now()?;
        }
        Ok(())
    }

    /// Frees at once what this transaction took and no longer uses. It will be a checkpoint.
    pub(crate) fn reclaim(&mut self) -> Result<()> {
        self.edit.ops = None;
        // A block that is given out again must not have an older write still on its way.
        self.write_now()?;
        self.edit.settle()?;
        let discarded = std::mem::take(&mut self.edit.discarded);
        self.edit.unwritten.retain(|(_, frame)| !discarded.contains(&frame.runs[0]));
        self.with_space(|space, pager| {
            discarded.into_iter().try_for_each(|extent| space.cancel(pager, extent))
        })
    }

    /// Whether it has taken many blocks that it may no longer use.
    pub(crate) fn is_large(&self) -> bool {
        self.blocks_taken > ABANDONED_BLOCKS_MAX
    }

    /// The branch that it changes.
    pub(crate) fn branch(&self) -> Option<&Arc<str>> {
        match self.edit.view.volume {
            Selected::Branch(index) => Some(&self.edit.view.state.branches[index].0),
            _ => None,
        }
    }
}

impl Drop for Txn {
    fn drop(&mut self) {
        if !self.space_in_use {
            return;
        }
        let (large, ran_out) = (self.is_large(), self.ran_out);
        self.restart(self.base.clone());
        if ran_out {
            self.baton.writer().tight_commits = 64;
        }
        // The file may have grown for nothing, and what the log's commits freed may be what is missing.
        if (large || ran_out) && !std::thread::panicking() {
            let plan = if ran_out { LogPlan::Drop } else { LogPlan::Keep };
            if let Err(error) = self.checkpoint(plan).and_then(|()| self.trim(0)) {
                tracing::debug!(%error, "could not give back the space of a dropped transaction");
            }
            self.restart(self.base.clone());
        }
    }
}
