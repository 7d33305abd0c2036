//! Copies that share their content with the original.

use std::path::Path;

use super::inode::{Entry, Inode, Link};
use super::resolve::{Last, bytes_of};
use crate::access::Need;
use crate::history::Event;
use crate::{Attributes, Error, ErrorKind, FileType, Result, Transaction};

impl Transaction {
    /// Copies a file or a whole folder, with modes, owners, times and extended attributes.
    ///
    /// No content is copied, so a file costs the same at any size. A file replaces a file; otherwise
    /// `to` must not exist. Missing folders above it are created. Inside a folder, symbolic links
    /// are copied as links, and hard links become separate files.
    pub fn copy(&mut self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> Result<()> {
        let (source, entry) = self.change(from.as_ref(), |tx| {
            let source = tx.locate(bytes_of(from.as_ref()), Last::Follow, Need::See)?;
            source.existing().map(|entry| (source, entry))
        })?;
        self.change(to.as_ref(), |tx| {
            let mut target = match entry.kind {
                FileType::File => tx.locate_for_writing(to.as_ref(), 0)?,
                kind => tx.locate_free(to.as_ref(), kind)?,
            };
            if target.passes(entry.inode) {
                return Err(match entry.kind {
                    FileType::Directory => Error::invalid("a folder cannot be copied into itself"),
                    _ => Error::new(ErrorKind::InvalidInput, "a file cannot be copied onto itself"),
                });
            }
            let weight = tx.permit_transfer(&source, &target, false)?;
            tx.charge.add(weight)?;
            let inode = tx.inode(entry.inode)?;
            if let Some(replaced) = target.entry() {
                tx.share_content(&inode.content)?;
                tx.clear_xattrs(replaced.inode)?;
                tx.copy_xattrs(entry.inode, replaced.inode)?;
                let attributes = Attributes::from(&inode.metadata(entry.inode));
                return tx.set_content(target, inode.content, inode.digest, &attributes);
            }
            tx.create_parents(&mut target)?;
            let (link, ..) = target.next_missing().expect("the name is free");
            let parent = link.parent;
            tx.copy_tree(entry, inode, link)?;
            tx.touch_dir(parent)?;
            tx.record(Event::Copy(source.path(), target.path()))
        })
    }

    fn copy_tree(&mut self, entry: Entry, inode: Inode, link: Link) -> Result<()> {
        // A folder, its copy, and the last of its names that has been copied.
        let mut stack = vec![(entry.inode, self.copy_inode(entry, inode, link)?, Vec::new())];
        while let Some((source, copy, last)) = stack.pop() {
            let children: Vec<_> = self.children(source, &last).take(256).collect::<Result<_>>()?;
            stack.extend(children.last().map(|(link, _)| (source, copy, link.name.to_vec())));
            for (link, entry) in children {
                let inode = self.inode_at(&link, entry)?;
                let child = self.copy_inode(entry, inode, Link { parent: copy, ..link })?;
                if entry.kind == FileType::Directory {
                    stack.push((entry.inode, child, Vec::new()));
                }
            }
            self.txn.relieve()?;
        }
        Ok(())
    }

    fn copy_inode(&mut self, entry: Entry, inode: Inode, link: Link) -> Result<u64> {
        self.share_content(&inode.content)?;
        let copy = self.create_inode(&Inode { link, links: 1, changed: self.now, ..inode })?;
        self.copy_xattrs(entry.inode, copy.inode)?;
        Ok(copy.inode)
    }
}
