//! Writing ustar headers, each after an extended header if it cannot say everything itself.

use std::collections::hash_map;
use std::fmt::Write as _;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;

use ::tar::{EntryType, Header};

use super::pax::Records;
use super::{BLOCK_BYTES, padding, sparse};
use crate::exchange::export::{Packer, copy_range};
use crate::exchange::{Exported, Result};
use crate::fs::bytes_of;
use crate::{FileType, Metadata, WalkEntry};

/// The most that fields of 7 and 11 octal digits hold.
const SHORT_MAX: u32 = 0o7_777_777;
const LONG_MAX: u64 = 0o77_777_777_777;
const NAME_BYTES: usize = 100;
const PREFIX_BYTES: usize = 155;

pub(in crate::exchange) struct Writer<'a> {
    out: &'a mut dyn Write,
    /// For each inode with names still to come: the first one, and how many those are.
    linked: foldhash::HashMap<u64, (Vec<u8>, u32)>,
}

impl<'a> Writer<'a> {
    pub(in crate::exchange) fn new(out: &'a mut dyn Write) -> Self {
        Self { out, linked: Default::default() }
    }

    /// The name under which this inode was already written, if it was.
    fn earlier_name(&mut self, name: &[u8], metadata: &Metadata) -> Option<Vec<u8>> {
        if metadata.links < 2 {
            return None;
        }
        match self.linked.entry(metadata.inode) {
            hash_map::Entry::Vacant(vacant) => {
                vacant.insert((name.to_vec(), metadata.links - 1));
                None
            }
            hash_map::Entry::Occupied(last) if last.get().1 == 1 => Some(last.remove().0),
            hash_map::Entry::Occupied(mut earlier) => {
                earlier.get_mut().1 -= 1;
                Some(earlier.get().0.clone())
            }
        }
    }

    fn pad(&mut self, len: u64) -> io::Result<()> {
        self.out.write_all(&[0; BLOCK_BYTES][..padding(len)])
    }

    fn write_head(&mut self, name: &[u8], size: u64, mut head: Head) -> io::Result<()> {
        head.set_name(name);
        head.header.set_size(size);
        if size > LONG_MAX {
            head.records.put("size", size.to_string());
        }
        let Head { mut header, records: Records(records) } = head;
        if !records.is_empty() {
            let mut extended = Head::blank(EntryType::XHeader);
            extended.set_name(&stand_in(b"PaxHeaders/", name));
            extended.header.set_size(records.len() as u64);
            extended.header.set_cksum();
            self.out.write_all(extended.header.as_bytes())?;
            self.out.write_all(&records)?;
            self.pad(records.len() as u64)?;
        }
        header.set_cksum();
        self.out.write_all(header.as_bytes())
    }

    /// Returns how much content it wrote.
    fn write_file(&mut self, name: &[u8], entry: &WalkEntry<'_>, mut head: Head) -> Result<u64> {
        let (file, size) = (entry.open()?, entry.metadata.size);
        let Some(runs) = sparse::runs_of(&file)? else {
            self.write_head(name, size, head)?;
            copy_range(&file, 0..size, |bytes| self.out.write_all(bytes))?;
            self.pad(size)?;
            return Ok(size);
        };
        let mut map = format!("{}\n", runs.len());
        for run in &runs {
            writeln!(map, "{}\n{}", run.start, run.end - run.start).expect("a string takes it");
        }
        head.records.put("GNU.sparse.major", "1");
        head.records.put("GNU.sparse.minor", "0");
        head.records.put("GNU.sparse.name", name);
        head.records.put("GNU.sparse.realsize", size.to_string());
        let stored: u64 = runs.iter().map(|run| run.end - run.start).sum();
        let map_len = map.len().next_multiple_of(BLOCK_BYTES) as u64;
        // A program that knows nothing of holes must not take the map and runs for the real file.
        self.write_head(&stand_in(b"GNUSparseFile.0/", name), map_len + stored, head)?;
        self.out.write_all(map.as_bytes())?;
        self.pad(map.len() as u64)?;
        for run in runs {
            copy_range(&file, run, |bytes| self.out.write_all(bytes))?;
        }
        self.pad(stored)?;
        Ok(stored)
    }
}

