//! Joining the bundled SQLite to the VFS.

#![allow(unsafe_code)]

use std::ffi::CStr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use cartridge_vfs::{Vfs, api};
use rusqlite::{Connection, OpenFlags};

use super::store::ArchiveStore;
use crate::{Error, ErrorKind, Result};

const KEY: &CStr = c"cartridge_archive::sqlite::Tie";

/// What a connection owns, and drops as it closes.
struct Tie {
    store: Arc<ArchiveStore>,
    _vfs: Vfs,
}

/// Each connection has a VFS of its own, which is how `ATTACH` finds the same archive.
pub(super) fn open(store: &Arc<ArchiveStore>, path: &Path, flags: OpenFlags) -> Result<Connection> {
    static OPENED: AtomicU64 = AtomicU64::new(0);
    let name = format!("cartridge-{}", OPENED.fetch_add(1, Ordering::Relaxed));
    let chosen = store.clone();
    // SAFETY: the functions are those of the SQLite that is linked in, and the connection keeps `vfs`.
    let vfs = unsafe { Vfs::register(api!(rusqlite::ffi), &name, move |_| Ok(chosen.clone())) }
        .map_err(|error| Error::new(ErrorKind::Sql, error.to_string()))?;
    let connection = Connection::open_with_flags_and_vfs(path, flags, vfs.name())
        .map_err(|error| store.explain(error))?;
    // SAFETY: the connection is new, so no reference to earlier data of this key exists.
    unsafe { connection.set_clientdata(KEY, Some(Tie { store: store.clone(), _vfs: vfs })) }?;
    Ok(connection)
}

/// The store of a connection that [`open`] made.
pub(super) fn store_of(connection: &Connection) -> Option<Arc<ArchiveStore>> {
    // SAFETY: only `open` uses this key, and it stores a `Tie`.
    let tie = unsafe { connection.get_clientdata::<Tie, _>(KEY) };
    tie.ok().flatten().map(|tie| tie.store.clone())
}
