//! Putting members into the archive, and nowhere but below the chosen folder.

use std::ffi::OsStr;
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::budget::Budget;
use super::member::{Kind, Member, parts_of};
use super::{BUFFER_BYTES, Cause, Error, Result};
use crate::access::Need;
use crate::engine::trees::Register;
use crate::fs::{Entry, Last, NAME_BYTES_MAX, ROOT, bytes_of, path_of};
use crate::{Attributes, ErrorKind, FileType, Timestamp, Transaction};

/// Every operation walks its whole path, so very deep names cost far more than their bytes.
const FREE_DEPTH: usize = 32;
const OVERHEAD_PER_LEVEL: u64 = 256;
/// What storing a run or an attribute is taken to cost, however short it is.
const OVERHEAD_PER_ITEM: u64 = 1024;

pub(super) struct Destination<'a> {
    tx: &'a mut Transaction,
    budget: &'a Budget,
    /// The parts of the path of the folder to import into.
    base: Vec<&'a [u8]>,
    /// The folders from the root down to the last member. None is a link.
    open: Vec<Folder>,
    /// The path of the last of them.
    path: PathBuf,
    /// Inode numbers only grow, so those above this belong to the import.
    last_old_inode: u64,
    /// Folders that were there before, and that a member has given a time.
    dated: foldhash::HashSet<u64>,
}

struct Folder {
    name: Vec<u8>,
    inode: u64,
    /// The time to put back on leaving, since adding entries changes it.
    modified: Option<Timestamp>,
}

impl<'a> Destination<'a> {
    pub(super) fn open(tx: &'a mut Transaction, to: &'a Path, budget: &'a Budget) -> Result<Self> {
        let base: Vec<_> = bytes_of(to)
            .split(|&byte| byte == b'/')
            .filter(|part| !matches!(*part, b"" | b"."))
            .collect();
        if base.contains(&&b".."[..]) {
            return Err(crate::Error::invalid("the destination cannot contain `..`").at(to).into());
        }
        let mut destination = Self {
            last_old_inode: tx.state.register(Register::LastId) + ROOT,
            tx,
            budget,
            base: base.clone(),
            open: vec![Folder { name: Vec::new(), inode: ROOT, modified: None }],
            path: "/".into(),
            dated: Default::default(),
        };
        if !base.is_empty() {
            destination.permit(&base)?;
        }
        destination.enter(&base)?;
        Ok(destination)
    }

    pub(super) fn close(mut self) -> Result<()> {
        self.leave_all_but(0)
    }

    /// Adds `member`, reading exactly its content from `source`.
    pub(super) fn add(&mut self, member: &Member, source: &mut dyn Read) -> Result<()> {
        self.place(member, source).map_err(|error| error.at(&member.name))
    }

    fn place(&mut self, member: &Member, source: &mut dyn Read) -> Result<()> {
        self.budget.spend_member()?;
        let parts = self.below_base(&member.name)?;
        self.permit(&parts)?;
        let path = if parts.len() > self.base.len() {
            let (name, above) = parts.split_last().expect("there is more than the base");
            self.enter(above)?;
            self.create(name, member, source)?
        } else if let Kind::Folder = member.kind {
            self.enter(&parts)?;
            self.path.clone()
        } else {
            return Err(Error::refused("it would replace the folder being imported into"));
        };
        if let Kind::HardLink { .. } = member.kind {
            return Ok(());
        }
        for (name, value) in &member.xattrs {
            self.budget.spend_overhead(OVERHEAD_PER_ITEM + depth_overhead(&parts))?;
            self.tx.set_xattr(&path, OsStr::from_bytes(name), value)?;
        }
        if !matches!(member.kind, Kind::File { .. }) {
            self.tx.set_attributes(&path, &member.attributes)?;
        }
        if let Kind::Folder = member.kind {
            self.enter(&parts)?;
            let folder = self.open.last_mut().expect("the root is always open");
            folder.modified = member.attributes.modified;
            if folder.inode <= self.last_old_inode {
                self.dated.insert(folder.inode);
            }
        }
        Ok(())
    }

