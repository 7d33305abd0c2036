//! What each use of a path needs from the policy.

use cartridge_iam::Decision;

use super::guard::Judge;
use super::{Action, Resource};
use crate::fs::{Entry, Located};
use crate::{FileType, Result, View};

/// Why a path is being resolved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Need {
    /// To learn whether it exists, and what it is.
    See,
    Read,
    List,
    /// To change it, or to create it if it is missing, leaving it `size` bytes long.
    Write {
        size: u64,
    },
    Create {
        folder: bool,
    },
    /// To make sure that a folder is there.
    Ensure,
    Delete,
    /// As the target of a move or an import, which is judged in full afterwards.
    Transfer,
}

impl Judge<'_> {
    /// Judges a resolved path, before the caller can learn anything about what is there.
    pub(crate) fn admit(&self, view: &View, located: &Located, need: Need) -> Result<()> {
        let (path, entry) = (located.path(), located.entry());
        let is_folder = entry.map(|entry| entry.kind == FileType::Directory);
        let resource =
            |folder_if_missing| Resource::path(path, is_folder.unwrap_or(folder_if_missing));
        match (need, entry) {
            (Need::See, _) if self.sees(resource(true)) => Ok(()),
            (Need::See, _) => Err(self.refuse(Action::List, resource(true))),
            (Need::List, _) => self.require(Action::List, resource(true), None),
            (Need::Read, _) => {
                self.require_for_all_names(view, Action::Read, resource(false), entry, None)
            }
            (Need::Delete, _) => self.require(Action::Delete, resource(false), None),
            (Need::Write { size }, Some(_)) => {
                self.require_for_all_names(view, Action::Write, resource(false), entry, Some(size))
            }
            (Need::Write { size }, None) => self.require_creation(located, false, size),
            (Need::Create { folder }, _) => self.require_creation(located, folder, 0),
            (Need::Ensure, Some(_)) if self.sees(resource(true)) => Ok(()),
            (Need::Ensure, _) => self.require_creation(located, true, 0),
            // Enough to keep the errors that come before the full check from telling anything.
            (Need::Transfer, _)
                if self.sees(resource(true)) || self.allows(Action::Create, resource(true)) =>
            {
                Ok(())
            }
            (Need::Transfer, _) => Err(self.refuse(Action::List, resource(true))),
        }
    }

    /// The folders that a new path needs come with it, as in an object store, unless one is denied.
    fn require_creation(&self, located: &Located, folder: bool, size: u64) -> Result<()> {
        self.require(Action::Create, Resource::path(located.path(), folder), Some(size))?;
        let denied =
            |parent| self.decide(Action::Create, parent, Some(0)) == Decision::ExplicitDeny;
        match located.missing_parents().map(Resource::Folder).find(|parent| denied(*parent)) {
            Some(parent) => Err(self.refuse(Action::Create, parent)),
            None => Ok(()),
        }
    }

    /// A write through one hard link changes them all, so each must allow it. A read is refused if
    /// any of them denies it outright.
    pub(crate) fn require_for_all_names(
        &self,
        view: &View,
        action: Action,
        resource: Resource<'_>,
        entry: Option<Entry>,
        size: Option<u64>,
    ) -> Result<()> {
        // Filling in what this transaction has just made is part of creating it.
        let own = action == Action::Write && entry.is_some_and(|entry| view.is_new(entry.inode));
        let created = own && self.decide(Action::Create, resource, size) == Decision::Allow;
        if !created || self.decide(action, resource, size) == Decision::ExplicitDeny {
            self.require(action, resource, size)?;
        }
        match self.objecting_name(view, action, entry, size)? {
            Some(path) => Err(self.refuse(action, Resource::File(&path))),
            None => Ok(()),
        }
    }

    /// Whether the session may read what `entry` names. Unlike a refusal, this is no event.
    pub(crate) fn may_read(&self, view: &View, path: &[u8], entry: Entry) -> Result<bool> {
        Ok(self.allows(Action::Read, Resource::path(path, entry.kind == FileType::Directory))
            && self.objecting_name(view, Action::Read, Some(entry), None)?.is_none())
    }

    fn objecting_name(
        &self,
        view: &View,
        action: Action,
        entry: Option<Entry>,
        size: Option<u64>,
    ) -> Result<Option<Vec<u8>>> {
        let Some(entry) =
            entry.filter(|entry| entry.kind != FileType::Directory && view.has_hard_links())
        else {
            return Ok(None);
        };
        let inode = view.inode(entry.inode)?;
        for link in view.links(entry.inode, &inode)?.iter().filter(|_| inode.links > 1) {
            let path = view.path_to(link)?;
            match self.decide(action, Resource::File(&path), size) {
                Decision::Allow => {}
                Decision::ImplicitDeny if action == Action::Read => {}
                _ => return Ok(Some(path)),
            }
        }
        Ok(None)
    }
}

