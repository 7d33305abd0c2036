//! From a path to the entry that it names.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use smallvec::SmallVec;

use super::inode::{Entry, Inode, Link, ROOT};
use crate::access::{Action, Judge, Need, Resource};
use crate::{Error, ErrorKind, FileType, Result, View};

/// The longest name of a file or folder.
pub const NAME_BYTES_MAX: usize = 255;
/// The longest path.
pub const PATH_BYTES_MAX: usize = 32_767;
const LINKS_FOLLOWED_MAX: usize = 40;

pub(crate) fn bytes_of(path: &Path) -> &[u8] {
    path.as_os_str().as_bytes()
}

pub(crate) fn path_of(bytes: &[u8]) -> PathBuf {
    OsStr::from_bytes(bytes).into()
}

pub(super) fn is_valid_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..")
        && name.len() <= NAME_BYTES_MAX
        && !name.iter().any(|byte| matches!(byte, b'/' | 0))
}

/// What to do if a path's last name is a symbolic link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Last {
    Follow,
    Keep,
}

/// Where a path leads.
#[derive(Clone, Debug, Default)]
pub(crate) struct Located {
    /// The path from the root, without links or dots: `/a/b`, or empty for the root.
    path: SmallVec<[u8; 128]>,
    /// The names along it that exist, each with where it ends in `path`.
    found: SmallVec<[(Entry, usize); 8]>,
    /// Whether it was spelt so that only a folder will do.
    pub(crate) wants_dir: bool,
}

impl Located {
    fn found_len(&self) -> usize {
        self.found.last().map_or(0, |(_, end)| *end)
    }

    /// The last thing along the path that exists.
    pub(crate) fn deepest(&self) -> Entry {
        self.found.last().map_or(Entry::ROOT, |(entry, _)| *entry)
    }

    /// What the whole path names.
    pub(crate) fn entry(&self) -> Option<Entry> {
        (self.found_len() == self.path.len()).then(|| self.deepest())
    }

    pub(crate) fn existing(&self) -> Result<Entry> {
        self.entry().ok_or_else(|| ErrorKind::NotFound.into())
    }

    pub(crate) fn path(&self) -> &[u8] {
        if self.path.is_empty() { b"/" } else { &self.path }
    }

    /// The first name that does not exist, the path up to it, and whether it is the last.
    pub(super) fn next_missing(&self) -> Option<(Link, &[u8], bool)> {
        let start = self.found_len() + 1;
        let name = self.path.get(start..)?.split(|&byte| byte == b'/').next()?;
        let end = start + name.len();
        Some((Link::new(self.deepest().inode, name), &self.path[..end], end == self.path.len()))
    }

    /// The paths of the folders that are missing above the last name.
    pub(crate) fn missing_parents(&self) -> impl Iterator<Item = &[u8]> {
        let ends = (self.found_len() + 1..self.path.len()).filter(|&end| self.path[end] == b'/');
        ends.map(|end| &self.path[..end])
    }

    /// What making it costs a quota: its path, and that of each folder that comes with it.
    pub(crate) fn weight(&self) -> u64 {
        self.missing_parents().chain([self.path()]).map(|path| path.len() as u64).sum()
    }

    /// Notes that the first missing name now exists.
    pub(super) fn created(&mut self, entry: Entry) {
        let end = self.next_missing().expect("something was missing").1.len();
        self.found.push((entry, end));
    }

    /// The last name of a path that exists, and its folder. `None` for the root.
    pub(super) fn link(&self) -> Option<Link> {
        let (_, above) = self.found.split_last()?;
        let (parent, start) = above.last().map_or((ROOT, 0), |(entry, end)| (entry.inode, *end));
        Some(Link::new(parent, &self.path[start + 1..self.found_len()]))
    }

    /// Whether the path is `inode`, or leads through it.
    pub(super) fn passes(&self, inode: u64) -> bool {
        inode == ROOT || self.found.iter().any(|(entry, _)| entry.inode == inode)
    }

