//! `cart branch`.

use std::path::{Path, PathBuf};

use cartridge_archive::MAIN_BRANCH;

use crate::context::{close, no_branch, no_snapshot};
use crate::json::Row;
use crate::{Context, Failure, Result, text};

/// Keep separate lines of files and records in one archive
///
/// A branch shares all that it has not changed. Any command reads or writes one with --branch.
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  cart branch create app.cart trial
  echo bold | cart put app.cart plan.md --branch trial
  cart diff app.cart main trial")]
pub(crate) struct Branch {
    #[command(subcommand)]
    action: Action,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Start a branch from main, from --branch, or from a snapshot
    #[command(after_help = "\
Examples:
  cart branch create app.cart trial
  cart branch create app.cart hotfix --from v1")]
    Create {
        /// The archive
        archive: PathBuf,
        /// A name that no other branch has
        name: String,
        /// Start from this snapshot. --at means the same here
        #[arg(long, value_name = "SNAPSHOT")]
        from: Option<String>,
    },
    /// Delete a branch, and free what only it held. Its snapshots stay
    #[command(after_help = "Example:\n  cart branch delete app.cart trial")]
    Delete {
        /// The archive
        archive: PathBuf,
        /// The branch
        name: String,
    },
    /// List the branches: main, and then the others by name
    #[command(after_help = "Example:\n  cart branch list app.cart")]
    List {
        /// The archive
        archive: PathBuf,
    },
}

impl Branch {
    pub(crate) fn run(self, context: &Context) -> Result {
        match self.action {
            Action::Create { archive, name, from } => {
                create(context, &archive, &name, from.as_deref())
            }
            Action::Delete { archive, name } => {
                let cart = context.open_write(&archive)?;
                cart.branches().delete(&name).map_err(no_branch)?;
                close(cart)?;
                context.out.result(Row::new().value("name", name))
            }
            Action::List { archive } => list(context, &archive),
        }
    }
}

fn create(context: &Context, archive: &Path, name: &str, from: Option<&str>) -> Result {
    let at = context.flags.at.as_deref();
    if from.zip(at).is_some_and(|(from, at)| from != at) {
        return Err(
            Failure::usage("--from and --at name different snapshots").hint("give only one")
        );
    }
    let cart = context.open_write_with_at(archive)?;
    match from.or(at) {
        Some(snapshot) => cart.branches().create_from(name, snapshot).map_err(no_snapshot)?,
        None => cart.branches().create(name)?,
    };
    close(cart)?;
    context.out.result(Row::new().value("name", name).value("snapshot", from.or(at)))
}

fn list(context: &Context, archive: &Path) -> Result {
    let branches = context.open_whole(archive)?.branches().list()?;
    if context.out.json {
        let main = Row::new().value("name", MAIN_BRANCH);
        context.out.row(main.value("time", ()).value("txn", ()).value("snapshot", ()))?;
        return branches.into_iter().try_for_each(|branch| {
            let row = Row::new().value("name", branch.name).time("time", branch.time);
            context.out.row(row.value("txn", branch.txn.0).value("snapshot", branch.snapshot))
        });
    }
    let main = [MAIN_BRANCH.to_owned(), String::new(), String::new()];
    context.out.table(std::iter::once(main).chain(branches.into_iter().map(|branch| {
        let origin = branch.snapshot.map(|snapshot| format!("from {snapshot}"));
        [branch.name, text::local_time(branch.time), origin.unwrap_or_default()]
    })))
}
