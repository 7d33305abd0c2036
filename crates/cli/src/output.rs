//! Data to standard output, and everything else to standard error.

use std::ffi::OsStr;
use std::fmt::Display;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;
use std::sync::{Mutex, MutexGuard, PoisonError};

use rustix::event::{PollFd, PollFlags, poll};

use crate::failure::{Exit, Failure, Result};
use crate::json::Row;
use crate::progress::{Bars, Progress};
use crate::text::escape;

/// Both output streams. Any thread may use it, and none of it panics when a stream fails.
#[derive(Debug)]
pub(crate) struct Output {
    /// Whether `--json` was given.
    pub(crate) json: bool,
    /// Whether standard output is a terminal.
    pub(crate) terminal: bool,
    quiet: bool,
    stdout: Mutex<BufWriter<RawStdout>>,
    bars: Bars,
}

impl Output {
    pub(crate) fn new(json: bool, quiet: bool) -> Self {
        Self {
            json,
            terminal: io::stdout().is_terminal(),
            quiet,
            stdout: Mutex::new(BufWriter::with_capacity(64 << 10, RawStdout)),
            bars: Bars::new(!quiet && !json && io::stderr().is_terminal()),
        }
    }

    fn stdout(&self) -> MutexGuard<'_, BufWriter<RawStdout>> {
        self.stdout.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Writes `bytes` exactly, even to a terminal.
    pub(crate) fn data(&self, bytes: &[u8]) -> Result {
        self.stdout().write_all(bytes).map_err(Failure::stdout)
    }

    /// Writes a line of data: escaped on a terminal, and exactly elsewhere.
    pub(crate) fn line(&self, line: impl AsRef<[u8]>) -> Result {
        let mut stdout = self.stdout();
        let written = match self.terminal {
            true => writeln!(stdout, "{}", escape(line.as_ref())).and_then(|()| stdout.flush()),
            false => stdout.write_all(line.as_ref()).and_then(|()| stdout.write_all(b"\n")),
        };
        written.map_err(Failure::stdout)
    }

    /// Writes a line of data that is `label` and then a name or a path.
    pub(crate) fn labelled(&self, label: &str, name: impl AsRef<OsStr>) -> Result {
        self.line([label.as_bytes(), name.as_ref().as_bytes()].concat())
    }

    /// Writes facts: as one object with `--json`, and otherwise as lines of a label and a value.
    pub(crate) fn facts(&self, row: Row, facts: &[(&str, String)]) -> Result {
        match self.json {
            true => self.row(row),
            false => {
                facts.iter().try_for_each(|(label, value)| self.line(format!("{label:<20}{value}")))
            }
        }
    }

    /// Writes a few lines in columns that are as wide as they need to be.
    pub(crate) fn table<const N: usize>(&self, lines: impl Iterator<Item = [String; N]>) -> Result {
        let lines: Vec<_> = lines.collect();
        let widths: [usize; N] = std::array::from_fn(|column| {
            lines.iter().map(|cells| cells[column].chars().count()).max().unwrap_or(0)
        });
        lines.iter().try_for_each(|cells| {
            let last = cells.iter().rposition(|cell| !cell.is_empty()).unwrap_or(0);
            let padded =
                cells[..last].iter().zip(widths).map(|(cell, width)| format!("{cell:<width$}  "));
            self.line(padded.collect::<String>() + &cells[last])
        })
    }

    pub(crate) fn row(&self, row: Row) -> Result {
        self.line(row.finish())
    }

    /// The result of a command that otherwise succeeds in silence: printed only with `--json`.
    pub(crate) fn result(&self, row: Row) -> Result {
        if self.json { self.row(row) } else { Ok(()) }
    }

    /// The result of a command: `row` with `--json`, and otherwise `summary` as a note.
    pub(crate) fn summary(&self, row: Row, summary: impl Display) -> Result {
        self.note(summary);
        self.result(row)
    }

    pub(crate) fn flush(&self) -> Result {
        self.stdout().flush().map_err(Failure::stdout)
    }

    /// Tells a person something, on standard error. `--quiet` and `--json` hide it.
    pub(crate) fn note(&self, note: impl Display) {
        if !self.quiet && !self.json {
            self.diagnostic(&note.to_string());
        }
    }

    /// Warns on standard error, even with `--quiet`.
    pub(crate) fn warn(&self, warning: impl Display) {
        self.diagnostic(&match self.json {
            true => Row::new().value("warning", warning.to_string()).finish(),
            false => format!("cart: warning: {warning}"),
        });
    }

    /// Shows an error. A command calls it for one that it carries on after.
    pub(crate) fn error(&self, failure: &Failure) {
        if self.json {
            return self.diagnostic(&failure.to_row().finish());
        }
        self.diagnostic(&format!("cart: {failure}"));
        if let Some(advice) = failure.advice() {
            self.diagnostic(&format!("  hint: {advice}"));
        }
    }

    /// Writes a line to standard error, always escaped, since logs end up on terminals too.
    pub(crate) fn diagnostic(&self, line: &str) {
        let line = escape(line.as_bytes()) + "\n";
        // There is nowhere left to report a failure to.
        let _ = self.bars.suspend(|| io::stderr().write_all(line.as_bytes()));
    }

    /// A bar that counts bytes, or a spinner while their `total` is unknown.
    pub(crate) fn progress(&self, label: &'static str, total: Option<u64>) -> Progress {
        self.bars.start(label, total)
    }

    /// A sign of life, for work that cannot be measured.
    pub(crate) fn spinner(&self, label: &'static str) -> Progress {
        self.bars.start(label, None).unmeasured()
    }

    /// Reports how the command ended.
    pub(crate) fn conclude(&self, outcome: Result) -> ExitCode {
        let Err(failure) = outcome else { return Exit::Done.into() };
        if !failure.is_silent() {
            self.error(&failure);
        }
        failure.exit().into()
    }
}

/// Standard output without the search for line ends that [`io::Stdout`] makes in every write.
#[derive(Debug)]
pub(crate) struct RawStdout;

impl Write for RawStdout {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let stdout = io::stdout();
        loop {
            match rustix::io::write(stdout.as_fd(), bytes) {
                // Some parents, Node.js among them, hand down a pipe that does not block.
                Err(rustix::io::Errno::AGAIN) => {
                    poll(&mut [PollFd::new(&stdout, PollFlags::OUT)], None)?
                }
                written => return Ok(written?),
            };
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
