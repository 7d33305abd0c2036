//! What differs between two versions, found without reading what they share.

use std::collections::BTreeMap;
use std::path::PathBuf;

use cartridge_format::wire::Reader;

use crate::engine::trees::TreeId;
use crate::fs::{Content, Inode, Link, ROOT, path_of};
use crate::{Error, FileType, Result, View};

/// One way in which a later version differs from an earlier one.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each variant explains its fields")]
pub enum Difference {
    /// Only the later version has `path`.
    Added { path: PathBuf, file_type: FileType },
    /// Only the earlier version has `path`.
    Removed { path: PathBuf, file_type: FileType },
    /// The content, the link's target or the type differs.
    Modified { path: PathBuf },
    /// Only the mode, owner, extended attributes or a file's modification time differ.
    Metadata { path: PathBuf },
    /// `from` has moved to `to`. What is inside a moved folder is not listed.
    Renamed { from: PathBuf, to: PathBuf },
    /// Only the later version has the record.
    RecordAdded { key: Vec<u8> },
    /// Only the earlier version has the record.
    RecordRemoved { key: Vec<u8> },
    /// The record's value differs.
    RecordModified { key: Vec<u8> },
}

type Side<'a> = (u64, &'a Inode);
/// A difference that has yet to be given its path.
type Kind = fn(PathBuf) -> Difference;
/// Takes a key, and its value on each side.
type Visitor<'a> = dyn FnMut(&[u8], Option<&[u8]>, Option<&[u8]>) -> Result<()> + 'a;

impl View {
    /// How `later` differs from this view: paths in byte order, then records.
    ///
    /// The time and memory that it takes follow what changed. Both views must come from one open
    /// archive. A folder is not listed merely because its entries changed.
    pub fn diff(&self, later: &View) -> Result<Vec<Difference>> {
        self.censor_differences(later, self.all_differences(later)?)
    }

    pub(crate) fn all_differences(&self, later: &View) -> Result<Vec<Difference>> {
        if !std::ptr::eq(self.store(), later.store()) {
            return Err(Error::invalid("the two versions come from different handles"));
        }
        let mut diff = Diff {
            old: self,
            new: later,
            gone: BTreeMap::new(),
            come: BTreeMap::new(),
            found: Vec::new(),
        };
        let changes =
            |id, visit: &mut Visitor<'_>| self.tree(id).diff(later.tree(id), self.store(), visit);
        changes(TreeId::Inodes, &mut |key, old, new| {
            let number = Reader::new(key, "an inode's key").ordered()?;
            let decode = |value: Option<&[u8]>| match value {
                None => Ok((number == ROOT).then(Inode::root)),
                Some(value) => Inode::decode(value).map(Some),
            };
            diff.inode(number, decode(old)?, decode(new)?)
        })?;
        let mut differences = diff.finish()?;
        changes(TreeId::Records, &mut |key, old, new| {
            let key = key.to_vec();
            differences.extend(match (old, new) {
                (Some(old), Some(new)) => {
                    let same = same_content(
                        self,
                        &Content::from_value(old)?,
                        later,
                        &Content::from_value(new)?,
                    )?;
                    (!same).then_some(Difference::RecordModified { key })
                }
                (Some(_), None) => Some(Difference::RecordRemoved { key }),
                (None, _) => Some(Difference::RecordAdded { key }),
            });
            Ok(())
        })?;
        Ok(differences)
    }
}

struct Diff<'a> {
    old: &'a View,
    new: &'a View,
    /// Names that an inode lost or gained, by path. A path in both was replaced.
    gone: BTreeMap<Vec<u8>, (u64, FileType)>,
    come: BTreeMap<Vec<u8>, (u64, FileType)>,
    found: Vec<(Vec<u8>, Difference)>,
}

