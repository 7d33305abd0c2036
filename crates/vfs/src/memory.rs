//! A store in memory.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::{Action, Change, Error, File, Loan, Result, Store, Version, View};

/// The simplest [`Store`]: each commit copies the files that it changes.
#[derive(Debug, Default)]
pub struct MemoryStore {
    newest: Mutex<Files>,
    locks: Mutex<HashSet<PathBuf>>,
}

#[derive(Clone, Debug, Default)]
struct Files {
    sequence: u64,
    by_path: Arc<HashMap<PathBuf, Content>>,
}

#[derive(Clone, Debug)]
struct Content {
    written_at: u64,
    bytes: Arc<[u8]>,
}

impl Files {
    fn insert(&mut self, path: &Path, bytes: Vec<u8>) -> Version {
        let content = Content { written_at: self.sequence, bytes: bytes.into() };
        let version = content.version();
        Arc::make_mut(&mut self.by_path).insert(path.to_owned(), content);
        version
    }
}

impl MemoryStore {
    /// A store with no files.
    pub fn new() -> Self {
        Self::default()
    }

    /// The whole of a file.
    pub fn get(&self, path: impl AsRef<Path>) -> Option<Vec<u8>> {
        self.newest.lock().by_path.get(&rooted(path.as_ref())).map(|file| file.bytes.to_vec())
    }

    /// Creates or replaces a file, whatever locks are held.
    pub fn put(&self, path: impl AsRef<Path>, bytes: impl Into<Vec<u8>>) {
        let mut files = self.newest.lock();
        files.sequence += 1;
        files.insert(&rooted(path.as_ref()), bytes.into());
    }

    /// How many commits there have been.
    pub fn commits(&self) -> u64 {
        self.newest.lock().sequence
    }
}

fn rooted(path: &Path) -> PathBuf {
    Path::new("/").join(path).components().collect()
}

impl Store for MemoryStore {
    fn resolve(&self, path: &Path) -> Result<PathBuf> {
        Ok(rooted(path))
    }

    fn view(&self) -> Result<Box<dyn View>> {
        Ok(Box::new(self.newest.lock().clone()))
    }

    fn commit(&self, changes: &[Change<'_>], _durable: bool) -> Result<Vec<Version>> {
        let mut newest = self.newest.lock();
        let (mut files, mut versions) = (newest.clone(), Vec::new());
        files.sequence += 1;
        for Change { path, expected, action } in changes {
            let old = files.by_path.get(*path);
            if old.map(Content::version) != *expected {
                return Err(Error::conflict());
            }
            match action {
                Action::Keep => {}
                Action::Remove => drop(Arc::make_mut(&mut files.by_path).remove(*path)),
                Action::Write(patch) => {
                    let mut bytes = old.map(|old| old.bytes.to_vec()).unwrap_or_default();
                    bytes.truncate(patch.kept() as usize);
                    bytes.resize(patch.size() as usize, 0);
                    patch.for_each_run(|offset, run| {
                        bytes[offset as usize..][..run.len()].copy_from_slice(run);
                        Ok(())
                    })?;
                    versions.push(files.insert(path, bytes));
                }
            }
        }
        *newest = files;
        Ok(versions)
    }

    fn flush(&self) -> Result<()> {
        Ok(())
    }

    fn try_lock(&self, path: &Path) -> Result<bool> {
        Ok(self.locks.lock().insert(path.to_owned()))
    }

    fn unlock(&self, path: &Path) {
        self.locks.lock().remove(path);
    }
}

impl View for Files {
    fn sequence(&self) -> u64 {
        self.sequence
    }

    fn open(&self, path: &Path) -> Result<Option<Box<dyn File>>> {
        Ok(self.by_path.get(path).map(|content| Box::new(content.clone()) as _))
    }
}

struct Suffix(Arc<[u8]>, u64);

impl AsRef<[u8]> for Suffix {
    fn as_ref(&self) -> &[u8] {
        suffix(&self.0, self.1)
    }
}

fn suffix(bytes: &[u8], offset: u64) -> &[u8] {
    &bytes[offset.min(bytes.len() as u64) as usize..]
}

impl File for Content {
    fn version(&self) -> Version {
        Version([self.written_at, 0, 0, 0, 0])
    }

    fn size(&self) -> u64 {
        self.bytes.len() as u64
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let rest = suffix(&self.bytes, offset);
        let len = rest.len().min(buffer.len());
        buffer[..len].copy_from_slice(&rest[..len]);
        Ok(len)
    }

    fn lend(&self, offset: u64) -> Result<Option<Loan>> {
        Ok(Some(Box::new(Suffix(self.bytes.clone(), offset))))
    }
}
