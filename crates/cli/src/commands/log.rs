//! `cart log`.

use std::path::PathBuf;

use cartridge_archive::{Commit, MAIN_BRANCH, TxnId};

use crate::change::Change;
use crate::context::Setbacks;
use crate::json::Row;
use crate::{Context, Result, text};

/// List commits, newest first
///
/// It shows the commits of all branches, or of --branch. With --at, it starts at the commit that
/// took the snapshot. `cart config` sets how many are retained.
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  cart log app.cart -n 10 -v
  cart log app.cart --since 120 --json")]
pub(crate) struct Log {
    /// The archive
    archive: PathBuf,
    /// Show at most this many commits
    #[arg(short = 'n', long, value_name = "N")]
    limit: Option<usize>,
    /// Show only the commits after this one, and fail if any of them is no longer retained
    #[arg(long, value_name = "TXN")]
    since: Option<u64>,
    /// Show what each commit changed. --json always does
    #[arg(short, long)]
    verbose: bool,
}

impl Log {
    pub(crate) fn run(self, context: &Context) -> Result {
        let cart = context.open_whole(&self.archive)?;
        let view = cart.view()?;
        let mut newest = view.txn();
        if let Some(name) = &context.flags.at {
            let snapshot =
                cart.snapshots().list()?.into_iter().find(|snapshot| snapshot.name == *name);
            newest = snapshot.map_or(newest, |snapshot| snapshot.txn);
        }
        let commits = match self.since {
            Some(since) => view.commits_after(TxnId(since).min(view.txn()))?,
            None => view.commits()?,
        };
        let wanted = |commit: &Commit<'_>| {
            commit.txn <= newest
                && context.flags.branch.as_ref().is_none_or(|name| name == branch_of(commit))
        };
        Setbacks::during(context, |setbacks| {
            let (mut commits, mut left) = (commits.rev(), self.limit.unwrap_or(usize::MAX));
            while left > 0
                && let Some(commit) = commits.next()
            {
                let Some(commit) = setbacks.note(commit).filter(wanted) else { continue };
                left -= 1;
                match context.out.json {
                    true => print_row(context, &commit, setbacks)?,
                    false => self.print(context, &commit, setbacks)?,
                }
            }
            Ok(())
        })
    }

    fn print(&self, context: &Context, commit: &Commit<'_>, setbacks: &mut Setbacks<'_>) -> Result {
        let (time, changes) =
            (text::local_time(commit.time), text::count(commit.mutation_count, "change"));
        let actor = if commit.actor.is_empty() { "-" } else { &commit.actor };
        context.out.line(format!(
            "{:<6} {time}  {actor}  {}  {changes}",
            commit.txn.0,
            branch_of(commit)
        ))?;
        if !self.verbose {
            return Ok(());
        }
        commit.mutations().filter_map(|mutation| setbacks.note(mutation)).try_for_each(|mutation| {
            context.out.line([b"    ", &*Change::from(&mutation).line()].concat())
        })
    }
}

/// A commit may have more mutations than fit in memory, so its row is written piece by piece.
fn print_row(context: &Context, commit: &Commit<'_>, setbacks: &mut Setbacks<'_>) -> Result {
    let row = Row::new()
        .value("txn", commit.txn.0)
        .time("time", commit.time)
        .value("actor", &*commit.actor)
        .value("branch", branch_of(commit));
    context.out.data(row.begin_list("mutations").as_bytes())?;
    for (index, mutation) in
        commit.mutations().filter_map(|mutation| setbacks.note(mutation)).enumerate()
    {
        context.out.data(if index == 0 { b"" } else { b"," })?;
        context.out.data(Change::from(&mutation).row().finish().as_bytes())?;
    }
    context.out.line("]}")
}

fn branch_of<'a>(commit: &'a Commit<'_>) -> &'a str {
    commit.branch.as_deref().unwrap_or(MAIN_BRANCH)
}
