//! Modes, owners, times and extended attributes. None of these follows a symbolic link at the end.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::content::{Content, INLINE_BYTES_MAX};
use super::inode::Inode;
use super::resolve::{Last, bytes_of};
use crate::access::Need;
use crate::engine::trees::{KeyBuf, TreeId};
use crate::history::Event;
use crate::{Attributes, Error, Result, Transaction, View};

/// The longest name of an extended attribute, as on Linux.
pub const XATTR_NAME_BYTES_MAX: usize = 255;
/// The longest value of an extended attribute, as on Linux.
pub const XATTR_VALUE_BYTES_MAX: usize = 64 << 10;

impl View {
    /// The value of one extended attribute of `path` itself.
    pub fn xattr(
        &self,
        path: impl AsRef<Path>,
        name: impl AsRef<OsStr>,
    ) -> Result<Option<Vec<u8>>> {
        let (number, _) = self.lookup(path.as_ref(), Last::Keep, Need::Read)?;
        let read = || {
            let value =
                self.get(TreeId::Xattrs, &KeyBuf::of(number).bytes(name.as_ref().as_bytes()))?;
            value.map(|value| self.xattr_value(&value)).transpose()
        };
        read().map_err(|error| error.at(path))
    }

    /// All the extended attributes of `path` itself, by name.
    pub fn xattrs(&self, path: impl AsRef<Path>) -> Result<Vec<(OsString, Vec<u8>)>> {
        let (number, _) = self.lookup(path.as_ref(), Last::Keep, Need::Read)?;
        self.xattrs_of(number).map_err(|error| error.at(path))
    }

    pub(crate) fn xattrs_of(&self, number: u64) -> Result<Vec<(OsString, Vec<u8>)>> {
        let read = |(name, value): (Vec<u8>, Vec<u8>)| {
            Ok((OsStr::from_bytes(&name).into(), self.xattr_value(&value)?))
        };
        self.stored_xattrs(number)?.into_iter().map(read).collect()
    }

    fn xattr_value(&self, value: &[u8]) -> Result<Vec<u8>> {
        Ok(self.small_bytes(Content::from_value(value)?)?.into())
    }

    fn stored_xattrs(&self, number: u64) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        if self.tree(TreeId::Xattrs).is_empty() {
            return Ok(Vec::new());
        }
        let skipped = KeyBuf::of(number).len();
        let entries = self.owned_by(TreeId::Xattrs, number);
        entries
            .map(|entry| entry.map(|(key, value)| (key[skipped..].to_vec(), value.to_vec())))
            .collect()
    }
}

impl Transaction {
    /// Sets the mode, owner or times of `path` itself.
    pub fn set_attributes(
        &mut self,
        path: impl AsRef<Path>,
        attributes: &Attributes,
    ) -> Result<()> {
        self.change_metadata(path.as_ref(), |tx, number, inode| {
            // A later change to the folder's entries has to set its time again.
            tx.touched_dirs[number as usize % tx.touched_dirs.len()] = 0;
            let before = inode.clone();
            inode.apply(attributes);
            Ok(*inode != before)
        })
        .map(drop)
    }

    /// Sets an extended attribute of `path` itself.
    pub fn set_xattr(
        &mut self,
        path: impl AsRef<Path>,
        name: impl AsRef<OsStr>,
        value: impl AsRef<[u8]>,
    ) -> Result<()> {
        let (name, value) = (name.as_ref().as_bytes(), value.as_ref());
        self.change_metadata(path.as_ref(), |tx, number, _| {
            if name.is_empty() || name.contains(&0) {
                return Err(Error::invalid(
                    "an attribute's name cannot be empty or contain a NUL byte",
                ));
            } else if name.len() > XATTR_NAME_BYTES_MAX {
                return Err(Error::too_large("the attribute's name", XATTR_NAME_BYTES_MAX));
            } else if value.len() > XATTR_VALUE_BYTES_MAX {
                return Err(Error::too_large("the attribute's value", XATTR_VALUE_BYTES_MAX));
            }
            tx.charge.add((name.len() + value.len()) as u64)?;
            let content = tx.store_content(value, INLINE_BYTES_MAX)?;
            tx.txn.edit.put(
                TreeId::Xattrs,
                &KeyBuf::of(number).bytes(name),
                &content.to_value(),
            )?;
            Ok(true)
        })
        .map(drop)
    }

    /// Removes an extended attribute of `path` itself, and returns whether it was there.
    pub fn remove_xattr(
        &mut self,
        path: impl AsRef<Path>,
        name: impl AsRef<OsStr>,
    ) -> Result<bool> {
        self.change_metadata(path.as_ref(), |tx, number, _| {
            let key = KeyBuf::of(number).bytes(name.as_ref().as_bytes());
            let present = tx.get(TreeId::Xattrs, &key)?.is_some();
            Ok(present && tx.txn.edit.delete(TreeId::Xattrs, &key)?.is_some())
        })
    }

    /// Runs `change`, which says whether it changed anything, and passes that on.
    fn change_metadata(
        &mut self,
        path: &Path,
        change: impl FnOnce(&mut Self, u64, &mut Inode) -> Result<bool>,
    ) -> Result<bool> {
        self.change(path, |tx| {
            let located = tx.locate(bytes_of(path), Last::Keep, Need::Write { size: 0 })?;
            let number = located.existing()?.inode;
            let mut inode = tx.inode(number)?;
            let changed = change(tx, number, &mut inode)?;
            if changed {
                tx.set_inode(number, Some(&Inode { changed: tx.now, ..inode }))?;
                tx.record(Event::Metadata(located.path()))?;
            }
            Ok(changed)
        })
    }

    /// Sets an inode's change time to now, and nothing else. It is not a mutation of the commit.
    pub(crate) fn mark_changed(&mut self, number: u64) -> Result<()> {
        self.operate(|tx| {
            let inode = tx.inode(number)?;
            tx.set_inode(number, Some(&Inode { changed: tx.now, ..inode }))
        })
    }

    pub(super) fn clear_xattrs(&mut self, number: u64) -> Result<()> {
        for (name, _) in self.stored_xattrs(number)? {
            self.txn.edit.delete(TreeId::Xattrs, &KeyBuf::of(number).bytes(&name))?;
        }
        Ok(())
    }

    pub(super) fn copy_xattrs(&mut self, from: u64, to: u64) -> Result<()> {
        for (name, value) in self.stored_xattrs(from)? {
            self.txn.edit.put(TreeId::Xattrs, &KeyBuf::of(to).bytes(&name), &value)?;
        }
        Ok(())
    }
}
