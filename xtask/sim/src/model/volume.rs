//! One version of all files and records, as flat maps.

use std::collections::BTreeMap;
use std::sync::Arc;

use cartridge_archive::limits::NAME_BYTES_MAX;
use cartridge_archive::{Bytes, ErrorKind, FileType, Timestamp};

use super::{Content, Refusable};

/// What the hard links of one file have in common.
pub(crate) type NodeId = u64;

#[derive(Clone, Debug)]
pub(crate) struct Node {
    pub(crate) kind: FileType,
    /// A file's bytes or a link's target.
    pub(crate) content: Content,
    pub(crate) xattrs: BTreeMap<&'static str, Bytes>,
    pub(crate) device: Option<(u32, u32)>,
    pub(crate) stat: Stat,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Stat {
    pub(crate) mode: u32,
    pub(crate) owner: (u32, u32),
    pub(crate) links: u32,
    pub(crate) modified: Timestamp,
    pub(crate) changed: Timestamp,
    pub(crate) created: Timestamp,
}

impl Node {
    pub(super) fn new(kind: FileType, owner: (u32, u32), now: Timestamp) -> Self {
        let mode = match kind {
            FileType::Directory => 0o755,
            FileType::Symlink => 0o777,
            _ => 0o644,
        };
        let stat = Stat { mode, owner, links: 1, modified: now, changed: now, created: now };
        Self { kind, content: Content::default(), xattrs: BTreeMap::new(), device: None, stat }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Volume {
    /// Paths such as `/d/a`. The root's is empty.
    pub(crate) names: BTreeMap<String, NodeId>,
    pub(crate) nodes: BTreeMap<NodeId, Arc<Node>>,
    pub(crate) records: BTreeMap<Vec<u8>, Bytes>,
}

/// Where a path leads, whether or not anything is there.
#[derive(Default)]
pub(super) struct Place {
    pub(super) path: String,
    /// It was spelt so that only a folder will do.
    pub(super) wants_dir: bool,
}

pub(super) fn parent(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(parent, _)| parent)
}

impl Volume {
    pub(super) fn new() -> Self {
        let root = Node::new(FileType::Directory, (0, 0), Timestamp::default());
        Self {
            names: [(String::new(), 0)].into(),
            nodes: [(0, Arc::new(root))].into(),
            records: BTreeMap::new(),
        }
    }

    pub(crate) fn node(&self, path: &str) -> Option<&Node> {
        self.names.get(path).map(|id| &*self.nodes[id])
    }

    pub(super) fn node_mut(&mut self, path: &str) -> &mut Node {
        Arc::make_mut(self.nodes.get_mut(&self.names[path]).expect("every name has a node"))
    }

    pub(super) fn kind(&self, path: &str) -> Option<FileType> {
        self.node(path).map(|node| node.kind)
    }

    /// The paths of everything inside a folder, at any depth.
    pub(crate) fn below(&self, path: &str) -> Vec<String> {
        // '0' is the byte after '/'.
        self.names.range(format!("{path}/")..format!("{path}0")).map(|(k, _)| k.clone()).collect()
    }

    /// What reading `path` gives.
    pub(crate) fn read(&self, path: &str) -> Refusable<&Content> {
        let node = self.node(&self.file_place(path, ErrorKind::NotFound)?);
        node.map(|node| &node.content).ok_or(ErrorKind::NotFound)
    }

    /// The path of a file, or of a free name. One spelt as a folder is refused with `as_folder`.
    pub(super) fn file_place(&self, path: &str, as_folder: ErrorKind) -> Refusable<String> {
        let place = self.resolve(path, true)?;
        match self.kind(&place.path) {
            None if place.wants_dir => Err(as_folder),
            None | Some(FileType::File) => Ok(place.path),
            Some(FileType::Directory) => Err(ErrorKind::IsADirectory),
            Some(_) => Err(ErrorKind::InvalidInput),
        }
    }

    pub(super) fn existing(&self, path: &str, follow: bool) -> Refusable<String> {
        let path = self.resolve(path, follow)?.path;
        self.names.contains_key(&path).then_some(path).ok_or(ErrorKind::NotFound)
    }

    /// `follow` is about a symbolic link at the very end. All others are followed.
    pub(super) fn resolve(&self, path: &str, follow: bool) -> Refusable<Place> {
        if path.contains('\0') {
            return Err(ErrorKind::InvalidInput);
        }
        let mut place = Place::default();
        self.descend(&mut place, path, follow, &mut 40)?;
        if place.wants_dir {
            self.refuse_non_folder(&place.path)?;
        }
        Ok(place)
    }

    fn refuse_non_folder(&self, path: &str) -> Refusable<()> {
        match self.kind(path) {
            None | Some(FileType::Directory) => Ok(()),
            Some(_) => Err(ErrorKind::NotADirectory),
        }
    }

    fn descend(&self, at: &mut Place, path: &str, follow: bool, links: &mut u8) -> Refusable<()> {
        let names: Vec<_> = path.split('/').collect();
        for (index, &name) in names.iter().enumerate() {
            at.wants_dir = matches!(name, "" | "." | "..");
            if matches!(name, "" | ".") {
                continue;
            }
            self.refuse_non_folder(&at.path)?;
            if name == ".." {
                if at.path.is_empty() || !self.names.contains_key(&at.path) {
                    return Err(refuse_dots(&at.path, &names[index..]));
                }
                at.path.truncate(parent(&at.path).len());
                continue;
            }
            if name.len() > NAME_BYTES_MAX {
                return Err(ErrorKind::NameTooLong);
            }
            let next = format!("{}/{name}", at.path);
            match self.node(&next).filter(|node| node.kind == FileType::Symlink) {
                Some(link) if follow || index + 1 < names.len() => {
                    *links = links.checked_sub(1).ok_or(ErrorKind::LinkLoop)?;
                    let target = link.content.read(0, link.content.size);
                    if target.starts_with(b"/") {
                        at.path.clear();
                    }
                    self.descend(at, &String::from_utf8_lossy(&target), true, links)?;
                }
                _ => at.path = next,
            }
        }
        Ok(())
    }
}

/// Why `rest`, which starts with `..`, leads nowhere from `path`.
fn refuse_dots(path: &str, rest: &[&str]) -> ErrorKind {
    let depth = rest.iter().try_fold(path.matches('/').count(), |depth, &name| match name {
        "" | "." => Some(depth),
        ".." => depth.checked_sub(1),
        _ => Some(depth + 1),
    });
    if depth.is_some() { ErrorKind::NotFound } else { ErrorKind::Escapes }
}
