//! The way in.

use std::path::PathBuf;

use super::budget::Budget;
use super::destination::Destination;
use super::input::Source;
use super::{Format, Input, Result, tar, zip};
use crate::Transaction;

/// Where an import goes, and how large it may be.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ImportOptions {
    pub(super) to: PathBuf,
    pub(super) max_bytes: Option<u64>,
    pub(super) max_entries: Option<u64>,
}

impl ImportOptions {
    /// Into the root, under limits that follow the size of the input.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the folder to import into, which is created if it is missing.
    #[must_use]
    pub fn to(self, folder: impl Into<PathBuf>) -> Self {
        Self { to: folder.into(), ..self }
    }

    /// Sets the most content that the files may have in all, not counting holes.
    ///
    /// The default is 1 GiB, and 200 bytes more for each byte of input that has been read.
    #[must_use]
    pub fn max_bytes(self, bytes: u64) -> Self {
        Self { max_bytes: Some(bytes), ..self }
    }

    /// Sets the most members that there may be, and the most folders that their names may imply.
    ///
    /// The default is 250,000, and one more for each 16 bytes of input that have been read.
    #[must_use]
    pub fn max_entries(self, entries: u64) -> Self {
        Self { max_entries: Some(entries), ..self }
    }
}

/// What an import read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Imported {
    /// Members of every kind.
    pub entries: u64,
    /// The content of the files, without holes.
    pub bytes: u64,
}

impl Transaction {
    /// Adds every member of `input`.
    ///
    /// A member replaces what has its name, without changing that file's other hard links. Folders
    /// merge, and one that has entries is never replaced.
    ///
    /// The input is not trusted: nothing is written outside the destination or through a symbolic
    /// link. After any error the transaction can only be dropped, so half an input never commits.
    pub fn import(&mut self, input: Input<'_>, options: &ImportOptions) -> Result<Imported> {
        run(self, input, options).inspect_err(|_| self.abort())
    }
}

fn run(tx: &mut Transaction, input: Input<'_>, options: &ImportOptions) -> Result<Imported> {
    let compressed = input.format() != Format::Tar;
    let budget = Budget::new(input.consumed, options);
    let mut destination = Destination::open(tx, &options.to, &budget)?;
    match input.source {
        Source::Tar(mut stream) => tar::import(&mut stream, compressed, &mut destination, &budget)?,
        Source::Zip(mut file) => zip::import(&mut *file, &mut destination, &budget)?,
    }
    destination.close()?;
    Ok(Imported { entries: budget.members(), bytes: budget.content() })
}
