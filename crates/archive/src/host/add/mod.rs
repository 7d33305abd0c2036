//! Copying from the host into an archive.
//!
//! The sources are laid over each other and walked as one tree, so that each path of the archive is
//! decided once, whichever of them supply it.

mod content;
mod exclude;
mod leaf;
mod listing;
mod prune;
mod source;
mod walk;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use self::exclude::{Excludes, Pattern};
use self::leaf::HardLinks;
use self::prune::Stale;
use self::source::Sources;
use super::node::Xattrs;
use super::stat::FileId;
use super::{Observer, Progress};
use crate::fs::bytes_of;
use crate::{Cartridge, Error, ErrorKind, Result, Transaction};

/// Where an add puts things, and what it leaves out.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct AddOptions {
    to: PathBuf,
    excludes: Vec<Pattern>,
    delete: bool,
    rehash: bool,
}

impl AddOptions {
    /// Adds everything, at the root, and removes nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds below this folder of the archive, which is created if it is missing.
    ///
    /// The add is refused if a file or a symbolic link has that name.
    #[must_use]
    pub fn to(self, folder: impl Into<PathBuf>) -> Self {
        Self { to: folder.into(), ..self }
    }

    /// Leaves out what `glob` matches, and all that is below it. A malformed glob is an error.
    ///
    /// A glob without a slash matches a name at any depth. One with a slash matches a whole path,
    /// counted from its source or from the archive's root, and there only `**` crosses a slash. A
    /// slash at the end does not count, and limits the glob to folders.
    pub fn exclude(mut self, glob: &str) -> Result<Self> {
        self.excludes.push(Pattern::parse(glob)?);
        Ok(self)
    }

    /// Removes, below the added folders, whatever no source has any more.
    ///
    /// What is excluded stays, and so does what could not be read or listed.
    #[must_use]
    pub fn delete(self, delete: bool) -> Self {
        Self { delete, ..self }
    }

    /// Reads every file, whatever its size and times say, and stores it if it differs from the
    /// stored copy or that copy is damaged.
    #[must_use]
    pub fn rehash(self, rehash: bool) -> Self {
        Self { rehash, ..self }
    }
}

/// What an add did. Files, folders and links count as one entry each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct AddSummary {
    /// Entries that the archive did not have.
    pub added: u64,
    /// Entries whose content, type, links or metadata changed.
    pub updated: u64,
    /// Entries that were already right.
    pub unchanged: u64,
    /// Entries that [`AddOptions::delete`] removed.
    pub removed: u64,
    /// Content read from the host, to store or to compare.
    pub bytes_read: u64,
    /// How often [`Observer::warning`] was called.
    pub warnings: u64,
    /// How often [`Observer::failure`] was called.
    pub failed: u64,
}

/// Fails as an add would if one of `sources` does not exist. Call it before you create an archive.
pub fn check_sources(sources: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<()> {
    Sources::find(sources).map(drop)
}

impl Cartridge {
    /// Does [`Transaction::add`] in one commit, or in none if nothing changed.
    pub fn add(
        &self,
        sources: impl IntoIterator<Item = impl AsRef<Path>>,
        options: &AddOptions,
        observer: &mut dyn Observer,
    ) -> Result<AddSummary> {
        self.transact(|tx| tx.add(sources, options, observer))
    }
}

impl Transaction {
    /// Copies files and folders of the host into the archive, with their metadata, links and holes.
    ///
    /// The source `some/folder` becomes `/folder`. For `some/folder/.`, `.`, `..` and `/`, the
    /// contents are added. A symbolic link is stored as a link, unless it is a source spelt with a
    /// slash after it. Where sources overlap, folders merge and the last file wins.
    ///
    /// A file is not read if its size and its modification and birth times are as stored, and the
    /// host has not touched it since it was stored.
    ///
    /// A path that cannot be read goes to `observer`, and keeps what the archive had. An error is
    /// returned for a source that does not exist, before anything changes, and when the archive
    /// itself fails, after which the transaction can only be dropped.
    pub fn add(
        &mut self,
        sources: impl IntoIterator<Item = impl AsRef<Path>>,
        options: &AddOptions,
        observer: &mut dyn Observer,
    ) -> Result<AddSummary> {
        let mut sources = Sources::find(sources)?;
        let excludes = Excludes::new(&options.excludes)?;
        let destination = prepare_destination(self, &options.to)?;
        sources.aim_at(&destination);
        let mut adder = Adder {
            archive_file: self.store().pager.storage().file_id(),
            tx: self,
            options,
            sources,
            excludes,
            tally: Tally { observer, summary: AddSummary::default() },
            links: HardLinks::default(),
            stale: Vec::new(),
            confirmed: Vec::new(),
            buffer: Vec::new(),
        };
        adder.run(destination).inspect_err(|_| self.abort())
    }
}

/// Makes sure of the folder `to`, and returns its plain path: `/a/b`, or empty for the root.
fn prepare_destination(tx: &mut Transaction, to: &Path) -> Result<Vec<u8>> {
    // This drops a final `/` or `/.`, which would have a link followed.
    let to: PathBuf = Path::new("/").join(to).components().collect();
    match tx.symlink_metadata(&to) {
        Ok(metadata) if metadata.is_dir() => {}
        Ok(metadata) => {
            let message = format!("cannot add into a {}: name a folder", metadata.file_type);
            return Err(Error::new(ErrorKind::NotADirectory, message).at(to));
        }
        Err(error) if error.kind() == ErrorKind::NotFound => tx.create_dir_all(&to)?,
        Err(error) => return Err(error),
    }
    let plain = tx.canonicalize(&to)?;
    Ok(if plain == Path::new("/") { Vec::new() } else { bytes_of(&plain).to_vec() })
}

/// One add under way.
struct Adder<'a> {
    tx: &'a mut Transaction,
    options: &'a AddOptions,
    sources: Sources,
    excludes: Excludes,
    archive_file: Option<FileId>,
    tally: Tally<'a>,
    links: HardLinks,
    stale: Vec<Stale>,
    /// Inodes that had to be read, and turned out to be right.
    confirmed: Vec<u64>,
    buffer: Vec<u8>,
}

