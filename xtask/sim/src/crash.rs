//! Crashing at one moment in several ways, and judging what is left.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Context, Result, bail, ensure};
use cartridge_archive::ErrorKind;
use cartridge_archive::storage::SimDisk;
use fastrand::Rng;

use crate::compare::{self, same};
use crate::model::Model;
use crate::process::{Machine, Process};
use crate::run::Run;
use crate::workload::{Config, Generator, Op, Scale, one_in};

/// How many crashes in a row one line of recoveries can suffer.
const CRASHES_MAX: u32 = 3;
/// How many styles of power cut to try at a step that another write follows.
const STYLES_BETWEEN: u64 = 3;

/// How a crash state came about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A power cut.
    PowerCut,
    /// All processes were killed.
    Kill,
    /// Either of those, while recovering from an earlier one.
    InRecovery,
    /// One process was killed beside others, with or without a later crash.
    Survivor,
    /// A write, sync or change of size failed, with or without a later crash.
    FailedIo,
    /// A crash on a disk that had filled up.
    FullDisk,
}

impl Kind {
    /// Every kind.
    pub const ALL: [Self; 6] = [
        Self::PowerCut,
        Self::Kill,
        Self::InRecovery,
        Self::Survivor,
        Self::FailedIo,
        Self::FullDisk,
    ];
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::PowerCut => "power cut",
            Self::Kill => "kill",
            Self::InRecovery => "crash in recovery",
            Self::Survivor => "killed beside a survivor",
            Self::FailedIo => "failed write or sync",
            Self::FullDisk => "full disk",
        })
    }
}

/// How many crash states have passed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    states: [u64; Kind::ALL.len()],
    workloads: u64,
}

impl Tally {
    /// The states of one kind.
    pub fn of(&self, kind: Kind) -> u64 {
        self.states[kind as usize]
    }

    /// The states of all kinds.
    pub fn states(&self) -> u64 {
        self.states.iter().sum()
    }

    /// The workloads that they came from.
    pub fn workloads(&self) -> u64 {
        self.workloads
    }

    pub(crate) fn count(&mut self, kind: Kind) {
        self.states[kind as usize] += 1;
    }

    pub(crate) fn add(&mut self, other: &Self) {
        self.states.iter_mut().zip(other.states).for_each(|(sum, more)| *sum += more);
        self.workloads += other.workloads;
    }
}

/// The disk and its page cache just after one I/O step, and what had been promised by then.
pub(crate) struct Moment {
    pub(crate) disk: SimDisk,
    /// What a power cut may leave: from the last durable commit to the one in flight.
    pub(crate) window: Arc<[Arc<Model>]>,
    /// A kill may not lose this commit, even if it was deferred.
    pub(crate) acknowledged: u64,
    pub(crate) now: SystemTime,
    pub(crate) op: Option<Arc<Op>>,
}

pub(crate) struct Recovered {
    /// Which state of the window it holds.
    pub(crate) index: usize,
    pub(crate) is_scarred: bool,
}

/// Opens the archive in a new process. It must verify, be one state of `window`, and write nothing.
pub(crate) fn recover(
    machine: &Arc<Machine>,
    config: &Config,
    window: &[Arc<Model>],
) -> Result<Recovered> {
    let process = Process::new(machine, 0);
    let keys: BTreeSet<_> = window.iter().flat_map(|model| model.keys.iter().copied()).collect();
    let (mut cart, mut opening) = (None, BTreeSet::new());
    for key in keys.iter().copied().map(Some).chain(keys.is_empty().then_some(None)) {
        // One handle at a time, because a process's pins do not nest.
        let reader = if cart.is_none() { process.clone() } else { Process::new(machine, 0) };
        match reader.open(config.options(key)) {
            Ok(opened) => {
                cart.get_or_insert(opened);
                opening.extend(key);
            }
            Err(error) if error.kind() == ErrorKind::WrongKey => {}
            Err(error) => return Err(error).context("cannot open"),
        }
    }
    let cart = cart.context("no key opens it")?;
    let txn = cart.view()?.txn().0;
    // A vacuum changes the history without a commit.
    let retained = cart.commits()?.next().is_some();
    let is_it = |model: &Arc<Model>| model.txn == txn && model.history.0.is_empty() != retained;
    let Some(index) = window.iter().rposition(is_it) else {
        let allowed: Vec<_> =
            window.iter().map(|model| (model.txn, model.history.0.len())).collect();
        bail!("it is at commit {txn}, but the commits and history lengths allowed are {allowed:?}");
    };
    let model = &window[index];
    same("the keys that open it", opening, model.keys.iter().copied().collect())?;
    if config.encrypted {
        same("the number of key slots", cart.stats()?.key_slots, model.keys.len())?;
    }
    compare::archive(&cart, model)?;
    let is_scarred = compare::verify(&cart, true)?;
    drop(cart);
    same("the writes made by opening and reading", process.changes(), 0)?;
    Ok(Recovered { index, is_scarred })
}