impl Packer for Writer<'_> {
    fn add(&mut self, name: &[u8], entry: &WalkEntry<'_>, exported: &mut Exported) -> Result<()> {
        let metadata = &entry.metadata;
        let entry_type = match metadata.file_type {
            FileType::File => EntryType::Regular,
            FileType::Directory => EntryType::Directory,
            FileType::Symlink => EntryType::Symlink,
            FileType::Fifo => EntryType::Fifo,
            FileType::CharDevice => EntryType::Char,
            FileType::BlockDevice => EntryType::Block,
            FileType::Socket => {
                exported.skipped.push(entry.path.clone());
                return Ok(());
            }
        };
        exported.entries += 1;
        if let Some(original) = self.earlier_name(name, metadata) {
            let mut head = Head::of(EntryType::Link, metadata)?;
            head.set_link(&original);
            return Ok(self.write_head(name, 0, head)?);
        }
        let mut head = Head::of(entry_type, metadata)?;
        for (name, value) in entry.xattrs()? {
            head.records.put_xattr(name.as_bytes(), &value);
        }
        if let Some(target) = entry.link_target()? {
            head.set_link(bytes_of(&target));
        }
        if metadata.is_file() {
            exported.bytes += self.write_file(name, entry, head)?;
        } else {
            self.write_head(name, 0, head)?;
        }
        Ok(())
    }

    fn finish(self) -> Result<()> {
        Ok(self.out.write_all(&[0; 2 * BLOCK_BYTES])?)
    }
}

/// A header, and the records for what does not fit in it.
struct Head {
    header: Header,
    records: Records,
}

impl Head {
    fn blank(entry_type: EntryType) -> Self {
        let mut header = Header::new_ustar();
        header.set_entry_type(entry_type);
        header.set_mode(0o644);
        header.set_uid(0);
        header.set_gid(0);
        header.set_mtime(0);
        Self { header, records: Records::default() }
    }

    fn of(entry_type: EntryType, metadata: &Metadata) -> io::Result<Self> {
        let Self { mut header, mut records } = Self::blank(entry_type);
        header.set_mode(metadata.mode);
        header.set_uid(metadata.uid.into());
        header.set_gid(metadata.gid.into());
        for (key, id) in [("uid", metadata.uid), ("gid", metadata.gid)] {
            if id > SHORT_MAX {
                records.put(key, id.to_string());
            }
        }
        let time = metadata.modified;
        let seconds = time.seconds().clamp(0, LONG_MAX as i64);
        header.set_mtime(seconds as u64);
        if seconds != time.seconds() || time.nanoseconds() != 0 {
            records.put_time("mtime", time);
        }
        if let Some((major, minor)) = metadata.device {
            header.set_device_major(major.min(SHORT_MAX))?;
            header.set_device_minor(minor.min(SHORT_MAX))?;
            if major.max(minor) > SHORT_MAX {
                records.put("SCHILY.devmajor", major.to_string());
                records.put("SCHILY.devminor", minor.to_string());
            }
        }
        Ok(Self { header, records })
    }

    fn set_name(&mut self, name: &[u8]) {
        let ustar = self.header.as_ustar_mut().expect("it was made as ustar");
        if name.len() > NAME_BYTES {
            let mut splits = (name.len() - NAME_BYTES - 1)..(name.len() - 1).min(PREFIX_BYTES + 1);
            if let Some(slash) = splits.find(|&at| name[at] == b'/') {
                fill(&mut ustar.prefix, &name[..slash]);
                return fill(&mut ustar.name, &name[slash + 1..]);
            }
            self.records.put("path", name);
        }
        fill(&mut ustar.name, name);
    }

    fn set_link(&mut self, target: &[u8]) {
        if target.len() > NAME_BYTES {
            self.records.put("linkpath", target);
        }
        fill(&mut self.header.as_old_mut().linkname, target);
    }
}

/// Copies as much of `bytes` as fits.
fn fill(field: &mut [u8], bytes: &[u8]) {
    let len = bytes.len().min(field.len());
    field[..len].copy_from_slice(&bytes[..len]);
}

/// A short name in `folder` that recalls `name`.
fn stand_in(folder: &[u8], name: &[u8]) -> Vec<u8> {
    let last = name.rsplit(|&byte| byte == b'/').find(|part| !part.is_empty());
    folder.iter().chain(last.unwrap_or_default()).copied().take(NAME_BYTES).collect()
}