impl Adder<'_> {
    fn run(&mut self, destination: Vec<u8>) -> Result<AddSummary> {
        self.walk(destination)?;
        // Last, so that a file which has moved finds its old content still there to share.
        self.prune()?;
        // Sparing the next add some reading is not worth a commit of its own. A session may have
        // been allowed only to read these.
        if !self.tx.recorder.is_empty() && self.tx.guard.is_none() {
            self.confirmed.iter().try_for_each(|&inode| self.tx.mark_changed(inode))?;
        }
        Ok(self.tally.summary)
    }

    /// Reports a failure that concerns `path` alone, and passes on any other.
    fn settle<T>(&mut self, source: usize, path: &[u8], step: Step<T>) -> Result<Option<T>> {
        match step {
            Ok(value) => return Ok(Some(value)),
            Err(Stop::Add(error)) => return Err(error),
            Err(Stop::Path(error)) if error.kind() == ErrorKind::NotFound => {
                self.warn(source, path, "skipped: it vanished while it was being added");
            }
            Err(Stop::Path(error)) => {
                self.tally.summary.failed += 1;
                self.tally.observer.failure(error.at(self.sources.host_path(source, path)));
            }
        }
        Ok(None)
    }

    fn warn(&mut self, source: usize, path: &[u8], message: impl Into<String>) {
        let warning = Error::new(ErrorKind::Io, message.into());
        self.tally.summary.warnings += 1;
        self.tally.observer.warning(warning.at(self.sources.host_path(source, path)));
    }

    /// The attributes that were read, or `None` to leave the stored ones alone.
    fn readable_xattrs(
        &mut self,
        source: usize,
        path: &[u8],
        read: rustix::io::Result<Xattrs>,
    ) -> Option<Xattrs> {
        read.inspect_err(|error| {
            self.warn(source, path, format!("cannot read its extended attributes: {error}"));
        })
        .ok()
    }

    /// Turns the extended attributes of `path` from `old` into `new`.
    fn change_xattrs(&mut self, path: &Path, old: &Xattrs, new: &Xattrs) -> Result<()> {
        for (name, _) in old.iter().filter(|(name, _)| new.iter().all(|new| new.0 != *name)) {
            self.tx.remove_xattr(path, name)?;
        }
        let mut changed = new.iter().filter(|xattr| !old.contains(xattr));
        changed.try_for_each(|(name, value)| self.tx.set_xattr(path, name, value))
    }
}

/// Why a path was not added.
enum Stop {
    /// Something about this path, and the archive is as it was.
    Path(Error),
    /// Something that ends the whole add.
    Add(Error),
}

type Step<T> = Result<T, Stop>;

impl Stop {
    fn host<E: Into<std::io::Error>>(action: &'static str) -> impl Fn(E) -> Self {
        move |error| Self::Path(Error::io(action, error.into()))
    }

    fn into_error(self) -> Error {
        let (Self::Path(error) | Self::Add(error)) = self;
        error
    }
}

/// For the errors of the archive.
impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        match error.kind() {
            ErrorKind::NameTooLong | ErrorKind::TooLarge => Self::Path(error),
            _ => Self::Add(error),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Outcome {
    Added,
    Updated,
    Unchanged,
}

struct Tally<'a> {
    observer: &'a mut dyn Observer,
    summary: AddSummary,
}

impl Tally<'_> {
    fn count(&mut self, outcome: Outcome) {
        match outcome {
            Outcome::Added => self.summary.added += 1,
            Outcome::Updated => self.summary.updated += 1,
            Outcome::Unchanged => self.summary.unchanged += 1,
        }
        self.read(0);
    }

    fn read(&mut self, bytes: usize) {
        self.summary.bytes_read += bytes as u64;
        let AddSummary { added, updated, unchanged, bytes_read, .. } = self.summary;
        self.observer
            .progress(Progress { entries: added + updated + unchanged, bytes: bytes_read });
    }
}

fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}
