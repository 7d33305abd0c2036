//! `cart verify`, `vacuum` and `compact`.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use cartridge_archive::{Compaction, Problem, Report, VacuumOptions};

use crate::context::close;
use crate::failure::{Exit, SALVAGE};
use crate::json::Row;
use crate::{Context, Failure, Result, text};

/// Check every byte in use, and name what any damage affects
///
/// It reads all branches and snapshots, writes nothing, and lets writers carry on. If it finds
/// damage, it prints a line for each problem and exits with 3.
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  cart verify app.cart
  cart verify app.cart --quiet || cart salvage app.cart rescued.cart")]
pub(crate) struct Verify {
    /// The archive
    archive: PathBuf,
}

impl Verify {
    pub(crate) fn run(self, context: &Context) -> Result {
        let cart = context.open_whole(&self.archive)?;
        let progress = context.out.progress("Verifying", None);
        let report = cart.verify_with_progress(|done, total| progress.update(done, total))?;
        drop(progress);
        report.warnings.iter().for_each(|warning| context.out.warn(warning));
        let printed = print_report(context, &report).and_then(|()| context.out.flush());
        if report.is_ok() {
            return printed;
        }
        // The verdict stands even if nobody read the list.
        let message =
            format!("damaged: found {}", text::count(report.problems.len() as u64, "problem"));
        Err(Failure::new(Exit::Damaged, "damaged", message).hint(SALVAGE))
    }
}

fn print_report(context: &Context, report: &Report) -> Result {
    report.problems.iter().try_for_each(|problem| print_problem(context, problem))?;
    if report.is_ok() {
        let entries = if report.entries == 1 { "entry" } else { "entries" };
        let records = text::count(report.records, "record");
        context.out.note(format!("OK: {} {entries} and {records} are intact", report.entries));
    }
    let row = Row::new().value("ok", report.is_ok()).value("problems", report.problems.len());
    context.out.result(row.value("entries", report.entries).value("records", report.records))
}

fn print_problem(context: &Context, problem: &Problem) -> Result {
    let key = problem.key.as_deref().map(std::ffi::OsStr::from_bytes);
    if context.out.json {
        return context.out.row(
            Row::new()
                .value("problem", &*problem.cause)
                .maybe_name("path", problem.path.as_ref())
                .maybe_name("key", key)
                .value("snapshot", problem.snapshot.as_deref())
                .value("branch", problem.branch.as_deref()),
        );
    }
    // `Display` would lose a name that is not UTF-8.
    let places = [
        ("snapshot ", problem.snapshot.as_deref().map(str::as_bytes)),
        ("branch ", problem.branch.as_deref().map(str::as_bytes)),
        ("", problem.path.as_deref().map(|path| path.as_os_str().as_bytes())),
        ("record ", problem.key.as_deref()),
    ];
    let places = places
        .into_iter()
        .filter_map(|(label, name)| Some([label.as_bytes(), name?, b": "].concat()));
    context.out.line(places.flatten().chain(problem.cause.bytes()).collect::<Vec<_>>())
}

/// Rewrite the archive as small as it goes, and wipe what was deleted
///
/// Snapshots and branches stay. The history that `cart log` shows goes, since it holds deleted names
/// and values. The audit log stays, and has those names until `cart audit prune`. It is safe to
/// interrupt, and needs free disk space for one copy of the live data.
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  cart vacuum app.cart
  cart vacuum app.cart --keep-history")]
pub(crate) struct Vacuum {
    /// The archive
    archive: PathBuf,
    /// Keep the history, and with it the names of deleted files and the old values of records
    #[arg(long)]
    keep_history: bool,
}

impl Vacuum {
    pub(crate) fn run(self, context: &Context) -> Result {
        let cart = context.open_write(&self.archive)?;
        let progress = context.out.progress("Vacuuming", None);
        let options = VacuumOptions::new().keep_history(self.keep_history);
        let compaction = cart.vacuum_with(options, |done, total| progress.update(done, total))?;
        close(cart)?;
        drop(progress);
        report_sizes(context, "Vacuumed", &compaction)
    }
}

/// Give free space back, in small steps, while others read and write
///
/// It keeps the history and is gentler than `cart vacuum`, but may leave deleted bytes in the file.
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  cart compact app.cart")]
pub(crate) struct Compact {
    /// The archive
    archive: PathBuf,
}

impl Compact {
    pub(crate) fn run(self, context: &Context) -> Result {
        let cart = context.open_write(&self.archive)?;
        let progress = context.out.spinner("Compacting");
        let compaction = cart.compact()?;
        close(cart)?;
        drop(progress);
        report_sizes(context, "Compacted", &compaction)
    }
}

fn report_sizes(context: &Context, verb: &str, compaction: &Compaction) -> Result {
    let Compaction { bytes_before, bytes_after, .. } = *compaction;
    context.out.summary(
        Row::new().value("bytes_before", bytes_before).value("bytes_after", bytes_after),
        format!("{verb} from {} to {}", text::size(bytes_before), text::size(bytes_after)),
    )
}
