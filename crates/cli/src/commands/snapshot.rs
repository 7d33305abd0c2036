//! `cart snapshot`.

use std::path::{Path, PathBuf};

use cartridge_archive::MAIN_BRANCH;

use crate::context::{close, no_snapshot};
use crate::json::Row;
use crate::{Context, Result, text};

/// Save, list and restore versions of all the files and records
///
/// A snapshot lives inside the archive, and costs the same whatever it holds. Any command that
/// reads can read one with --at.
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  cart snapshot create app.cart before-upgrade
  cart ls app.cart --at before-upgrade
  cart snapshot restore app.cart before-upgrade")]
pub(crate) struct Snapshot {
    #[command(subcommand)]
    action: Action,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Save the files and records as they are now
    #[command(after_help = "Example:\n  cart snapshot create app.cart v1 -m 'First release'")]
    Create {
        /// The archive
        archive: PathBuf,
        /// A name that no other snapshot has
        name: String,
        /// A note to keep with it, of up to 800 bytes
        #[arg(short = 'm', long, value_name = "TEXT")]
        description: Option<String>,
    },
    /// Make the files and records those of a snapshot
    ///
    /// Changes that no snapshot has saved are lost. Later snapshots, the history and the settings
    /// stay.
    #[command(after_help = "\
Examples:
  cart snapshot create app.cart before-restore
  cart snapshot restore app.cart v1")]
    Restore {
        /// The archive
        archive: PathBuf,
        /// The snapshot
        name: String,
    },
    /// Delete a snapshot, and free what only it held
    #[command(after_help = "Example:\n  cart snapshot delete app.cart v1")]
    Delete {
        /// The archive
        archive: PathBuf,
        /// The snapshot
        name: String,
    },
    /// List snapshots, oldest first: those of all branches, or of --branch
    #[command(after_help = "Example:\n  cart snapshot list app.cart")]
    List {
        /// The archive
        archive: PathBuf,
    },
    /// Delete all but the newest snapshots of main, or of --branch
    #[command(after_help = "Example:\n  cart snapshot prune app.cart --keep 7")]
    Prune {
        /// The archive
        archive: PathBuf,
        /// How many to keep
        #[arg(long, value_name = "N")]
        keep: usize,
    },
}

impl Snapshot {
    pub(crate) fn run(self, context: &Context) -> Result {
        match self.action {
            Action::Create { archive, name, description } => {
                let cart = context.open_write(&archive)?;
                let snapshot =
                    cart.snapshots().create_described(&name, &description.unwrap_or_default())?;
                close(cart)?;
                context.out.result(row(&snapshot))
            }
            Action::Restore { archive, name } => {
                let cart = context.open_write(&archive)?;
                cart.snapshots().restore(&name).map_err(no_snapshot)?;
                let row = Row::new().value("name", name).value("branch", cart.branch_name());
                close(cart)?;
                context.out.result(row)
            }
            Action::Delete { archive, name } => {
                let cart = context.open_write(&archive)?;
                cart.snapshots().delete(&name).map_err(no_snapshot)?;
                close(cart)?;
                context.out.result(Row::new().value("name", name))
            }
            Action::List { archive } => list(context, &archive),
            Action::Prune { archive, keep } => {
                let cart = context.open_write(&archive)?;
                let deleted = cart.snapshots().prune(keep)?;
                close(cart)?;
                deleted.iter().try_for_each(|snapshot| {
                    context.out.summary(row(snapshot), format!("Deleted {}", snapshot.name))
                })
            }
        }
    }
}

fn list(context: &Context, archive: &Path) -> Result {
    let mut snapshots = context.open_whole(archive)?.snapshots().list()?;
    if let Some(branch) = &context.flags.branch {
        snapshots.retain(|snapshot| branch_of(snapshot) == branch);
    }
    if context.out.json {
        return snapshots.iter().try_for_each(|snapshot| context.out.row(row(snapshot)));
    }
    context.out.table(snapshots.iter().map(|snapshot| {
        let (name, time) = (snapshot.name.clone(), text::local_time(snapshot.time));
        [name, time, branch_of(snapshot).to_owned(), snapshot.description.clone()]
    }))
}

fn branch_of(snapshot: &cartridge_archive::Snapshot) -> &str {
    snapshot.branch.as_deref().unwrap_or(MAIN_BRANCH)
}

fn row(snapshot: &cartridge_archive::Snapshot) -> Row {
    Row::new()
        .value("name", &*snapshot.name)
        .time("time", snapshot.time)
        .value("txn", snapshot.txn.0)
        .value("branch", branch_of(snapshot))
        .value("description", &*snapshot.description)
}
