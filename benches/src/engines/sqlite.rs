//! SQLite in WAL mode, with full syncs, a memory mapping and prepared statements.

use std::path::{Path, PathBuf};
use std::sync::Mutex;

use anyhow::Result;
use rusqlite::Connection;

use super::{Get, Put, Reads, Store, copy};
use crate::data::Files;

/// The page cache is as large as Cartridge's.
const PRAGMAS: &str = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
    PRAGMA mmap_size = 2000000000; PRAGMA cache_size = -262144;";
const SELECT: &str = "SELECT content FROM files WHERE path = ?1";
/// Unlike `REPLACE`, an upsert leaves the row and its index entry where they are.
const UPSERT: &str =
    "INSERT INTO files VALUES (?1, ?2) ON CONFLICT DO UPDATE SET content = excluded.content";

struct Sqlite {
    path: PathBuf,
    /// Kept between rounds, so that their mappings and caches stay warm.
    idle_readers: Mutex<Vec<Connection>>,
    /// Shared, because writers on connections of their own would sleep in the busy handler.
    writer: Mutex<Connection>,
}

pub(super) fn open(folder: &Path, layout: &str) -> Result<Box<dyn Store>> {
    let path = folder.join("store.db");
    let writer = connect(&path)?;
    writer.execute_batch(&format!(
        "CREATE TABLE IF NOT EXISTS files (path TEXT PRIMARY KEY, content BLOB) {layout}"
    ))?;
    Ok(Box::new(Sqlite { path, idle_readers: Mutex::default(), writer: Mutex::new(writer) }))
}

fn connect(path: &Path) -> Result<Connection> {
    let connection = Connection::open(path)?;
    connection.execute_batch(PRAGMAS)?;
    Ok(connection)
}

fn lock<T>(mutex: &Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().expect("a thread panicked")
}

impl Store for Sqlite {
    fn load(&self, files: &Files) -> Result<()> {
        let connection = lock(&self.writer);
        // The load is durable once it is in the WAL, so the checkpoint is left for the close.
        connection.execute_batch("PRAGMA wal_autocheckpoint = 0; BEGIN")?;
        let mut insert = connection.prepare("INSERT INTO files VALUES (?1, ?2)")?;
        for file in files.iter() {
            insert.execute(file)?;
        }
        Ok(connection.execute_batch("COMMIT; PRAGMA wal_autocheckpoint = 1000")?)
    }

    fn reader(&self, reads: Reads, work: &mut dyn FnMut(&mut Get) -> Result<()>) -> Result<()> {
        let idle = lock(&self.idle_readers).pop();
        let connection = idle.map_or_else(|| connect(&self.path), Ok)?;
        {
            let pinned = (reads == Reads::Pinned).then(|| connection.unchecked_transaction());
            let _pinned = pinned.transpose()?;
            let mut select = connection.prepare_cached(SELECT)?;
            work(&mut |path, buffer| {
                let mut rows = select.query([path])?;
                let value = rows.next()?.map(|row| row.get_ref(0)).transpose()?;
                copy(value.as_ref().map(|value| value.as_blob()).transpose()?, path, buffer)
            })?;
        }
        lock(&self.idle_readers).push(connection);
        Ok(())
    }

    fn writer(&self, work: &mut dyn FnMut(&mut Put) -> Result<()>) -> Result<()> {
        work(&mut |path, bytes| {
            lock(&self.writer).prepare_cached(UPSERT)?.execute((path, bytes))?;
            Ok(())
        })
    }
}