impl View {
    /// Calls `visit` for `entry` and everything below it, with each path's part after the top.
    pub(super) fn for_each_below(
        &self,
        entry: Entry,
        mut visit: impl FnMut(&[u8], Entry) -> Result<()>,
    ) -> Result<()> {
        let (mut rest, mut open) = (Vec::new(), Vec::new());
        visit(&rest, entry)?;
        open.extend(
            (entry.kind == FileType::Directory).then(|| (self.children(entry.inode, b""), 0)),
        );
        while let Some((children, len)) = open.last_mut() {
            rest.truncate(*len);
            let Some((link, entry)) = children.next().transpose()? else {
                open.pop();
                continue;
            };
            rest.push(b'/');
            rest.extend_from_slice(&link.name);
            visit(&rest, entry)?;
            if entry.kind == FileType::Directory {
                self.inode_at(&link, entry)?;
                open.push((self.children(entry.inode, b""), rest.len()));
            }
        }
        Ok(())
    }

    /// Judges the removal of `entry` at `path`, and of everything below it.
    pub(crate) fn permit_removal(&self, path: &[u8], entry: Entry) -> Result<()> {
        let Some(judge) = self.judge()? else { return Ok(()) };
        self.for_each_below(entry, |rest, entry| {
            judge.require(
                Action::Delete,
                Resource::path(&[path, rest].concat(), entry.kind == FileType::Directory),
                None,
            )
        })
    }

    /// Judges copying or moving `source`, and everything below it, and returns what a copy weighs.
    ///
    /// Each thing must be readable where it is, or a new name would be a way round that.
    pub(crate) fn permit_transfer(
        &self,
        source: &Located,
        target: &Located,
        moving: bool,
    ) -> Result<u64> {
        let Some(judge) = self.judge()? else { return Ok(0) };
        let (top, mut weight) = (source.existing()?, target.weight() - target.path().len() as u64);
        let size = self.inode(top.inode)?.content.size();
        match target.entry() {
            Some(_) if !moving => judge.admit(self, target, Need::Write { size })?,
            replaced => {
                judge.require_creation(target, top.kind == FileType::Directory, size)?;
                replaced.map(|_| judge.admit(self, target, Need::Delete)).transpose()?;
            }
        }
        self.for_each_below(top, |rest, entry| {
            let (from, to) = ([source.path(), rest].concat(), [target.path(), rest].concat());
            let folder = entry.kind == FileType::Directory;
            // Reading a folder is listing it.
            let read = if folder { Action::List } else { Action::Read };
            judge.require_for_all_names(
                self,
                read,
                Resource::path(&from, folder),
                Some(entry),
                None,
            )?;
            let inode = self.inode(entry.inode)?;
            if moving {
                judge.require(Action::Delete, Resource::path(&from, folder), None)?;
            }
            if moving && inode.links > 1 {
                // Its other names stay, and must not be left open to writes that this one kept out.
                judge.require(Action::Write, Resource::File(&from), Some(inode.content.size()))?;
            }
            if !rest.is_empty() {
                judge.require(
                    Action::Create,
                    Resource::path(&to, folder),
                    Some(inode.content.size()),
                )?;
            }
            if !moving {
                // Like a write of content that is already stored, it counts although it is shared.
                let xattrs = self.xattrs_of(entry.inode)?;
                let xattrs: usize =
                    xattrs.iter().map(|(name, value)| name.len() + value.len()).sum();
                weight = weight.saturating_add(inode.content.size() + (to.len() + xattrs) as u64);
            }
            Ok(())
        })?;
        Ok(weight)
    }
}
