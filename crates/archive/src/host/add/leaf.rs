//! Adding anything but a folder: deciding whether it has changed, and keeping hard links right.

use std::path::PathBuf;

use foldhash::{HashMap, HashSet};
use rustix::fs::readlinkat;

use super::content::HostFile;
use super::{Adder, Outcome, Step, Stop, as_path};
use crate::fs::path_of;
use crate::host::node::{Node, Xattrs};
use crate::host::stat::{FileId, Stat};
use crate::{FileType, Metadata, Timestamp};

/// Something that one source has.
pub(super) struct Leaf {
    pub(super) source: usize,
    pub(super) stat: Stat,
    /// Set if it is a regular file that has been opened already.
    pub(super) file: Option<HostFile>,
}

/// Pairs the host's files that have several names with the archive's inodes, one to one.
#[derive(Default)]
pub(super) struct HardLinks {
    /// The first path at which each was added, and the inode there.
    first: HashMap<Identity, (PathBuf, u64)>,
    /// Inodes with several names that stand for one of the host's files already.
    claimed: HashSet<u64>,
}

/// With the birth time, since the number of a file that is deleted during the add is used again.
type Identity = (FileId, Option<Timestamp>);

/// What a name that is not a folder holds.
enum Body {
    File(HostFile),
    Symlink(PathBuf),
    Special,
}

