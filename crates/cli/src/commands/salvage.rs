//! `cart salvage`.

use std::path::PathBuf;

use cartridge_archive::Loss;
use serde_json::Value;

use crate::failure::Exit;
use crate::json::Row;
use crate::{Context, Failure, Result, text};

/// Copy all that is readable from a damaged archive to a new one
///
/// ARCHIVE is never changed. OUT gets its files, records, snapshots, branches and settings, but not
/// its log. A file that cannot be read whole, or has lost its place, goes to /lost+found.
///
/// Each loss is listed, and makes the exit code 3. OUT is kept either way.
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  cart salvage app.cart rescued.cart
  cart salvage app.cart rescued.cart --json > losses.jsonl
  cart salvage private.cart rescued.cart --key-file private.key")]
pub(crate) struct Salvage {
    /// The damaged archive
    archive: PathBuf,
    /// The archive to make, which must not exist
    out: PathBuf,
}

impl Salvage {
    pub(crate) fn run(self, context: &Context) -> Result {
        context.refuse_as()?;
        context.refuse_at("every snapshot is salvaged")?;
        if context.flags.branch.is_some() {
            return Err(Failure::usage("--branch does not apply: every branch is salvaged"));
        }
        // Find out before there is a passphrase to type in vain.
        if self.out.symlink_metadata().is_ok() {
            let failure = Failure::new(Exit::Failed, "already-exists", "already exists");
            return Err(failure
                .in_archive(&self.out)
                .hint("choose another name for the new archive"));
        }
        let salvaged = context.unlock(&self.archive, context.write_options(), |options| {
            let bar = context.out.progress("salvaging", None);
            options.salvage(&self.archive, &self.out, |done, total| bar.update(done, total))
        });
        let (report, _) = salvaged.map_err(|failure| match failure.exit() {
            Exit::Damaged => failure.hint("nothing can be salvaged from it; restore a backup"),
            _ => failure,
        })?;

        report.warnings.iter().for_each(|warning| context.out.warn(warning));
        let listed = report.losses.iter().try_for_each(|loss| match context.out.json {
            true => context.out.row(row(loss)),
            false => context.out.line(text::escape(format!("{:<9} {loss}", loss.kind).as_bytes())),
        });
        let totals = Row::new()
            .name("archive", &self.out)
            .value("txn", report.txn.0)
            .value("entries", report.entries)
            .value("records", report.records)
            .value("snapshots", report.snapshots)
            .value("branches", report.branches)
            .value("losses", report.losses.len());
        let summary = format!(
            "{} has {}, {} and {}, as of commit {}",
            self.out.display(),
            text::count(report.entries, "path"),
            text::count(report.records, "record"),
            text::count(report.snapshots, "snapshot"),
            report.txn,
        );
        let printed = listed
            .and_then(|()| context.out.flush())
            .and_then(|()| context.out.summary(totals, summary));
        match printed {
            // A reader that stops listening must not turn a loss into a success.
            Err(failure) if failure.exit() != Exit::Done => Err(failure),
            _ if report.is_complete() => Ok(()),
            _ => Err(Failure::new(Exit::Damaged, "damaged", "not everything could be salvaged")
                .hint(format!(
                    "{} has the rest; keep this file until you have checked it",
                    self.out.display()
                ))),
        }
    }
}

fn row(loss: &Loss) -> Row {
    let key = |row: Row, field, key: Option<&Vec<u8>>| match key {
        Some(key) => row.bytes(field, key),
        None => row.value(field, Value::Null),
    };
    let row = Row::new()
        .value("loss", loss.kind.to_string())
        .value("snapshot", loss.snapshot.as_deref())
        .value("branch", loss.branch.as_deref())
        .maybe_name("path", loss.path.as_ref());
    let row = key(row, "key", loss.key.as_ref());
    let row = key(row, "keys_from", loss.key_range.as_ref().map(|(low, _)| low));
    let row = key(row, "keys_before", loss.key_range.as_ref().and_then(|(_, high)| high.as_ref()));
    let ranges = loss
        .ranges
        .iter()
        .map(|range| Row::new().value("start", range.start).value("end", range.end));
    row.maybe_name("kept_as", loss.kept_as.as_ref())
        .list("ranges", ranges)
        .value("cause", &*loss.cause)
}