    /// Folders are entered with nothing judged, so a session must first have business at their end.
    fn permit(&self, parts: &[&[u8]]) -> Result<()> {
        if self.tx.guard.is_some() {
            self.tx.locate(&parts.join(&b'/'), Last::Keep, Need::Transfer)?;
        }
        Ok(())
    }

    fn below_base<'n>(&self, name: &'n [u8]) -> Result<Vec<&'n [u8]>>
    where
        'a: 'n,
    {
        let parts = parts_of(name)?;
        if parts.iter().any(|part| part.len() > NAME_BYTES_MAX) {
            let message = format!("a name is over the limit of {NAME_BYTES_MAX} bytes");
            return Err(crate::Error::new(ErrorKind::NameTooLong, message).into());
        }
        self.budget.spend_overhead(depth_overhead(&parts))?;
        Ok([&self.base[..], &parts].concat())
    }

    /// Makes `name` in the open folder, in place of whatever has that name.
    fn create(&mut self, name: &[u8], member: &Member, source: &mut dyn Read) -> Result<PathBuf> {
        let path = self.path.join(OsStr::from_bytes(name));
        let old = self.tx.entry(self.innermost(), name)?;
        let original = match &member.kind {
            Kind::HardLink { original } => Some(self.imported(original)?),
            _ => None,
        };
        match (old, &member.kind) {
            (None, _) => {}
            (Some(Entry { kind: FileType::Directory, .. }), Kind::Folder) => return Ok(path),
            (Some(Entry { kind: FileType::Directory, .. }), _) => self.tx.remove_dir(&path)?,
            // This is how tar stores a file that it was given twice.
            _ if old == original.as_ref().map(|(entry, _)| *entry) => return Ok(path),
            // Writing over it would change its other names too, or follow it if it is a link.
            _ => self.tx.remove_file(&path)?,
        }
        match &member.kind {
            Kind::File { size } => {
                self.budget.foresee_content(*size)?;
                let mut body = Body { source, left: *size, budget: self.budget, failure: None };
                let written = self.tx.write_from(&path, &mut body, &member.attributes);
                written.map_err(|error| body.failure.unwrap_or(error.into()))?;
            }
            Kind::Sparse { size, runs } => self.write_sparse(&path, *size, runs, source)?,
            Kind::Folder => self.tx.create_dir(&path)?,
            Kind::Symlink { target } => self.tx.symlink(path_of(target), &path)?,
            Kind::HardLink { .. } => {
                self.tx.hard_link(original.expect("it was looked up above").1, &path)?;
            }
            Kind::Special { file_type, device } => {
                self.tx.create_special(&path, *file_type, *device)?;
            }
        }
        Ok(path)
    }

    fn write_sparse(
        &mut self,
        path: &Path,
        size: u64,
        runs: &[Range<u64>],
        source: &mut dyn Read,
    ) -> Result<()> {
        let stored: u64 = runs.iter().map(|run| run.end - run.start).sum();
        self.budget.foresee_content(stored)?;
        self.budget.spend_overhead(runs.len() as u64 * OVERHEAD_PER_ITEM)?;
        let mut file = self.tx.create_file(path)?;
        file.set_len(size)?;
        let mut buffer = vec![0; stored.min(BUFFER_BYTES as u64) as usize];
        for run in runs {
            for offset in run.clone().step_by(BUFFER_BYTES) {
                let chunk = &mut buffer[..(run.end - offset).min(BUFFER_BYTES as u64) as usize];
                source.read_exact(chunk).map_err(Error::decoding)?;
                self.budget.spend_content(chunk.len() as u64)?;
                file.write_at(chunk, offset)?;
            }
        }
        Ok(file.close()?)
    }

    /// The earlier member that a hard link names, and its path. No symbolic link is followed.
    fn imported(&self, name: &[u8]) -> Result<(Entry, PathBuf)> {
        let outside = || {
            let name = String::from_utf8_lossy(&name[..name.len().min(1024)]);
            Error::refused(format!(
                "it is a hard link to {name}, which is not a file of this import"
            ))
        };
        let parts = self.below_base(name).map_err(|error| match error.cause() {
            Cause::Unsafe(_) => outside(),
            _ => error,
        })?;
        let mut entry = Entry::ROOT;
        for part in &parts {
            if entry.kind != FileType::Directory {
                return Err(outside());
            }
            entry = self.tx.entry(entry.inode, part)?.ok_or_else(outside)?;
        }
        if entry.inode <= self.last_old_inode || entry.kind == FileType::Directory {
            return Err(outside());
        }
        Ok((entry, path_of(&parts.join(&b'/'))))
    }

    fn innermost(&self) -> u64 {
        self.open.last().expect("the root is always open").inode
    }

    /// Makes `parts` the open folder, creating what is missing.
    fn enter(&mut self, parts: &[&[u8]]) -> Result<()> {
        let open = self.open[1..].iter();
        let shared = open.zip(parts).take_while(|(open, part)| open.name == **part).count();
        self.leave_all_but(1 + shared)?;
        for (depth, part) in parts.iter().enumerate().skip(shared) {
            self.path.push(OsStr::from_bytes(part));
            let mut entry = self.tx.entry(self.innermost(), part)?;
            if entry.is_none() {
                self.create_implied(parts, depth)?;
                entry = self.tx.entry(self.innermost(), part)?;
            }
            let Entry { kind, inode } = entry.expect("it was just created");
            if kind != FileType::Directory {
                let kind =
                    if kind == FileType::Symlink { "a symbolic link" } else { "not a folder" };
                let reason =
                    format!("it would be stored below {}, which is {kind}", self.path.display());
                return Err(Error::refused(reason));
            }
            let keeps_time = inode > self.last_old_inode || self.dated.contains(&inode);
            let modified = if keeps_time { Some(self.tx.inode(inode)?.modified) } else { None };
            self.open.push(Folder { name: part.to_vec(), inode, modified });
        }
        Ok(())
    }

    /// Creates the folders of `parts` from `first_missing` on.
    fn create_implied(&mut self, parts: &[&[u8]], first_missing: usize) -> Result<()> {
        let path = parts.join(&b'/');
        for _ in first_missing.max(self.base.len())..parts.len() {
            self.budget.spend_implied_folder()?;
            // The commit stream lists each by its whole path.
            self.budget.spend_overhead(path.len() as u64)?;
        }
        Ok(self.tx.create_dir_all(path_of(&path))?)
    }

    fn leave_all_but(&mut self, kept: usize) -> Result<()> {
        while self.open.len() > kept {
            let Folder { inode, modified, .. } = self.open.pop().expect("there are more than kept");
            if let Some(time) = modified
                && self.tx.inode(inode)?.modified != time
            {
                self.tx.set_attributes(&self.path, &Attributes::new().modified(time))?;
            }
            self.path.pop();
        }
        Ok(())
    }
}

fn depth_overhead(parts: &[&[u8]]) -> u64 {
    parts.len().saturating_sub(FREE_DEPTH) as u64 * OVERHEAD_PER_LEVEL
}

/// Exactly `left` more bytes of `source`, paid for as they are read.
struct Body<'a> {
    source: &'a mut dyn Read,
    left: u64,
    budget: &'a Budget,
    /// Kept here because the transaction would report it as a mere I/O error.
    failure: Option<Error>,
}

impl Read for Body<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.left.min(buffer.len() as u64) as usize;
        let read = self.source.read_exact(&mut buffer[..len]).map_err(Error::decoding);
        if let Err(error) = read.and_then(|()| self.budget.spend_content(len as u64)) {
            self.failure = Some(error);
            return Err(io::ErrorKind::InvalidData.into());
        }
        self.left -= len as u64;
        Ok(len)
    }
}
