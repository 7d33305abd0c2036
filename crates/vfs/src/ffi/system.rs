//! The methods of `sqlite3_vfs`. SQLite calls each with a registered [`Slot`] and valid pointers.

use std::ffi::{CStr, OsStr, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};

use super::abi::{self, Name, RawFile, RawVfs, Symbol};
use super::file::{self, Kind, Open};
use super::{Parameters, Registration, Slot, guard};
use crate::database::{Access, Database};
use crate::scratch::Scratch;
use crate::{Error, ErrorKind, Result, group};

/// Some versions of SQLite read a path of this length into a buffer of one page, the smallest included.
const PATH_BYTES_MAX: c_int = 512;

/// # Safety
///
/// `host` must be a registered VFS.
pub(super) unsafe fn methods(host: *mut RawVfs) -> RawVfs {
    // SAFETY: every VFS starts with its version.
    let version = unsafe { (*host).version };
    RawVfs {
        version: version.min(2),
        file_bytes: size_of::<RawFile>() as c_int,
        path_bytes_max: PATH_BYTES_MAX,
        next: std::ptr::null_mut(),
        name: c"".as_ptr(),
        app_data: std::ptr::null_mut(),
        open,
        delete,
        access,
        full_path,
        dl_open: Some(dl_open),
        dl_error: Some(dl_error),
        dl_sym: Some(dl_sym),
        dl_close: Some(dl_close),
        randomness: Some(randomness),
        sleep: Some(sleep),
        time: Some(time),
        last_error: None,
        time_ms: Some(time_ms),
    }
}

/// # Safety
///
/// `vfs` must be a slot's.
unsafe fn with_owner(
    vfs: *mut RawVfs,
    fallback: c_int,
    body: impl FnOnce(&Arc<Registration>) -> Result<()>,
) -> c_int {
    guard(fallback, || {
        // SAFETY: a slot starts with its `RawVfs`, and is never freed.
        let Some(owner) = unsafe { &(*vfs.cast::<Slot>()).owner }.lock().upgrade() else {
            return fallback;
        };
        body(&owner).map_or_else(|error| owner.report(&error, fallback), |()| abi::OK)
    })
}

/// # Safety
///
/// `name` must be null, or a string that outlives the result.
pub(super) unsafe fn bytes_of<'a>(name: Name) -> &'a [u8] {
    // SAFETY: the caller vouches for it.
    if name.is_null() { &[] } else { unsafe { CStr::from_ptr(name) }.to_bytes() }
}

unsafe extern "C" fn open(
    vfs: *mut RawVfs,
    name: Name,
    file: *mut RawFile,
    mut flags: c_int,
    flags_out: *mut c_int,
) -> c_int {
    let body = |owner: &Arc<Registration>| {
        // SAFETY: SQLite passes null or a string.
        let path = unsafe { bytes_of(name) };
        let kind = if flags & abi::OPEN_MAIN_DB != 0 && !path.is_empty() {
            let database =
                open_database(owner, &Parameters { api: &owner.api, name, flags }, path)?;
            if !database.writable {
                flags = flags & !(abi::OPEN_READWRITE | abi::OPEN_CREATE) | abi::OPEN_READONLY;
            }
            Kind::Database(Arc::new(Mutex::new(database)))
        } else if flags & abi::OPEN_WAL != 0 {
            // SAFETY: the name of a log leads to the open file of its database.
            let database =
                unsafe { file::database_of((owner.api.database_file_object)(name).cast()) };
            let database = database
                .ok_or_else(|| Error::new(ErrorKind::CannotOpen, "a log has no database"))?;
            group::enter(&database)?.open_wal();
            Kind::Wal(database)
        } else {
            match (flags & abi::OPEN_SUPER_JOURNAL != 0, flags & abi::OPEN_CREATE != 0) {
                (true, true) => group::begin(path),
                // Only a rollback reads one.
                (true, false) => group::abandon(path),
                (false, _) => {}
            }
            Kind::Scratch(Scratch::new(owner.confidential.load(Ordering::Relaxed)))
        };
        // SAFETY: `file` has room for a `RawFile`, and `flags_out` is null or valid.
        unsafe {
            file.write(Open::new(owner.clone(), kind).into_raw());
            if !flags_out.is_null() {
                *flags_out = flags;
            }
        }
        Ok(())
    };
    // SAFETY: see the module's comment. Null methods tell SQLite that there is nothing to close.
    unsafe {
        file.write(RawFile { methods: std::ptr::null(), open: std::ptr::null_mut() });
        with_owner(vfs, abi::CANTOPEN, body)
    }
}

fn open_database(
    owner: &Registration,
    parameters: &Parameters<'_>,
    path: &[u8],
) -> Result<Database> {
    let store = (owner.choose)(parameters)?;
    owner.confidential.fetch_or(store.is_confidential(), Ordering::Relaxed);
    let access = Access {
        write: parameters.flags & abi::OPEN_READWRITE != 0,
        create: parameters.may_create(),
        frozen: parameters.is_on(c"immutable") || parameters.is_on(c"nolock"),
    };
    Database::open(store, Path::new(OsStr::from_bytes(path)), access)
}

/// Journals and logs vanish when they are closed, so only a super-journal is left to delete.
unsafe extern "C" fn delete(vfs: *mut RawVfs, name: Name, _sync: c_int) -> c_int {
    // SAFETY: see the module's comment.
    unsafe { with_owner(vfs, abi::IOERR_DELETE, |_| group::delete(bytes_of(name))) }
}

/// SQLite asks only about journals and logs, and must not see stored ones: see [`crate::recovery`].
unsafe extern "C" fn access(_: *mut RawVfs, name: Name, _: c_int, out: *mut c_int) -> c_int {
    guard(abi::IOERR_ACCESS, || {
        // SAFETY: see the module's comment.
        unsafe { *out = group::exists(bytes_of(name)).into() };
        abi::OK
    })
}

unsafe extern "C" fn full_path(_: *mut RawVfs, name: Name, room: c_int, out: *mut c_char) -> c_int {
    guard(abi::CANTOPEN, || {
        // SAFETY: SQLite passes a string.
        let name = unsafe { bytes_of(name) };
        let path = [b"/", name.strip_prefix(b"/").unwrap_or(name), b"\0"].concat();
        if path.len() > room as usize {
            return abi::CANTOPEN;
        }
        // SAFETY: `out` has `room` bytes.
        unsafe { out.copy_from_nonoverlapping(path.as_ptr().cast(), path.len()) };
        abi::OK
    })
}

macro_rules! forward {
    ($($name:ident($($argument:ident: $type:ty),*) -> $result:ty = $absent:expr;)*) => {$(
        unsafe extern "C" fn $name(vfs: *mut RawVfs, $($argument: $type),*) -> $result {
            // SAFETY: `host` is a VFS of at least this one's version, and takes the same arguments.
            unsafe {
                let host = (*vfs.cast::<Slot>()).host;
                (*host).$name.map_or($absent, |method| method(host, $($argument),*))
            }
        }
    )*};
}

forward! {
    dl_open(name: Name) -> *mut c_void = std::ptr::null_mut();
    dl_error(room: c_int, out: *mut c_char) -> () = ();
    dl_sym(library: *mut c_void, name: Name) -> Symbol = None;
    dl_close(library: *mut c_void) -> () = ();
    randomness(len: c_int, out: *mut c_char) -> c_int = 0;
    sleep(micros: c_int) -> c_int = 0;
    time(out: *mut f64) -> c_int = abi::NOTFOUND;
    time_ms(out: *mut i64) -> c_int = abi::NOTFOUND;
}
