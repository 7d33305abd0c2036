//! An archive and its model, taken through the same steps.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use cartridge_archive::storage::SimDisk;
use cartridge_archive::{Cartridge, ErrorKind, View};
use fastrand::Rng;

use crate::compare::{self, same};
use crate::crash::{Moment, recover};
use crate::execute;
use crate::model::{Model, Prediction, Volume};
use crate::process::{Machine, Process};
use crate::workload::{Action, Config, HANDLES, Op, one_in};

const VIEWS_MAX: usize = 3;

struct Handle {
    process: Process,
    /// The main line, and each branch that it has used. They are kept, and so are their caches.
    lines: BTreeMap<Option<&'static str>, Cartridge>,
    last_commit: u64,
}

impl Handle {
    fn new(process: Process, cart: Cartridge) -> Self {
        Self { process, lines: [(None, cart)].into(), last_commit: 0 }
    }

    fn main(&self) -> &Cartridge {
        &self.lines[&None]
    }

    fn line(&mut self, branch: Option<&'static str>) -> cartridge_archive::Result<Cartridge> {
        let Some(name) = branch else { return Ok(self.main().clone()) };
        match self.lines.get(&branch) {
            Some(cart) => cart.view().map(|_| cart.clone()),
            None => {
                let cart = self.main().branches().open(name)?;
                Ok(self.lines.entry(branch).or_insert(cart).clone())
            }
        }
    }
}

struct HeldView {
    view: View,
    volume: Arc<Volume>,
    /// `None` once its handle has closed.
    handle: Option<usize>,
}

pub(crate) struct Run {
    pub(crate) machine: Arc<Machine>,
    /// Whether to compare reads with the model after every step, and not only its replies.
    pub(crate) thorough: bool,
    /// Whether the disk may be full.
    pub(crate) cramped: bool,
    /// Whether a crash or a fault has happened.
    pub(crate) scarred: bool,
    config: Config,
    rng: Rng,
    handles: [Option<Handle>; HANDLES],
    views: Vec<HeldView>,
    /// What a power cut may leave, oldest first. The last is the present.
    window: Vec<Arc<Model>>,
    /// The newest commit that has returned, durable or not.
    acknowledged: u64,
    op: Option<Arc<Op>>,
    recording: bool,
    moments: Vec<Moment>,
}

impl Run {
    /// A run on an empty disk. Faults can be set before [`create`](Self::create).
    pub(crate) fn new(config: Config) -> Self {
        let start = SystemTime::UNIX_EPOCH + Duration::from_secs(1_700_000_000);
        let machine = Machine::new(SimDisk::new(), start);
        let window = vec![Arc::new(Model::new(&config))];
        Self { scarred: false, ..Self::resume(machine, config, window, config.seed) }
    }

    /// A run on a disk that holds the last of `window`.
    pub(crate) fn resume(
        machine: Arc<Machine>,
        config: Config,
        window: Vec<Arc<Model>>,
        seed: u64,
    ) -> Self {
        Self {
            machine,
            thorough: false,
            cramped: false,
            scarred: true,
            config,
            rng: Rng::with_seed(seed),
            handles: Default::default(),
            views: Vec::new(),
            acknowledged: window.last().map_or(0, |model| model.txn),
            window,
            op: None,
            recording: false,
            moments: Vec::new(),
        }
    }

    pub(crate) fn model(&self) -> &Arc<Model> {
        self.window.last().expect("there is always a present")
    }

    /// Starts to keep a [`Moment`] for every I/O step.
    pub(crate) fn record(&mut self) {
        self.machine.disk.record(true);
        self.recording = true;
    }

    pub(crate) fn take_moments(&mut self) -> Vec<Moment> {
        std::mem::take(&mut self.moments)
    }

    fn mark(&mut self) {
        if self.recording {
            self.crash_here();
        }
    }

    /// Keeps the present moment and the I/O steps recorded before it, with the promises that hold now.
    pub(crate) fn crash_here(&mut self) {
        let (disk, window) = (&self.machine.disk, Arc::<[_]>::from(&self.window[..]));
        self.moments.extend(disk.take_recorded().into_iter().chain([disk.fork()]).map(|disk| {
            Moment {
                disk,
                window: window.clone(),
                acknowledged: self.acknowledged,
                now: self.machine.now(),
                op: self.op.clone(),
            }
        }));
    }

    /// Creates the archive. Returns false if a fault got in the way, and there is none.
    pub(crate) fn create(&mut self) -> Result<bool> {
        let process = Process::new(&self.machine, self.rng.u64(..));
        let created = process.create(self.config.options(self.model().keys.first().copied()));
        self.mark();
        same("whether the file has its name", self.machine.disk.is_published(), created.is_ok())?;
        if process.changes_since_failure().is_none() {
            self.handles[0] = Some(Handle::new(process, created?));
        }
        Ok(self.handles[0].is_some())
    }

