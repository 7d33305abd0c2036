//! redb, with its default cache of 1 GiB and immediate durability.

use std::path::Path;

use anyhow::Result;
use redb::{Database, Durability, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};

use super::{Get, Put, Reads, Store, copy};
use crate::data::Files;

const TABLE: TableDefinition<&[u8], &[u8]> = TableDefinition::new("files");

pub(super) fn open(folder: &Path) -> Result<Box<dyn Store>> {
    Ok(Box::new(Database::create(folder.join("store.redb"))?))
}

impl Store for Database {
    fn load(&self, files: &Files) -> Result<()> {
        commit(self, files.iter())
    }

    fn reader(&self, reads: Reads, work: &mut dyn FnMut(&mut Get) -> Result<()>) -> Result<()> {
        match reads {
            Reads::Newest => {
                work(&mut |path, buffer| get(&self.begin_read()?.open_table(TABLE)?, path, buffer))
            }
            Reads::Pinned => {
                let table = self.begin_read()?.open_table(TABLE)?;
                work(&mut |path, buffer| get(&table, path, buffer))
            }
        }
    }

    fn writer(&self, work: &mut dyn FnMut(&mut Put) -> Result<()>) -> Result<()> {
        work(&mut |path, bytes| commit(self, [(path, bytes)]))
    }
}

fn get(
    table: &ReadOnlyTable<&'static [u8], &'static [u8]>,
    path: &str,
    buffer: &mut Vec<u8>,
) -> Result<()> {
    copy(table.get(path.as_bytes())?.as_ref().map(|guard| guard.value()), path, buffer)
}

fn commit<'a>(
    database: &Database,
    files: impl IntoIterator<Item = (&'a str, &'a [u8])>,
) -> Result<()> {
    let mut txn = database.begin_write()?;
    txn.set_durability(Durability::Immediate)?;
    let mut table = txn.open_table(TABLE)?;
    for (path, bytes) in files {
        table.insert(path.as_bytes(), bytes)?;
    }
    drop(table);
    Ok(txn.commit()?)
}