impl Adder<'_> {
    /// `None` if it is left out, with a warning.
    pub(super) fn add_leaf(
        &mut self,
        path: &[u8],
        leaf: Leaf,
        stored: Option<&Metadata>,
    ) -> Step<Option<Outcome>> {
        let Leaf { source, stat, .. } = leaf;
        if stat.kind == FileType::Socket {
            self.warn(source, path, "skipped: a socket cannot be stored");
            return Ok(None);
        } else if Some(stat.id) == self.archive_file {
            self.warn(source, path, "skipped: this is the archive itself");
            return Ok(None);
        }
        if stat.links > 1
            && let Some((first, inode)) = self.links.first.get(&(stat.id, stat.created))
        {
            if stored.is_some_and(|stored| stored.inode == *inode) {
                return Ok(Some(Outcome::Unchanged));
            }
            stored.map(|_| self.tx.remove_all(as_path(path))).transpose()?;
            self.tx.hard_link(first, as_path(path))?;
            return Ok(Some(stored.map_or(Outcome::Added, |_| Outcome::Updated)));
        }
        let (outcome, stat) = self.add_first_name(path, leaf, stored)?;
        if stat.links > 1 || stored.is_some_and(|stored| stored.links > 1) {
            let inode = self.tx.symlink_metadata(as_path(path))?.inode;
            self.links.claimed.insert(inode);
            if stat.links > 1 {
                self.links.first.insert((stat.id, stat.created), (path_of(path), inode));
            }
        }
        Ok(Some(outcome))
    }

    /// Also returns the metadata that it used: another file may have taken the name by then.
    fn add_first_name(
        &mut self,
        path: &[u8],
        leaf: Leaf,
        stored: Option<&Metadata>,
    ) -> Step<(Outcome, Stat)> {
        let (source, target) = (leaf.source, as_path(path));
        let reusable = stored.filter(|stored| {
            stored.file_type == leaf.stat.kind && !self.links.claimed.contains(&stored.inode)
        });
        if reusable.is_some_and(|stored| self.is_surely_unchanged(&leaf.stat, stored)) {
            return Ok((Outcome::Unchanged, leaf.stat));
        }

        let (stat, body, xattrs) = self.open_leaf(path, leaf)?;
        let old_xattrs = reusable.and_then(|_| self.tx.xattrs(target).ok());
        // Attributes that cannot be read back go with the inode that holds them.
        let reusable = reusable.filter(|_| old_xattrs.is_some());
        let old_xattrs = old_xattrs.unwrap_or_default();
        let xattrs = xattrs.unwrap_or_else(|| old_xattrs.clone());
        let same_body = match reusable {
            Some(stored) => self.has_body(path, stored, &stat, &body)?,
            None => false,
        };
        if let Some(stored) = reusable
            && (same_body && stat.has_attributes_of(stored) && xattrs == old_xattrs)
        {
            self.confirmed.push(stored.inode);
            return Ok((Outcome::Unchanged, stat));
        }

        // A change to an inode would show under its other names, which may not be this file's now.
        let in_place = reusable
            .is_some_and(|stored| stored.links == 1 && (same_body || stat.kind == FileType::File));
        let replace = stored.is_some() && !in_place;
        match &body {
            _ if in_place && same_body => self.tx.set_attributes(target, &stat.attributes())?,
            Body::File(file) => {
                self.store_file(target, file, stored.is_some(), replace)?;
                if file.has_changed() {
                    self.warn(source, path, "it changed while it was being read");
                }
            }
            Body::Symlink(_) | Body::Special => {
                replace.then(|| self.tx.remove_all(target)).transpose()?;
                match &body {
                    Body::Symlink(to) => self.tx.symlink(to, target),
                    _ => self.tx.create_special(target, stat.kind, stat.device),
                }
                .map_err(|error| if replace { Stop::Add(error) } else { error.into() })?;
                self.tx.set_attributes(target, &stat.attributes())?;
            }
        }
        self.change_xattrs(target, &if in_place { old_xattrs } else { Xattrs::new() }, &xattrs)?;
        Ok((stored.map_or(Outcome::Added, |_| Outcome::Updated), stat))
    }

    /// Whether metadata alone shows that `stored` is a copy of the host's file as it is now.
    ///
    /// A program can put a modification time back, but not a change time. A stored inode's own
    /// change time is when the transaction that wrote it began, which is before the file was read.
    fn is_surely_unchanged(&self, stat: &Stat, stored: &Metadata) -> bool {
        !self.options.rehash
            && stat.has_attributes_of(stored)
            && (stat.size == stored.size || stat.kind != FileType::File)
            && stored.device.is_none_or(|device| device == stat.device)
            // Losing another of its names to this very transaction vouches for nothing.
            && stored.changed != self.tx.now
            && latest_moment(stat.changed) < stored.changed
    }

    fn open_leaf(&mut self, path: &[u8], leaf: Leaf) -> Step<(Stat, Body, Option<Xattrs>)> {
        let Leaf { source, stat, file } = leaf;
        let place = self.sources.place(source, path).map_err(Stop::host("open its folder"))?;
        let body = match stat.kind {
            FileType::File => Body::File(file.map_or_else(|| HostFile::open(place), Ok)?),
            FileType::Symlink => {
                let target = readlinkat(place.folder, place.name, Vec::new());
                Body::Symlink(path_of(target.map_err(Stop::host("read the link"))?.as_bytes()))
            }
            _ => Body::Special,
        };
        let (stat, xattrs) = match &body {
            Body::File(file) => (file.stat, file.node().xattrs()),
            _ => (stat, Node::Named(place).xattrs()),
        };
        Ok((stat, body, self.readable_xattrs(source, path, xattrs)))
    }

    fn has_body(&mut self, path: &[u8], stored: &Metadata, stat: &Stat, body: &Body) -> Step<bool> {
        Ok(match body {
            // With a new time it has probably changed, and storing finds identical content too.
            Body::File(file) => {
                (stat.size, stat.modified) == (stored.size, stored.modified)
                    && self.has_content(as_path(path), file)?
            }
            Body::Symlink(target) => {
                self.tx.read_link(as_path(path)).is_ok_and(|old| old.as_os_str() == target)
            }
            Body::Special => stored.device.is_none_or(|device| device == stat.device),
        })
    }
}

/// The latest moment at which a change could have been given the time `stamp`.
fn latest_moment(stamp: Timestamp) -> Timestamp {
    // The kernel's clock for files ticks as seldom as every 10 ms, and a filesystem may round that
    // down: to 10 ms if it keeps fractions at all, and otherwise to two seconds.
    let seconds = if stamp.nanoseconds() == 0 { 2 } else { 0 };
    Timestamp::new(stamp.seconds().saturating_add(seconds), stamp.nanoseconds() + 20_000_000)
}