    fn handle(&mut self, index: usize) -> Result<&mut Handle> {
        if self.handles[index].is_none() {
            let process = Process::new(&self.machine, self.rng.u64(..));
            let key = self.rng.choice(self.model().keys.clone());
            let cart = process.open(self.config.options(key)).context("cannot open")?;
            same("the writes made by opening", process.changes(), 0)?;
            self.handles[index] = Some(Handle::new(process, cart));
        }
        Ok(self.handles[index].as_mut().expect("just opened"))
    }

    /// Takes one step. Returns false if it failed for lack of space, or by a fault.
    pub(crate) fn step(&mut self, op: &Op) -> Result<bool> {
        if let Action::Vacuum { alone: true, .. } = op.action {
            self.close_all_but(Some(op.handle))?;
        }
        self.op = Some(Arc::new(op.clone()));
        self.perform(op).with_context(|| format!("in {:.600}", format!("{op:?}")))
    }

    /// Drops every view, and closes the other handles.
    pub(crate) fn close_all_but(&mut self, kept: Option<usize>) -> Result<()> {
        self.drop_views()?;
        for handle in (0..HANDLES).filter(|&handle| Some(handle) != kept) {
            if self.handles[handle].is_some() {
                self.step(&Op { handle, branch: None, action: Action::Close })?;
            }
        }
        Ok(())
    }

    fn perform(&mut self, op: &Op) -> Result<bool> {
        let (before, now) = (self.model().clone(), self.machine.tick());
        let mut after = Model::clone(&before);
        let predicted = after.apply(op, now.into());
        let (thorough, mut rng, mut inspected) = (self.thorough, self.rng.fork(), Ok(()));
        let handle = self.handle(op.handle)?;
        let outcome = handle.line(op.branch).and_then(|cart| {
            execute::action(&cart, &op.action, |view| {
                if let (true, Ok(Prediction { draft: Some(draft), .. })) = (thorough, &predicted) {
                    inspected = compare::volume(view, draft)
                        .and_then(|()| compare::samples(view, draft, &mut rng));
                }
            })
        });
        let struck = handle.process.changes_since_failure().is_some();
        let killed = handle.process.was_killed();
        let is_vacuum = matches!(op.action, Action::Vacuum { .. });
        let completed = match (outcome, predicted) {
            (Ok(replies), Ok(prediction)) => {
                same("the replies", &replies, &prediction.replies)?;
                inspected.context("reading inside the transaction")?;
                self.acknowledge(op, after, prediction.durable);
                if !struck {
                    self.follow_up(op)?;
                }
                true
            }
            (Err(error), Err(kind)) if error.kind() == kind => true,
            // It ran out of room first, and the fault came while it gave its space back. Whatever
            // that fault did, the commit must not appear.
            (Err(error), _)
                if struck && !is_vacuum && self.excuses(error.kind(), false, &after) =>
            {
                false
            }
            (Err(error), _) if struck => {
                let expected = matches!(error.kind(), ErrorKind::Io | ErrorKind::Poisoned);
                ensure!(killed || expected, error);
                self.window.push(Arc::new(after));
                false
            }
            (Err(error), _) if self.excuses(error.kind(), is_vacuum, &after) => {
                // A vacuum drops the history before it copies anything.
                if is_vacuum {
                    self.window.push(Arc::new(after));
                    self.settle()?;
                }
                false
            }
            (outcome, predicted) => {
                let (found, expected) = (outcome.err(), predicted.err());
                anyhow::bail!("it failed with {found:?}, and the model with {expected:?}");
            }
        };
        self.mark();
        if struck {
            self.bury(op.handle).context("after the fault")?;
        } else if self.thorough {
            self.check_some(op)?;
        }
        Ok(completed)
    }

    /// Whether a step may fail this way although the model takes it.
    fn excuses(&self, kind: ErrorKind, is_vacuum: bool, after: &Model) -> bool {
        match kind {
            ErrorKind::DiskFull => self.cramped,
            ErrorKind::SizeLimit => {
                [self.model(), after].iter().any(|model| model.settings.archive_bytes_max.is_some())
            }
            ErrorKind::Busy => {
                is_vacuum && self.handles.iter().flatten().count() + self.views.len() > 1
            }
            _ => false,
        }
    }

    /// Makes `after` the present, and narrows the window by what the step has promised.
    fn acknowledge(&mut self, op: &Op, after: Model, durable: bool) {
        let (txn, committed) = (after.txn, after.txn > self.model().txn);
        if committed || matches!(op.action, Action::Vacuum { .. }) {
            self.window.push(Arc::new(after));
        }
        self.mark();
        self.acknowledged = txn;
        let handle = self.handles[op.handle].as_mut().expect("it has just been used");
        if committed {
            handle.last_commit = txn;
        }
        match op.action {
            Action::Vacuum { .. } => _ = self.window.drain(..self.window.len() - 1),
            Action::Flush | Action::Close => {
                self.window.retain(|model| model.txn >= handle.last_commit);
            }
            _ => self.window.retain(|model| !durable || model.txn == txn),
        }
    }