impl Diff<'_> {
    fn inode(&mut self, number: u64, old: Option<Inode>, new: Option<Inode>) -> Result<()> {
        let links = |view: &View, inode: &Option<Inode>| {
            inode.as_ref().map_or(Ok(Vec::new()), |inode| view.links(number, inode))
        };
        let (before, after) = (links(self.old, &old)?, links(self.new, &new)?);
        let only = |these: &[Link], others: &[Link]| {
            let others: std::collections::BTreeSet<_> = others.iter().collect();
            these.iter().filter(|link| !others.contains(link)).cloned().collect::<Vec<_>>()
        };
        let (mut lost, mut gained) = (only(&before, &after), only(&after, &before));
        if let (Some(old), Some(new)) = (&old, &new) {
            while !lost.is_empty() && !gained.is_empty() {
                let (from, to) =
                    (self.old.path_to(&lost.remove(0))?, self.new.path_to(&gained.remove(0))?);
                if from != to {
                    self.found.push((
                        to.clone(),
                        Difference::Renamed { from: path_of(&from), to: path_of(&to) },
                    ));
                }
            }
            if let Some(difference) = self.compare((number, old), (number, new))? {
                for link in only(&after, &gained) {
                    let path = self.new.path_to(&link)?;
                    self.found.push((path.clone(), difference(path_of(&path))));
                }
            }
        }
        for (view, inode, links, paths) in
            [(self.old, old, lost, &mut self.gone), (self.new, new, gained, &mut self.come)]
        {
            for (link, inode) in links.iter().zip(inode.iter().cycle()) {
                paths.insert(view.path_to(link)?, (number, inode.kind));
            }
        }
        Ok(())
    }

    fn compare(
        &self,
        (old_number, old): Side<'_>,
        (new_number, new): Side<'_>,
    ) -> Result<Option<Kind>> {
        let same = (old.kind, old.device) == (new.kind, new.device)
            && match (old.digest, new.digest) {
                (Some(old), Some(new)) => old == new,
                _ => same_content(self.old, &old.content, self.new, &new.content)?,
            };
        if !same {
            return Ok(Some(|path| Difference::Modified { path }));
        }
        // The root takes its first writer as its owner.
        let owner_same =
            (old.uid, old.gid) == (new.uid, new.gid) || [old, new].contains(&&Inode::root());
        let same = owner_same
            && old.mode == new.mode
            && (old.modified == new.modified || old.kind == FileType::Directory)
            && self.old.xattrs_of(old_number)? == self.new.xattrs_of(new_number)?;
        Ok((!same).then_some(|path| Difference::Metadata { path }))
    }

    fn finish(mut self) -> Result<Vec<Difference>> {
        for (key, (old, file_type)) in std::mem::take(&mut self.gone) {
            let path = path_of(&key);
            let difference = match self.come.remove(&key) {
                None => Some(Difference::Removed { path, file_type }),
                Some((new, _)) => self
                    .compare((old, &self.old.inode(old)?), (new, &self.new.inode(new)?))?
                    .map(|kind| kind(path)),
            };
            self.found.extend(difference.map(|difference| (key, difference)));
        }
        for (key, (_, file_type)) in self.come {
            self.found.push((key.clone(), Difference::Added { path: path_of(&key), file_type }));
        }
        // Stable, with what was removed from a path ahead of what was moved onto it.
        self.found.sort_by(|(a, x), (b, y)| {
            let stays = |difference| !matches!(difference, &Difference::Removed { .. });
            (a, stays(x)).cmp(&(b, stays(y)))
        });
        Ok(self.found.into_iter().map(|(_, difference)| difference).collect())
    }
}

/// Whether two contents have the same bytes. Only ranges that are stored differently are read.
fn same_content(old: &View, before: &Content, new: &View, after: &Content) -> Result<bool> {
    if before.size() != after.size() {
        return Ok(false);
    }
    let runs = |view: &View, content: &Content| -> Result<Vec<(u64, u64, Content)>> {
        match content {
            Content::Body { id, .. } => view
                .pieces(*id, 0)
                .map(|piece| piece.map(|piece| (piece.start, piece.end, piece.content)))
                .collect(),
            _ => Ok(vec![(0, content.size(), content.clone())]),
        }
    };
    let (before_runs, after_runs) = (runs(old, before)?, runs(new, after)?);
    for (these, others) in [(&before_runs, &after_runs), (&after_runs, &before_runs)] {
        for run @ (start, end, _) in these {
            if others
                .binary_search_by_key(start, |other| other.0)
                .is_ok_and(|index| others[index] == *run)
            {
                continue;
            }
            let mut bytes = [vec![0; (end - start) as usize], vec![0; (end - start) as usize]];
            old.read_content_at(before, &mut bytes[0], *start)?;
            new.read_content_at(after, &mut bytes[1], *start)?;
            if bytes[0] != bytes[1] {
                return Ok(false);
            }
        }
    }
    Ok(true)
}
