//! The commit stream and its retention.

use std::collections::VecDeque;
use std::sync::Arc;

use cartridge_archive::{Mutation, Settings, Timestamp};

#[derive(Debug, PartialEq)]
pub(crate) struct Commit {
    pub(crate) txn: u64,
    pub(crate) time: Timestamp,
    pub(crate) actor: String,
    pub(crate) branch: Option<String>,
    pub(crate) mutations: Vec<Mutation>,
}

impl Commit {
    /// Drops the repeats that the archive is free to record or not.
    pub(crate) fn without_repeats(mut self) -> Self {
        self.mutations.dedup_by(|a, b| {
            matches!(a, Mutation::Write { .. } | Mutation::Metadata { .. }) && a == b
        });
        self
    }

    /// What it counts for against the retention.
    fn bytes(&self) -> u64 {
        let string = |len: usize| len as u64 + u64::from(len.max(1).ilog2() / 7 + 1);
        let lengths = self.mutations.iter().map(|mutation| match mutation {
            Mutation::Write { path }
            | Mutation::Create { path }
            | Mutation::Remove { path }
            | Mutation::Metadata { path } => (path.as_os_str().len(), 0),
            Mutation::Rename { from, to }
            | Mutation::Copy { from, to }
            | Mutation::Link { from, to } => (from.as_os_str().len(), to.as_os_str().len()),
            Mutation::Put { key, value } => (key.len(), value.len()),
            Mutation::Delete { key } => (key.len(), 0),
            Mutation::CreateSnapshot { name }
            | Mutation::RestoreSnapshot { name }
            | Mutation::DeleteSnapshot { name }
            | Mutation::CreateBranch { name }
            | Mutation::DeleteBranch { name } => (name.len(), 0),
            _ => (0, 0),
        });
        32 + lengths.map(|(first, second)| 1 + string(first) + string(second)).sum::<u64>()
    }
}

/// The retained commits, oldest first.
#[derive(Clone, Debug, Default)]
pub(crate) struct History(pub(crate) VecDeque<Arc<Commit>>);

impl History {
    pub(super) fn push(&mut self, commit: Commit, settings: &Settings) {
        let (commits_max, bytes_max) = (settings.history_commits_max, settings.history_bytes_max);
        self.0.push_back(Arc::new(commit.without_repeats()));
        let over = |history: &Self, commits_max: u64, bytes_max: u64| {
            let bytes: u64 = history.0.iter().map(|commit| commit.bytes()).sum();
            let kept = history.0.len() as u64;
            kept > commits_max || (bytes > bytes_max && (kept > 1 || bytes_max == 0))
        };
        // Pruning starts a little past a limit, and goes back to it.
        if over(self, commits_max + commits_max / 1024, bytes_max + bytes_max / 1024) {
            while over(self, commits_max, bytes_max) {
                self.0.pop_front();
            }
        }
    }
}