    /// The part of a step that concerns the harness's own handles and views.
    fn follow_up(&mut self, op: &Op) -> Result<()> {
        let model = self.model().clone();
        let present = |run: &mut Self| {
            let view = run.handle(op.handle)?.line(op.branch)?.view()?;
            let volume = model.volume(op.branch).expect("the step was not refused").clone();
            anyhow::Ok(HeldView { view, volume, handle: Some(op.handle) })
        };
        match op.action {
            Action::Close => {
                self.handles[op.handle] = None;
                // Its views outlive it.
                for held in &mut self.views {
                    held.handle.take_if(|handle| *handle == op.handle);
                }
            }
            Action::HoldView if self.views.len() < VIEWS_MAX => {
                let held = present(self)?;
                self.views.push(held);
            }
            Action::DropViews => self.drop_views()?,
            Action::Diff => {
                let HeldView { view, volume, .. } = present(self)?;
                for held in self.views.iter().filter(|held| held.handle == Some(op.handle)) {
                    compare::diff((&held.view, &held.volume), (&view, &volume))?;
                }
                for saved in &model.snapshots {
                    let snapshot = self.handle(op.handle)?.main().snapshots().view(saved.name)?;
                    compare::diff((&snapshot, &saved.volume), (&view, &volume))?;
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn check_views(&mut self) -> Result<()> {
        self.views.iter().try_for_each(|held| {
            compare::volume(&held.view, &held.volume)
                .and_then(|()| compare::samples(&held.view, &held.volume, &mut self.rng))
                .context("a view has changed")
        })
    }

    fn drop_views(&mut self) -> Result<()> {
        self.check_views()?;
        self.views.clear();
        Ok(())
    }

    /// Reads the step's branch through some handles. The others are left to fall behind.
    fn check_some(&mut self, op: &Op) -> Result<()> {
        let model = self.model().clone();
        let branch = op.branch.filter(|name| model.branches.contains_key(name));
        let volume = model.volume(branch).expect("it is there");
        for (index, handle) in self.handles.iter_mut().enumerate() {
            let Some(handle) = handle else { continue };
            if index == op.handle || one_in(&mut self.rng, 3) {
                let cart = handle.line(branch)?;
                compare::cached_reads(&cart, volume)?;
                let view = cart.view()?;
                same("the newest commit", view.txn().0, model.txn)?;
                compare::volume(&view, volume)?;
                compare::samples(&view, volume, &mut self.rng)?;
            }
        }
        if one_in(&mut self.rng, 6) { self.check_all() } else { Ok(()) }
    }

    /// Compares and verifies everything: through the views, one open handle and a new one.
    pub(crate) fn check_all(&mut self) -> Result<()> {
        self.check_views()?;
        let open: Vec<_> = self.handles.iter().flatten().collect();
        if let Some(handle) = self.rng.choice(open) {
            compare::archive(handle.main(), self.model())?;
            compare::verify(handle.main(), self.scarred)?;
        }
        let present = [self.model().clone()];
        let found = recover(&self.machine, &self.config, &present).context("in a new handle")?;
        ensure!(self.scarred || !found.is_scarred, "verify warns of an archive that never crashed");
        Ok(())
    }

    /// Finds out which state of the window a step that failed has left.
    fn settle(&mut self) -> Result<()> {
        self.mark();
        let found = recover(&self.machine, &self.config, &self.window)?;
        self.window.truncate(found.index + 1);
        // Only a failed sync takes back what the page cache once held.
        let txn = self.model().txn;
        ensure!(txn >= self.acknowledged || self.machine.has_failed_sync(), "a commit was lost");
        self.acknowledged = txn;
        Ok(())
    }

    /// Ends a process that was killed or whose I/O failed, and lets the others carry on.
    fn bury(&mut self, index: usize) -> Result<()> {
        self.scarred = true;
        let Handle { process, lines, .. } = self.handles[index].take().expect("it was just used");
        if !process.was_killed() {
            let cart = &lines[&None];
            let refusal = cart.write("late", "bytes").err().map(|error| error.kind());
            same("a write to a poisoned handle", refusal, Some(ErrorKind::Poisoned))?;
            // Whatever they answer, they must not write.
            _ = (cart.flush(), cart.compact(), cart.vacuum(), cart.clone().close());
        }
        drop(lines);
        let wrote = process.changes_since_failure() != Some(0);
        ensure!(process.was_killed() || !wrote, "it tried to write again");
        drop(process);
        self.views.retain(|held| held.handle != Some(index));
        if self.machine.has_failed_sync() {
            // They may have read what is now lost. Their own next sync tells them.
            (self.views, self.handles) = Default::default();
        }
        self.settle()?;
        // It may not have rung the bell, so the others hear of its last commit when they next write.
        self.handles.iter().flatten().try_for_each(|handle| handle.main().begin().map(drop))?;
        self.mark();
        Ok(())
    }
}
