//! Plain files in folders.

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::Result;
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use super::{Get, Put, Reads, Store};
use crate::data::Files;

const NEW: OFlags = OFlags::WRONLY.union(OFlags::CREATE).union(OFlags::EXCL);

struct Folder {
    /// Paths start here, so that the kernel walks no more of them than the other engines do.
    root: File,
    drafts: AtomicU64,
}

pub(super) fn open(folder: &Path) -> Result<Box<dyn Store>> {
    Ok(Box::new(Folder { root: File::open(folder)?, drafts: AtomicU64::new(0) }))
}

fn parent(path: &str) -> &str {
    path.rsplit_once('/').map_or(".", |(parent, _)| parent)
}

impl Folder {
    fn open(&self, path: &str, flags: OFlags) -> Result<File, Errno> {
        rustix::fs::openat(&self.root, path, flags, Mode::RUSR | Mode::WUSR).map(File::from)
    }

    fn commit(&self, path: &str, bytes: &[u8]) -> Result<()> {
        let fill = |mut file: File| file.write_all(bytes).and_then(|()| file.sync_all());
        match self.open(path, NEW) {
            // Writing in place could lose both versions in a crash, which no other engine allows.
            Err(Errno::EXIST) => {
                let draft = format!("{path}.{}", self.drafts.fetch_add(1, Ordering::Relaxed));
                fill(self.open(&draft, NEW)?)?;
                rustix::fs::renameat(&self.root, draft, &self.root, path)?;
            }
            created => fill(created?)?,
        }
        Ok(self.open(parent(path), OFlags::RDONLY)?.sync_all()?)
    }
}

impl Store for Folder {
    fn load(&self, files: &Files) -> Result<()> {
        for (path, bytes) in files.iter() {
            let mut file = match self.open(path, NEW) {
                Err(Errno::NOENT) => {
                    rustix::fs::mkdirat(&self.root, parent(path), Mode::RWXU)?;
                    self.open(path, NEW)?
                }
                created => created?,
            };
            file.write_all(bytes)?;
        }
        Ok(rustix::fs::syncfs(&self.root)?)
    }

    fn reader(&self, _: Reads, work: &mut dyn FnMut(&mut Get) -> Result<()>) -> Result<()> {
        work(&mut |path, buffer| {
            // Three calls in all: `read_to_end` would add more, to find the size and the end.
            let mut file = self.open(path, OFlags::RDONLY | OFlags::NOATIME)?;
            let mut filled = 0;
            loop {
                buffer.resize(buffer.len().max(2 * filled) + 1, 0);
                filled += file.read(&mut buffer[filled..])?;
                if filled < buffer.len() {
                    buffer.truncate(filled);
                    return Ok(());
                }
            }
        })
    }

    fn writer(&self, work: &mut dyn FnMut(&mut Put) -> Result<()>) -> Result<()> {
        work(&mut |path, bytes| self.commit(path, bytes))
    }
}
