//! The boundary with SQLite: registering a VFS, and the C functions that SQLite calls.

#![allow(unsafe_code)]

mod abi;
mod control;
mod file;
mod system;

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use self::abi::RawVfs;
pub use self::control::{FCNTL_COMPACT, FCNTL_VERIFY};
use crate::{Error, ErrorKind, Result, Store};

/// The functions of one SQLite library, version 3.34 or later. This crate links none of its own.
///
/// Each field is the function of that name with `sqlite3_` before it. [`api!`](crate::api) fills
/// them in from a module of bindings.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct Api {
    pub vfs_find: unsafe extern "C" fn(*const c_char) -> *mut c_void,
    pub vfs_register: unsafe extern "C" fn(*mut c_void, c_int) -> c_int,
    pub vfs_unregister: unsafe extern "C" fn(*mut c_void) -> c_int,
    pub uri_parameter: unsafe extern "C" fn(*const c_char, *const c_char) -> *const c_char,
    pub uri_boolean: unsafe extern "C" fn(*const c_char, *const c_char, c_int) -> c_int,
    pub database_file_object: unsafe extern "C" fn(*const c_char) -> *mut c_void,
    pub mprintf: unsafe extern "C" fn(*const c_char, ...) -> *mut c_char,
    pub log: unsafe extern "C" fn(c_int, *const c_char, ...),
}

/// The [`Api`] of a module of bindings, such as `rusqlite::ffi`. It needs an `unsafe` block, in
/// which the caller vouches that the module's functions are SQLite's.
#[macro_export]
macro_rules! api {
    ($($module:ident)::+) => {{
        use $($module)::+ as bindings;
        // The bindings' pointers are to their own types, and `Api` leaves them untyped.
        #[allow(clippy::missing_transmute_annotations)]
        let api = $crate::Api {
            vfs_find: ::std::mem::transmute(bindings::sqlite3_vfs_find as *const ()),
            vfs_register: ::std::mem::transmute(bindings::sqlite3_vfs_register as *const ()),
            vfs_unregister: ::std::mem::transmute(bindings::sqlite3_vfs_unregister as *const ()),
            uri_parameter: bindings::sqlite3_uri_parameter,
            uri_boolean: bindings::sqlite3_uri_boolean,
            database_file_object: ::std::mem::transmute(
                bindings::sqlite3_database_file_object as *const (),
            ),
            mprintf: bindings::sqlite3_mprintf,
            log: bindings::sqlite3_log,
        };
        api
    }};
}

/// The query parameters of the URI with which a database is being opened.
#[derive(Debug)]
pub struct Parameters<'a> {
    api: &'a Api,
    /// The name that SQLite gave to `xOpen`.
    name: abi::Name,
    flags: c_int,
}

impl Parameters<'_> {
    /// The value of one, with its escapes undone.
    pub fn get(&self, key: &CStr) -> Option<&[u8]> {
        // SAFETY: `name` came from `xOpen`, which outlasts `self`, and the value lives as long.
        unsafe {
            let value = (self.api.uri_parameter)(self.name, key.as_ptr());
            (!value.is_null()).then(|| CStr::from_ptr(value).to_bytes())
        }
    }

    /// Whether the database is to be created if it is missing.
    pub fn may_create(&self) -> bool {
        self.flags & abi::OPEN_CREATE != 0
    }

    fn is_on(&self, key: &CStr) -> bool {
        // SAFETY: `name` came from `xOpen`.
        unsafe { (self.api.uri_boolean)(self.name, key.as_ptr(), 0) != 0 }
    }
}

