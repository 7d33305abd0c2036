//! The methods of `sqlite3_io_methods`.
//!
//! SQLite calls each with a file that [`Open::into_raw`] made, with valid pointers and lengths that
//! are not negative, and never calls two at once on one file.

use std::ffi::{c_int, c_void};
use std::sync::Arc;

use foldhash::HashMap;

use super::abi::{self, Methods, RawFile};
use super::{Registration, control, guard};
use crate::database::Level;
use crate::group::{Shared, enter};
use crate::scratch::Scratch;
use crate::{Loan, Result};

/// SQLite may read a little past a corrupt page, so its own VFS maps none that has less after it.
const FETCH_SLACK_BYTES: usize = 256;

pub(super) enum Kind {
    Database(Shared),
    Wal(Shared),
    /// A journal, or a temporary file.
    Scratch(Scratch),
}

pub(super) struct Open {
    pub(super) kind: Kind,
    /// `PRAGMA mmap_size`.
    pub(super) fetch_bytes_max: i64,
    /// The pages that SQLite has fetched, by offset and address, with how often.
    loans: HashMap<(i64, usize), (Loan, usize)>,
    pub(super) owner: Arc<Registration>,
}

const METHODS: Methods = Methods {
    version: 3,
    close,
    read,
    write,
    truncate,
    sync,
    size,
    lock,
    unlock,
    is_reserved,
    control: control::control,
    sector_size,
    characteristics,
    shm_map: Some(shm_map),
    shm_lock,
    shm_barrier,
    shm_unmap,
    fetch,
    unfetch,
};
static DATABASE_METHODS: Methods = METHODS;
static PLAIN_METHODS: Methods = Methods { version: 1, shm_map: None, ..METHODS };

impl Open {
    pub(super) fn new(owner: Arc<Registration>, kind: Kind) -> Self {
        Self { kind, fetch_bytes_max: 0, loans: HashMap::default(), owner }
    }

    pub(super) fn into_raw(self) -> RawFile {
        let methods =
            if matches!(self.kind, Kind::Database(_)) { &DATABASE_METHODS } else { &PLAIN_METHODS };
        RawFile { methods, open: Box::into_raw(Box::new(self)) }
    }
}

/// # Safety
///
/// `file` must be an open file of any VFS, on which no method is running.
pub(super) unsafe fn database_of(file: *mut RawFile) -> Option<Shared> {
    // SAFETY: every file starts with its methods, and one with these is a `RawFile`.
    let open = unsafe { std::ptr::eq((*file).methods, &DATABASE_METHODS).then(|| &*(*file).open) };
    match &open?.kind {
        Kind::Database(database) => Some(database.clone()),
        _ => None,
    }
}

/// # Safety
///
/// See the module's comment.
#[inline]
pub(super) unsafe fn with(
    file: *mut RawFile,
    fallback: c_int,
    body: impl FnOnce(&mut Open) -> Result<c_int>,
) -> c_int {
    // SAFETY: `open` is a box that only this call is using.
    let open = unsafe { &mut *(*file).open };
    guard(fallback, || body(open).unwrap_or_else(|error| open.owner.report(&error, fallback)))
}

/// The same, for a method that does nothing on other files than databases.
///
/// # Safety
///
/// See the module's comment.
#[inline]
unsafe fn with_database(
    file: *mut RawFile,
    fallback: c_int,
    body: impl FnOnce(&mut crate::database::Database) -> Result<()>,
) -> c_int {
    let body = |open: &mut Open| match &open.kind {
        Kind::Database(database) => body(&mut *enter(database)?).map(|()| abi::OK),
        _ => Ok(abi::OK),
    };
    // SAFETY: the caller vouches for `file`.
    unsafe { with(file, fallback, body) }
}

unsafe extern "C" fn close(file: *mut RawFile) -> c_int {
    // SAFETY: this is the last call on the file.
    let open = unsafe { Box::from_raw((*file).open) };
    guard(abi::IOERR_CLOSE, move || {
        if let Kind::Wal(database) = &open.kind
            && let Ok(mut database) = enter(database)
        {
            database.close_wal();
        }
        drop(open);
        abi::OK
    })
}

