//! What SQLite calls when it loads the extension.

#![allow(unsafe_code)]

use std::ffi::{CString, c_char, c_int, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind};

use cartridge_archive::sqlite::vfs::{Api, Vfs};
use parking_lot::Mutex;

use crate::archives;
use crate::request::Request;

const ERROR: c_int = 1;
/// The VFS outlives the connection that loaded it, so the library must too.
const OK_LOAD_PERMANENTLY: c_int = 256;
const OLDEST_SQLITE: c_int = 3_034_000;

/// `sqlite3_api_routines`: a table of functions, to whose end alone each version adds.
#[derive(Clone, Copy)]
struct Routines(*const *const c_void);

impl Routines {
    const LIBVERSION_NUMBER: usize = 67;
    const MPRINTF: usize = 69;

    /// # Safety
    ///
    /// The table must have an entry at `index`, and `F` must be its type.
    unsafe fn get<F: Copy>(self, index: usize) -> F {
        // SAFETY: the caller vouches for both.
        unsafe { self.0.add(index).cast::<F>().read() }
    }

    /// # Safety
    ///
    /// The table must be one that SQLite gave.
    unsafe fn api(self) -> Option<Api> {
        // SAFETY: these are the positions in `sqlite3ext.h`, and the version says that all are there.
        unsafe {
            let version = self.get::<extern "C" fn() -> c_int>(Self::LIBVERSION_NUMBER)();
            (version >= OLDEST_SQLITE).then(|| Api {
                mprintf: self.get(Self::MPRINTF),
                vfs_find: self.get(141),
                vfs_register: self.get(142),
                vfs_unregister: self.get(143),
                log: self.get(167),
                uri_boolean: self.get(187),
                uri_parameter: self.get(189),
                database_file_object: self.get(251),
            })
        }
    }
}

/// # Safety
///
/// The table must be one that SQLite gave.
unsafe fn register(routines: Routines) -> Result<(), String> {
    /// By the address of the table: a process may hold several copies of SQLite.
    static REGISTERED: Mutex<Vec<(usize, Vfs)>> = Mutex::new(Vec::new());
    let mut registered = REGISTERED.lock();
    if registered.iter().all(|(table, _)| *table != routines.0.addr()) {
        // SAFETY: the caller vouches for the table.
        let api = unsafe { routines.api() }.ok_or("Cartridge needs SQLite 3.34 or later")?;
        // SAFETY: the functions are SQLite's own, and the result is never dropped.
        let vfs = unsafe {
            Vfs::register(api, "cartridge", |parameters| match Request::parse(parameters)? {
                Some(request) => archives::open(request),
                None => archives::only_one(),
            })
        };
        registered.push((routines.0.addr(), vfs.map_err(|error| error.to_string())?));
    }
    Ok(())
}

/// The name that SQLite tries first, whatever the file is called.
#[unsafe(no_mangle)]
unsafe extern "C" fn sqlite3_extension_init(
    _connection: *mut c_void,
    message_out: *mut *mut c_char,
    table: *const *const c_void,
) -> c_int {
    if table.is_null() {
        return ERROR;
    }
    let routines = Routines(table);
    // SAFETY: SQLite passes its table.
    let message = match catch_unwind(AssertUnwindSafe(|| unsafe { register(routines) })) {
        Ok(Ok(())) => return OK_LOAD_PERMANENTLY,
        Ok(Err(message)) => CString::new(message).unwrap_or_default(),
        Err(_) => c"Cartridge panicked while it was loaded".into(),
    };
    if !message_out.is_null() {
        type Mprintf = unsafe extern "C" fn(*const c_char, ...) -> *mut c_char;
        // SAFETY: every version has this function, the format takes one string, and SQLite frees it.
        unsafe {
            *message_out =
                routines.get::<Mprintf>(Routines::MPRINTF)(c"%s".as_ptr(), message.as_ptr());
        }
    }
    ERROR
}