type Chooser = dyn Fn(&Parameters<'_>) -> Result<Arc<dyn Store>> + Send + Sync;

/// A registered VFS. It is unregistered once its clones are dropped and its files are closed.
#[derive(Clone)]
pub struct Vfs(Arc<Registration>);

struct Registration {
    api: Api,
    name: CString,
    choose: Box<Chooser>,
    /// A temporary file comes with no word of its database, so one such store decides for all.
    confidential: AtomicBool,
    slot: SlotPointer,
}

/// What SQLite points to. A connection still calls through it after closing its last file, so it
/// is never freed, and the next registration uses it again.
#[repr(C)]
struct Slot {
    raw: RawVfs,
    /// The default VFS, which has the clock, the random source and the dynamic loader.
    host: *mut RawVfs,
    owner: Mutex<Weak<Registration>>,
}

#[derive(Clone, Copy)]
struct SlotPointer(*mut Slot);

// SAFETY: a slot is never freed. Its `owner` has a lock, SQLite changes `next` under one of its own,
// and `name` is written only while it is not registered.
unsafe impl Send for SlotPointer {}
// SAFETY: as above.
unsafe impl Sync for SlotPointer {}

static IDLE_SLOTS: Mutex<Vec<SlotPointer>> = Mutex::new(Vec::new());

impl Vfs {
    /// Registers a VFS called `name`, which asks `choose` for the store of each database it opens.
    ///
    /// # Safety
    ///
    /// `api` must hold the functions that its fields name, all from one SQLite library that stays
    /// loaded. If a connection replaces its main database with `sqlite3_deserialize`, a clone of the
    /// result must outlive that connection.
    pub unsafe fn register(
        api: Api,
        name: &str,
        choose: impl Fn(&Parameters<'_>) -> Result<Arc<dyn Store>> + Send + Sync + 'static,
    ) -> Result<Self> {
        let refuse = |why| Error::new(ErrorKind::CannotOpen, format_args!("the VFS {name} {why}"));
        let name = CString::new(name).map_err(|_| refuse("has a NUL in its name"))?;
        // SAFETY: the caller vouches for `api`, and a null name asks for the default.
        let (host, taken) = unsafe {
            ((api.vfs_find)(std::ptr::null()).cast::<RawVfs>(), (api.vfs_find)(name.as_ptr()))
        };
        if host.is_null() {
            return Err(refuse("needs a default VFS"));
        } else if !taken.is_null() {
            return Err(refuse("is already registered"));
        }
        // SAFETY: slots are never freed, and `host` never changes.
        let fits = |slot: &mut SlotPointer| unsafe { (*slot.0).host == host };
        let idle = IDLE_SLOTS.lock().extract_if(.., fits).next();
        let slot = idle.unwrap_or_else(|| {
            // SAFETY: `host` is a registered VFS.
            let raw = unsafe { system::methods(host) };
            SlotPointer(Box::into_raw(Box::new(Slot { raw, host, owner: Mutex::default() })))
        });
        let (choose, confidential) = (Box::new(choose), AtomicBool::new(false));
        let registration = Arc::new(Registration { api, name, choose, confidential, slot });
        // SAFETY: the slot is not registered, so nothing reads its name, which lives until it is
        // unregistered again.
        let code = unsafe {
            (*slot.0).raw.name = registration.name.as_ptr();
            *(*slot.0).owner.lock() = Arc::downgrade(&registration);
            (api.vfs_register)(slot.0.cast(), 0)
        };
        if code == abi::OK { Ok(Self(registration)) } else { Err(refuse("was refused by SQLite")) }
    }

    /// The name to open databases with.
    pub fn name(&self) -> &CStr {
        &self.0.name
    }
}

impl fmt::Debug for Vfs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Vfs").field(&self.name()).finish()
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // SAFETY: the slot is this registration's until it is back in the list.
        unsafe {
            (self.api.vfs_unregister)(self.slot.0.cast());
            (*self.slot.0).raw.name = c"".as_ptr();
            *(*self.slot.0).owner.lock() = Weak::new();
        }
        IDLE_SLOTS.lock().push(self.slot);
    }
}

/// Runs the body of a callback. `fallback` is its code for a panic, or for a plain I/O error.
#[inline]
fn guard(fallback: c_int, body: impl FnOnce() -> c_int) -> c_int {
    catch_unwind(AssertUnwindSafe(body)).unwrap_or(fallback)
}

impl Registration {
    /// The code for `error`. Its message goes to SQLite's log, since a VFS cannot return one.
    #[cold]
    fn report(&self, error: &Error, fallback: c_int) -> c_int {
        let code = match error.kind() {
            // Only a lock may give the plain code. After a commit that gave it, SQLite would keep
            // the transaction open for another try, although its pages are gone.
            ErrorKind::Locked if [abi::IOERR_LOCK, abi::IOERR_SHMLOCK].contains(&fallback) => {
                return abi::BUSY;
            }
            ErrorKind::Locked | ErrorKind::Timeout => abi::BUSY_TIMEOUT,
            ErrorKind::Conflict => return abi::BUSY_SNAPSHOT,
            ErrorKind::CannotOpen => abi::CANTOPEN,
            ErrorKind::Denied => abi::AUTH,
            ErrorKind::ReadOnly => return abi::READONLY,
            ErrorKind::Full => abi::FULL,
            ErrorKind::Damaged if fallback == abi::CANTOPEN => abi::CORRUPT,
            ErrorKind::Damaged => abi::IOERR_CORRUPTFS,
            ErrorKind::Io => fallback,
        };
        // SAFETY: the format takes one string.
        unsafe { (self.api.log)(code, c"%s".as_ptr(), c_text(error).as_ptr()) };
        code
    }

    /// A copy of `text` that SQLite will free, or null if there is no memory.
    fn give(&self, text: impl fmt::Display) -> *mut c_char {
        // SAFETY: the format takes one string.
        unsafe { (self.api.mprintf)(c"%s".as_ptr(), c_text(text).as_ptr()) }
    }
}

fn c_text(text: impl fmt::Display) -> CString {
    CString::new(text.to_string().replace('\0', "\\0")).unwrap_or_default()
}