/// Checks the crash states of one workload.
pub(crate) struct Crasher {
    pub(crate) tally: Tally,
    /// How many styles of power cut to try just before a sync.
    pub(crate) styles: u64,
    config: Config,
    rng: Rng,
    /// The crashes that the disk being looked at has been through.
    crashes: u32,
    /// The images of the last step, each with the oldest state that it was allowed to hold.
    recent: Vec<(SimDisk, Arc<Model>)>,
}

impl Crasher {
    pub(crate) fn new(config: Config, styles: u64) -> Self {
        let (tally, rng) =
            (Tally { workloads: 1, ..Tally::default() }, Rng::with_seed(!config.seed));
        Self { tally, styles, config, rng, crashes: 0, recent: Vec::new() }
    }

    /// Takes `ops` and closes the archive, crashing at every step.
    pub(crate) fn drive(&mut self, run: &mut Run, ops: &[Op], kind: Kind) -> Result<()> {
        for op in ops {
            run.step(op)?;
            self.sweep(run, kind)?;
        }
        run.close_all_but(None)?;
        self.sweep(run, kind)
    }

    /// Crashes at each step that `run` has recorded.
    pub(crate) fn sweep(&mut self, run: &mut Run, kind: Kind) -> Result<()> {
        let moments = run.take_moments();
        moments.iter().enumerate().try_for_each(|(index, moment)| {
            // The most is at stake just before a sync, and when an operation has returned.
            let syncs_next = |next: &Moment| next.disk.syncs() > moment.disk.syncs();
            let peak = moments.get(index + 1).is_none_or(syncs_next);
            let styles = if peak { self.styles } else { self.styles.min(STYLES_BETWEEN) };
            self.crash_at(moment, styles, kind).with_context(|| {
                let op = format!("{:?}", moment.op);
                format!("after {} I/O steps, in {op:.600}", moment.disk.steps())
            })
        })
    }

    fn crash_at(&mut self, moment: &Moment, styles: u64, kind: Kind) -> Result<()> {
        // Without its name there is no file to open.
        if !moment.disk.is_published() {
            return Ok(());
        }
        let earlier = std::mem::take(&mut self.recent);
        let first = self.rng.u64(..1 << 32);
        let cuts = (first..first + styles).map(Some);
        for seed in [None].into_iter().chain(cuts) {
            let (disk, oldest) = match seed {
                Some(seed) => (moment.disk.crash(seed), Some(&moment.window[0])),
                None => (
                    moment.disk.fork(),
                    moment.window.iter().find(|model| model.txn >= moment.acknowledged),
                ),
            };
            let oldest = oldest.unwrap_or(&moment.window[0]).clone();
            let passed = earlier.iter().chain(&self.recent).any(|(other, allowed)| {
                allowed.txn >= oldest.txn
                    && (allowed.txn > oldest.txn || Arc::ptr_eq(allowed, &oldest))
                    && other.reads_as(&disk)
            });
            self.recent.push((disk.fork(), oldest.clone()));
            if !passed {
                self.tally.count(if (kind, seed) == (Kind::PowerCut, None) {
                    Kind::Kill
                } else {
                    kind
                });
                self.judge(disk, moment, seed.is_none(), oldest.txn).with_context(
                    || match seed {
                        Some(seed) => {
                            format!("power cut of style {}", seed % SimDisk::CRASH_STYLES)
                        }
                        None => "all processes killed".into(),
                    },
                )?;
            }
        }
        Ok(())
    }

    fn judge(&mut self, disk: SimDisk, moment: &Moment, killed: bool, oldest: u64) -> Result<()> {
        let machine = Machine::new(disk, moment.now);
        let Recovered { index, is_scarred } = recover(&machine, &self.config, &moment.window)?;
        let model = &moment.window[index];
        ensure!(model.txn >= oldest, "commit {oldest} was acknowledged, and is lost");
        // Most steps write pages that nothing points to yet. Those around a slot or a record matter.
        let odds = if is_scarred || (killed && index > 0) { 80 } else { 1000 };
        if self.crashes + 1 >= CRASHES_MAX || !one_in(&mut self.rng, odds << (2 * self.crashes)) {
            return Ok(());
        }
        // What a kill leaves is still at the mercy of a power cut.
        let window = moment.window[if killed { 0 } else { index }..=index].to_vec();
        let mut run = Run::resume(machine, self.config, window, self.rng.u64(..));
        run.record();
        // People retry what failed, which writes the same bytes to the same free blocks again.
        let retry = moment.op.as_deref().filter(|_| self.rng.bool()).cloned();
        let more = Generator::new(self.rng.fork(), Scale::Small, Model::clone(model));
        let ops: Vec<_> = retry.into_iter().chain(more).take(self.rng.usize(1..=4)).collect();

        let recent = std::mem::take(&mut self.recent);
        self.crashes += 1;
        self.drive(&mut run, &ops, Kind::InRecovery).context("carrying on")?;
        self.crashes -= 1;
        if run.model().txn > model.txn {
            let healed = recover(&run.machine, &self.config, std::slice::from_ref(run.model()))?;
            ensure!(!healed.is_scarred, "verify still warns after a commit and a close");
        }
        self.recent = recent;
        Ok(())
    }
}
