//! The parts of SQLite's C interface that a VFS meets.

use std::ffi::{c_char, c_int, c_void};

pub(super) const OK: c_int = 0;
pub(super) const BUSY: c_int = 5;
pub(super) const NOMEM: c_int = 7;
pub(super) const READONLY: c_int = 8;
const IOERR: c_int = 10;
pub(super) const CORRUPT: c_int = 11;
pub(super) const NOTFOUND: c_int = 12;
pub(super) const FULL: c_int = 13;
pub(super) const CANTOPEN: c_int = 14;
pub(super) const AUTH: c_int = 23;
pub(super) const BUSY_SNAPSHOT: c_int = BUSY | 2 << 8;
pub(super) const BUSY_TIMEOUT: c_int = BUSY | 3 << 8;
pub(super) const IOERR_READ: c_int = IOERR | 1 << 8;
pub(super) const IOERR_SHORT_READ: c_int = IOERR | 2 << 8;
pub(super) const IOERR_WRITE: c_int = IOERR | 3 << 8;
pub(super) const IOERR_FSYNC: c_int = IOERR | 4 << 8;
pub(super) const IOERR_TRUNCATE: c_int = IOERR | 6 << 8;
pub(super) const IOERR_FSTAT: c_int = IOERR | 7 << 8;
pub(super) const IOERR_UNLOCK: c_int = IOERR | 8 << 8;
pub(super) const IOERR_DELETE: c_int = IOERR | 10 << 8;
pub(super) const IOERR_ACCESS: c_int = IOERR | 13 << 8;
pub(super) const IOERR_CHECKRESERVEDLOCK: c_int = IOERR | 14 << 8;
pub(super) const IOERR_LOCK: c_int = IOERR | 15 << 8;
pub(super) const IOERR_CLOSE: c_int = IOERR | 16 << 8;
pub(super) const IOERR_SHMLOCK: c_int = IOERR | 20 << 8;
pub(super) const IOERR_SHMMAP: c_int = IOERR | 21 << 8;
pub(super) const IOERR_MMAP: c_int = IOERR | 24 << 8;
pub(super) const IOERR_CORRUPTFS: c_int = IOERR | 33 << 8;

pub(super) const OPEN_READONLY: c_int = 0x1;
pub(super) const OPEN_READWRITE: c_int = 0x2;
pub(super) const OPEN_CREATE: c_int = 0x4;
pub(super) const OPEN_MAIN_DB: c_int = 0x100;
pub(super) const OPEN_SUPER_JOURNAL: c_int = 0x4000;
pub(super) const OPEN_WAL: c_int = 0x80000;

pub(super) const IOCAP_SEQUENTIAL: c_int = 0x400;
pub(super) const IOCAP_POWERSAFE_OVERWRITE: c_int = 0x1000;
pub(super) const IOCAP_BATCH_ATOMIC: c_int = 0x4000;
pub(super) const IOCAP_SUBPAGE_READ: c_int = 0x8000;

pub(super) const SHM_UNLOCK: c_int = 1;
pub(super) const SHM_EXCLUSIVE: c_int = 8;

pub(super) const FCNTL_LOCKSTATE: c_int = 1;
pub(super) const FCNTL_VFSNAME: c_int = 12;
pub(super) const FCNTL_PRAGMA: c_int = 14;
pub(super) const FCNTL_MMAP_SIZE: c_int = 18;
pub(super) const FCNTL_HAS_MOVED: c_int = 20;
pub(super) const FCNTL_SYNC: c_int = 21;
pub(super) const FCNTL_COMMIT_PHASETWO: c_int = 22;
pub(super) const FCNTL_BEGIN_ATOMIC_WRITE: c_int = 31;
pub(super) const FCNTL_COMMIT_ATOMIC_WRITE: c_int = 32;
pub(super) const FCNTL_ROLLBACK_ATOMIC_WRITE: c_int = 33;

pub(super) type Name = *const c_char;
pub(super) type Symbol = Option<unsafe extern "C" fn()>;