unsafe extern "C" fn read(file: *mut RawFile, out: *mut c_void, len: c_int, offset: i64) -> c_int {
    // SAFETY: SQLite lends `len` bytes, which are written here before any of them is read.
    let buffer = unsafe { std::slice::from_raw_parts_mut(out.cast::<u8>(), len as usize) };
    let body = |open: &mut Open| {
        let code = |whole| if whole { abi::OK } else { abi::IOERR_SHORT_READ };
        let read = match &open.kind {
            Kind::Database(database) => {
                return enter(database)?.read_at(buffer, offset as u64).map(code);
            }
            Kind::Wal(database) => enter(database)?.wal()?.log.read_at(buffer, offset as u64)?,
            Kind::Scratch(scratch) => scratch.read_at(buffer, offset as u64)?,
        };
        buffer[read..].fill(0);
        Ok(code(read == buffer.len()))
    };
    // SAFETY: see the module's comment.
    unsafe { with(file, abi::IOERR_READ, body) }
}

unsafe extern "C" fn write(file: *mut RawFile, data: *const c_void, len: c_int, at: i64) -> c_int {
    if len == 0 {
        return abi::OK;
    }
    // SAFETY: SQLite lends `len` bytes.
    let bytes = unsafe { std::slice::from_raw_parts(data.cast::<u8>(), len as usize) };
    let body = |open: &mut Open| {
        match &mut open.kind {
            Kind::Database(database) => enter(database)?.write_at(bytes, at as u64)?,
            Kind::Wal(database) => enter(database)?.write_wal(bytes, at as u64)?,
            Kind::Scratch(scratch) => scratch.write_at(bytes, at as u64)?,
        }
        Ok(abi::OK)
    };
    // SAFETY: see the module's comment.
    unsafe { with(file, abi::IOERR_WRITE, body) }
}

unsafe extern "C" fn truncate(file: *mut RawFile, size: i64) -> c_int {
    let body = |open: &mut Open| {
        match &mut open.kind {
            Kind::Database(database) => enter(database)?.set_size(size as u64),
            Kind::Wal(database) => enter(database)?.wal()?.log.set_size(size as u64)?,
            Kind::Scratch(scratch) => scratch.set_size(size as u64)?,
        }
        Ok(abi::OK)
    };
    // SAFETY: see the module's comment.
    unsafe { with(file, abi::IOERR_TRUNCATE, body) }
}

unsafe extern "C" fn sync(file: *mut RawFile, _flags: c_int) -> c_int {
    let body = |open: &mut Open| {
        if let Kind::Database(database) | Kind::Wal(database) = &open.kind {
            enter(database)?.sync()?;
        }
        Ok(abi::OK)
    };
    // SAFETY: see the module's comment.
    unsafe { with(file, abi::IOERR_FSYNC, body) }
}

unsafe extern "C" fn size(file: *mut RawFile, out: *mut i64) -> c_int {
    let body = |open: &mut Open| {
        let size = match &open.kind {
            Kind::Database(database) => enter(database)?.size(),
            Kind::Wal(database) => enter(database)?.wal()?.log.size(),
            Kind::Scratch(scratch) => scratch.size(),
        };
        // SAFETY: SQLite passes a place for the answer.
        unsafe { *out = size as i64 };
        Ok(abi::OK)
    };
    // SAFETY: see the module's comment.
    unsafe { with(file, abi::IOERR_FSTAT, body) }
}

fn level_of(code: c_int) -> Level {
    match code {
        0 => Level::None,
        1 => Level::Shared,
        _ => Level::Writing,
    }
}

unsafe extern "C" fn lock(file: *mut RawFile, level: c_int) -> c_int {
    // SAFETY: see the module's comment.
    unsafe { with_database(file, abi::IOERR_LOCK, |database| database.lock(level_of(level))) }
}

