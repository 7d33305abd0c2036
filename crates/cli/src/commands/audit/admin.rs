//! `cart audit checkpoint`, `prune` and `config`.

use std::path::PathBuf;

use cartridge_archive::audit::{Detail, Month};
use clap::builder::{BoolishValueParser, PossibleValuesParser, TypedValueParser};

use crate::commands::keygen::signing_key;
use crate::context::close;
use crate::json::Row;
use crate::{Context, Failure, Result, text};

/// Verify the log, sign its head, and print the checkpoint
///
/// The checkpoint is also added to the log. Keep a copy elsewhere: it serves as a head.
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Example:\n  cart audit checkpoint app.cart --sign audit.key > monday.checkpoint"
)]
pub(super) struct Checkpoint {
    /// The archive
    archive: PathBuf,
    /// A secret key from `cart keygen`
    #[arg(long, value_name = "KEY")]
    sign: PathBuf,
}

impl Checkpoint {
    pub(super) fn run(self, context: &Context) -> Result {
        let key = signing_key(&self.sign)?;
        let cart = context.open_write(&self.archive)?;
        let checkpoint = cart.audit().checkpoint(&key)?;
        close(cart)?;
        if !context.out.json {
            return context.out.line(checkpoint.to_string());
        }
        let row = Row::new().value("checkpoint", checkpoint.to_string());
        context.out.row(
            row.value("head", checkpoint.head.to_string())
                .value("public_key", text::hex(&checkpoint.key)),
        )
    }
}

/// Drop the entries of old months, or move them to another archive
///
/// The pruning is itself an entry, and the rest still verifies. `cart vacuum` then removes the old
/// entries' bytes from the file.
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  cart audit prune app.cart --before 2026-01
  cart audit prune app.cart --before 2026-01 --to old.cart
  cart audit list old.cart --moved")]
pub(super) struct Prune {
    /// The archive
    archive: PathBuf,
    /// The first month to keep, in UTC. One in the future keeps nothing
    #[arg(long, value_name = "YYYY-MM")]
    before: Month,
    /// Move them to this archive. If it is missing, it is created with the same secret
    #[arg(long, value_name = "ARCHIVE")]
    to: Option<PathBuf>,
}

impl Prune {
    pub(super) fn run(self, context: &Context) -> Result {
        let (cart, secret) = context.open_write_and_secret(&self.archive)?;
        let pruned = match &self.to {
            None => cart.audit().prune(self.before)?,
            Some(_) if cart.principal().is_some() => {
                return Err(Failure::usage(
                    "--to writes another archive, which --as does not govern",
                ));
            }
            Some(path) => {
                // Entries of an encrypted archive must not end up in the clear.
                let options =
                    secret.into_iter().fold(context.write_options(), |it, key| it.secret(key));
                let other = options.open_or_create(path)?;
                if other.info().id == cart.info().id {
                    return Err(Failure::usage("--to needs another archive").at(path));
                }
                let pruned = cart.audit().prune_to(self.before, &other)?;
                close(other).map(|()| pruned)?
            }
        };
        close(cart)?;
        let count = pruned.end - pruned.start;
        let done = if self.to.is_some() { "moved" } else { "dropped" };
        let noun = if count == 1 { "entry" } else { "entries" };
        let row = Row::new().value("pruned", count).value("first", pruned.end);
        context.out.summary(row, format!("{done} {count} {noun} from before {}", self.before))
    }
}

/// Show or change what is recorded
///
/// The settings are stored in the archive, and a change to them is always recorded.
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  cart audit config app.cart
  cart audit config app.cart --reads on --detail digests")]
pub(super) struct Config {
    /// The archive
    archive: PathBuf,
    /// Record every change
    #[arg(long, value_name = "on|off", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    changes: Option<bool>,
    /// Record all that the policy refuses
    #[arg(long, value_name = "on|off", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    denials: Option<bool>,
    /// Record all that is read or listed through a session, as with --as
    #[arg(long, value_name = "on|off", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    reads: Option<bool>,
    /// What to keep of content before and after a change. Values outlive a delete until they are pruned
    #[arg(long, value_parser = PossibleValuesParser::new(["names", "digests", "values"]).map(detail))]
    detail: Option<Detail>,
}

fn detail(name: String) -> Detail {
    match &*name {
        "digests" => Detail::Digests,
        "values" => Detail::Values,
        _ => Detail::Names,
    }
}

impl Config {
    pub(super) fn run(self, context: &Context) -> Result {
        let Self { archive, changes, denials, reads, detail } = self;
        let settings = if changes.or(denials).or(reads).is_none() && detail.is_none() {
            context.open_read(&archive)?.audit().settings()?
        } else {
            let cart = context.open_write(&archive)?;
            let settings = cart.audit().configure(|new| {
                new.changes = changes.unwrap_or(new.changes);
                new.denials = denials.unwrap_or(new.denials);
                new.reads = reads.unwrap_or(new.reads);
                new.detail = detail.unwrap_or(new.detail);
            })?;
            close(cart).map(|()| settings)?
        };
        let switches = [
            ("changes", settings.changes),
            ("denials", settings.denials),
            ("reads", settings.reads),
        ];
        let row = switches.iter().fold(Row::new(), |row, (name, on)| row.value(name, *on));
        let mut facts =
            switches.map(|(name, on)| (name, String::from(if on { "on" } else { "off" }))).to_vec();
        facts.push(("detail", settings.detail.to_string()));
        context.out.facts(row.value("detail", settings.detail.to_string()), &facts)
    }
}
