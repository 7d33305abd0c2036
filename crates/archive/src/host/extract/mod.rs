//! Copying from an archive to the host.
//!
//! The calling thread walks the archive and makes the folders. Every few thousand entries, all
//! cores write the files found so far, and then the folders that are complete get their metadata.

mod crew;
mod folder;
mod leaf;
mod plan;
mod restore;

use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{Mode, OFlags};

use self::plan::Plan;
use self::restore::Owners;
use super::node::TO_SEARCH;
use super::stat::FileId;
use super::trail::Trail;
use super::{Attempt, Observer, Progress};
use crate::{Cartridge, Error, ErrorKind, Result, View};

/// What an extraction restores.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ExtractOptions {
    same_owner: bool,
}

impl Default for ExtractOptions {
    fn default() -> Self {
        Self { same_owner: true }
    }
}

impl ExtractOptions {
    /// Restores all that the process is allowed to.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether to restore owners and groups. On by default.
    ///
    /// Only root can give files away: anyone else gets just the groups that they belong to. A file
    /// keeps its set-user-id bit and its capabilities only with its owner, and its set-group-id bit
    /// only with its group. With this off, it keeps none of them.
    #[must_use]
    pub fn same_owner(self, same_owner: bool) -> Self {
        Self { same_owner }
    }
}

/// What an extraction did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ExtractSummary {
    /// The names created that are not folders: files, links and special files.
    pub files: u64,
    /// The folders created or restored.
    pub folders: u64,
    /// Content written to the host. Holes do not count.
    pub bytes_written: u64,
    /// How often [`Observer::warning`] was called.
    pub warnings: u64,
    /// How often [`Observer::failure`] was called.
    pub failed: u64,
    /// How many of those failures were damage in the archive.
    pub damaged: u64,
}

impl Cartridge {
    /// See [`View::extract`].
    pub fn extract(
        &self,
        paths: impl IntoIterator<Item = impl AsRef<Path>>,
        target: impl AsRef<Path>,
        options: &ExtractOptions,
        observer: &mut dyn Observer,
    ) -> Result<ExtractSummary> {
        self.view()?.extract(paths, target, options, observer)
    }
}

impl View {
    /// Copies `paths`, and all that is below them, into the host's folder `target`.
    ///
    /// `/a/b` becomes `target/a/b`, and `/` is everything. `target` is created if it is missing.
    /// Its own metadata is left alone, and nothing outside it is created or changed: a link that is
    /// in the way is replaced, never followed. A file is replaced only by a complete one, and a
    /// folder only if it is empty. Nothing is synced.
    ///
    /// A path that is damaged or cannot be written goes to `observer`, and the rest is extracted.
    /// An error is returned, before anything is written, if one of `paths` does not exist or
    /// `target` cannot be opened.
    pub fn extract(
        &self,
        paths: impl IntoIterator<Item = impl AsRef<Path>>,
        target: impl AsRef<Path>,
        options: &ExtractOptions,
        observer: &mut dyn Observer,
    ) -> Result<ExtractSummary> {
        let mut tally = Tally { observer, summary: ExtractSummary::default() };
        let roots = self.roots(paths, &mut tally)?;
        let target = Target::open(self, target.as_ref(), options)?;
        let mut plan = Plan::new(self, &target, tally);
        roots.iter().for_each(|root| plan.extract(root));
        Ok(plan.finish())
    }

    /// The plain forms of `paths`, in the order of a walk, without those that lie below another.
    fn roots(
        &self,
        paths: impl IntoIterator<Item = impl AsRef<Path>>,
        tally: &mut Tally<'_>,
    ) -> Result<Vec<PathBuf>> {
        let mut roots = Vec::new();
        for path in paths {
            match self.walk(path).map(|mut walk| walk.next()) {
                Ok(Some(Ok(entry))) => roots.push(entry.path),
                // The walk will meet this again, and may still reach what is below.
                Ok(Some(Err(error))) => roots.extend(error.path().map(Path::to_owned)),
                Ok(None) => {}
                Err(error) if is_damage(&error) => tally.note(Note::Failure(error)),
                Err(error) => return Err(error),
            }
        }
        roots.sort();
        roots.dedup_by(|later, earlier| later.starts_with(earlier));
        Ok(roots)
    }
}

fn is_damage(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Damaged | ErrorKind::Truncated)
}

/// The folder being extracted into, and the rules that hold there.
struct Target {
    path: PathBuf,
    root: Arc<OwnedFd>,
    archive_file: Option<FileId>,
    owners: Owners,
}

impl Target {
    fn open(view: &View, path: &Path, options: &ExtractOptions) -> Result<Self> {
        let open = || {
            std::fs::create_dir_all(path).trying_to("create the folder")?;
            rustix::fs::open(path, TO_SEARCH | OFlags::CLOEXEC, Mode::empty())
                .trying_to("open the folder")
        };
        Ok(Self {
            path: path.to_owned(),
            root: Arc::new(open().map_err(|error| error.at(path))?),
            archive_file: view.store().pager.storage().file_id(),
            owners: Owners::new(options.same_owner),
        })
    }

    fn trail(&self) -> Trail {
        Trail::new(self.root.clone())
    }

    /// Names the place on the host of the archive's `path`, unless the error has a path.
    fn blame(&self, error: Error, path: &Path) -> Error {
        error.at(self.path.join(path.strip_prefix("/").unwrap_or(path)))
    }

    /// Refuses to let the file `id` be replaced if it is the one being read.
    fn spare_archive(&self, id: FileId) -> Result<()> {
        match self.archive_file == Some(id) {
            true => {
                Err(Error::new(ErrorKind::AlreadyExists, "not replaced: it is the archive itself"))
            }
            false => Ok(()),
        }
    }
}

/// Something to count, and to tell the observer.
enum Note {
    Done { files: u64, folders: u64, bytes: u64 },
    Warning(Error),
    Failure(Error),
}

struct Tally<'a> {
    observer: &'a mut dyn Observer,
    summary: ExtractSummary,
}

impl Tally<'_> {
    fn note(&mut self, note: Note) {
        let summary = &mut self.summary;
        match note {
            Note::Done { files, folders, bytes } => {
                summary.files += files;
                summary.folders += folders;
                summary.bytes_written += bytes;
                let entries = summary.files + summary.folders;
                self.observer.progress(Progress { entries, bytes: summary.bytes_written });
            }
            Note::Warning(warning) => {
                summary.warnings += 1;
                self.observer.warning(warning);
            }
            Note::Failure(failure) => {
                summary.failed += 1;
                summary.damaged += u64::from(is_damage(&failure));
                self.observer.failure(failure);
            }
        }
    }
}
