//! `cart diff`.

use std::path::PathBuf;

use cartridge_archive::{Cartridge, ErrorKind, View};

use crate::change::Change;
use crate::failure::Exit;
use crate::{Context, Failure, Result};

/// Show what differs between two snapshots or branches
///
/// It lists paths and then records, and exits with 0 whether or not any differ. If a snapshot and a
/// branch share a name, write snapshot:NAME or branch:NAME.
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  cart diff app.cart before-upgrade
  cart diff app.cart v1 v2
  cart diff app.cart main trial --json")]
pub(crate) struct Diff {
    /// The archive
    archive: PathBuf,
    /// The earlier version: a snapshot, a branch, or main
    from: String,
    /// The later version [default: what --branch and --at select, or else main]
    to: Option<String>,
}

impl Diff {
    pub(crate) fn run(self, context: &Context) -> Result {
        if self.to.is_some() {
            context.refuse_at("TO already names the later version")?;
        }
        let cart = context.open_read(&self.archive)?;
        let from = version(&cart, &self.from)?;
        let to = self.to.map_or_else(|| context.view(&cart), |name| version(&cart, &name))?;
        from.diff(&to)?.iter().map(Change::from).try_for_each(|change| match context.out.json {
            true => context.out.row(change.row()),
            false => context.out.line(change.line()),
        })
    }
}

fn version(cart: &Cartridge, name: &str) -> Result<View> {
    let found = |outcome: cartridge_archive::Result<View>| match outcome {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    };
    let snapshot = |name| found(cart.snapshots().view(name));
    let branch = |name| found(cart.branches().open(name).and_then(|branch| branch.view()));
    let view = match (snapshot(name)?, branch(name)?, name.split_once(':')) {
        (Some(_), Some(_), _) => {
            return Err(Failure::usage(format!("{name:?} is both a snapshot and a branch"))
                .hint(format!("write snapshot:{name} or branch:{name}")));
        }
        (None, None, Some(("snapshot", name))) => snapshot(name)?,
        (None, None, Some(("branch", name))) => branch(name)?,
        (snapshot, branch, _) => snapshot.or(branch),
    };
    view.ok_or_else(|| {
        Failure::new(
            Exit::Failed,
            "not-found",
            format!("there is no snapshot or branch named {name:?}"),
        )
        .hint("`cart snapshot list` and `cart branch list` show them")
    })
}
