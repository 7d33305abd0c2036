//! Joining the bundled SQLite to the VFS.

#![allow(unsafe_code)]

use std::ffi::{CStr, c_char, c_int, c_void};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use cartridge_vfs::{Vfs, api};
use rusqlite::{Connection, OpenFlags, ffi};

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
    if store.cart.guard.is_some() {
        // SAFETY: the connection is open, and `confine` uses no data of its own.
        let code = unsafe {
            ffi::sqlite3_set_authorizer(connection.handle(), Some(confine), std::ptr::null_mut())
        };
        if code != ffi::SQLITE_OK {
            return Err(rusqlite::Error::SqliteFailure(ffi::Error::new(code), None).into());
        }
    }
    Ok(connection)
}

/// Keeps a session's SQL to its own VFS, and away from the limits of the whole process.
///
/// A URI can name another VFS: the host's, or that of another connection. `VACUUM INTO` attaches too.
unsafe extern "C" fn confine(
    _: *mut c_void,
    action: c_int,
    subject: *const c_char,
    _: *const c_char,
    _: *const c_char,
    _: *const c_char,
) -> c_int {
    // SAFETY: SQLite passes null, or a string that outlives this call.
    let subject = (!subject.is_null()).then(|| unsafe { CStr::from_ptr(subject) }.to_bytes());
    let allowed = match (action, subject) {
        // The name is an expression, whose value is not known yet.
        (ffi::SQLITE_ATTACH, None) => false,
        (ffi::SQLITE_ATTACH, Some(name)) if name.starts_with(b"file:") => {
            !name.contains(&b'%') && !name.windows(4).any(|part| part == b"vfs=")
        }
        (ffi::SQLITE_PRAGMA, Some(name)) => {
            !["hard_heap_limit", "soft_heap_limit", "temp_store_directory"]
                .iter()
                .any(|shared| name.eq_ignore_ascii_case(shared.as_bytes()))
        }
        _ => true,
    };
    if allowed { ffi::SQLITE_OK } else { ffi::SQLITE_DENY }
}

/// The store of a connection that [`open`] made.
pub(super) fn store_of(connection: &Connection) -> Option<Arc<ArchiveStore>> {
    // SAFETY: only `open` uses this key, and it stores a `Tie`.
    let tie = unsafe { connection.get_clientdata::<Tie, _>(KEY) };
    tie.ok().flatten().map(|tie| tie.store.clone())
}
