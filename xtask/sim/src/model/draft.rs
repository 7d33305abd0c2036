//! A transaction: what each call does to a volume, and what it answers.

use std::path::PathBuf;

use cartridge_archive::ErrorKind::{InvalidInput, IsADirectory, NotFound, TooLarge};
use cartridge_archive::limits::{KEY_BYTES_MAX, XATTR_VALUE_BYTES_MAX};
use cartridge_archive::{ErrorKind, FileType, Mutation, Timestamp};

use super::volume::{Node, NodeId};
use super::{Content, Refusable, Reply, Volume};
use crate::workload::{Attrs, Data, Edit, Stroke};

pub(super) struct Draft {
    pub(super) volume: Volume,
    pub(super) mutations: Vec<Mutation>,
    pub(super) last_id: NodeId,
    pub(super) now: Timestamp,
    pub(super) file_bytes_max: u64,
}

pub(super) fn shown(path: &str) -> PathBuf {
    if path.is_empty() { "/" } else { path }.into()
}

fn apply_attrs(node: &mut Node, attrs: &Attrs) {
    let stat = &mut node.stat;
    stat.mode = attrs.mode.unwrap_or(stat.mode);
    stat.owner = attrs.owner.unwrap_or(stat.owner);
    stat.modified = attrs.modified.unwrap_or(stat.modified);
    stat.created = attrs.created.unwrap_or(stat.created);
}

impl Draft {
    pub(super) fn apply(&mut self, edit: &Edit) -> Refusable<Reply> {
        match edit {
            Edit::Write(path, data, attrs) => self.write(path, *data, attrs)?,
            Edit::WriteFrom(path, data, attrs, false) => {
                self.write(path, *data, attrs)?;
                return Ok(Reply::Number(data.len()));
            }
            Edit::WriteFrom(path, data, _, true) => {
                self.volume.file_place(path, IsADirectory)?;
                // The size is looked at after each mebibyte.
                self.check_size(data.len() >> 20 << 20)?;
                return Err(ErrorKind::Io);
            }
            Edit::Append(path, data) => match self.file(path) {
                Ok(path) => self.write_at(&path, *data, self.content(&path).size)?,
                Err(_) => self.write(path, *data, &Attrs::default())?,
            },
            Edit::WriteAt(path, data, offset) => {
                self.write_at(&self.file(path)?, *data, *offset)?
            }
            Edit::SetLen(path, size) => self.set_len(&self.file(path)?, *size)?,
            Edit::PunchHole(path, offset, len) => {
                let path = self.file(path)?;
                if *len > 0 && *offset < self.content(&path).size {
                    self.modify(&path).content.punch(*offset, offset + len);
                }
            }
            Edit::Stream(path, create, strokes) => return self.stream(path, *create, strokes),
            Edit::CreateDir(path) => self.create_dir(path)?,
            Edit::CreateDirAll(path) => self.create_dir_all(path)?,
            Edit::Symlink(target, path) => self.symlink(target, path)?,
            Edit::Special(path, kind, device) => self.special(path, *kind, *device)?,
            Edit::HardLink(from, to) => self.hard_link(from, to)?,
            Edit::Rename(from, to) => self.rename(from, to)?,
            Edit::Copy(from, to) => self.copy(from, to)?,
            Edit::RemoveFile(path) => self.remove(path, Some(FileType::File))?,
            Edit::RemoveDir(path) => self.remove(path, Some(FileType::Directory))?,
            Edit::RemoveAll(path) => self.remove(path, None)?,
            Edit::SetAttributes(path, attrs) => {
                self.annotate(path, |node| {
                    let before = node.stat;
                    apply_attrs(node, attrs);
                    Ok(node.stat != before)
                })?;
            }
            Edit::SetXattr(path, name, data) => {
                self.annotate(path, |node| match data.len() {
                    _ if name.is_empty() => Err(InvalidInput),
                    len if len > XATTR_VALUE_BYTES_MAX as u64 => Err(TooLarge),
                    _ => {
                        node.xattrs.insert(name, data.bytes());
                        Ok(true)
                    }
                })?;
            }
            Edit::RemoveXattr(path, name) => {
                let found = self.annotate(path, |node| Ok(node.xattrs.remove(name).is_some()));
                return found.map(Reply::Found);
            }
            Edit::Put(key, _) if key.len() > KEY_BYTES_MAX => return Err(TooLarge),
            Edit::Put(key, data) => {
                let value = data.bytes();
                self.mutations.push(Mutation::Put { key: key.clone(), value: value.to_vec() });
                self.volume.records.insert(key.clone(), value);
            }
            Edit::Delete(key) => {
                let found = self.volume.records.remove(key).is_some();
                self.mutations.extend(found.then(|| Mutation::Delete { key: key.clone() }));
                return Ok(Reply::Found(found));
            }
        }
        Ok(Reply::Done)
    }

