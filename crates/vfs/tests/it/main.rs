//! The VFS over a store in memory, through SQLite's C interface where SQL cannot reach.

#![allow(unsafe_code)]

mod boundary;
mod hostile;

use std::sync::Arc;

use cartridge_vfs::{Store, Vfs, api};
use rusqlite::{Connection, OpenFlags};

fn register(name: &str, store: Arc<dyn Store>) -> Vfs {
    // SAFETY: these are the functions of the SQLite that rusqlite links.
    unsafe { Vfs::register(api!(rusqlite::ffi), name, move |_| Ok(store.clone())) }.unwrap()
}

fn open(vfs: &Vfs, path: &str) -> rusqlite::Result<Connection> {
    Connection::open_with_flags_and_vfs(path, OpenFlags::default(), vfs.name())
}
