//! `cart import`.

use std::cell::OnceCell;
use std::fs::File;
use std::io::{self, IsTerminal, Seek};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use cartridge_archive::exchange::{self, Cause, ImportOptions, Input};

use crate::context::{WRITES, commit};
use crate::failure::Exit;
use crate::flags::{Limit, limit};
use crate::json::Row;
use crate::progress::Progress;
use crate::{Context, Failure, Result, text};

/// Add the members of a tar or zip file, in one commit
///
/// The format is found from the first bytes: tar, tar.gz, tar.zst or zip. The archive is created if
/// it is missing. A member replaces what has its name, and folders merge. If the file is cut short,
/// corrupt or unsafe, nothing is committed.
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  cart import app.cart release.tar.gz
  cart import app.cart photos.zip --to photos/2024
  tar -c project | cart import app.cart -")]
pub(crate) struct Import {
    /// The archive to add to
    archive: PathBuf,
    /// The tar or zip file, or - for standard input
    file: PathBuf,
    /// The folder of the archive to put the members in
    #[arg(long, value_name = "DIR", default_value = "/")]
    to: PathBuf,
    /// Refuse more content than this, or `none` [default: 1GiB plus 200 times the input]
    #[arg(long, value_name = "SIZE", value_parser = limit)]
    max_bytes: Option<Limit>,
    /// Refuse more members than this, or `none` [default: 250000 plus 1 per 16 bytes of input]
    #[arg(long, value_name = "N", value_parser = entries)]
    max_entries: Option<u64>,
}

fn entries(text: &str) -> Result<u64, &'static str> {
    match text.eq_ignore_ascii_case("none") {
        true => Ok(u64::MAX),
        false => text.parse().map_err(|_| "expected a whole number, or `none`"),
    }
}

impl Import {
    pub(crate) fn run(self, context: &Context) -> Result {
        context.refuse_at(WRITES)?;
        let mut options = ImportOptions::new().to(&self.to);
        if let Some(Limit(bytes)) = self.max_bytes {
            options = options.max_bytes(bytes.unwrap_or(u64::MAX));
        }
        if let Some(entries) = self.max_entries {
            options = options.max_entries(entries);
        }

        // The input is recognised first, so that a wrong one leaves no new archive behind.
        let piped = self.file == Path::new("-");
        let name = if piped { Path::new("standard input") } else { &self.file };
        if piped && io::stdin().is_terminal() {
            return Err(Failure::usage("standard input is a terminal")
                .hint("name a tar or zip file, or pipe one in"));
        }
        let (file, len) = open(&self.file, piped)
            .map_err(|error| Failure::io("open the file", error).at(name))?;
        // No bar is drawn yet, since it would run over a prompt for the passphrase.
        let bar = OnceCell::new();
        let source = Watched { file, bar: &bar, bytes_read: 0 };
        let input =
            if len.is_some() { Input::from_seekable(source) } else { Input::from_reader(source) };
        let input = input.map_err(|error| failure(error).at(name))?;
        let format = input.format();

        let cart = context.open_or_create(&self.archive)?;
        bar.get_or_init(|| context.out.progress("Importing", len));
        let (txn, imported) =
            commit(cart, |tx| tx.import(input, &options).map_err(|error| failure(error).at(name)))?;
        drop(bar);
        let row = Row::new().value("txn", txn.0).value("format", format.to_string());
        context.out.summary(
            row.value("entries", imported.entries).value("bytes", imported.bytes),
            format!(
                "imported {}, {}",
                text::count(imported.entries, "member"),
                text::size(imported.bytes)
            ),
        )
    }
}

/// Also returns its length, if it is a regular file that can be read from its start.
fn open(path: &Path, piped: bool) -> io::Result<(File, Option<u64>)> {
    let mut file = match piped {
        true => io::stdin().as_fd().try_clone_to_owned()?.into(),
        false => File::open(path)?,
    };
    let metadata = file.metadata()?;
    let whole = metadata.is_file() && file.stream_position()? == 0;
    Ok((file, whole.then_some(metadata.len())))
}

/// Moves a bar, once there is one, as the file is read.
struct Watched<'a> {
    file: File,
    bar: &'a OnceCell<Progress>,
    bytes_read: u64,
}

impl io::Read for Watched<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.file.read(buffer)?;
        // Counting, and not showing the offset, keeps a zip file's bar from jumping to its list.
        self.bytes_read += read as u64;
        if let Some(bar) = self.bar.get() {
            bar.set_position(self.bytes_read.min(bar.length().unwrap_or(u64::MAX)));
        }
        Ok(read)
    }
}

impl Seek for Watched<'_> {
    fn seek(&mut self, to: io::SeekFrom) -> io::Result<u64> {
        self.file.seek(to)
    }
}

/// A fault of the input exits with 1, since 3 would say that the archive is damaged.
fn failure(error: exchange::Error) -> Failure {
    const AGAIN: &str = "nothing was imported; get another copy of the file";
    let member = error.member().map(Path::to_owned);
    let new = |kind, message: String| Failure::new(Exit::Failed, kind, message);
    let over = |cause: &Cause, flag: &str| {
        new("too-large", format!("{cause} ({flag})"))
            .hint(format!("nothing was imported; if you trust the file, raise {flag}"))
    };
    let failure = match error.into_cause() {
        Cause::Archive(error) => return error.into(),
        Cause::Io(error) => Failure::io("read the input", error),
        cause @ Cause::Unrecognised => new("unrecognised", cause.to_string())
            .hint("the archive is the first argument; to store a file as it is, use `cart add`"),
        cause @ Cause::Unsupported(_) => new("unsupported", cause.to_string()),
        cause @ (Cause::Truncated | Cause::Corrupt(_)) => {
            new("corrupt-input", cause.to_string()).hint(AGAIN)
        }
        cause @ Cause::Unsafe(_) => {
            new("unsafe-input", cause.to_string()).hint("nothing was imported")
        }
        cause @ Cause::TooManyBytes { .. } => over(&cause, "--max-bytes"),
        cause @ Cause::TooManyEntries { .. } => over(&cause, "--max-entries"),
        cause => Failure::failed(cause.to_string()),
    };
    match member {
        Some(member) => failure.at(member),
        None => failure,
    }
}
