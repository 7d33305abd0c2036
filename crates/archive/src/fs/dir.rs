//! Listing one folder, and walking a tree of them.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::ops::Bound;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use cartridge_btree::Range;

use super::content::Content;
use super::inode::{Entry, Link, ROOT};
use super::resolve::{Last, bytes_of, path_of, require_file};
use crate::access::{Action, Need, Resource};
use crate::engine::ViewRef;
use crate::engine::store::SharedStore;
use crate::engine::trees::{KeyBuf, TreeId};
use crate::{Error, ErrorKind, File, FileType, Metadata, Result, View};

/// The entries of one folder.
pub(crate) struct Children(Range<SharedStore>);

impl Iterator for Children {
    type Item = Result<(Link, Entry)>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(
            self.0
                .next()?
                .and_then(|(key, value)| Ok((Link::from_key(&key)?, Entry::decode(&value)?))),
        )
    }
}

impl View {
    /// The entries of a folder whose names come after `name`.
    pub(crate) fn children(&self, folder: u64, name: &[u8]) -> Children {
        Children(self.range_of(
            TreeId::Entries,
            folder,
            Bound::Excluded(&KeyBuf::of(folder).bytes(name)),
        ))
    }

    /// The entries of a folder, in the byte order of their names.
    pub fn read_dir(&self, path: impl AsRef<Path>) -> Result<ReadDir<'_>> {
        ReadDir::open(self.into(), path.as_ref())
    }

    /// `path` and everything below it, each folder before its entries. No link is followed.
    pub fn walk(&self, path: impl AsRef<Path>) -> Result<Walk<'_>> {
        Walk::start(self.into(), path.as_ref())
    }
}

/// One name in a folder.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DirEntry {
    /// The name: any bytes but `/` and NUL.
    pub name: OsString,
    /// What it stands for.
    pub file_type: FileType,
    /// Its [`Metadata::inode`].
    pub inode: u64,
}

/// The iterator of [`View::read_dir`]. After an error it goes on with what it can still read.
pub struct ReadDir<'a> {
    children: Children,
    path: PathBuf,
    /// The resolved path, with a slash at its end.
    prefix: Vec<u8>,
    view: ViewRef<'a>,
}

impl<'a> ReadDir<'a> {
    pub(crate) fn open(view: ViewRef<'a>, path: &Path) -> Result<Self> {
        let located = view
            .locate(bytes_of(path), Last::Follow, Need::List)
            .map_err(|error| error.at(path))?;
        match located.existing().map_err(|error| error.at(path))? {
            Entry { kind: FileType::Directory, inode } => {
                let prefix =
                    if inode == ROOT { b"/".to_vec() } else { [located.path(), b"/"].concat() };
                Ok(Self {
                    children: view.children(inode, b""),
                    path: path.to_owned(),
                    prefix,
                    view,
                })
            }
            _ => Err(Error::from(ErrorKind::NotADirectory).at(path)),
        }
    }

    fn show(&self, (link, entry): (Link, Entry)) -> Result<Option<DirEntry>> {
        let folder = entry.kind == FileType::Directory;
        let hidden = self.view.judge()?.is_some_and(|judge| {
            !judge.sees(Resource::path(&[&self.prefix, &link.name[..]].concat(), folder))
        });
        Ok((!hidden).then(|| DirEntry {
            name: OsStr::from_bytes(&link.name).into(),
            file_type: entry.kind,
            inode: entry.inode,
        }))
    }
}

impl Iterator for ReadDir<'_> {
    type Item = Result<DirEntry>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(shown) =
                self.children.next()?.and_then(|child| self.show(child)).transpose()
            {
                return Some(shown.map_err(|error| error.at(&self.path)));
            }
        }
    }
}

impl fmt::Debug for ReadDir<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ReadDir").field(&self.path).finish()
    }
}

/// Something that a [`Walk`] found.
#[derive(Clone)]
#[non_exhaustive]
pub struct WalkEntry<'a> {
    /// Its path from the root, starting with `/`.
    pub path: PathBuf,
    /// How far it is below where the walk started.
    pub depth: usize,
    /// Its own metadata, even if it is a symbolic link.
    pub metadata: Metadata,
    /// The policy judges these two, since the holder can change the public fields.
    entry: Entry,
    /// Empty for the owner.
    judged_path: Vec<u8>,
    content: Content,
    view: ViewRef<'a>,
}

impl fmt::Debug for WalkEntry<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WalkEntry")
            .field("path", &self.path)
            .field("depth", &self.depth)
            .field("metadata", &self.metadata)
            .finish_non_exhaustive()
    }
}

impl<'a> WalkEntry<'a> {
    fn permit_reading(&self) -> Result<()> {
        let Some(judge) = self.view.judge_operation()? else { return Ok(()) };
        let resource = Resource::path(&self.judged_path, self.entry.kind == FileType::Directory);
        judge
            .require_for_all_names(&self.view, Action::Read, resource, Some(self.entry), None)
            .map_err(|error| error.at(&self.path))
    }

