//! The order of an extraction: folders, then what is in them, then the folders' own metadata.

use std::path::{Path, PathBuf};

use foldhash::HashMap;

use super::folder::Folder;
use super::leaf::Writer;
use super::{ExtractSummary, Note, Tally, Target, crew};
use crate::fs::{bytes_of, path_of};
use crate::host::trail::{Trail, is_within, split_last};
use crate::{View, WalkEntry};

/// How much waits to be written, at most: this many entries, with paths this long in all.
const WAITING_MAX: usize = 8192;
const WAITING_PATH_BYTES_MAX: usize = 4 << 20;

pub(super) struct Plan<'a> {
    view: &'a View,
    target: &'a Target,
    tally: Tally<'a>,
    trail: Trail,
    /// The deepest folder that the walk is in. Empty for the root.
    path: Vec<u8>,
    /// One for each name in `path`. `None` if it could not be made, so that nothing goes below it.
    entered: Vec<Option<Folder>>,
    waiting: Waiting<'a>,
    /// Where each inode that has several names was first written.
    first_names: HashMap<u64, PathBuf>,
    /// Folders that will shut their owner out. A hard link may yet need a file in them.
    sealed: Vec<(PathBuf, Folder)>,
}

#[derive(Default)]
struct Waiting<'a> {
    files: Vec<WalkEntry<'a>>,
    /// Files with several names, each of which depends on how the one before went.
    linked: Vec<WalkEntry<'a>>,
    /// Folders that the walk has left, each after those below it.
    folders: Vec<(PathBuf, Folder)>,
    path_bytes: usize,
}

impl<'a> Plan<'a> {
    pub(super) fn new(view: &'a View, target: &'a Target, tally: Tally<'a>) -> Self {
        Self {
            view,
            target,
            tally,
            trail: target.trail(),
            path: Vec::new(),
            entered: Vec::new(),
            waiting: Waiting::default(),
            first_names: HashMap::default(),
            sealed: Vec::new(),
        }
    }

    /// Extracts `root` and all below it. Roots come in the order of a walk.
    pub(super) fn extract(&mut self, root: &Path) {
        let mut walk = match self.view.walk(root) {
            Ok(walk) => walk,
            Err(error) => return self.tally.note(Note::Failure(error)),
        };
        while let Some(entry) = walk.next() {
            match entry {
                Err(error) => self.tally.note(Note::Failure(error)),
                Ok(entry) if entry.path.parent().is_none() => {}
                Ok(entry) => {
                    if !self.visit(entry) {
                        walk.skip_children();
                    }
                }
            }
        }
    }

    pub(super) fn finish(mut self) -> ExtractSummary {
        self.move_to(b"");
        self.flush();
        for (path, folder) in std::mem::take(&mut self.sealed) {
            self.complete(&path, &folder);
        }
        self.tally.summary
    }

    /// Returns whether there is a place for what is below `entry`.
    fn visit(&mut self, entry: WalkEntry<'a>) -> bool {
        let (folder, name) = split_last(bytes_of(&entry.path));
        if !self.move_to(folder) {
            return false;
        }
        if entry.metadata.is_dir() {
            return self.enter(name, true);
        }
        let waiting = &mut self.waiting;
        waiting.path_bytes += entry.path.as_os_str().len();
        if entry.metadata.links > 1 { &mut waiting.linked } else { &mut waiting.files }.push(entry);
        self.flush_if_full();
        true
    }

    /// Leaves and enters folders until the walk is in `folder`. Returns whether that exists.
    fn move_to(&mut self, folder: &[u8]) -> bool {
        while !is_within(folder, &self.path) {
            if let Some(left) = self.entered.pop().flatten() {
                self.waiting.path_bytes += self.path.len();
                self.waiting.folders.push((path_of(&self.path), left));
                self.flush_if_full();
            }
            self.path.truncate(split_last(&self.path).0.len());
        }
        // These lie above a path that was asked for, or have lost their metadata to damage.
        let mut missing = folder[self.path.len()..].split(|&byte| byte == b'/').skip(1);
        self.entered.last().is_none_or(Option::is_some)
            && missing.all(|name| self.enter(name, false))
    }

    /// Makes the folder `name`. If it was not `asked` for and exists, its metadata will stay.
    fn enter(&mut self, name: &[u8], asked: bool) -> bool {
        self.path.push(b'/');
        self.path.extend_from_slice(name);
        let path = path_of(&self.path);
        let stored = self.view.symlink_metadata(&path).ok();
        let made = Folder::make(self.target, &mut self.trail, &path, stored, asked);
        let made =
            made.map_err(|error| self.tally.note(Note::Failure(self.target.blame(error, &path))));
        self.entered.push(made.ok());
        self.entered.last().is_some_and(Option::is_some)
    }

    fn flush_if_full(&mut self) {
        let Waiting { files, linked, folders, path_bytes } = &self.waiting;
        if files.len() + linked.len() + folders.len() >= WAITING_MAX
            || *path_bytes >= WAITING_PATH_BYTES_MAX
        {
            self.flush();
        }
    }

    fn flush(&mut self) {
        let Waiting { files, linked, folders, .. } = std::mem::take(&mut self.waiting);
        let notes = &mut |note| self.tally.note(note);
        crew::write_all(self.target, &files, notes);

        let (mut writer, mut sources) = (Writer::new(self.target, notes), self.target.trail());
        for entry in linked {
            match self.first_names.get(&entry.metadata.inode) {
                Some(first) => writer.link(&entry, first, &mut sources),
                None if writer.write(&entry) => {
                    self.first_names.insert(entry.metadata.inode, entry.path);
                }
                None => {}
            }
        }
        drop((writer, sources));

        for (path, folder) in folders {
            match folder.will_be_searchable() {
                true => self.complete(&path, &folder),
                false => self.sealed.push((path, folder)),
            }
        }
    }

    fn complete(&mut self, path: &Path, folder: &Folder) {
        let Self { view, target, tally, trail, .. } = self;
        let warn = &mut |warning| tally.note(Note::Warning(target.blame(warning, path)));
        let note = match folder.complete(view, target, trail, path, warn) {
            Ok(restored) => Note::Done { files: 0, folders: restored.into(), bytes: 0 },
            Err(error) => Note::Failure(target.blame(error, path)),
        };
        tally.note(note);
    }
}
