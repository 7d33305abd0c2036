//! Vacuum: the whole archive is written anew past its end, and then again at its front.
//!
//! Each copy is an ordinary checkpoint. So a crash leaves one or the other, other handles follow
//! along, and the file keeps its name, links and permissions.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cartridge_btree::{Copies, Tree};
use cartridge_format::{BLOCK_BYTES, Pointer, Root};
use foldhash::{HashMap, HashSet};
use smallvec::SmallVec;

use super::Compaction;
use super::census::{self, Counter};
use crate::access::{Action, Resource};
use crate::engine::frame::{FrameId, Slice};
use crate::engine::state::State;
use crate::engine::trees::{Register, TreeId};
use crate::engine::{LogPlan, Txn};
use crate::{Cartridge, Error, ErrorKind, Result};

/// How to vacuum.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct VacuumOptions {
    keep_history: bool,
}

impl VacuumOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Keeps the commit stream, and with it the names of deleted files and the old values of records.
    #[must_use]
    pub fn keep_history(mut self, keep: bool) -> Self {
        self.keep_history = keep;
        self
    }
}

impl Cartridge {
    /// Rewrites the archive as tightly as it goes, so that no deleted byte is left in the file.
    ///
    /// Snapshots and branches stay, and share what they shared. The history goes, since it holds
    /// deleted names and values. The [audit](Self::audit) stays, and has those names until it is
    /// pruned. It needs free disk space for one copy of the live data. Others
    /// may read meanwhile, but it waits for older [`View`](crate::View)s to be dropped, and fails
    /// with [`ErrorKind::Busy`] if one stays.
    pub fn vacuum(&self) -> Result<Compaction> {
        self.vacuum_with(VacuumOptions::new(), |_, _| {})
    }

    /// The same, with options, calling `progress` with the bytes copied so far and their total.
    pub fn vacuum_with(
        &self,
        options: VacuumOptions,
        mut progress: impl FnMut(u64, u64),
    ) -> Result<Compaction> {
        self.permit(Action::Administer, Resource::Archive)?;
        let _span = tracing::debug_span!("vacuum").entered();
        let (engine, since) = (self.engine(), Instant::now());
        let (pager, patience) = (engine.pager(), engine.options.busy_timeout);
        let mut txn = Txn::begin(engine, patience)?;
        let known = |root: &Root| TreeId::ALL.iter().any(|id| id.name() == root.name);
        // Their roots would stay, and their blocks would be given away.
        if !engine.head.lock().checkpoint.slot().roots.iter().all(known) {
            return Err(Error::new(
                ErrorKind::Unsupported,
                "the archive has trees of a newer Cartridge; upgrade to vacuum it",
            ));
        }
        let bytes_before = pager.size()?;
        if txn.base.txn.0 > 0 {
            txn.ignore_size_limit = true;
            // Garbage may be damaged without harm, so any that there is goes before the check.
            let checked = txn.base.global(TreeId::Garbage).is_empty();
            if checked {
                check_readable(&txn.base)?;
            }
            let outcome = vacuum(&mut txn, options, checked, patience, &mut progress);
            // Whatever happened, the end of the file holds nothing that has to stay.
            let tidied = txn.give_back_end(bytes_before);
            outcome.and(tidied)?;
            txn.with_space(|space, pager| space.wipe_free(pager))?;
            pager.sync()?;
        }
        Ok(Compaction {
            bytes_before,
            bytes_after: pager.size()?,
            steps: 1,
            longest_step: since.elapsed(),
        })
    }
}

fn vacuum(
    txn: &mut Txn,
    options: VacuumOptions,
    checked: bool,
    patience: Duration,
    progress: &mut impl FnMut(u64, u64),
) -> Result<()> {
    txn.checkpoint(LogPlan::Drop)?;
    wait_for_readers(txn, patience)?;
    while !txn.base.global(TreeId::Garbage).is_empty() {
        txn.collect_garbage(4096)?;
        txn.checkpoint(LogPlan::Drop)?;
    }
    if !options.keep_history {
        // The history is given up only once damage and a full disk are ruled out.
        if !checked {
            check_readable(&txn.base)?;
        }
        txn.with_space(|space, pager| space.ensure_room_for_copy(pager))?;
        txn.seal_audit()?;
        txn.prune_history(txn.base.txn.0)?;
        txn.checkpoint(LogPlan::Drop)?;
    }
    let references = References::of(&txn.base)?;
    let total = txn.base.register(Register::FrameBlocks).saturating_mul(BLOCK_BYTES as u64);
    let old_end = txn.with_space(|space, pager| space.start_over(pager, 0))?;
    rewrite(txn, Some(references), &mut |done| progress(done.min(total) / 2, total))?;
    wait_for_readers(txn, patience)?;
    txn.with_space(|space, pager| space.start_over(pager, old_end))?;
    rewrite(txn, None, &mut |done| progress(total / 2 + done.min(total) / 2, total))?;
    wait_for_readers(txn, patience)
}

/// Reads every tree and frame, so that damage stops a vacuum before it has changed anything.
fn check_readable(state: &State) -> Result<()> {
    References::of(state)?;
    state.frames_after(FrameId(0)).try_for_each(|frame| {
        let (id, frame) = frame?;
        state.stored_bytes(id, &frame).map(drop)
    })
}