unsafe extern "C" fn unlock(file: *mut RawFile, level: c_int) -> c_int {
    // SAFETY: see the module's comment.
    unsafe {
        with_database(file, abi::IOERR_UNLOCK, |database| {
            database.unlock(level_of(level));
            Ok(())
        })
    }
}

unsafe extern "C" fn is_reserved(file: *mut RawFile, out: *mut c_int) -> c_int {
    // SAFETY: see the module's comment.
    unsafe {
        *out = 0;
        with_database(file, abi::IOERR_CHECKRESERVEDLOCK, |database| {
            database.is_reserved().map(|reserved| *out = reserved.into())
        })
    }
}

extern "C" fn sector_size(_: *mut RawFile) -> c_int {
    4096
}

/// A crash keeps a prefix of the commits, each whole, and a write changes no byte but its own.
extern "C" fn characteristics(_: *mut RawFile) -> c_int {
    abi::IOCAP_SEQUENTIAL
        | abi::IOCAP_POWERSAFE_OVERWRITE
        | abi::IOCAP_BATCH_ATOMIC
        | abi::IOCAP_SUBPAGE_READ
}

unsafe extern "C" fn shm_map(
    file: *mut RawFile,
    region: c_int,
    len: c_int,
    _extend: c_int,
    out: *mut *mut c_void,
) -> c_int {
    // SAFETY: see the module's comment. The words are atomics, so SQLite may write through the
    // pointer, and they live until the log is closed, which comes after `shm_unmap`.
    unsafe {
        *out = std::ptr::null_mut();
        with_database(file, abi::IOERR_SHMMAP, |database| {
            *out = database.wal()?.region(region as usize, len as usize).as_ptr().cast_mut().cast();
            Ok(())
        })
    }
}

unsafe extern "C" fn shm_lock(file: *mut RawFile, slot: c_int, _: c_int, flags: c_int) -> c_int {
    let exclusive = flags & abi::SHM_EXCLUSIVE != 0;
    // SAFETY: see the module's comment.
    unsafe {
        with_database(file, abi::IOERR_SHMLOCK, |database| {
            if flags & abi::SHM_UNLOCK == 0 {
                return database.lock_slot(slot as u32, exclusive);
            }
            database.unlock_slot(slot as u32, exclusive);
            Ok(())
        })
    }
}

/// No other connection sees the index.
extern "C" fn shm_barrier(_: *mut RawFile) {}

extern "C" fn shm_unmap(_: *mut RawFile, _delete: c_int) -> c_int {
    abi::OK
}

unsafe extern "C" fn fetch(
    file: *mut RawFile,
    at: i64,
    len: c_int,
    out: *mut *mut c_void,
) -> c_int {
    let body = |open: &mut Open| {
        if let Kind::Database(database) = &open.kind
            && at + i64::from(len) <= open.fetch_bytes_max
            && let Some(loan) = enter(database)?.lend(at as u64)?
            && let bytes = (*loan).as_ref()
            && bytes.len() >= len as usize + FETCH_SLACK_BYTES
            && bytes.as_ptr().cast::<u64>().is_aligned()
        {
            let page = bytes.as_ptr();
            open.loans.entry((at, page.addr())).or_insert((loan, 0)).1 += 1;
            // SAFETY: SQLite only reads the page, and the loan is kept until it gives it back.
            unsafe { out.write(page.cast_mut().cast()) };
        }
        Ok(abi::OK)
    };
    // SAFETY: see the module's comment. Null makes SQLite read the page instead.
    unsafe {
        out.write(std::ptr::null_mut());
        with(file, abi::IOERR_MMAP, body)
    }
}

unsafe extern "C" fn unfetch(file: *mut RawFile, at: i64, page: *mut c_void) -> c_int {
    let body = |open: &mut Open| {
        if let Some((_, uses)) = open.loans.get_mut(&(at, page.addr())) {
            *uses -= 1;
            if *uses == 0 {
                open.loans.remove(&(at, page.addr()));
            }
        }
        Ok(abi::OK)
    };
    // SAFETY: see the module's comment.
    unsafe { with(file, abi::IOERR_MMAP, body) }
}
