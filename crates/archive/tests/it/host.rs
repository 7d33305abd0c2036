//! Adding from the host and extracting to it.

mod adding;
mod deleting;
mod extracting;
mod links;
mod round_trip;

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use cartridge_archive::host::{AddOptions, AddSummary, ExtractOptions, ExtractSummary, Observer};
use cartridge_archive::{Cartridge, Error};
use rustix::fs::{AtFlags, CWD, Timespec, Timestamps};
use tempfile::TempDir;

use crate::rig::quiet;

/// A folder that holds `test.cart`, and whatever a test puts beside it.
struct Site {
    cart: Cartridge,
    folder: TempDir,
}

impl Site {
    fn new() -> Self {
        Self::within(tempfile::tempdir().unwrap())
    }

    fn within(folder: TempDir) -> Self {
        Self { cart: quiet().create(folder.path().join("test.cart")).unwrap(), folder }
    }

    fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    fn write(&self, name: impl AsRef<Path>, bytes: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(&name).parent().unwrap()).unwrap();
        fs::write(self.path(name), bytes).unwrap();
    }

    /// Writes files that each hold their own name.
    fn files(&self, names: &[&str]) {
        names.iter().for_each(|name| self.write(name, name));
    }

    fn text(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    fn stat(&self, name: &str) -> fs::Metadata {
        self.path(name).symlink_metadata().unwrap()
    }

    fn chmod(&self, name: &str, mode: u32) {
        fs::set_permissions(self.path(name), fs::Permissions::from_mode(mode)).unwrap();
    }

    fn symlink(&self, target: impl AsRef<Path>, name: &str) {
        std::os::unix::fs::symlink(target, self.path(name)).unwrap();
    }

    fn link(&self, original: &str, name: &str) {
        fs::hard_link(self.path(original), self.path(name)).unwrap();
    }

    fn remove(&self, name: &str) {
        match self.stat(name).is_dir() {
            true => fs::remove_dir_all(self.path(name)).unwrap(),
            false => fs::remove_file(self.path(name)).unwrap(),
        }
    }

    fn set_time(&self, name: &str, tv_sec: i64, tv_nsec: i64) {
        let time = Timespec { tv_sec, tv_nsec };
        let times = Timestamps { last_access: time, last_modification: time };
        rustix::fs::utimensat(CWD, self.path(name), &times, AtFlags::SYMLINK_NOFOLLOW).unwrap();
    }

    /// Changes a file, and puts its modification time back.
    fn edit_in_secret(&self, name: &str, bytes: &str) {
        let before = self.stat(name);
        self.write(name, bytes);
        self.set_time(name, before.mtime(), before.mtime_nsec());
    }

    fn add_with(&self, sources: &[&str], options: &AddOptions) -> (AddSummary, Heard) {
        let (sources, mut heard) = (sources.iter().map(|name| self.path(name)), Heard::default());
        (self.cart.add(sources, options, &mut heard).unwrap(), heard)
    }

    /// An add that must have nothing to say.
    #[track_caller]
    fn add_as(&self, sources: &[&str], options: AddOptions) -> AddSummary {
        let (summary, heard) = self.add_with(sources, &options);
        heard.assert_nothing();
        summary
    }

    #[track_caller]
    fn add(&self, sources: &[&str]) -> AddSummary {
        self.add_as(sources, AddOptions::new())
    }

    fn extract_with(&self, paths: &[&str], to: &str) -> (ExtractSummary, Heard) {
        let mut heard = Heard::default();
        let summary = self.cart.extract(paths, self.path(to), &ExtractOptions::new(), &mut heard);
        (summary.unwrap(), heard)
    }

    /// Extracts everything, which must go without a word.
    #[track_caller]
    fn extract(&self, to: &str) -> ExtractSummary {
        let (summary, heard) = self.extract_with(&["/"], to);
        heard.assert_nothing();
        summary
    }

    /// Every path of the archive but the root, with spaces between them.
    fn listing(&self) -> String {
        let paths = self.cart.walk("/").unwrap().skip(1).map(|entry| entry.unwrap().path);
        paths.map(|path| path.display().to_string()).collect::<Vec<_>>().join(" ")
    }

    fn txn(&self) -> u64 {
        self.cart.view().unwrap().txn().0
    }

    /// Checks that the archive's `/src` extracts to the very image of `src`.
    #[track_caller]
    fn assert_mirrors(&self) {
        self.extract("mirror");
        assert_eq!(picture(&self.path("mirror/src")), picture(&self.path("src")));
        self.remove("mirror");
    }
}

#[derive(Debug, Default)]
struct Heard {
    warnings: Vec<Error>,
    failures: Vec<Error>,
}

impl Heard {
    #[track_caller]
    fn assert_nothing(&self) {
        assert!(self.warnings.is_empty() && self.failures.is_empty(), "{self:?}");
    }
}

impl Observer for Heard {
    fn warning(&mut self, warning: Error) {
        self.warnings.push(warning);
    }

    fn failure(&mut self, failure: Error) {
        self.failures.push(failure);
    }
}

fn paths(errors: &[Error]) -> Vec<PathBuf> {
    errors.iter().map(|error| error.path().unwrap().to_owned()).collect()
}

/// Everything about a tree that a round trip should keep.
fn picture(root: &Path) -> BTreeMap<PathBuf, String> {
    let (mut picture, mut first_names) = (BTreeMap::new(), BTreeMap::new());
    let mut pending = vec![root.to_owned()];
    while let Some(path) = pending.pop() {
        let (stat, name) = (path.symlink_metadata().unwrap(), path.strip_prefix(root).unwrap());
        if stat.is_dir() {
            pending.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
            pending.sort();
        }
        let mut content = std::hash::DefaultHasher::new();
        if stat.is_file() {
            std::hash::Hasher::write(&mut content, &fs::read(&path).unwrap());
        }
        let facts = (
            format!("{:o} {}:{} {}", stat.mode(), stat.uid(), stat.gid(), stat.rdev()),
            (stat.mtime(), stat.mtime_nsec()),
            std::hash::Hasher::finish(&content),
            path.read_link().ok().map(PathBuf::into_os_string),
            first_names.entry(stat.ino()).or_insert(name.to_owned()),
        );
        picture.insert(name.to_owned(), format!("{facts:?}"));
    }
    picture
}

/// Lets the clock move on, so that what has just been written is clearly older than the next add.
fn let_files_age() {
    std::thread::sleep(Duration::from_millis(50));
}

fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}
