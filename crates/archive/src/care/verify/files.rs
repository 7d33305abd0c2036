//! Checking that one volume's trees make a filesystem, and naming what damage affects.

use std::ops::Bound;

use cartridge_format::wire::Reader;
use foldhash::{HashMap, HashSet};

use super::Problem;
use super::frames::BadFrames;
use crate::engine::trees::TreeId;
use crate::fs::{Content, Entry, Inode, ROOT, digest_key, path_of};
use crate::{Error, FileType, Result, View};

#[derive(Default)]
pub(super) struct Findings {
    pub(super) problems: Vec<Problem>,
    pub(super) entries: u64,
    pub(super) records: u64,
}

struct Check<'a> {
    view: &'a View,
    bad_frames: &'a BadFrames,
    digests: bool,
    /// How many entries each tree should have, going by the inodes and records.
    expected: [u64; 7],
    /// For each shared body, the users that have not been met yet.
    users_left: HashMap<u64, u64>,
    /// For each folder met, why no path leads to it.
    cut_off: HashMap<u64, Option<String>>,
    /// What is wrong with each inode whose list of names is lost. The walk finds those names.
    unlisted: HashMap<u64, String>,
    found: Findings,
}

/// Checks a volume. With `digests`, each file is read and compared with its SHA-256.
pub(super) fn check(view: &View, bad_frames: &BadFrames, digests: bool) -> Findings {
    let mut check = Check {
        view,
        bad_frames,
        digests,
        expected: [0; 7],
        users_left: HashMap::default(),
        cut_off: HashMap::default(),
        unlisted: HashMap::default(),
        found: Findings::default(),
    };
    check.inodes();
    check.names();
    check.records();
    if check.found.problems.is_empty() {
        check.totals();
    }
    check.found
}

