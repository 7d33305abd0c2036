//! The cases. Each makes its own stores, checks what it reads back, and deletes them.

mod audit;
mod churn;
mod commit;
mod encryption;
mod load;
pub(crate) mod memory;
mod open;
mod pack;
mod policy;
mod read;
pub(crate) mod recover;
mod snapshot;
mod space;
mod sql;
mod threads;

use anyhow::Result;

use crate::data::Paths;
use crate::engines::Engine;
use crate::harness::{Bench, KIB, MIB, Only};
use crate::table::{Row, Target, skipped};

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub(crate) enum Case {
    /// Cached random reads of 1 KiB
    Read,
    /// Cached random reads of 16 KiB
    #[value(name = "read-16k")]
    Read16k,
    /// Cached random reads of 1 MiB
    #[value(name = "read-1m")]
    Read1m,
    /// Two reading threads against one, with an idle and a busy writer
    Threads,
    /// Durable commits of new files and of overwrites
    Commit,
    /// Commits that share syncs: from eight threads, and deferred
    CommitShared,
    /// Many small files in one transaction, folder by folder
    Load,
    /// The same in random order
    LoadShuffled,
    /// The size of a store of small files
    Space,
    /// `cart add`, `extract` and `verify` on the toolchain's docs, against SquashFS
    Pack,
    /// Opening a large archive against a small one
    Open,
    /// Peak memory for a huge transaction and a huge file
    Memory,
    /// What an open reads after the writer is killed
    Recover,
    /// Snapshots of a large archive against a small one
    Snapshot,
    /// The cost of encryption to reads and to packing
    Encryption,
    /// The size after many overwrites and deletes, and the steps of compaction
    Churn,
    /// SQLite on 100 MB inside an archive, against the same on a plain file
    Sql,
    /// The same on 1 GB
    #[value(name = "sql-1g")]
    Sql1g,
    /// Policy decisions, and a session's reads against the owner's
    Policy,
    /// What auditing costs a writer, and queries of a long audit trail
    Audit,
}

impl Case {
    pub(crate) fn run(self, bench: &Bench) -> Result<()> {
        match self {
            Self::Read => read::run(bench, KIB),
            Self::Read16k => read::run(bench, 16 * KIB),
            Self::Read1m => read::run(bench, MIB),
            Self::Threads => threads::run(bench),
            Self::Commit => commit::alone(bench),
            Self::CommitShared => commit::shared(bench),
            Self::Load => load::run(bench, Paths::sorted),
            Self::LoadShuffled => load::run(bench, Paths::shuffled),
            Self::Space => space::run(bench),
            Self::Pack => pack::run(bench),
            _ if !bench.includes(Only::Cartridge) => {
                skipped("all of it", "it measures only Cartridge");
                Ok(())
            }
            Self::Open => open::run(bench),
            Self::Memory => memory::run(bench),
            Self::Recover => recover::run(bench),
            Self::Snapshot => snapshot::run(bench),
            Self::Encryption => encryption::run(bench),
            Self::Churn => churn::run(bench),
            Self::Sql => sql::run(bench, 100_000_000, 5),
            Self::Sql1g => sql::run(bench, 1_000_000_000, 1),
            Self::Policy => policy::run(bench),
            Self::Audit => audit::run(bench),
        }
    }
}

/// How many files of 1 KiB the stores hold in the comparisons with peers.
fn small_files(bench: &Bench) -> usize {
    bench.size(100_000, 2000)
}

/// How many files a large archive holds.
fn many_files(bench: &Bench) -> usize {
    bench.size(1_000_000, 20_000)
}

/// Every engine's figure, for putting Cartridge's ratio to a peer in that peer's row.
struct Standings {
    figures: Vec<(Engine, f64)>,
    /// The peer that a target is set against.
    goal: Option<(Engine, Target)>,
}

impl Standings {
    fn compare(&self, engine: Engine, row: Row<'_>) {
        let figure = |wanted| self.figures.iter().find(|(engine, _)| *engine == wanted);
        if engine.family() != Only::Cartridge
            && let (Some((_, ours)), Some((_, theirs))) =
                (figure(Engine::Cartridge), figure(engine))
        {
            let goal = self.goal.filter(|(peer, _)| *peer == engine);
            row.ratio(ours / theirs, goal.map(|(_, target)| target));
        }
    }
}