    fn check_size(&self, size: u64) -> Refusable<()> {
        if size > self.file_bytes_max { Err(TooLarge) } else { Ok(()) }
    }

    fn file(&self, path: &str) -> Refusable<String> {
        let path = self.volume.file_place(path, IsADirectory)?;
        self.volume.names.contains_key(&path).then_some(path).ok_or(NotFound)
    }

    fn content(&self, path: &str) -> &Content {
        &self.volume.node(path).expect("the caller found the file").content
    }

    /// A file whose content is about to change.
    pub(super) fn modify(&mut self, path: &str) -> &mut Node {
        self.mutations.push(Mutation::Write { path: shown(path) });
        let node = self.volume.node_mut(path);
        (node.stat.modified, node.stat.changed) = (self.now, self.now);
        node
    }

    /// Runs `change`, which says whether it changed any metadata.
    fn annotate(
        &mut self,
        path: &str,
        change: impl FnOnce(&mut Node) -> Refusable<bool>,
    ) -> Refusable<bool> {
        let path = self.volume.existing(path, false)?;
        let node = self.volume.node_mut(&path);
        let changed = change(node)?;
        if changed {
            node.stat.changed = self.now;
            self.mutations.push(Mutation::Metadata { path: shown(&path) });
        }
        Ok(changed)
    }

    fn write(&mut self, path: &str, data: Data, attrs: &Attrs) -> Refusable<()> {
        let path = self.volume.file_place(path, IsADirectory)?;
        self.check_size(data.len())?;
        if !self.volume.names.contains_key(&path) {
            self.create(&path, FileType::File);
        }
        let node = self.modify(&path);
        node.content = Content::of(data.bytes());
        apply_attrs(node, attrs);
        Ok(())
    }

    fn write_at(&mut self, path: &str, data: Data, offset: u64) -> Refusable<()> {
        if data.len() > 0 {
            if offset + data.len() > self.content(path).size {
                self.check_size(offset + data.len())?;
            }
            self.modify(path).content.write(offset, data.bytes());
        }
        Ok(())
    }

    fn set_len(&mut self, path: &str, size: u64) -> Refusable<()> {
        let old = self.content(path).size;
        if size > old {
            self.check_size(size)?;
        }
        if size != old {
            self.modify(path).content.set_len(size);
        }
        Ok(())
    }

    fn stream(&mut self, path: &str, create: bool, strokes: &[Stroke]) -> Refusable<Reply> {
        if create {
            self.write(path, Data::Noise(0, 0), &Attrs::default())?;
        }
        self.volume.read(path)?;
        let (path, mut position, mut read) = (self.file(path)?, 0, Vec::new());
        for stroke in strokes {
            match *stroke {
                // How much of it a buffered file takes before it refuses is not promised.
                Stroke::Write(data) if position + data.len() > self.file_bytes_max => {}
                Stroke::Write(data) => {
                    self.write_at(&path, data, position)?;
                    position += data.len();
                }
                Stroke::WriteAt(data, offset) => self.write_at(&path, data, offset)?,
                Stroke::Seek(offset) => position = offset,
                Stroke::SetLen(size) => self.set_len(&path, size)?,
                Stroke::Read(len) => {
                    let bytes = self.content(&path).read(position, len);
                    position += bytes.len() as u64;
                    read.extend(bytes);
                }
                Stroke::Flush => {}
            }
        }
        Ok(Reply::streamed(self.content(&path).size, &read))
    }
}
