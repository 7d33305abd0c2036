//! Reading everything, and saying what is wrong and which paths it affects.

mod files;
mod frames;
mod front;
mod ledger;
#[cfg(test)]
mod tests;

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use self::ledger::Ledger;
use super::census;
use crate::access::{Action, Resource};
use crate::audit::{Stored, Trail};
use crate::engine::volume::VolumeKind;
use crate::{Cartridge, Error, Result, View};

/// One thing that is wrong with an archive.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Problem {
    /// The snapshot that it affects.
    pub snapshot: Option<String>,
    /// The branch that it affects. With no snapshot either, it is the main line or the whole.
    pub branch: Option<String>,
    /// The file that cannot be read, or the folder that cannot be listed whole.
    pub path: Option<PathBuf>,
    /// The key of the record that cannot be read.
    pub key: Option<Vec<u8>>,
    /// What is wrong.
    pub cause: String,
}

impl Problem {
    pub(crate) fn new(cause: impl ToString) -> Self {
        Self { cause: cause.to_string(), ..Self::default() }
    }

    pub(crate) fn of(error: &Error) -> Self {
        Self { path: error.path().map(Into::into), ..Self::new(error.message()) }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.snapshot.iter().try_for_each(|name| write!(f, "snapshot {name}: "))?;
        self.branch.iter().try_for_each(|name| write!(f, "branch {name}: "))?;
        self.path.iter().try_for_each(|path| write!(f, "{}: ", path.display()))?;
        self.key.iter().try_for_each(|key| write!(f, "record {}: ", key.escape_ascii()))?;
        f.write_str(&self.cause)
    }
}

/// What [`Cartridge::verify`] found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// Damage, with each path and record that it affects.
    pub problems: Vec<Problem>,
    /// Damage to spare copies, which loses nothing, and what a crash may have left behind.
    pub warnings: Vec<String>,
    /// The files, folders and links of the main line.
    pub entries: u64,
    /// The records of the main line.
    pub records: u64,
    /// The blocks that are in use.
    pub live_blocks: u64,
    /// The blocks that were freed, but that an older reader could still have needed.
    pub pending_blocks: u64,
}

impl Report {
    /// Whether nothing is damaged.
    pub fn is_ok(&self) -> bool {
        self.problems.is_empty()
    }
}

impl Cartridge {
    /// Reads the whole archive from the disk, whatever is cached, while writers carry on.
    ///
    /// It checks every checksum and digest, the order of every tree, every reference count against
    /// a full count, and that each block is exactly one of live, pending or free.
    pub fn verify(&self) -> Result<Report> {
        self.verify_with_progress(|_, _| {})
    }

    /// The same, calling `progress` with the stored bytes checked so far and their total.
    pub fn verify_with_progress(&self, mut progress: impl FnMut(u64, u64)) -> Result<Report> {
        self.permit(Action::Administer, Resource::Archive)?;
        let _span = tracing::debug_span!("verify").entered();
        let (engine, mut report) = (self.engine(), Report::default());
        engine.follow()?;
        let head = engine.head.lock().clone();
        let (pager, state) = (engine.pager(), Arc::new(head.state.uncached()));

        front::check(pager, &head, &mut report);

        let mut ledger = Ledger::new(&head, pager.size()?);
        census::take(&state, &mut ledger);
        let bad_frames = frames::check(&state, &mut ledger, &mut progress);
        ledger.balance(&head, pager, &mut report);

        let damaged = !report.problems.is_empty();
        let main = files::check(&View::of(state.clone()), &bad_frames, true);
        (report.entries, report.records) = (main.entries, main.records);
        report.problems.extend(main.problems);
        for (kind, name, saved) in state.all_saved().flatten() {
            // A sound snapshot is a past state of a branch, in nodes that have all just been checked.
            if kind == VolumeKind::Branch || damaged {
                let found =
                    files::check(&View::of_volume(state.clone(), saved.volume), &bad_frames, false);
                let named = |wanted| (kind == wanted).then(|| name.to_string());
                let (snapshot, branch) = (named(VolumeKind::Snapshot), named(VolumeKind::Branch));
                let place = |problem| Problem {
                    snapshot: snapshot.clone(),
                    branch: branch.clone(),
                    ..problem
                };
                report.problems.extend(found.problems.into_iter().map(place));
            }
        }
        let policy = View::of(state.clone()).policy_bytes();
        report
            .problems
            .extend(policy.err().map(|error| Problem::new(format_args!("the policy: {error}"))));
        let audit = Trail::of(Stored::of(state.clone())).verify(None).err();
        report
            .problems
            .extend(audit.map(|error| Problem::new(format_args!("the audit log: {error}"))));
        report.problems.extend(check_history(&View::of(state)));
        Ok(report)
    }
}

fn check_history(view: &View) -> Vec<Problem> {
    let mut problems = Vec::new();
    // Damage to the tree itself has been reported.
    for commit in view.commits().into_iter().flatten().flatten() {
        if let Some(error) = commit.mutations().find_map(Result::err) {
            problems
                .push(Problem::new(format_args!("the history of commit {}: {error}", commit.txn)));
        }
    }
    problems
}
