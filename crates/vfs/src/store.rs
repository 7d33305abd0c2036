//! What the VFS needs of the place where databases are kept.

use std::path::{Path, PathBuf};

use crate::{Patch, Result};

/// Names one state of one file. Two states of a path that differ in content must differ in this.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version(pub [u64; 5]);

/// Bytes that stay where they are, unchanged, for as long as this value lives.
pub type Loan = Box<dyn AsRef<[u8]> + Send>;

/// Files that change only by atomic commits.
pub trait Store: Send + Sync {
    /// The one spelling of `path`, which need not exist. Every other method gets paths from here.
    fn resolve(&self, path: &Path) -> Result<PathBuf>;

    /// All files as of the newest commit. Every transaction calls it, so it should be cheap.
    fn view(&self) -> Result<Box<dyn View>>;

    /// Makes all of `changes` or none, and returns the new version of each that is a write.
    ///
    /// It fails with [`Conflict`](crate::ErrorKind::Conflict) unless every file is as expected.
    /// A crash may lose commits that were not `durable`, but only whole and newest first.
    fn commit(&self, changes: &[Change<'_>], durable: bool) -> Result<Vec<Version>>;

    /// Makes every earlier commit durable.
    fn flush(&self) -> Result<()>;

    /// Takes the lock named `path`, unless anyone has it, in this thread or any other.
    fn try_lock(&self, path: &Path) -> Result<bool>;

    /// Gives a lock back.
    fn unlock(&self, path: &Path);

    /// Whether every commit would be refused.
    fn is_read_only(&self) -> bool {
        false
    }

    /// Whether temporary files on the host must be encrypted.
    fn is_confidential(&self) -> bool {
        false
    }

    /// Checks the store's own integrity, and fails with [`Damaged`](crate::ErrorKind::Damaged).
    fn verify(&self) -> Result<()> {
        Ok(())
    }

    /// Gives unused space back, and returns how many bytes that was.
    fn compact(&self) -> Result<u64> {
        Ok(0)
    }
}

/// The files of a [`Store`] as one commit left them.
pub trait View: Send {
    /// A number that differs between any two views in which a file differs.
    fn sequence(&self) -> u64;

    /// The file at `path`, if there is one.
    fn open(&self, path: &Path) -> Result<Option<Box<dyn File>>>;
}

/// One version of a file. It never changes.
pub trait File: Send {
    /// Which version it is.
    fn version(&self) -> Version;

    /// Its length in bytes.
    fn size(&self) -> u64;

    /// Reads from `offset`, and returns how much it read: less than asked only at the end.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize>;

    /// Some of the bytes from `offset` on, if they can be had without a copy.
    fn lend(&self, _offset: u64) -> Result<Option<Loan>> {
        Ok(None)
    }
}

/// One file's part in a commit.
#[derive(Debug)]
pub struct Change<'a> {
    /// The file.
    pub path: &'a Path,
    /// The version that it must be at, or `None` if it must not exist.
    pub expected: Option<Version>,
    /// What to do with it.
    pub action: Action<'a>,
}

/// What a commit does with a file.
#[derive(Debug)]
pub enum Action<'a> {
    /// Nothing but check its version.
    Keep,
    /// Remove it.
    Remove,
    /// Change it, after creating it if it is missing.
    Write(Patch<'a>),
}
