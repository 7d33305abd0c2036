//! Reading a regular file of the host, to store it or to compare it with a stored one.

use std::io::{self, Read};
use std::ops::Range;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;

use rustix::fs::{OFlags, SeekFrom, seek};
use rustix::io::{Errno, pread, retry_on_intr};

use super::{Adder, Step, Stop, Tally};
use crate::host::node::{Node, Place};
use crate::host::stat::Stat;
use crate::{Error, ErrorKind, FileType, Transaction};

/// How much is read at a time. A file up to this size is read whole before the archive is touched.
const CHUNK_BYTES: u64 = 1 << 20;

/// An open file. Nothing past the size that it had when it was opened is read, so a read ends.
pub(super) struct HostFile {
    fd: OwnedFd,
    pub(super) stat: Stat,
}

impl HostFile {
    pub(super) fn open(place: Place<'_>) -> Step<Self> {
        // Should a pipe or a terminal have taken the name meanwhile, opening it does no harm.
        let fd = place.open(OFlags::NONBLOCK | OFlags::NOCTTY).map_err(Stop::host("open it"))?;
        let stat = Node::Open(fd.as_fd()).stat().map_err(Stop::host("read its metadata"))?;
        if stat.kind != FileType::File {
            let message = format!("it became a {} while it was being added", stat.kind);
            return Err(Stop::Path(Error::new(ErrorKind::Io, message)));
        }
        Ok(Self { fd, stat })
    }

    pub(super) fn node(&self) -> Node<'_> {
        Node::Open(self.fd.as_fd())
    }

    pub(super) fn has_changed(&self) -> bool {
        let signs = |stat: Stat| (stat.size, stat.modified, stat.changed);
        self.node().stat().map(signs) != Ok(signs(self.stat))
    }

    /// The first run of data from `offset` on.
    fn data_after(&self, offset: u64) -> Option<Range<u64>> {
        let rest = offset..self.stat.size;
        if !self.stat.may_have_holes || rest.is_empty() {
            return Some(rest).filter(|rest| !rest.is_empty());
        }
        let start = match seek(&self.fd, SeekFrom::Data(offset)) {
            Ok(start) => start.max(offset),
            Err(Errno::NXIO) => return None,
            Err(_) => return Some(rest),
        };
        let end = seek(&self.fd, SeekFrom::Hole(start)).ok().filter(|&end| end > start);
        Some(start..end.unwrap_or(u64::MAX).min(rest.end)).filter(|run| !run.is_empty())
    }

    fn has_holes(&self) -> bool {
        self.stat.size > 0 && self.data_after(0) != Some(0..self.stat.size)
    }

    /// Fills `buffer` from `offset` on, unless the file ends first.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> rustix::io::Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() {
            let at = offset + filled as u64;
            match retry_on_intr(|| pread(&self.fd, &mut buffer[filled..], at))? {
                0 => break,
                read => filled += read,
            }
        }
        Ok(filled)
    }

    /// The start of `range`, or as much of it as the file still has.
    fn chunk<'b>(
        &self,
        range: Range<u64>,
        buffer: &'b mut Vec<u8>,
        tally: &mut Tally<'_>,
    ) -> Step<&'b [u8]> {
        let len = (range.end - range.start).min(CHUNK_BYTES) as usize;
        buffer.resize(buffer.len().max(len), 0);
        let read = self.read_at(&mut buffer[..len], range.start).map_err(Stop::host("read it"))?;
        tally.read(read);
        Ok(&buffer[..read])
    }

    /// Gives `visit` all the data with its offsets. Returns false if that does, or the file shrank.
    fn visit_data(
        &self,
        buffer: &mut Vec<u8>,
        tally: &mut Tally<'_>,
        mut visit: impl FnMut(u64, &[u8]) -> Step<bool>,
    ) -> Step<bool> {
        let mut at = 0;
        while let Some(run) = self.data_after(at) {
            at = run.start;
            while at < run.end {
                let bytes = self.chunk(at..run.end, buffer, tally)?;
                if bytes.is_empty() || !visit(at, bytes)? {
                    return Ok(false);
                }
                at += bytes.len() as u64;
            }
        }
        Ok(true)
    }
}

