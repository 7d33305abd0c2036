//! LMDB, with its default flags, under which every commit is synced.

use std::path::Path;

use anyhow::Result;
use heed::types::Bytes;
use heed::{CommitOrAbort, Database, Env, EnvOpenOptions, PutFlags};

use super::{Get, Put, Reads, Store, copy};
use crate::data::Files;

struct Lmdb {
    env: Env,
    table: Database<'static, Bytes, Bytes>,
}

pub(super) fn open(folder: &Path) -> Result<Box<dyn Store>> {
    #[allow(unsafe_code)]
    // SAFETY: the folder is this run's own, so nothing else changes the file under the mapping.
    let env = unsafe { EnvOpenOptions::new().map_size(64 << 30).open(folder)? };
    let table = env
        .create_databases_and_commit(env.write_txn()?, |opener, txn| {
            opener.create_database::<Bytes, Bytes>(txn, None).map(CommitOrAbort::<_, ()>::Commit)
        })?
        .unwrap_commit();
    Ok(Box::new(Lmdb { env, table }))
}

impl Store for Lmdb {
    fn load(&self, files: &Files) -> Result<()> {
        // Its fast path for sorted keys, which also fills its pages.
        let flags = if files.sorted { PutFlags::APPEND } else { PutFlags::empty() };
        let mut txn = self.env.write_txn()?;
        for (path, bytes) in files.iter() {
            self.table.put_with_flags(&mut txn, flags, path.as_bytes(), bytes)?;
        }
        Ok(txn.commit()?)
    }

    fn reader(&self, reads: Reads, work: &mut dyn FnMut(&mut Get) -> Result<()>) -> Result<()> {
        match reads {
            Reads::Newest => work(&mut |path, buffer| {
                let txn = self.env.read_txn()?;
                copy(self.table.get(&txn, path.as_bytes())?, path, buffer)
            }),
            Reads::Pinned => {
                let txn = self.env.read_txn()?;
                work(&mut |path, buffer| copy(self.table.get(&txn, path.as_bytes())?, path, buffer))
            }
        }
    }

    fn writer(&self, work: &mut dyn FnMut(&mut Put) -> Result<()>) -> Result<()> {
        work(&mut |path, bytes| {
            let mut txn = self.env.write_txn()?;
            self.table.put(&mut txn, path.as_bytes(), bytes)?;
            Ok(txn.commit()?)
        })
    }
}
