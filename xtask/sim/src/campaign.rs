//! Many workloads, on all cores, until enough crash states have passed.

use std::num::NonZero;
use std::panic::catch_unwind;
use std::{fmt, thread};

use anyhow::anyhow;
use clap::{Parser, ValueEnum};
use parking_lot::Mutex;

use crate::{SyncKind, Tally, scenario};

/// Crashes random workloads at every I/O step, and checks what is left against a model.
#[derive(Clone, Debug, Parser)]
#[command(bin_name = "cargo xtask torn-write")]
#[non_exhaustive]
pub struct Campaign {
    /// Stop once this many crash states have passed
    #[arg(long, value_name = "N", default_value_t = 1_000_000)]
    pub states: u64,
    /// The seed of the first workload; the others count up from it
    #[arg(long, value_name = "S", default_value_t = 0)]
    pub seed: u64,
    /// Stop after this many workloads
    #[arg(long, value_name = "N")]
    pub workloads: Option<u64>,
    /// Make one kind of sync do nothing, which must make the run fail
    #[arg(long, value_name = "KIND")]
    pub drop_sync: Option<SyncKind>,
}

/// A workload that broke a promise.
#[derive(Debug)]
pub struct Failure {
    seed: u64,
    drop_sync: Option<SyncKind>,
    cause: anyhow::Error,
}

#[derive(Default)]
struct Progress {
    started: u64,
    tally: Tally,
    failure: Option<Failure>,
}

impl Campaign {
    /// A run of at least `states` crash states, from seed 0.
    pub fn new(states: u64) -> Self {
        Self { states, seed: 0, workloads: None, drop_sync: None }
    }

    /// Runs it, calling `report` with the count of states before and after each workload.
    pub fn run(&self, report: impl Fn(u64, u64) + Sync) -> Result<Tally, Failure> {
        let progress = Mutex::new(Progress::default());
        thread::scope(|scope| {
            for _ in 0..thread::available_parallelism().map_or(1, NonZero::get) {
                scope.spawn(|| self.work(&progress, &report));
            }
        });
        let Progress { tally, failure, .. } = progress.into_inner();
        failure.map_or(Ok(tally), Err)
    }

    fn work(&self, progress: &Mutex<Progress>, report: &impl Fn(u64, u64)) {
        let drop_sync = self.drop_sync;
        while let Some(seed) = self.next_seed(progress) {
            let outcome = catch_unwind(|| scenario::run(seed, drop_sync))
                .unwrap_or_else(|_| Err(anyhow!("it panicked")));
            let mut progress = progress.lock();
            match outcome {
                Ok(tally) => {
                    let before = progress.tally.states();
                    progress.tally.add(&tally);
                    report(before, progress.tally.states());
                }
                Err(cause) => {
                    _ = progress.failure.get_or_insert(Failure { seed, drop_sync, cause })
                }
            }
        }
    }

    fn next_seed(&self, progress: &Mutex<Progress>) -> Option<u64> {
        let mut progress = progress.lock();
        let done = progress.failure.is_some()
            || progress.tally.states() >= self.states
            || self.workloads.is_some_and(|workloads| progress.started >= workloads);
        let seed = self.seed.wrapping_add(progress.started);
        progress.started += 1;
        (!done).then_some(seed)
    }
}

impl Failure {
    /// The seed of the workload.
    pub fn seed(&self) -> u64 {
        self.seed
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "seed {} failed:", self.seed)?;
        self.cause.chain().try_for_each(|cause| writeln!(f, "  {cause}"))?;
        write!(f, "replay it with: cargo xtask torn-write --seed {} --workloads 1", self.seed)?;
        match self.drop_sync.and_then(|kind| kind.to_possible_value()) {
            Some(kind) => write!(f, " --drop-sync {}", kind.get_name()),
            None => Ok(()),
        }
    }
}

impl std::error::Error for Failure {}