    fn push(&mut self, name: &[u8], entry: Option<Entry>) -> Result<()> {
        self.path.push(b'/');
        self.path.extend_from_slice(name);
        self.found.extend(entry.map(|entry| (entry, self.path.len())));
        if self.path.len() > PATH_BYTES_MAX {
            Err(name_too_long("the path", PATH_BYTES_MAX))
        } else {
            Ok(())
        }
    }

    fn pop(&mut self) -> Option<()> {
        self.found.pop()?;
        self.path.truncate(self.found_len());
        Some(())
    }
}

fn name_too_long(what: &str, limit: usize) -> Error {
    Error::new(ErrorKind::NameTooLong, format!("{what} is over the limit of {limit} bytes"))
}

impl View {
    /// Follows `path` as far as it exists, if the policy allows what it is needed for there.
    pub(crate) fn locate(&self, path: &[u8], last: Last, need: Need) -> Result<Located> {
        let judge = self.judge_operation()?;
        let located = self.follow_path(path, last, judge.as_ref())?;
        judge.map(|judge| judge.admit(self, &located, need)).transpose()?;
        if located.wants_dir
            && located.entry().is_some_and(|entry| entry.kind != FileType::Directory)
        {
            return Err(ErrorKind::NotADirectory.into());
        }
        Ok(located)
    }

    /// Where `path` leads, for the policy's own use. The way there is judged, and the end is not.
    pub(crate) fn resolve(&self, path: &[u8], last: Last) -> Result<Located> {
        self.follow_path(path, last, self.judge()?.as_ref())
    }

    /// Where `path` leads, for the policy's own use, with nothing judged.
    pub(crate) fn locate_unchecked(&self, path: &[u8], last: Last) -> Result<Located> {
        self.follow_path(path, last, None)
    }

    fn follow_path(&self, path: &[u8], last: Last, judge: Option<&Judge<'_>>) -> Result<Located> {
        if path.contains(&0) {
            return Err(Error::invalid("a path cannot contain a NUL byte"));
        }
        let (mut located, mut way) =
            (Located::default(), Way { links_left: LINKS_FOLLOWED_MAX, judge });
        self.descend(&mut located, path, last, &mut way).map(|()| located)
    }

    /// A link's absolute target starts at the archive's root.
    fn descend(&self, at: &mut Located, path: &[u8], last: Last, way: &mut Way<'_>) -> Result<()> {
        if path.len() > PATH_BYTES_MAX {
            return Err(name_too_long("the path", PATH_BYTES_MAX));
        }
        // Where a link is, is no news to whoever may follow it.
        let mut known_len = at.path.len();
        let mut names = path.split(|&byte| byte == b'/').peekable();
        while let Some(name) = names.next() {
            at.wants_dir = matches!(name, b"" | b"." | b"..");
            if matches!(name, b"" | b".") {
                continue;
            }
            let folder = at.entry();
            if folder.is_some_and(|folder| folder.kind != FileType::Directory) {
                way.reveal(Resource::File(at.path()))?;
                return Err(ErrorKind::NotADirectory.into());
            }
            if name == b".." {
                if at.path.len() > known_len {
                    way.reveal(Resource::Folder(at.path()))?;
                }
                if folder.is_none() {
                    return Err(dots_after_missing(at, names));
                }
                at.pop().ok_or(ErrorKind::Escapes)?;
                known_len = known_len.min(at.path.len());
                continue;
            }
            if name.len() > NAME_BYTES_MAX {
                // Getting this far shows that no file was in the way.
                way.reveal(Resource::Folder(at.path()))?;
                return Err(name_too_long("a name", NAME_BYTES_MAX));
            }
            let entry = folder.map(|folder| self.entry(folder.inode, name)).transpose()?.flatten();
            if let Some(Entry { kind: FileType::Symlink, inode }) = entry
                && (last == Last::Follow || names.peek().is_some())
            {
                way.reveal(Resource::File(&[&at.path, &b"/"[..], name].concat()))?;
                way.links_left = way.links_left.checked_sub(1).ok_or(ErrorKind::LinkLoop)?;
                let target = self.small_bytes(self.inode(inode)?.content)?;
                if target.starts_with(b"/") {
                    *at = Located::default();
                }
                self.descend(at, &target, Last::Follow, way)?;
                known_len = 0;
                continue;
            }
            if let Err(too_long) = at.push(name, entry) {
                way.reveal(Resource::Folder(at.path()))?;
                return Err(too_long);
            }
        }
        Ok(())
    }

