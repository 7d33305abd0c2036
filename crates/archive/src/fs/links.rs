//! Giving inodes names and taking them away, and finding the names of an inode.

use super::inode::{Entry, Inode, Link, ROOT};
use super::resolve::Located;
use crate::engine::trees::{KeyBuf, TreeId};
use crate::history::Event;
use crate::{Error, FileType, Result, Transaction, View};

impl View {
    /// The names of an inode besides the one that it holds itself.
    fn other_links(&self, number: u64) -> impl Iterator<Item = Result<Link>> + use<> {
        let skipped = KeyBuf::of(number).len();
        self.owned_by(TreeId::Links, number)
            .map(move |entry| Ok(Link::from_key(&entry?.0[skipped..])?))
    }

    pub(crate) fn has_hard_links(&self) -> bool {
        !self.tree(TreeId::Links).is_empty()
    }

    /// Every name of an inode.
    pub(crate) fn links(&self, number: u64, inode: &Inode) -> Result<Vec<Link>> {
        let others = (inode.links > 1).then(|| self.other_links(number)).into_iter().flatten();
        std::iter::once(Ok(inode.link.clone())).chain(others).collect()
    }

    /// The path from the root to `link`.
    pub(crate) fn path_to(&self, link: &Link) -> Result<Vec<u8>> {
        let (mut names, mut parent) = (vec![link.name.clone()], link.parent);
        let mut seen = foldhash::HashSet::default();
        while parent > ROOT {
            if !seen.insert(parent) {
                return Err(Error::inconsistent(format_args!("folder {parent} is inside itself")));
            }
            let link = self.inode(parent)?.link;
            names.push(link.name);
            parent = link.parent;
        }
        Ok(names.iter().rev().flat_map(|name| [b"/", &name[..]]).flatten().copied().collect())
    }
}

impl Transaction {
    /// Creates the folders above `located`'s last name that are missing.
    pub(super) fn create_parents(&mut self, located: &mut Located) -> Result<()> {
        while located.next_missing().is_some_and(|(_, _, last)| !last) {
            self.create_next_dir(located)?;
        }
        Ok(())
    }

    pub(super) fn create_next_dir(&mut self, located: &mut Located) -> Result<()> {
        let (_, path, _) = located.next_missing().expect("the caller found a name missing");
        self.record(Event::Create(path))?;
        self.create_next(located, FileType::Directory, |_| {})
    }

    /// Creates the first missing name of `located`, as an inode that `fill` completes.
    pub(super) fn create_next(
        &mut self,
        located: &mut Located,
        kind: FileType,
        fill: impl FnOnce(&mut Inode),
    ) -> Result<()> {
        let (link, ..) = located.next_missing().expect("the caller found a name missing");
        let mut inode = Inode::new(kind, link, self.owner, self.now);
        fill(&mut inode);
        located.created(self.create_inode(&inode)?);
        self.touch_dir(inode.link.parent)
    }

    /// Stores a new inode and its one name.
    pub(super) fn create_inode(&mut self, inode: &Inode) -> Result<Entry> {
        let entry = Entry { kind: inode.kind, inode: self.txn.next_id() };
        self.set_inode(entry.inode, Some(inode))?;
        self.txn.edit.put(TreeId::Entries, &inode.link.key(), &entry.encode())?;
        Ok(entry)
    }

    /// Notes that a folder's entries have changed.
    pub(super) fn touch_dir(&mut self, number: u64) -> Result<()> {
        let slot = number as usize % self.touched_dirs.len();
        if self.touched_dirs[slot] == number {
            return Ok(());
        }
        let mut inode = self.inode(number)?;
        if number == ROOT && inode == Inode::root() {
            inode = Inode::new(FileType::Directory, Link::default(), self.owner, self.now);
        }
        self.set_inode(number, Some(&Inode { modified: self.now, changed: self.now, ..inode }))?;
        self.touched_dirs[slot] = number;
        Ok(())
    }

    /// Gives an inode one more name.
    pub(super) fn link(&mut self, entry: Entry, link: &Link) -> Result<()> {
        let inode = self.inode(entry.inode)?;
        let links =
            inode.links.checked_add(1).ok_or_else(|| Error::invalid("too many hard links"))?;
        self.set_inode(entry.inode, Some(&Inode { links, changed: self.now, ..inode }))?;
        self.txn.edit.put(TreeId::Links, &KeyBuf::of(entry.inode).bytes(&link.key()), &[])?;
        self.txn.edit.put(TreeId::Entries, &link.key(), &entry.encode()).map(drop)
    }

    /// Takes one name from an inode, and deletes the inode if that was its last.
    pub(super) fn unlink(&mut self, entry: Entry, link: &Link) -> Result<()> {
        let mut inode = self.inode_at(link, entry)?;
        self.last_folder.forget();
        self.txn.edit.delete(TreeId::Entries, &link.key())?;
        if inode.links <= 1 {
            self.set_inode(entry.inode, None)?;
            self.clear_xattrs(entry.inode)?;
            return self.release_content(&inode.content);
        }
        let mut unlisted = link.clone();
        if inode.link == *link {
            let missing =
                || Error::inconsistent(format_args!("inode {} has too few names", entry.inode));
            inode.link = self.other_links(entry.inode).next().ok_or_else(missing)??;
            unlisted = inode.link.clone();
        }
        self.txn.edit.delete(TreeId::Links, &KeyBuf::of(entry.inode).bytes(&unlisted.key()))?;
        self.set_inode(
            entry.inode,
            Some(&Inode { links: inode.links - 1, changed: self.now, ..inode }),
        )
    }

    /// Replaces one name of an inode with another, which is free.
    pub(super) fn relink(&mut self, entry: Entry, from: &Link, to: &Link) -> Result<()> {
        let mut inode = self.inode_at(from, entry)?;
        self.last_folder.forget();
        if inode.link == *from {
            inode.link = to.clone();
        } else {
            self.txn.edit.delete(TreeId::Links, &KeyBuf::of(entry.inode).bytes(&from.key()))?;
            self.txn.edit.put(TreeId::Links, &KeyBuf::of(entry.inode).bytes(&to.key()), &[])?;
        }
        self.set_inode(entry.inode, Some(&Inode { changed: self.now, ..inode }))?;
        self.txn.edit.delete(TreeId::Entries, &from.key())?;
        self.txn.edit.put(TreeId::Entries, &to.key(), &entry.encode()).map(drop)
    }
}
