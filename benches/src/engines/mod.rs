//! The stores that are compared, behind one interface so that each does the same work.

mod cartridge;
mod files;
mod lmdb;
mod redb;
mod sqlite;

use std::fmt;
use std::path::Path;

use anyhow::{Result, ensure};
use cartridge_archive::{Durability, Secret};
use tempfile::TempDir;

use crate::data::Files;
use crate::harness::{Bench, Only};

/// The raw key of every encrypted archive.
pub(crate) const KEY: [u8; 32] = *b"a key that protects no real data";

/// Replaces what the buffer holds with a copy of a file.
pub(crate) type Get<'a> = dyn FnMut(&str, &mut Vec<u8>) -> Result<()> + 'a;
/// Creates or replaces a file, in a commit of its own.
pub(crate) type Put<'a> = dyn FnMut(&str, &[u8]) -> Result<()> + 'a;

/// Which commit reads see.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reads {
    /// Each read stands alone, and sees the newest.
    Newest,
    /// All of them share one read transaction.
    Pinned,
}

/// An open store. `reader` and `writer` lend a function, so that a thread's setup is not timed.
pub(crate) trait Store: Sync {
    /// Writes `files` into an empty store, in one durable transaction.
    fn load(&self, files: &Files) -> Result<()>;

    fn reader(&self, reads: Reads, work: &mut dyn FnMut(&mut Get) -> Result<()>) -> Result<()>;

    /// Every commit is durable by the time this returns.
    fn writer(&self, work: &mut dyn FnMut(&mut Put) -> Result<()>) -> Result<()>;

    fn close(self: Box<Self>) -> Result<()> {
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Engine {
    Cartridge,
    Encrypted,
    Deferred,
    Lmdb,
    Redb,
    SqliteRowid,
    SqliteWithoutRowid,
    Files,
}

impl Engine {
    /// Both of SQLite's table layouts run, because which is better depends on the case.
    pub(crate) const COMPARED: [Self; 6] = [
        Self::Cartridge,
        Self::Lmdb,
        Self::Redb,
        Self::SqliteRowid,
        Self::SqliteWithoutRowid,
        Self::Files,
    ];

    pub(crate) fn family(self) -> Only {
        match self {
            Self::Cartridge | Self::Encrypted | Self::Deferred => Only::Cartridge,
            Self::Lmdb => Only::Lmdb,
            Self::Redb => Only::Redb,
            Self::SqliteRowid | Self::SqliteWithoutRowid => Only::Sqlite,
            Self::Files => Only::Files,
        }
    }

    /// Opens the store in `folder`, or creates it.
    pub(crate) fn open(self, bench: &Bench, folder: &Path) -> Result<Box<dyn Store>> {
        let options = bench.options();
        match self {
            Self::Cartridge => cartridge::open(folder, &options),
            Self::Encrypted => cartridge::open(folder, &options.secret(Secret::key(&KEY))),
            Self::Deferred => cartridge::open(folder, &options.durability(Durability::Deferred)),
            Self::Lmdb => lmdb::open(folder),
            Self::Redb => redb::open(folder),
            Self::SqliteRowid => sqlite::open(folder, ""),
            Self::SqliteWithoutRowid => sqlite::open(folder, "WITHOUT ROWID"),
            Self::Files => files::open(folder),
        }
    }

    /// A new folder with a closed store of `files` in it.
    pub(crate) fn fill(self, bench: &Bench, files: &Files) -> Result<TempDir> {
        let folder = bench.scratch()?;
        let store = self.open(bench, folder.path())?;
        store.load(files)?;
        store.close().map(|()| folder)
    }
}

impl fmt::Display for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Cartridge => "Cartridge",
            Self::Encrypted => "Cartridge, encrypted",
            Self::Deferred => "Cartridge, deferred",
            Self::Lmdb => "LMDB",
            Self::Redb => "redb",
            Self::SqliteRowid => "SQLite, rowid",
            Self::SqliteWithoutRowid => "SQLite, without rowid",
            Self::Files => "plain files",
        })
    }
}

/// A store that was loaded, closed, reopened and read once, so that it is checked and cached.
pub(crate) struct Loaded {
    pub(crate) engine: Engine,
    pub(crate) store: Box<dyn Store>,
    /// After `store`, so that it is deleted last.
    _folder: TempDir,
}

impl Loaded {
    pub(crate) fn each(bench: &Bench, engines: &[Engine], files: &Files) -> Result<Vec<Self>> {
        let mut all = Vec::new();
        for &engine in engines {
            let folder = engine.fill(bench, files)?;
            let loaded =
                Self { engine, store: engine.open(bench, folder.path())?, _folder: folder };
            loaded.check(files.iter())?;
            all.push(loaded);
        }
        bench.settle().map(|()| all)
    }

    pub(crate) fn check<'a>(&self, files: impl Iterator<Item = (&'a str, &'a [u8])>) -> Result<()> {
        check(self.engine, &*self.store, files)
    }
}

/// Fails unless `store` holds `files`.
pub(crate) fn check<'a>(
    engine: Engine,
    store: &dyn Store,
    mut files: impl Iterator<Item = (&'a str, &'a [u8])>,
) -> Result<()> {
    let mut buffer = Vec::new();
    store.reader(Reads::Newest, &mut |get| {
        files.try_for_each(|(path, content)| {
            get(path, &mut buffer)?;
            ensure!(buffer == content, "{engine} returned the wrong bytes for {path}");
            Ok(())
        })
    })
}

/// How a peer finishes a read.
fn copy(value: Option<&[u8]>, path: &str, buffer: &mut Vec<u8>) -> Result<()> {
    let Some(value) = value else { anyhow::bail!("{path} is missing") };
    buffer.clear();
    buffer.extend_from_slice(value);
    Ok(())
}