/// `sqlite3_vfs`, as far as version 2.
#[repr(C)]
pub(super) struct RawVfs {
    pub(super) version: c_int,
    pub(super) file_bytes: c_int,
    pub(super) path_bytes_max: c_int,
    pub(super) next: *mut RawVfs,
    pub(super) name: Name,
    pub(super) app_data: *mut c_void,
    pub(super) open:
        unsafe extern "C" fn(*mut Self, Name, *mut RawFile, c_int, *mut c_int) -> c_int,
    pub(super) delete: unsafe extern "C" fn(*mut Self, Name, c_int) -> c_int,
    pub(super) access: unsafe extern "C" fn(*mut Self, Name, c_int, *mut c_int) -> c_int,
    pub(super) full_path: unsafe extern "C" fn(*mut Self, Name, c_int, *mut c_char) -> c_int,
    pub(super) dl_open: Option<unsafe extern "C" fn(*mut Self, Name) -> *mut c_void>,
    pub(super) dl_error: Option<unsafe extern "C" fn(*mut Self, c_int, *mut c_char)>,
    pub(super) dl_sym: Option<unsafe extern "C" fn(*mut Self, *mut c_void, Name) -> Symbol>,
    pub(super) dl_close: Option<unsafe extern "C" fn(*mut Self, *mut c_void)>,
    pub(super) randomness: Option<unsafe extern "C" fn(*mut Self, c_int, *mut c_char) -> c_int>,
    pub(super) sleep: Option<unsafe extern "C" fn(*mut Self, c_int) -> c_int>,
    pub(super) time: Option<unsafe extern "C" fn(*mut Self, *mut f64) -> c_int>,
    pub(super) last_error: Option<unsafe extern "C" fn(*mut Self, c_int, *mut c_char) -> c_int>,
    pub(super) time_ms: Option<unsafe extern "C" fn(*mut Self, *mut i64) -> c_int>,
}

/// `sqlite3_file`, and the one field that this VFS adds.
#[repr(C)]
pub(super) struct RawFile {
    pub(super) methods: *const Methods,
    pub(super) open: *mut super::file::Open,
}

/// `sqlite3_io_methods`, version 3.
#[repr(C)]
pub(super) struct Methods {
    pub(super) version: c_int,
    pub(super) close: unsafe extern "C" fn(*mut RawFile) -> c_int,
    pub(super) read: unsafe extern "C" fn(*mut RawFile, *mut c_void, c_int, i64) -> c_int,
    pub(super) write: unsafe extern "C" fn(*mut RawFile, *const c_void, c_int, i64) -> c_int,
    pub(super) truncate: unsafe extern "C" fn(*mut RawFile, i64) -> c_int,
    pub(super) sync: unsafe extern "C" fn(*mut RawFile, c_int) -> c_int,
    pub(super) size: unsafe extern "C" fn(*mut RawFile, *mut i64) -> c_int,
    pub(super) lock: unsafe extern "C" fn(*mut RawFile, c_int) -> c_int,
    pub(super) unlock: unsafe extern "C" fn(*mut RawFile, c_int) -> c_int,
    pub(super) is_reserved: unsafe extern "C" fn(*mut RawFile, *mut c_int) -> c_int,
    pub(super) control: unsafe extern "C" fn(*mut RawFile, c_int, *mut c_void) -> c_int,
    pub(super) sector_size: unsafe extern "C" fn(*mut RawFile) -> c_int,
    pub(super) characteristics: unsafe extern "C" fn(*mut RawFile) -> c_int,
    pub(super) shm_map:
        Option<unsafe extern "C" fn(*mut RawFile, c_int, c_int, c_int, *mut *mut c_void) -> c_int>,
    pub(super) shm_lock: unsafe extern "C" fn(*mut RawFile, c_int, c_int, c_int) -> c_int,
    pub(super) shm_barrier: unsafe extern "C" fn(*mut RawFile),
    pub(super) shm_unmap: unsafe extern "C" fn(*mut RawFile, c_int) -> c_int,
    pub(super) fetch: unsafe extern "C" fn(*mut RawFile, i64, c_int, *mut *mut c_void) -> c_int,
    pub(super) unfetch: unsafe extern "C" fn(*mut RawFile, i64, *mut c_void) -> c_int,
}
