//! `cart audit`.

mod admin;
mod list;
mod proofs;

use std::path::PathBuf;

use cartridge_archive::Timestamp;
use cartridge_archive::audit::Trail;

use crate::{Context, Result};

/// See who did what, and prove that the record has not been altered
///
/// Every change and every denial is an entry in a log that no restore rewinds. Keep the output of
/// `cart audit head` somewhere else, and `cart audit verify --head` shows any later shortening or
/// rewriting.
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  cart audit list app.cart --actor agent --since 2026-03-01
  cart audit head app.cart > /elsewhere/app.head
  cart audit verify app.cart --head /elsewhere/app.head")]
pub(crate) struct Audit {
    #[command(subcommand)]
    action: Action,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    List(list::List),
    Head(proofs::ShowHead),
    Verify(proofs::Verify),
    Prove(proofs::Prove),
    Check(proofs::Check),
    Checkpoint(admin::Checkpoint),
    Prune(admin::Prune),
    Config(admin::Config),
}

impl Audit {
    pub(crate) fn run(self, context: &Context) -> Result {
        context.refuse_at("the audit trail is the whole archive's, and no snapshot has one")?;
        match self.action {
            Action::List(command) => command.run(context),
            Action::Head(command) => command.run(context),
            Action::Verify(command) => command.run(context),
            Action::Prove(command) => command.run(context),
            Action::Check(command) => command.run(context),
            Action::Checkpoint(command) => command.run(context),
            Action::Prune(command) => command.run(context),
            Action::Config(command) => command.run(context),
        }
    }
}

/// Which log a command reads.
#[derive(Debug, clap::Args)]
struct Source {
    /// The archive
    archive: PathBuf,
    /// Read the entries that `cart audit prune --to` moved here, and not the archive's own
    #[arg(long)]
    moved: bool,
}

impl Source {
    fn open(&self, context: &Context) -> Result<Trail> {
        let cart = context.open_read(&self.archive)?;
        Ok(if self.moved { cart.audit().moved()? } else { cart.audit().trail()? })
    }
}

fn timestamp(micros: i64) -> Timestamp {
    Timestamp::new(micros.div_euclid(1_000_000), micros.rem_euclid(1_000_000) as u32 * 1000)
}