    /// The number and inode of what `path` names.
    pub(crate) fn lookup(&self, path: &Path, last: Last, need: Need) -> Result<(u64, Inode)> {
        let find = || {
            let located = self.locate(bytes_of(path), last, need)?;
            let entry = located.existing()?;
            let mut inode = self.inode(entry.inode)?;
            // A digest lets a guess at the content be checked.
            if need == Need::See
                && let Some(judge) = self.judge()?
                && !judge.may_read(self, located.path(), entry)?
            {
                inode.digest = None;
            }
            Ok((entry.inode, inode))
        };
        find().map_err(|error: Error| error.at(path))
    }

    /// The same, for reading a regular file.
    pub(crate) fn lookup_file(&self, path: &Path) -> Result<(u64, Inode)> {
        let (number, inode) = self.lookup(path, Last::Follow, Need::Read)?;
        require_file(inode.kind).map_err(|error| error.at(path))?;
        Ok((number, inode))
    }
}

/// The folder that a transaction last wrote in, as it was spelt and as it resolved.
#[derive(Debug, Default)]
pub(crate) struct LastFolder(Option<(Vec<u8>, Located)>);

impl LastFolder {
    /// Call it whenever a name is taken away.
    pub(super) fn forget(&mut self) {
        self.0 = None;
    }

    /// What [`View::locate`] would find for the owner, unless that takes more than one plain step.
    pub(super) fn locate(&mut self, view: &View, path: &[u8]) -> Option<Located> {
        let (folder, name) = path.split_at(path.iter().rposition(|&byte| byte == b'/')? + 1);
        if view.guard.is_some() || !is_valid_name(name) || path.len() > PATH_BYTES_MAX {
            return None;
        }
        if self.0.as_ref().is_none_or(|(spelt, _)| spelt != folder) {
            let located = view
                .locate(folder, Last::Follow, Need::See)
                .ok()
                .filter(|found| found.entry().is_some())?;
            let (spelt, last) = self.0.get_or_insert_default();
            folder.clone_into(spelt);
            *last = located;
        }
        let mut at = self.0.as_ref()?.1.clone();
        let entry = view.entry(at.deepest().inode, name).ok()?;
        at.wants_dir = false;
        at.push(name, entry)
            .ok()
            .filter(|()| entry.is_none_or(|entry| entry.kind != FileType::Symlink))
            .map(|()| at)
    }
}

/// The state of one resolution.
struct Way<'a> {
    links_left: usize,
    judge: Option<&'a Judge<'a>>,
}

impl Way<'_> {
    /// Goes on only if the session may know what is at a place along the path.
    fn reveal(&self, place: Resource<'_>) -> Result<()> {
        match self.judge {
            Some(judge) if !judge.sees(place) => Err(judge.refuse(Action::List, place)),
            _ => Ok(()),
        }
    }
}

/// `..` out of a folder that is not there names nothing. The error says so if it also tries to leave.
fn dots_after_missing<'a>(at: &Located, rest: impl Iterator<Item = &'a [u8]>) -> Error {
    let depth = at.path.iter().filter(|&&byte| byte == b'/').count() - 1;
    let inside = { rest }.try_fold(depth, |depth, name| match name {
        b"" | b"." => Some(depth),
        b".." => depth.checked_sub(1),
        _ => Some(depth + 1),
    });
    if inside.is_some() { ErrorKind::NotFound } else { ErrorKind::Escapes }.into()
}

pub(crate) fn require_file(kind: FileType) -> Result<()> {
    match kind {
        FileType::File => Ok(()),
        FileType::Directory => Err(ErrorKind::IsADirectory.into()),
        other => Err(Error::invalid(format!("is a {other}, not a regular file"))),
    }
}