impl Check<'_> {
    fn all(
        &self,
        id: TreeId,
    ) -> impl Iterator<Item = Result<(cartridge_btree::Key, cartridge_btree::Value)>> + use<> {
        self.view.range(id, Bound::Unbounded, Bound::Unbounded)
    }

    /// In the order of creation, which is also the order of their frames.
    fn inodes(&mut self) {
        // What an unreadable leaf held is named by the walk over the folders.
        for (key, value) in self.all(TreeId::Inodes).flatten() {
            let (Ok(number), Ok(inode)) =
                (Reader::new(&key, "a key").ordered(), Inode::decode(&value))
            else {
                continue;
            };
            self.expected[TreeId::Inodes as usize] += 1;
            if let Err(error) = self.inode(number, &inode) {
                let links = self.view.links(number, &inode).unwrap_or_else(|_| {
                    self.unlisted.insert(number, error.message().to_owned());
                    vec![inode.link.clone()]
                });
                for link in links {
                    let path = self
                        .view
                        .path_to(&link)
                        .unwrap_or_else(|_| [b".../", &link.name[..]].concat());
                    self.found
                        .problems
                        .push(Problem { path: Some(path_of(&path)), ..Problem::of(&error) });
                }
            }
        }
    }

    fn inode(&mut self, number: u64, inode: &Inode) -> Result<()> {
        let wrong = |what| Err(Error::inconsistent(format_args!("inode {number} has {what}")));
        if number != ROOT {
            let links = self.view.links(number, inode)?;
            self.expected[TreeId::Entries as usize] += links.len() as u64;
            self.expected[TreeId::Links as usize] += links.len() as u64 - 1;
            for link in &links {
                if self.view.entry(link.parent, &link.name)?
                    != Some(Entry { kind: inode.kind, inode: number })
                {
                    return wrong("a name that its folder lacks");
                }
                if let Some(cause) = self.cut_off(link.parent) {
                    return Err(Error::new(crate::ErrorKind::Damaged, cause));
                }
            }
            if links.len() != inode.links as usize {
                return wrong("a wrong count of links");
            }
        }
        self.expected[TreeId::Xattrs as usize] += self.view.xattrs_of(number)?.len() as u64;
        let stored = self.content(&inode.content)?;
        if let Some(key) = digest_key(number, inode) {
            self.expected[TreeId::Digests as usize] += 1;
            // The index only finds twins. Its damage has been reported, and affects no path.
            if matches!(self.view.get(TreeId::Digests, &key), Ok(None)) {
                return wrong("a digest that is not indexed");
            }
        }
        match inode.digest {
            Some(_) if stored != inode.content.size() || inode.kind != FileType::File => {
                wrong("a digest it cannot have")
            }
            Some(digest)
                if self.digests && digest != self.view.content_digest(&inode.content)? =>
            {
                wrong("content that does not match its SHA-256")
            }
            _ => Ok(()),
        }
    }

    /// Why the name of `folder`, or of one above it, cannot be read.
    fn cut_off(&mut self, mut folder: u64) -> Option<String> {
        let mut below = Vec::new();
        let cause = loop {
            if let Some(known) = self.cut_off.get(&folder) {
                break known.clone();
            }
            // Entered first, so that a loop of folders ends here.
            self.cut_off.insert(folder, None);
            below.push(folder);
            let Some(Inode { link, .. }) = self.view.inode(folder).ok().filter(|_| folder != ROOT)
            else {
                break None;
            };
            match self.view.entry(link.parent, &link.name) {
                Ok(_) => folder = link.parent,
                Err(error) => break Some(error.message().to_owned()),
            }
        };
        self.cut_off.extend(below.into_iter().map(|folder| (folder, cause.clone())));
        cause
    }

    /// Checks where content is, and returns how much of it is not holes.
    fn content(&mut self, content: &Content) -> Result<u64> {
        let (id, size) = match content {
            Content::Inline(_) => return Ok(content.size()),
            Content::Slice(slice) => {
                if let Some(cause) = self.bad_frames.get(&slice.frame) {
                    return Err(Error::new(crate::ErrorKind::Damaged, cause.clone()));
                }
                let fits = slice.range().end
                    <= self.view.state.needed_frame(slice.frame)?.raw_len as usize;
                return if fits { Ok(content.size()) } else { Err(slice.outside_frame()) };
            }
            Content::Body { id, size } => (*id, *size),
        };
        let (mut end, mut stored, mut pieces) = (0, 0, 0);
        for piece in self.view.pieces(id, 0) {
            let piece = piece?;
            if piece.start < end || piece.end > size {
                return Err(Error::inconsistent(
                    "the pieces of the content overlap, or pass its end",
                ));
            }
            (end, stored, pieces) = (piece.end, stored + self.content(&piece.content)?, pieces + 1);
        }
        let users = self.view.body_users(id)?;
        let left = if users > 1 { self.users_left.entry(id).or_insert(users) } else { &mut 1 };
        if *left == users {
            self.expected[TreeId::Pieces as usize] += pieces + u64::from(users > 1);
        }
        *left = left.wrapping_sub(1);
        Ok(stored)
    }

    fn names(&mut self) {
        let named: HashSet<_> =
            self.found.problems.iter().filter_map(|problem| problem.path.clone()).collect();
        for entry in self.view.walk("/").into_iter().flatten() {
            match entry {
                Ok(entry) => {
                    self.found.entries += u64::from(entry.depth > 0);
                    if let Some(cause) = self.unlisted.get(&entry.metadata.inode)
                        && !named.contains(&entry.path)
                    {
                        self.found
                            .problems
                            .push(Problem { path: Some(entry.path), ..Problem::new(cause) });
                    }
                }
                Err(error) if error.path().is_some_and(|path| named.contains(path)) => {}
                Err(error) => self.found.problems.push(Problem::of(&error)),
            }
        }
    }

    fn records(&mut self) {
        let mut last = None;
        for record in self.all(TreeId::Records) {
            let (key, value) = match record {
                Ok(record) => record,
                Err(error) => {
                    let after = last.as_deref().map_or(String::new(), |key: &[u8]| {
                        format!(" after {}", key.escape_ascii())
                    });
                    self.found
                        .problems
                        .push(Problem::new(format_args!("some records{after}: {error}")));
                    continue;
                }
            };
            self.found.records += 1;
            if let Err(error) = Content::from_value(&value)
                .map_err(Error::from)
                .and_then(|value| self.content(&value))
            {
                self.found
                    .problems
                    .push(Problem { key: Some(key.to_vec()), ..Problem::of(&error) });
            }
            last = Some(key);
        }
    }

    fn totals(&mut self) {
        self.expected[TreeId::Records as usize] = self.found.records;
        for (id, expected) in TreeId::of_volume().zip(self.expected) {
            let len = self.view.tree(id).len();
            if len != expected {
                let cause = format_args!(
                    "the {} tree has {len} entries, of which {expected} are in use",
                    id.name()
                );
                self.found.problems.push(Problem::new(cause));
            }
        }
        if self.found.entries != self.expected[TreeId::Entries as usize] {
            self.found.problems.push(Problem::new("some folders cannot be reached from the root"));
        }
        if self.users_left.values().any(|&left| left != 0) {
            self.found.problems.push(Problem::new("shared content has a wrong reference count"));
        }
    }
}
