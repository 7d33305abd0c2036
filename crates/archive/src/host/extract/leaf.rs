//! Writing anything but a folder, so that its name has the old thing or the whole new one.

use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::{AtFlags, linkat, renameat, symlinkat, unlinkat};
use rustix::io::Errno;

use super::restore::{first_mode, restore};
use super::{Note, Target};
use crate::fs::bytes_of;
use crate::host::Attempt;
use crate::host::node::{Node, Place};
use crate::host::trail::Trail;
use crate::{Error, ErrorKind, FileType, Result, WalkEntry};

/// A file up to this size is written under its own name if that is free, which saves a rename.
const DIRECT_BYTES_MAX: u64 = 1 << 20;
/// Progress is passed on in steps, since it may have to wake another thread.
const STEP_FILES: u64 = 256;
const STEP_BYTES: u64 = 4 << 20;

/// Writes entries whose folders exist.
pub(super) struct Writer<'a> {
    trail: Trail,
    reporter: Reporter<'a>,
}

impl<'a> Writer<'a> {
    pub(super) fn new(target: &'a Target, notes: &'a mut dyn FnMut(Note)) -> Self {
        Self { trail: target.trail(), reporter: Reporter { target, notes, files: 0, bytes: 0 } }
    }

    /// Returns whether `entry` is now on the host. If not, that has been reported.
    pub(super) fn write(&mut self, entry: &WalkEntry<'_>) -> bool {
        let outcome = self.try_write(entry);
        self.reporter.conclude(entry, outcome)
    }

    /// Makes `entry` another name of what was written at `first`, or failing that, a copy of it.
    pub(super) fn link(&mut self, entry: &WalkEntry<'_>, first: &Path, sources: &mut Trail) {
        let mut link = || {
            let from = sources.place(bytes_of(first)).trying_to("open its first name's folder")?;
            let to = self.trail.place(bytes_of(&entry.path)).trying_to("open its folder")?;
            let create = |to: Place<'_>| {
                linkat(from.folder, from.name, to.folder, to.name, AtFlags::empty())
            };
            install(self.reporter.target, to, true, create, |(), _| Ok(()))
        };
        match link() {
            Ok(()) => self.reporter.advance(1, 0),
            Err(error) if self.write(entry) => {
                let message = format!("written as a copy, not a hard link: {}", error.message());
                self.reporter.warn(entry, Error::new(ErrorKind::Io, message));
            }
            Err(_) => {}
        }
    }

    fn try_write(&mut self, entry: &WalkEntry<'_>) -> Result<()> {
        let (stored, xattrs) = (&entry.metadata, entry.xattrs()?);
        let (reporter, target) = (&mut self.reporter, self.trail.place(bytes_of(&entry.path)));
        let (place, target) = (target.trying_to("open its folder")?, reporter.target);
        let finish = |node: Node<'_>, reporter: &mut Reporter<'_>| {
            restore(node, stored, &xattrs, target.owners, &mut |error| reporter.warn(entry, error))
        };
        if stored.is_file() {
            let create = |place: Place<'_>| place.create_file(first_mode(stored, &xattrs));
            return install(target, place, stored.size <= DIRECT_BYTES_MAX, create, |fd, _| {
                let file = copy_content(entry, fd, reporter)?;
                finish(Node::Open(file.as_fd()), reporter)
            });
        }
        let link_target = entry.link_target()?;
        let create = |place: Place<'_>| match &link_target {
            Some(to) => symlinkat(to, place.folder, place.name),
            None => place.create_special(stored.file_type, stored.device.unwrap_or_default()),
        };
        install(target, place, true, create, |(), place| finish(Node::Named(place), reporter))
    }
}

/// Runs `create` and then `fill`, and leaves nothing behind if either fails.
///
/// If `place` is taken, or unless `direct`, they work under a passing name which then replaces it.
/// So nothing that was there before is ever opened.
fn install<T>(
    target: &Target,
    place: Place<'_>,
    direct: bool,
    create: impl Fn(Place<'_>) -> rustix::io::Result<T>,
    fill: impl FnOnce(T, Place<'_>) -> Result<()>,
) -> Result<()> {
    // The failure that led here is the one to report.
    let abandon = |place: Place<'_>| _ = place.unlink();
    match direct.then(|| create(place)) {
        None | Some(Err(Errno::EXIST)) => {}
        Some(made) => {
            return fill(made.trying_to("create it")?, place).inspect_err(|_| abandon(place));
        }
    }
    let found = place.stat().ok();
    found.map(|found| target.spare_archive(found.id)).transpose()?;

    let random = getrandom::u64().map_err(std::io::Error::other).trying_to("name a new file")?;
    let name = format!(".cart-{random:016x}.part");
    let draft = Place { name: name.as_bytes(), ..place };
    let publish = |()| {
        if found.is_some_and(|found| found.kind == FileType::Directory) {
            unlinkat(place.folder, place.name, AtFlags::REMOVEDIR)
                .trying_to("replace the folder of that name")?;
        }
        renameat(draft.folder, draft.name, place.folder, place.name).trying_to("put it in place")
    };
    fill(create(draft).trying_to("create it")?, draft)
        .and_then(publish)
        .inspect_err(|_| abandon(draft))
}

fn copy_content(
    entry: &WalkEntry<'_>,
    fd: OwnedFd,
    reporter: &mut Reporter<'_>,
) -> Result<std::fs::File> {
    let (from, to, mut at) = (entry.open()?, std::fs::File::from(fd), 0);
    while at < entry.metadata.size
        && let Some(run) = from.data_after(at)?
    {
        at = run.start;
        while at < run.end {
            let bytes = from.chunk_at(at)?;
            if bytes.is_empty() {
                return Err(Error::inconsistent("a file ends before its size").at(&entry.path));
            }
            to.write_all_at(&bytes, at).trying_to("write it")?;
            at += bytes.len() as u64;
            reporter.advance(0, bytes.len() as u64);
        }
    }
    if at != entry.metadata.size {
        to.set_len(entry.metadata.size).trying_to("set its length")?;
    }
    Ok(to)
}

struct Reporter<'a> {
    target: &'a Target,
    notes: &'a mut dyn FnMut(Note),
    files: u64,
    bytes: u64,
}

impl Reporter<'_> {
    fn warn(&mut self, entry: &WalkEntry<'_>, warning: Error) {
        (self.notes)(Note::Warning(self.target.blame(warning, &entry.path)));
    }

    fn conclude(&mut self, entry: &WalkEntry<'_>, outcome: Result<()>) -> bool {
        let done = outcome.is_ok();
        match outcome {
            Ok(()) => self.advance(1, 0),
            Err(error) => (self.notes)(Note::Failure(self.target.blame(error, &entry.path))),
        }
        done
    }

    fn advance(&mut self, files: u64, bytes: u64) {
        self.files += files;
        self.bytes += bytes;
        if self.files >= STEP_FILES || self.bytes >= STEP_BYTES {
            self.pass_on();
        }
    }

    fn pass_on(&mut self) {
        let (files, bytes) = (std::mem::take(&mut self.files), std::mem::take(&mut self.bytes));
        (self.notes)(Note::Done { files, folders: 0, bytes });
    }
}

impl Drop for Reporter<'_> {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.pass_on();
        }
    }
}