/// Waits until nobody reads anything older than the checkpoint that `txn` has just made.
fn wait_for_readers(txn: &Txn, patience: Duration) -> Result<()> {
    let since = Instant::now();
    while txn
        .edit
        .store
        .pager
        .oldest_reader()?
        .is_some_and(|oldest| oldest < txn.base.epoch.generation)
    {
        if since.elapsed() >= patience {
            return Err(Error::new(
                ErrorKind::Busy,
                "a reader still holds an older version; vacuum when it has finished",
            ));
        }
        std::thread::sleep(Duration::from_millis(2));
    }
    Ok(())
}

/// Copies everything into a space map that has started over, and makes that the checkpoint.
fn rewrite(
    txn: &mut Txn,
    mut references: Option<References>,
    progress: &mut dyn FnMut(u64),
) -> Result<()> {
    let old: Arc<State> = txn.base.clone();
    let store = old.store();
    txn.edit.ops = None;
    let state = txn.edit.view.state_mut();
    for register in [
        Register::NodeBlocks,
        Register::NodeBytes,
        Register::FrameBlocks,
        Register::DeadBytes,
        Register::WasteLeft,
    ] {
        state.set_register(register, 0);
    }
    state.globals = std::array::from_fn(|_| Tree::new(store.limits));

    let mut done = 0;
    for frame in old.frames_after(FrameId(0)) {
        let (id, frame) = frame?;
        let stored = old.stored_bytes(id, &frame)?;
        done += u64::from(frame.blocks()) * BLOCK_BYTES as u64;
        let (frame, stored) =
            match references.as_mut().map(|references| references.gaps(id, frame.raw_len)) {
                Some(gaps) if !gaps.is_empty() => {
                    let mut raw = frame.expand(&store.pager, id, stored)?;
                    gaps.into_iter().for_each(|gap| raw[gap].fill(0));
                    txn.trim_frame(id, &frame, &raw)
                }
                _ => (frame, stored.into()),
            };
        txn.store_frame(id, None, frame, stored)?;
        txn.relieve()?;
        progress(done);
    }

    let mut copies = Copies::default();
    let mut copy = |txn: &mut Txn, id: TreeId, tree: &Tree| {
        let is_shared = |page: &[u8]| Ok(old.shares(store.pointer(page)?.block)? > 1);
        tree.copy(store, is_shared, &mut copies, |node| txn.write_node(id, node))
    };
    for (id, tree) in TreeId::of_volume()
        .zip(&old.main.0)
        .chain([TreeId::History, TreeId::Policy, TreeId::Audit].map(|id| (id, old.global(id))))
    {
        *txn.edit.view.tree_mut(id) = copy(txn, id, tree)?;
    }
    for saved in old.all_saved() {
        let (kind, name, mut saved) = saved?;
        for (id, tree) in TreeId::of_volume().zip(&mut saved.volume.0) {
            *tree = copy(txn, id, tree)?;
        }
        txn.edit.set(TreeId::Volumes, &kind.key(&name), Some(&saved.encode()))?;
    }
    let mut shares = Vec::new();
    for (from, to) in copies.iter() {
        shares.push((
            store.pointer(to.as_bytes())?.block,
            old.shares(store.pointer(from.as_bytes())?.block)?,
        ));
    }
    shares.sort_unstable();
    shares.into_iter().try_for_each(|(block, count)| txn.edit.set_shares(block, count))?;
    drop(old);
    txn.checkpoint(LogPlan::Drop)
}

/// The exact bytes of each frame that something refers to. The frames tree counts only whole units.
#[derive(Default)]
struct References {
    ranges: HashMap<FrameId, SmallVec<[(u32, u32); 1]>>,
    nodes_seen: HashSet<u64>,
    error: Option<Error>,
}

impl References {
    fn of(state: &State) -> Result<Self> {
        let mut references = Self::default();
        census::take(state, &mut references);
        references.nodes_seen = HashSet::default();
        references.error.take().map_or(Ok(references), Err)
    }

    /// The parts of a frame that nothing refers to.
    fn gaps(&mut self, id: FrameId, len: u32) -> Vec<Range<usize>> {
        let mut ranges = self.ranges.remove(&id).unwrap_or_default();
        ranges.sort_unstable();
        let (mut gaps, mut covered) = (Vec::new(), 0);
        for (start, end) in ranges.into_iter().chain([(len, len)]) {
            if start.min(len) > covered {
                gaps.push(covered as usize..start.min(len) as usize);
            }
            covered = covered.max(end);
        }
        gaps
    }
}

impl Counter for References {
    fn node(&mut self, pointer: &Pointer) -> bool {
        self.nodes_seen.insert(pointer.block.0)
    }

    fn entry(&mut self, tree: TreeId, _key: &[u8], value: &[u8]) -> Result<()> {
        if tree.refers_to_frames()
            && let Some(Slice { frame, offset, len }) = Slice::of_value(value)?
        {
            let ranges = self.ranges.entry(frame).or_default();
            match ranges.last_mut() {
                Some(last) if (last.0..=last.1).contains(&offset) => {
                    last.1 = last.1.max(offset + len)
                }
                _ => ranges.push((offset, offset + len)),
            }
        }
        Ok(())
    }

    fn broken(&mut self, _tree: TreeId, error: Error) {
        self.error.get_or_insert(error);
    }
}