    /// Opens it, if it is a regular file, without looking it up again.
    pub fn open(&self) -> Result<File<'a>> {
        self.permit_reading()?;
        require_file(self.entry.kind).map_err(|error| error.at(&self.path))?;
        Ok(File::new(
            self.view.clone(),
            self.path.clone(),
            self.metadata.clone(),
            self.content.clone(),
        ))
    }

    /// Its target, if it is a symbolic link.
    pub fn link_target(&self) -> Result<Option<PathBuf>> {
        let is_link = self.entry.kind == FileType::Symlink;
        is_link.then(|| self.permit_reading()).transpose()?;
        let target = is_link.then(|| self.view.small_bytes(self.content.clone()));
        Ok(target.transpose().map_err(|error| error.at(&self.path))?.map(|target| path_of(&target)))
    }

    /// Its extended attributes, by name.
    pub fn xattrs(&self) -> Result<Vec<(OsString, Vec<u8>)>> {
        let xattrs = self.view.xattrs_of(self.entry.inode).map_err(|error| error.at(&self.path))?;
        (!xattrs.is_empty()).then(|| self.permit_reading()).transpose().map(|_| xattrs)
    }
}

/// The iterator of [`View::walk`]. A session's leaves out what it may not see or list.
///
/// An error names what could not be read, and the walk goes on with the rest: even with the
/// entries of a folder whose own metadata is lost.
pub struct Walk<'a> {
    view: ViewRef<'a>,
    first: Option<(Link, Entry)>,
    path: Vec<u8>,
    /// The folders being listed, each with the length of its path.
    open: Vec<(Children, usize)>,
    just_opened: bool,
    /// Folders whose inodes could not vouch for their place. Entering each once rules out loops.
    doubtful: foldhash::HashSet<u64>,
}

impl<'a> Walk<'a> {
    pub(crate) fn start(view: ViewRef<'a>, path: &Path) -> Result<Self> {
        let find = || {
            let located = view.locate(bytes_of(path), Last::Keep, Need::See)?;
            let entry = located.existing()?;
            Ok((located.path().to_vec(), Some((located.link().unwrap_or_default(), entry))))
        };
        let (path, first) = find().map_err(|error: Error| error.at(path))?;
        Ok(Self {
            view,
            first,
            path,
            open: Vec::new(),
            just_opened: false,
            doubtful: Default::default(),
        })
    }

    /// Leaves out the entries of the folder that was returned last.
    pub fn skip_children(&mut self) {
        if std::mem::take(&mut self.just_opened) {
            self.open.pop();
        }
    }

    /// `None` for what a session may not know of.
    fn visit(&mut self, link: &Link, entry: Entry) -> Result<Option<WalkEntry<'a>>> {
        let (path, depth, folder) =
            (path_of(&self.path), self.open.len(), entry.kind == FileType::Directory);
        let (judge, resource) = (self.view.judge()?, Resource::path(&self.path, folder));
        if judge.as_ref().is_some_and(|judge| !judge.sees(resource)) {
            return Ok(None);
        }
        let inode = self.view.inode_at(link, entry);
        let listable =
            folder && judge.as_ref().is_none_or(|judge| judge.allows(Action::List, resource));
        if listable && (inode.is_ok() || self.doubtful.insert(entry.inode)) {
            self.open.push((self.view.children(entry.inode, b""), self.path.len()));
            self.just_opened = true;
        }
        let mut inode = inode.map_err(|error| error.at(&path))?;
        if let Some(judge) = judge
            && !judge.may_read(&self.view, &self.path, entry)?
        {
            inode.digest = None;
        }
        let metadata = inode.metadata(entry.inode);
        Ok(Some(WalkEntry {
            path,
            depth,
            metadata,
            entry,
            judged_path: if self.view.guard.is_some() { self.path.clone() } else { Vec::new() },
            content: inode.content,
            view: self.view.clone(),
        }))
    }
}

impl<'a> Iterator for Walk<'a> {
    type Item = Result<WalkEntry<'a>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.just_opened = false;
        if let Some((link, entry)) = self.first.take() {
            return self.visit(&link, entry).transpose();
        }
        loop {
            let (children, len) = self.open.last_mut()?;
            self.path.truncate(*len);
            let (link, entry) = match children.next() {
                Some(Ok(child)) => child,
                Some(Err(error)) => return Some(Err(error.at(path_of(&self.path)))),
                None => {
                    self.open.pop();
                    continue;
                }
            };
            if self.path != b"/" {
                self.path.push(b'/');
            }
            self.path.extend_from_slice(&link.name);
            if let Some(shown) = self.visit(&link, entry).transpose() {
                return Some(shown);
            }
        }
    }
}

impl fmt::Debug for Walk<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Walk").field(&path_of(&self.path)).finish()
    }
}