impl Adder<'_> {
    /// Whether the stored file at `path`, which has the same size, is sound and equals `file`.
    pub(super) fn has_content(&mut self, path: &Path, file: &HostFile) -> Step<bool> {
        let stored = self.tx.open_file(path)?;
        let is_hole = |gap: Range<u64>| {
            gap.is_empty()
                || stored
                    .data_after(gap.start)
                    .is_ok_and(|run| run.is_none_or(|run| run.start >= gap.end))
        };
        let (mut theirs, mut end) = (Vec::new(), 0);
        let same = file.visit_data(&mut self.buffer, &mut self.tally, |offset, ours| {
            let gap = std::mem::replace(&mut end, offset + ours.len() as u64)..offset;
            theirs.resize(ours.len(), 0);
            Ok(is_hole(gap) && stored.read_at(&mut theirs, offset).is_ok() && theirs == ours)
        })?;
        Ok(same && is_hole(end..file.stat.size))
    }

    /// Stores `file` at `path`. If that is `occupied`, `replace` gives it a new inode.
    pub(super) fn store_file(
        &mut self,
        path: &Path,
        file: &HostFile,
        occupied: bool,
        replace: bool,
    ) -> Step<()> {
        let Self { tx, buffer, tally, .. } = self;
        let has_holes = file.has_holes();
        tx.check_size(file.stat.size).map_err(|error| error.at(path))?;
        if !has_holes && file.stat.size <= CHUNK_BYTES {
            let bytes = file.chunk(0..file.stat.size, buffer, tally)?;
            replace.then(|| tx.remove_all(path)).transpose()?;
            return Ok(tx.write_with(path, bytes, &file.stat.attributes())?);
        }
        // These give up the old entry before the file has been read, so they try reading it first.
        let irreversible = replace || (occupied && has_holes);
        if irreversible {
            file.visit_data(buffer, tally, |_, _| Ok(true))?;
            replace.then(|| tx.remove_all(path)).transpose()?;
        }
        let outcome = match has_holes {
            true => store_sparse(tx, path, file, buffer, tally),
            false => store_dense(tx, path, file, tally),
        };
        match outcome {
            Err(stop) if irreversible => Err(Stop::Add(stop.into_error().at(path))),
            Err(Stop::Path(error)) if has_holes && tx.exists(path).is_ok_and(|exists| exists) => {
                tx.remove_file(path)?;
                Err(Stop::Path(error))
            }
            outcome => outcome,
        }
    }
}

fn store_sparse(
    tx: &mut Transaction,
    path: &Path,
    file: &HostFile,
    buffer: &mut Vec<u8>,
    tally: &mut Tally<'_>,
) -> Step<()> {
    tx.write(path, [])?;
    tx.set_len(path, file.stat.size)?;
    file.visit_data(buffer, tally, |offset, bytes| {
        tx.write_at(path, bytes, offset)?;
        Ok(true)
    })?;
    Ok(tx.set_attributes(path, &file.stat.attributes())?)
}

fn store_dense(
    tx: &mut Transaction,
    path: &Path,
    file: &HostFile,
    tally: &mut Tally<'_>,
) -> Step<()> {
    let mut stream = Stream { file, tally, offset: 0, failure: None };
    let outcome = tx.write_from(path, &mut stream, &file.stat.attributes());
    match (outcome, stream.failure) {
        (Err(_), Some(failure)) => Err(Stop::host("read it")(failure)),
        (outcome, _) => Ok(outcome.map(drop)?),
    }
}

/// Reads a file from start to end, and remembers if it was the host that failed.
struct Stream<'a, 'b> {
    file: &'a HostFile,
    tally: &'a mut Tally<'b>,
    offset: u64,
    failure: Option<Errno>,
}

impl Read for Stream<'_, '_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = (self.file.stat.size - self.offset).min(buffer.len() as u64) as usize;
        let read = self.file.read_at(&mut buffer[..len], self.offset);
        let read = read.inspect_err(|error| self.failure = Some(*error))?;
        self.offset += read as u64;
        self.tally.read(read);
        Ok(read)
    }
}
