//! Making, moving and removing names.

use std::path::Path;

use super::content::INLINE_BYTES_MAX;
use super::inode::{Entry, Link};
use super::resolve::{Last, Located, bytes_of};
use crate::access::{Action, Need, Resource};
use crate::history::Event;
use crate::{Error, ErrorKind, FileType, Result, Transaction};

/// The longest target that Linux allows.
const TARGET_BYTES_MAX: usize = 4095;

impl Transaction {
    /// Where `path` is, if nothing is there yet.
    pub(super) fn locate_free(&self, path: &Path, kind: FileType) -> Result<Located> {
        let located = self.locate(
            bytes_of(path),
            Last::Keep,
            Need::Create { folder: kind == FileType::Directory },
        )?;
        self.charge.check(located.weight())?;
        match located.entry() {
            Some(_) => Err(ErrorKind::AlreadyExists.into()),
            None if located.wants_dir && kind != FileType::Directory => {
                Err(ErrorKind::NotADirectory.into())
            }
            None => Ok(located),
        }
    }

    /// What `path` itself names, unless that is the root.
    fn locate_link(&self, path: &Path, need: Need) -> Result<(Located, Entry, Link)> {
        // With a slash at its end, a link would be followed, and its target removed in its place.
        let bytes = bytes_of(path);
        let trimmed =
            &bytes[..bytes.iter().rposition(|&byte| byte != b'/').map_or(0, |last| last + 1)];
        let located = self.locate(trimmed, Last::Keep, need)?;
        let entry = located.existing()?;
        if trimmed.len() < bytes.len() && entry.kind != FileType::Directory {
            return Err(ErrorKind::NotADirectory.into());
        }
        let link =
            located.link().ok_or_else(|| Error::invalid("the root cannot be moved or removed"))?;
        if located.wants_dir {
            return Err(Error::invalid("a path that ends in . or .. cannot be moved or removed"));
        }
        Ok((located, entry, link))
    }

    /// Creates a folder, in a folder that exists.
    pub fn create_dir(&mut self, path: impl AsRef<Path>) -> Result<()> {
        self.change(path.as_ref(), |tx| {
            let mut located = tx.locate_free(path.as_ref(), FileType::Directory)?;
            match located.next_missing() {
                Some((_, _, true)) => {
                    tx.charge.add(located.weight()).and_then(|()| tx.create_next_dir(&mut located))
                }
                _ => Err(ErrorKind::NotFound.into()),
            }
        })
    }

    /// Creates a folder and any missing folders above it, unless it exists.
    pub fn create_dir_all(&mut self, path: impl AsRef<Path>) -> Result<()> {
        self.change(path.as_ref(), |tx| {
            let mut located = tx.locate(bytes_of(path.as_ref()), Last::Follow, Need::Ensure)?;
            tx.charge.add(if located.entry().is_none() { located.weight() } else { 0 })?;
            while located.entry().is_none() {
                tx.create_next_dir(&mut located)?;
            }
            match located.deepest().kind {
                FileType::Directory => Ok(()),
                _ => Err(ErrorKind::AlreadyExists.into()),
            }
        })
    }

    /// Creates a symbolic link to `target` at `path`, and any missing folders above it.
    ///
    /// Any target is stored, but one is followed only within the archive.
    pub fn symlink(&mut self, target: impl AsRef<Path>, path: impl AsRef<Path>) -> Result<()> {
        let target = bytes_of(target.as_ref());
        self.change(path.as_ref(), |tx| {
            let mut located = tx.locate_free(path.as_ref(), FileType::Symlink)?;
            if target.is_empty() || target.contains(&0) {
                return Err(Error::invalid(
                    "a link's target cannot be empty or contain a NUL byte",
                ));
            } else if target.len() > TARGET_BYTES_MAX {
                return Err(Error::too_large("the link's target", TARGET_BYTES_MAX));
            }
            tx.charge.add(located.weight() + target.len() as u64)?;
            tx.create_parents(&mut located)?;
            let content = tx.store_content(target, INLINE_BYTES_MAX)?;
            tx.create_next(&mut located, FileType::Symlink, |inode| inode.content = content)?;
            tx.record(Event::Create(located.path()))
        })
    }

    /// Creates a named pipe, socket or device, and any missing folders above it.
    ///
    /// `device` is a device's major and minor numbers, and is ignored for the others.
    pub fn create_special(
        &mut self,
        path: impl AsRef<Path>,
        kind: FileType,
        device: (u32, u32),
    ) -> Result<()> {
        self.change(path.as_ref(), |tx| {
            if matches!(kind, FileType::File | FileType::Directory | FileType::Symlink) {
                return Err(Error::invalid(format!("a {kind} is not a special file")));
            }
            let mut located = tx.locate_free(path.as_ref(), kind)?;
            tx.charge.add(located.weight())?;
            tx.create_parents(&mut located)?;
            tx.create_next(&mut located, kind, |inode| inode.device = device)?;
            tx.record(Event::Create(located.path()))
        })
    }

