//! A transaction's calls that make, move and remove names.

use std::sync::Arc;

use cartridge_archive::ErrorKind::{
    AlreadyExists, DirectoryNotEmpty, InvalidInput, IsADirectory, NotADirectory, NotFound,
};
use cartridge_archive::FileType::{self, Directory};
use cartridge_archive::{Mutation, Timestamp};

use super::draft::{Draft, shown};
use super::volume::{Node, Stat, parent};
use super::{Content, Refusable};

fn owner() -> (u32, u32) {
    (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw())
}

fn is_within(path: &str, folder: &str) -> bool {
    path.strip_prefix(folder).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

impl Draft {
    fn exists(&self, path: &str) -> bool {
        self.volume.names.contains_key(path)
    }

    fn is_dir(&self, path: &str) -> bool {
        self.volume.kind(path) == Some(Directory)
    }

    fn free_place(&self, path: &str, for_dir: bool) -> Refusable<String> {
        let place = self.volume.resolve(path, false)?;
        match self.exists(&place.path) {
            true => Err(AlreadyExists),
            false if place.wants_dir && !for_dir => Err(NotADirectory),
            false => Ok(place.path),
        }
    }

    /// A name that can be moved or removed.
    fn movable(&self, path: &str) -> Refusable<String> {
        let trimmed = path.trim_end_matches('/');
        let place = self.volume.resolve(trimmed, false)?;
        match self.exists(&place.path) {
            false => Err(NotFound),
            true if trimmed != path && !self.is_dir(&place.path) => Err(NotADirectory),
            true if place.path.is_empty() || place.wants_dir => Err(InvalidInput),
            true => Ok(place.path),
        }
    }

    /// Notes a change to the entries of the folder above `path`, which is made if it is missing.
    fn touch_parent(&mut self, path: &str) {
        let (path, now) = (parent(path), self.now);
        if !self.exists(path) {
            self.create(path, Directory);
        }
        let folder = self.volume.node_mut(path);
        // The root belongs to whoever first puts something in it.
        if path.is_empty() && folder.stat.changed == Timestamp::default() {
            *folder = Node::new(Directory, owner(), now);
        }
        (folder.stat.modified, folder.stat.changed) = (now, now);
    }

    fn insert(&mut self, path: String, node: Node) {
        self.last_id += 1;
        self.volume.names.insert(path, self.last_id);
        self.volume.nodes.insert(self.last_id, Arc::new(node));
    }

    pub(super) fn create(&mut self, path: &str, kind: FileType) -> &mut Node {
        self.touch_parent(path);
        self.insert(path.into(), Node::new(kind, owner(), self.now));
        if kind != FileType::File {
            self.mutations.push(Mutation::Create { path: shown(path) });
        }
        self.volume.node_mut(path)
    }

    fn unlink(&mut self, path: &str) {
        let stat = &mut self.volume.node_mut(path).stat;
        (stat.links, stat.changed) = (stat.links - 1, self.now);
        if let (0, Some(id)) = (stat.links, self.volume.names.remove(path)) {
            self.volume.nodes.remove(&id);
        }
    }

    pub(super) fn create_dir(&mut self, path: &str) -> Refusable<()> {
        let path = self.free_place(path, true)?;
        self.exists(parent(&path)).then(|| _ = self.create(&path, Directory)).ok_or(NotFound)
    }

    pub(super) fn create_dir_all(&mut self, path: &str) -> Refusable<()> {
        let path = self.volume.resolve(path, true)?.path;
        if !self.exists(&path) {
            self.create(&path, Directory);
        }
        if self.is_dir(&path) { Ok(()) } else { Err(AlreadyExists) }
    }

    pub(super) fn symlink(&mut self, target: &str, path: &str) -> Refusable<()> {
        let path = self.free_place(path, false)?;
        if target.is_empty() {
            return Err(InvalidInput);
        }
        self.create(&path, FileType::Symlink).content = Content::of(target.to_owned().into());
        Ok(())
    }

    pub(super) fn special(&mut self, path: &str, kind: FileType, id: (u32, u32)) -> Refusable<()> {
        if kind == FileType::File {
            return Err(InvalidInput);
        }
        let is_device = matches!(kind, FileType::CharDevice | FileType::BlockDevice);
        self.create(&self.free_place(path, false)?, kind).device = is_device.then_some(id);
        Ok(())
    }

    pub(super) fn hard_link(&mut self, from: &str, to: &str) -> Refusable<()> {
        let from = self.volume.existing(from, false)?;
        if self.is_dir(&from) {
            return Err(IsADirectory);
        }
        let to = self.free_place(to, false)?;
        self.touch_parent(&to);
        self.volume.names.insert(to.clone(), self.volume.names[&from]);
        let stat = &mut self.volume.node_mut(&to).stat;
        (stat.links, stat.changed) = (stat.links + 1, self.now);
        self.mutations.push(Mutation::Link { from: shown(&from), to: shown(&to) });
        Ok(())
    }

    pub(super) fn rename(&mut self, from: &str, to: &str) -> Refusable<()> {
        let (from, place) = (self.movable(from)?, self.volume.resolve(to, false)?);
        let (to, is_dir) = (place.path, self.is_dir(&from));
        match self.volume.kind(&to) {
            _ if self.volume.names.get(&to) == self.volume.names.get(&from) => return Ok(()),
            _ if !self.exists(parent(&to)) => return Err(NotFound),
            _ if to.is_empty() => return Err(DirectoryNotEmpty),
            _ if is_within(&to, &from) => return Err(InvalidInput),
            Some(Directory) if !is_dir => return Err(IsADirectory),
            Some(kind) if is_dir && kind != Directory => return Err(NotADirectory),
            Some(_) if !self.volume.below(&to).is_empty() => return Err(DirectoryNotEmpty),
            Some(_) => self.unlink(&to),
            None if place.wants_dir && !is_dir => return Err(NotADirectory),
            None => {}
        }
        for old in self.volume.below(&from).iter().chain([&from]) {
            let id = self.volume.names.remove(old).expect("just listed");
            self.volume.names.insert(format!("{to}{}", &old[from.len()..]), id);
        }
        self.volume.node_mut(&to).stat.changed = self.now;
        self.touch_parent(&from);
        self.touch_parent(&to);
        self.mutations.push(Mutation::Rename { from: shown(&from), to: shown(&to) });
        Ok(())
    }

    pub(super) fn copy(&mut self, from: &str, to: &str) -> Refusable<()> {
        let from = self.volume.existing(from, true)?;
        let to = match self.volume.kind(&from) {
            Some(FileType::File) => self.volume.file_place(to, IsADirectory)?,
            _ => self.free_place(to, self.is_dir(&from))?,
        };
        if is_within(&to, &from) || self.volume.names.get(&to) == self.volume.names.get(&from) {
            return Err(InvalidInput);
        }
        let copy = |draft: &Self, path: &str, links| {
            let node = draft.volume.node(path).expect("just found");
            Node { stat: Stat { links, changed: draft.now, ..node.stat }, ..node.clone() }
        };
        if let Some(replaced) = self.volume.node(&to) {
            *self.modify(&to) = copy(self, &from, replaced.stat.links);
            return Ok(());
        }
        self.touch_parent(&to);
        for old in self.volume.below(&from).iter().chain([&from]) {
            self.insert(format!("{to}{}", &old[from.len()..]), copy(self, old, 1));
        }
        self.mutations.push(Mutation::Copy { from: shown(&from), to: shown(&to) });
        Ok(())
    }

    /// Removes an empty folder, something that is no folder, or with `None` anything.
    pub(super) fn remove(&mut self, path: &str, only: Option<FileType>) -> Refusable<()> {
        let path = self.movable(path)?;
        let inside = self.volume.below(&path);
        match only.map(|only| (only == Directory, self.is_dir(&path))) {
            Some((false, true)) => return Err(IsADirectory),
            Some((true, false)) => return Err(NotADirectory),
            Some(_) if !inside.is_empty() => return Err(DirectoryNotEmpty),
            _ => inside.iter().chain([&path]).for_each(|path| self.unlink(path)),
        }
        self.touch_parent(&path);
        self.mutations.push(Mutation::Remove { path: shown(&path) });
        Ok(())
    }
}
