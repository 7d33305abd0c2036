//! What the cases share: the run's settings, scratch folders, rounds and medians.

use std::fs::File;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::Result;
use cartridge_archive::{NodeSize, Options};
use clap::ValueEnum;
use tempfile::TempDir;

use crate::data::{Content, Source};
use crate::docs;
use crate::engines::Engine;
use crate::table::skipped;

pub(crate) const KIB: usize = 1 << 10;
pub(crate) const MIB: usize = 1 << 20;

#[derive(Clone, Copy, Debug, ValueEnum)]
pub(crate) enum Node {
    #[value(name = "4k")]
    Small,
    #[value(name = "16k")]
    Large,
}

/// Cartridge's default options, but for the node size if one was asked for.
pub(crate) fn options(node: Option<Node>) -> Options {
    match node {
        None => Options::new(),
        Some(Node::Small) => Options::new().node_size(NodeSize::Small),
        Some(Node::Large) => Options::new().node_size(NodeSize::Large),
    }
}

/// What `--only` can name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Only {
    Cartridge,
    Lmdb,
    Redb,
    Sqlite,
    Files,
    Squashfs,
}

/// The settings of one run.
pub(crate) struct Bench {
    pub(crate) parent: PathBuf,
    pub(crate) quick: bool,
    pub(crate) node: Option<Node>,
    pub(crate) only: Vec<Only>,
    pub(crate) content: Option<Content>,
    pub(crate) rounds: Option<usize>,
}

impl Bench {
    pub(crate) fn size<T>(&self, full: T, quick: T) -> T {
        if self.quick { quick } else { full }
    }

    pub(crate) fn rounds(&self, usual: usize) -> usize {
        self.rounds.unwrap_or(self.size(usual, 1))
    }

    pub(crate) fn options(&self) -> Options {
        options(self.node)
    }

    pub(crate) fn includes(&self, engine: Only) -> bool {
        self.only.is_empty() || self.only.contains(&engine)
    }

    pub(crate) fn engines(&self) -> Vec<Engine> {
        Engine::COMPARED.into_iter().filter(|engine| self.includes(engine.family())).collect()
    }

    /// A source for each kind of content that is wanted and available.
    pub(crate) fn sources(&self) -> Result<Vec<Source>> {
        let mut sources = Vec::new();
        if self.content != Some(Content::Real) {
            sources.push(Source::incompressible());
        }
        if self.content != Some(Content::Incompressible) {
            match docs::folder() {
                Some(folder) => sources.push(Source::real(&folder)?),
                None => skipped("real content", docs::MISSING),
            }
        }
        Ok(sources)
    }

    /// A new folder, which is deleted when it is dropped.
    pub(crate) fn scratch(&self) -> Result<TempDir> {
        Ok(tempfile::Builder::new().prefix("case-").tempdir_in(&self.parent)?)
    }

    /// Finishes the disk's pending work, so that the next timing does not pay for it.
    pub(crate) fn settle(&self) -> Result<()> {
        Ok(rustix::fs::syncfs(File::open(&self.parent)?)?)
    }
}

/// The name that the command line gives `value`.
pub(crate) fn name_of(value: &impl ValueEnum) -> String {
    value.to_possible_value().expect("no variant is skipped").get_name().to_owned()
}

/// How many seconds `work` takes.
pub(crate) fn timed(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let started = Instant::now();
    work().map(|()| started.elapsed().as_secs_f64())
}

/// Measures every subject once a round, and returns the samples of each.
///
/// Disks and clocks drift, so the subjects take turns, and a different one starts each round.
pub(crate) fn interleave<S, T>(
    subjects: &[S],
    rounds: usize,
    mut measure: impl FnMut(&S, usize) -> Result<T>,
) -> Result<Vec<Vec<T>>> {
    let mut samples: Vec<Vec<T>> = subjects.iter().map(|_| Vec::new()).collect();
    for round in 0..rounds {
        for turn in 0..subjects.len() {
            let index = (round + turn) % subjects.len();
            samples[index].push(measure(&subjects[index], round)?);
        }
    }
    Ok(samples)
}

pub(crate) fn median(samples: impl IntoIterator<Item = f64>) -> f64 {
    quantile(samples, 0.5)
}

/// The value that `share` of the samples lie below, between the two nearest of them.
pub(crate) fn quantile(samples: impl IntoIterator<Item = f64>, share: f64) -> f64 {
    let mut sorted: Vec<f64> = samples.into_iter().collect();
    sorted.sort_by(f64::total_cmp);
    let rank = (sorted.len() - 1) as f64 * share;
    let (below, above) = (sorted[rank.floor() as usize], sorted[rank.ceil() as usize]);
    below + (above - below) * rank.fract()
}

/// Runs `work` on `count` threads at once, and returns what each gave.
pub(crate) fn on_threads<T: Send>(
    count: usize,
    work: impl Fn(usize) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    std::thread::scope(|scope| {
        let work = &work;
        let threads: Vec<_> = (0..count).map(|index| scope.spawn(move || work(index))).collect();
        threads.into_iter().map(|thread| thread.join().expect("a thread panicked")).collect()
    })
}
