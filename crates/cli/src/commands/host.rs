//! `cart add` and `cart extract`.

use std::path::{Path, PathBuf};

use cartridge_archive::host::{self, AddOptions, AddSummary, ExtractOptions, Observer};
use cartridge_archive::{Cartridge, Error, ErrorKind, View};

use crate::context::{commit, hint_on};
use crate::failure::{Exit, SALVAGE};
use crate::json::Row;
use crate::progress::Progress;
use crate::text::{count, size};
use crate::{Context, Failure, Result};

/// Copy files and folders into an archive, in one commit
///
/// The archive is created if it is missing. Modes, owners, times, extended attributes, links and
/// holes are kept. A second add reads only what has changed. What cannot be read is named, the rest
/// is committed, and the exit code is 1.
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  cart add app.cart some/folder              stores /folder/...
  cart add app.cart some/folder/.            stores its contents at the root
  cart add app.cart a.txt b.txt --to notes
  cart add backup.cart project --exclude target --exclude '*.o' --delete")]
pub(crate) struct Add {
    /// The archive to add to
    archive: PathBuf,
    /// Files and folders; a symbolic link is followed only if it is spelt `link/`
    #[arg(required = true, value_name = "SOURCE")]
    sources: Vec<PathBuf>,
    /// The folder of the archive to add below
    #[arg(long, value_name = "DIR", default_value = "/")]
    to: PathBuf,
    /// Leave out a name at any depth or, if GLOB has a slash, a path; may be repeated
    #[arg(long, value_name = "GLOB")]
    exclude: Vec<String>,
    /// Remove from the added folders what the sources no longer have
    #[arg(long)]
    delete: bool,
    /// Read every file, even if its size and times are unchanged, and mend damaged copies
    #[arg(long)]
    rehash: bool,
}

impl Add {
    pub(crate) fn run(self, context: &Context) -> Result {
        let mut options = AddOptions::new().to(&self.to).delete(self.delete).rehash(self.rehash);
        for glob in &self.exclude {
            options = options
                .exclude(glob)
                .map_err(|error| Failure::usage(format!("--exclude: {}", error.message())))?;
        }
        // Find out before there is a new archive to leave behind.
        host::check_sources(&self.sources)?;
        if context.would_create(&self.archive) {
            Cartridge::in_memory()?.add([""; 0], &options, &mut ())?;
        }

        let cart = context.open_or_create(&self.archive)?;
        let mut reporter = Reporter::new(context, "Adding");
        let (txn, (before, summary)) =
            commit(cart, |tx| Ok((tx.txn(), tx.add(&self.sources, &options, &mut reporter)?)))?;
        drop(reporter);

        let AddSummary { added, updated, unchanged, removed, bytes_read, warnings, failed, .. } =
            summary;
        let row = Row::new()
            .value("txn", txn.0)
            .value("committed", txn != before)
            .value("added", added)
            .value("updated", updated)
            .value("unchanged", unchanged)
            .value("removed", removed)
            .value("bytes_read", bytes_read)
            .value("warnings", warnings)
            .value("failed", failed);
        let read = size(bytes_read);
        let line = format!(
            "{added} added, {updated} updated, {removed} removed, {unchanged} unchanged; read {read}"
        );
        let printed = context.out.summary(row, line);
        if failed > 0 {
            let message = format!("{} could not be added; the rest was", count(failed, "path"));
            return Err(Failure::new(Exit::Failed, "incomplete", message));
        }
        printed
    }
}

/// Copy files and folders out of an archive
///
/// /a/b lands at DIR/a/b, and nothing outside DIR is ever changed. An existing file is replaced once
/// its new content is complete. Each damaged path is named, the rest is extracted, and the exit code
/// is 3.
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  cart extract app.cart -C out
  cart extract app.cart notes/today.md
  cart extract backup.cart project/src -C /tmp/old --at monday")]
pub(crate) struct Extract {
    /// The archive to read
    archive: PathBuf,
    /// What to extract
    #[arg(value_name = "PATH", default_value = "/")]
    paths: Vec<PathBuf>,
    /// The folder to extract into, which is created if it is missing
    #[arg(short = 'C', long, value_name = "DIR", default_value = ".")]
    directory: PathBuf,
    /// Make everything your own, even as root, and drop the set-user-id and set-group-id bits
    #[arg(long)]
    no_same_owner: bool,
}

impl Extract {
    pub(crate) fn run(self, context: &Context) -> Result {
        let view = context.read(&self.archive)?;
        let options = ExtractOptions::new().same_owner(!self.no_same_owner);
        let mut reporter = Reporter::new(context, "Extracting");
        if !reporter.bar.is_hidden() {
            reporter
                .bar
                .update(0, self.paths.iter().fold(0, |sum, path| measure(&view, path, sum)));
        }
        let summary = view.extract(&self.paths, &self.directory, &options, &mut reporter).map_err(
            |error| match error.io_error() {
                Some(_) => error.into(),
                None => hint_on(error, ErrorKind::NotFound, "`cart ls -R` shows what is there"),
            },
        )?;
        drop(reporter);

        let row = Row::new()
            .value("files", summary.files)
            .value("folders", summary.folders)
            .value("bytes_written", summary.bytes_written)
            .value("warnings", summary.warnings)
            .value("failed", summary.failed)
            .value("damaged", summary.damaged);
        let (files, folders) = (count(summary.files, "file"), count(summary.folders, "folder"));
        let line =
            format!("{files} and {folders} extracted; wrote {}", size(summary.bytes_written));
        let printed = context.out.summary(row, line);
        let message = format!("{} could not be extracted", count(summary.failed, "path"));
        match (summary.damaged, summary.failed) {
            (0, 0) => printed,
            (0, _) => Err(Failure::new(Exit::Failed, "incomplete", message)),
            _ => Err(Failure::new(Exit::Damaged, "damaged", message).hint(SALVAGE)),
        }
    }
}

/// Adds roughly what extracting `path` will write to `sum`. The extraction reports any error.
fn measure(view: &View, path: &Path, sum: u64) -> u64 {
    let entries = view.walk(path).into_iter().flatten().flatten();
    entries.fold(sum, |sum, entry| {
        sum.saturating_add(entry.metadata.size / u64::from(entry.metadata.links.max(1)))
    })
}

/// Shows progress, and each path that went wrong.
struct Reporter<'a> {
    context: &'a Context,
    bar: Progress,
}

impl<'a> Reporter<'a> {
    fn new(context: &'a Context, label: &'static str) -> Self {
        Self { context, bar: context.out.progress(label, None) }
    }
}

impl Observer for Reporter<'_> {
    fn progress(&mut self, progress: host::Progress) {
        self.bar.set_position(progress.bytes);
        // An add that finds little to read still has something to show.
        if progress.entries.is_multiple_of(256) && self.bar.length().is_none() {
            self.bar.set_message(count(progress.entries, "path"));
        }
    }

    fn warning(&mut self, warning: Error) {
        self.context.out.warn(Failure::from(warning));
    }

    fn failure(&mut self, failure: Error) {
        // The advice on damage is given once, at the end.
        self.context.out.error(&Failure::from(failure).without_hint());
    }
}
