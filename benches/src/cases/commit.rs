//! Commits of one small file into a store that already holds many.

use std::collections::HashSet;

use anyhow::Result;
use fastrand::Rng;

use super::{Standings, small_files};
use crate::data::{Files, Paths, Source};
use crate::engines::{Engine, Loaded};
use crate::harness::{Bench, KIB, Only, interleave, median, on_threads, quantile, timed};
use crate::table::{Table, Target, count, rate, time};

const THREADS: usize = 8;

#[derive(Clone, Copy)]
enum Change {
    Create,
    Overwrite,
}

/// Makes up the commits that every store is given.
struct Script {
    source: Source,
    rng: Rng,
    loaded: usize,
    created: usize,
}

impl Script {
    /// Loads each store, and commits until its log or its list of free pages is in a steady state.
    fn start(bench: &Bench, mut source: Source, engines: &[Engine]) -> Result<(Self, Vec<Loaded>)> {
        let loaded = small_files(bench);
        let stores = Loaded::each(bench, engines, &source.files(Paths::sorted(loaded), KIB)?)?;
        let mut script = Self { source, rng: Rng::with_seed(5), loaded, created: 0 };
        let warm_up = script.rounds(Change::Overwrite, 1, bench.size(1100, 16))?;
        for store in &stores {
            commit_each(store, share(store, &warm_up[0]))?;
        }
        Ok((script, stores))
    }

    fn rounds(&mut self, change: Change, rounds: usize, commits: usize) -> Result<Vec<Files>> {
        let round = |_| {
            let paths = match change {
                Change::Overwrite => Paths::picks(commits, self.loaded, &mut self.rng),
                Change::Create => {
                    let first = self.loaded + self.created;
                    self.created += commits;
                    Paths::fresh(first, commits, self.loaded, &mut self.rng)
                }
            };
            self.source.files(paths, KIB)
        };
        (0..rounds).map(round).collect()
    }

    fn title(&self, what: &str) -> String {
        format!("{what}: 1 KiB into a store of {} files, {}", count(self.loaded), self.source)
    }
}

/// One thread, one sync for each commit.
pub(super) fn alone(bench: &Bench) -> Result<()> {
    // A round fills Cartridge's log about twice, and SQLite's more often, so means hold checkpoints.
    let commits = bench.size(2048, 32);
    for source in bench.sources()? {
        let (mut script, stores) = Script::start(bench, source, &bench.engines())?;
        for (change, what) in
            [(Change::Create, "Durable new file"), (Change::Overwrite, "Durable overwrite")]
        {
            let rounds = script.rounds(change, bench.rounds(5), commits)?;
            let samples = interleave(&stores, rounds.len(), |store, round| {
                commit_each(store, share(store, &rounds[round]))
            })?;
            check(&stores, &rounds)?;
            print_latencies(script.title(what), &stores, &samples);
        }
    }
    Ok(())
}

/// Commits that can share a sync.
pub(super) fn shared(bench: &Bench) -> Result<()> {
    for source in bench.sources()? {
        let mut engines = bench.engines();
        engines.extend(bench.includes(Only::Cartridge).then_some(Engine::Deferred));
        let (mut script, mut stores) = Script::start(bench, source, &engines)?;
        let deferred = stores.pop_if(|store| store.engine == Engine::Deferred);

        let title = script.title(&format!("Durable new files from {THREADS} threads"));
        let rounds = script.rounds(Change::Create, bench.rounds(3), bench.size(4096, 64))?;
        print_rates(title, &stores, &rounds, THREADS)?;

        let title = script.title("Deferred new files from one thread, with the last flush");
        let rounds = script.rounds(Change::Create, bench.rounds(3), bench.size(16_384, 256))?;
        print_rates(title, deferred.as_slice(), &rounds, 1)?;
    }
    Ok(())
}

/// Plain files are slow and have no checkpoints to wait for, so they make a quarter of the commits.
fn share<'a>(
    store: &Loaded,
    round: &'a Files,
) -> impl DoubleEndedIterator<Item = (&'a str, &'a [u8])> + ExactSizeIterator + use<'a> {
    round.iter().take(round.len() / if store.engine == Engine::Files { 4 } else { 1 })
}

/// The time of each commit.
fn commit_each<'a>(
    loaded: &Loaded,
    mut files: impl ExactSizeIterator<Item = (&'a str, &'a [u8])>,
) -> Result<Vec<f64>> {
    let mut times = Vec::with_capacity(files.len());
    loaded.store.writer(&mut |put| {
        files.try_for_each(|(path, bytes)| timed(|| put(path, bytes)).map(|time| times.push(time)))
    })?;
    Ok(times)
}

/// Checks that each path holds what was last written to it.
fn check(stores: &[Loaded], rounds: &[Files]) -> Result<()> {
    stores.iter().try_for_each(|store| {
        let mut seen = HashSet::new();
        let newest_first = rounds.iter().flat_map(|round| share(store, round)).rev();
        store.check(newest_first.filter(|&(path, _)| seen.insert(path)))
    })
}

fn print_latencies(title: String, stores: &[Loaded], samples: &[Vec<Vec<f64>>]) {
    let mean = |times: &Vec<f64>| times.iter().sum::<f64>() / times.len() as f64;
    let means = samples.iter().map(|rounds| median(rounds.iter().map(mean)));
    let figures: Vec<_> = stores.iter().map(|store| store.engine).zip(means).collect();
    let peers = figures.iter().filter(|(engine, _)| *engine != Engine::Cartridge);
    let best = peers.min_by(|a, b| a.1.total_cmp(&b.1));
    let goal = best.map(|&(engine, _)| (engine, Target::AtMost(0.9)));
    let standings = Standings { figures, goal };

    let heads = ["engine", "mean", "median", "p99", "slowest", "Cartridge's mean ÷ this"];
    let mut table = Table::new(title, &heads);
    for (&(engine, mean), rounds) in standings.figures.iter().zip(samples) {
        let [middle, p99, slowest] = [0.5, 0.99, 1.0].map(|share| quantile(rounds.concat(), share));
        standings.compare(engine, table.row(engine, [mean, middle, p99, slowest].map(time)));
    }
    table.print();
}

fn print_rates(title: String, stores: &[Loaded], rounds: &[Files], threads: usize) -> Result<()> {
    let samples = interleave(stores, rounds.len(), |store, round| {
        let files = || share(store, &rounds[round]);
        let part = |thread| commit_each(store, files().skip(thread).step_by(threads));
        Ok(files().len() as f64 / timed(|| on_threads(threads, part).map(drop))?)
    })?;
    check(stores, rounds)?;
    let figures = stores.iter().map(|store| store.engine).zip(samples.into_iter().map(median));
    let standings = Standings { figures: figures.collect(), goal: None };
    let mut table = Table::new(title, &["engine", "commits", "each", "Cartridge's rate ÷ this"]);
    for &(engine, per_second) in &standings.figures {
        standings.compare(engine, table.row(engine, [rate(per_second), time(1.0 / per_second)]));
    }
    table.print();
    Ok(())
}
