//! Compaction: small checkpoints that squeeze out waste, and give the file's end back.
//!
//! What to do is planned from a view, without the writer's lock. Each step then checks its part of
//! the plan against the newest state, so commits can come between any two steps.

mod evacuate;
mod repack;
mod trim;
mod waste;

use std::sync::Arc;
use std::time::{Duration, Instant};

use self::evacuate::Evacuation;
use self::repack::Repacking;
use self::trim::Trimming;
pub(super) use self::waste::Waste;
use crate::access::{Action, Resource};
use crate::engine::trees::{Register, TreeId};
use crate::engine::{Engine, LogPlan, Txn};
use crate::{Cartridge, Result};

/// The most blocks of content or leaves that one step rewrites.
const STEP_BLOCKS: u32 = 100;
/// Each round of moving leaves its own checkpoints' pages behind, nearer the front.
const ROUNDS_MAX: u32 = 4;

/// What a compaction or a vacuum did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Compaction {
    /// The size of the file before.
    pub bytes_before: u64,
    /// Its size after.
    pub bytes_after: u64,
    /// How many times it took the writer's lock.
    pub steps: u64,
    /// The longest that it held it.
    pub longest_step: Duration,
}

enum Phase {
    Trim(Trimming),
    Repack(Repacking),
    Evacuate { round: u32, plan: Evacuation },
    Finish,
}

/// One pass of compaction.
pub(crate) struct Compactor {
    phase: Phase,
    report: Compaction,
}

impl Compactor {
    fn new() -> Self {
        Self { phase: Phase::Trim(Trimming::default()), report: Compaction::default() }
    }

    /// A pass, if there is garbage, or the waste has grown by an eighth of the data and `bytes_min`.
    pub(crate) fn if_due(engine: &Engine, bytes_min: u64) -> Result<Option<Self>> {
        let (state, slot) = {
            let head = engine.head.lock();
            (head.state.clone(), head.checkpoint.slot().clone())
        };
        let waste = Waste::of(&state, &slot);
        let left = state.register(Register::WasteLeft).min(waste.used_bytes / 2);
        let due = waste.before_live_end(&slot) > left + (waste.used_bytes / 8).max(bytes_min);
        Ok((due || !state.global(TreeId::Garbage).is_empty()).then(Self::new))
    }

    /// Takes the next step, waiting up to `patience` for the lock. Returns whether more are left.
    pub(crate) fn step(&mut self, engine: &Arc<Engine>, patience: Duration) -> Result<bool> {
        let _span = tracing::debug_span!("compact").entered();
        if engine.has_lagging_reader()? {
            // What it moved would stay where it was as well.
            return Ok(false);
        }
        let state = engine.latest()?;
        if !state.global(TreeId::Garbage).is_empty() {
            drop(state);
            return self
                .timed(|| engine.collect_garbage(STEP_BLOCKS as usize, patience))
                .map(|()| true);
        }
        // Planning comes first, because the view must be gone before the step frees anything.
        let next = match &mut self.phase {
            Phase::Trim(trimming) => {
                (!trimming.plan(&state)?).then(|| Repacking::new(&state).map(Phase::Repack))
            }
            Phase::Repack(repacking) => {
                (!repacking.plan(&state)?).then(|| Self::evacuation(engine, 1, u64::MAX))
            }
            Phase::Evacuate { round, plan } => {
                plan.is_done().then(|| Self::evacuation(engine, *round + 1, plan.end()))
            }
            Phase::Finish => None,
        };
        drop(state);
        if let Some(next) = next {
            self.phase = next?;
            return Ok(true);
        }
        let mut txn = Txn::begin(engine, patience)?;
        let since = Instant::now();
        txn.edit.ops = None;
        let log = match &mut self.phase {
            Phase::Trim(trimming) => trimming.step(&mut txn).map(|()| LogPlan::Keep),
            Phase::Repack(repacking) => repacking.step(&mut txn).map(|()| LogPlan::Keep),
            Phase::Evacuate { plan, .. } => plan.step(&mut txn),
            Phase::Finish => {
                // So that waste which nothing can recover does not start one pass after another.
                let slot = engine.head.lock().checkpoint.slot().clone();
                let left = Waste::of(&txn.base, &slot).inside_bytes;
                txn.edit.view.state_mut().set_register(Register::WasteLeft, left);
                Ok(LogPlan::Keep)
            }
        }?;
        txn.checkpoint(log)?;
        let finished = matches!(self.phase, Phase::Finish);
        let more = txn.trim_gently(if finished { 0 } else { 1024 })?;
        self.count(since);
        Ok(more || !finished)
    }

    /// The next round of moving, unless the last one left the live blocks ending at `last_end`.
    fn evacuation(engine: &Engine, round: u32, last_end: u64) -> Result<Phase> {
        let head = engine.head.lock().clone();
        if round > ROUNDS_MAX || head.checkpoint.slot().blocks >= last_end {
            return Ok(Phase::Finish);
        }
        Ok(Evacuation::plan(&head)?.map_or(Phase::Finish, |plan| Phase::Evacuate { round, plan }))
    }

    fn timed(&mut self, step: impl FnOnce() -> Result<()>) -> Result<()> {
        let since = Instant::now();
        step().map(|()| self.count(since))
    }

    fn count(&mut self, since: Instant) {
        self.report.steps += 1;
        self.report.longest_step = self.report.longest_step.max(since.elapsed());
    }
}

impl Engine {
    /// Frees up to `nodes` queued nodes in one checkpoint, or fewer if the disk is too full for that.
    pub(crate) fn collect_garbage(
        self: &Arc<Self>,
        mut nodes: usize,
        patience: Duration,
    ) -> Result<()> {
        loop {
            let mut txn = Txn::begin(self, patience)?;
            match txn.collect_garbage(nodes).and_then(|()| txn.checkpoint(LogPlan::Keep)) {
                Err(error) if error.is_full() && nodes > 1 => nodes = nodes.div_ceil(8),
                outcome => return outcome,
            }
        }
    }
}

impl Cartridge {
    /// Compacts now, in the same small steps as the background does, while others read and write.
    ///
    /// It frees dropped snapshots, cuts deleted bytes out of shared frames, fills sparse tree nodes,
    /// moves what is near the file's end into the gaps, and shortens the file. Space that a
    /// [`View`](crate::View) of any process can still reach is left.
    pub fn compact(&self) -> Result<Compaction> {
        self.permit(Action::Administer, Resource::Archive)?;
        let (engine, mut compactor) = (self.engine(), Compactor::new());
        let bytes_before = engine.pager().size()?;
        if engine.latest()?.txn.0 > 0 {
            while compactor.step(engine, engine.options.busy_timeout)? {}
        }
        Ok(Compaction { bytes_before, bytes_after: engine.pager().size()?, ..compactor.report })
    }
}