    /// Gives `original`, which is not a folder, the further name `path`. Missing folders are created.
    pub fn hard_link(&mut self, original: impl AsRef<Path>, path: impl AsRef<Path>) -> Result<()> {
        let (source, entry) = self.change(original.as_ref(), |tx| {
            let source = tx.locate(bytes_of(original.as_ref()), Last::Keep, Need::Read)?;
            match source.existing()? {
                Entry { kind: FileType::Directory, .. } => Err(ErrorKind::IsADirectory.into()),
                entry => Ok((source, entry)),
            }
        })?;
        self.change(path.as_ref(), |tx| {
            let mut located = tx.locate_free(path.as_ref(), entry.kind)?;
            if let Some(judge) = tx.judge()? {
                // The new name would be a way to change it.
                let size = Some(tx.inode(entry.inode)?.content.size());
                judge.require_for_all_names(
                    tx,
                    Action::Write,
                    Resource::File(source.path()),
                    Some(entry),
                    size,
                )?;
                judge.require(Action::Create, Resource::File(located.path()), size)?;
            }
            tx.charge.add(located.weight())?;
            tx.create_parents(&mut located)?;
            let (link, ..) = located.next_missing().expect("the name is free");
            tx.link(entry, &link)?;
            tx.touch_dir(link.parent)?;
            tx.record(Event::Link(source.path(), located.path()))
        })
    }

    /// Moves a file, link or folder, at the same cost whatever is in it.
    ///
    /// As in POSIX, a file replaces a file and a folder replaces an empty folder.
    pub fn rename(&mut self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> Result<()> {
        let (source, entry, old) =
            self.change(from.as_ref(), |tx| tx.locate_link(from.as_ref(), Need::Delete))?;
        self.change(to.as_ref(), |tx| {
            let target = tx.locate(bytes_of(to.as_ref()), Last::Keep, Need::Transfer)?;
            tx.permit_transfer(&source, &target, true)?;
            let is_dir = entry.kind == FileType::Directory;
            if target.entry() == Some(entry) {
                return Ok(());
            }
            let new = match target.next_missing() {
                Some((link, _, true)) => link,
                Some(_) => return Err(ErrorKind::NotFound.into()),
                None => target.link().ok_or(ErrorKind::DirectoryNotEmpty)?,
            };
            if target.passes(entry.inode) {
                return Err(Error::invalid("a folder cannot be moved into itself"));
            }
            match target.entry().map(|replaced| (replaced, replaced.kind == FileType::Directory)) {
                Some((_, true)) if !is_dir => return Err(ErrorKind::IsADirectory.into()),
                Some((_, false)) if is_dir => return Err(ErrorKind::NotADirectory.into()),
                None if target.wants_dir && !is_dir => return Err(ErrorKind::NotADirectory.into()),
                Some((replaced, _)) => tx.require_empty(replaced)?,
                None => {}
            }
            tx.charge.add(target.weight())?;
            if let Some(replaced) = target.entry() {
                tx.unlink(replaced, &new)?;
            }
            tx.relink(entry, &old, &new)?;
            tx.touch_dir(old.parent)?;
            tx.touch_dir(new.parent)?;
            tx.record(Event::Rename(source.path(), target.path()))
        })
    }

    fn require_empty(&self, entry: Entry) -> Result<()> {
        match entry.kind == FileType::Directory
            && self.children(entry.inode, b"").next().transpose()?.is_some()
        {
            true => Err(ErrorKind::DirectoryNotEmpty.into()),
            false => Ok(()),
        }
    }

    /// Removes a name that is not a folder. A symbolic link is removed itself.
    pub fn remove_file(&mut self, path: impl AsRef<Path>) -> Result<()> {
        self.remove(path.as_ref(), |_, entry| match entry.kind {
            FileType::Directory => Err(ErrorKind::IsADirectory.into()),
            _ => Ok(()),
        })
    }

    /// Removes an empty folder.
    pub fn remove_dir(&mut self, path: impl AsRef<Path>) -> Result<()> {
        self.remove(path.as_ref(), |tx, entry| match entry.kind {
            FileType::Directory => tx.require_empty(entry),
            _ => Err(ErrorKind::NotADirectory.into()),
        })
    }

    /// Removes a file, a link, or a folder with everything in it. No link is followed.
    pub fn remove_all(&mut self, path: impl AsRef<Path>) -> Result<()> {
        self.remove(path.as_ref(), |_, _| Ok(()))
    }

    fn remove(
        &mut self,
        path: &Path,
        allow: impl FnOnce(&Self, Entry) -> Result<()>,
    ) -> Result<()> {
        self.change(path, |tx| {
            let (located, entry, link) = tx.locate_link(path, Need::Delete)?;
            allow(tx, entry)?;
            tx.permit_removal(located.path(), entry)?;
            let parent = link.parent;
            let file = (entry.kind == FileType::File && tx.audits_content())
                .then(|| tx.inode(entry.inode));
            let before = file.transpose()?.map(|file| tx.describe(&file.content, file.digest));
            // Each folder stays on the stack until it is found empty.
            let mut stack = vec![(link, entry)];
            while let Some((link, entry)) = stack.pop() {
                let children: Vec<_> = match entry.kind {
                    FileType::Directory => {
                        tx.inode_at(&link, entry)?;
                        tx.children(entry.inode, b"").take(256).collect::<Result<_>>()?
                    }
                    _ => Vec::new(),
                };
                if children.is_empty() {
                    tx.unlink(entry, &link)?;
                    tx.txn.relieve()?;
                } else {
                    stack.push((link, entry));
                    stack.extend(children.into_iter().rev());
                }
            }
            tx.touch_dir(parent)?;
            tx.note_values(&before.unwrap_or_default(), b"");
            tx.record(Event::Remove(located.path()))
        })
    }
}
