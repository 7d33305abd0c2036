//! File controls and pragmas.

use std::ffi::{c_char, c_int, c_void};

use super::abi::{self, RawFile};
use super::file::{Kind, Open, with};
use super::system::bytes_of;
use crate::group::{self, Shared, enter};
use crate::{ErrorKind, Result};

/// The file control that runs [`Store::verify`](crate::Store::verify). It takes no argument.
pub const FCNTL_VERIFY: c_int = 0x4341_0001;
/// The file control that runs [`Store::compact`](crate::Store::compact). Its argument is null, or
/// an `sqlite3_int64` that gets the number of bytes given back.
pub const FCNTL_COMPACT: c_int = 0x4341_0002;

pub(super) unsafe extern "C" fn control(
    file: *mut RawFile,
    code: c_int,
    data: *mut c_void,
) -> c_int {
    // SAFETY: SQLite passes an open file, and `data` as it documents for `code`.
    unsafe { with(file, abi::IOERR_WRITE, |open| dispatch(open, code, data)) }
}

/// # Safety
///
/// `data` must be what `code` takes.
unsafe fn dispatch(open: &mut Open, code: c_int, data: *mut c_void) -> Result<c_int> {
    let Kind::Database(database) = &open.kind else { return Ok(abi::NOTFOUND) };
    match code {
        // Unlike `xSync`, this comes whatever `synchronous` is, and SQLite can still roll back.
        abi::FCNTL_SYNC => {
            // SAFETY: it is null, or the name of a super-journal.
            match !data.is_null() && group::join(unsafe { bytes_of(data.cast()) }, database) {
                true => enter(database)?.join_group(),
                false => enter(database)?.commit()?,
            }
        }
        abi::FCNTL_COMMIT_PHASETWO => enter(database)?.confirm()?,
        abi::FCNTL_BEGIN_ATOMIC_WRITE => {}
        abi::FCNTL_COMMIT_ATOMIC_WRITE => enter(database)?.commit()?,
        abi::FCNTL_ROLLBACK_ATOMIC_WRITE => enter(database)?.discard(),
        // SAFETY: it is an `int`.
        abi::FCNTL_LOCKSTATE => unsafe { *data.cast() = enter(database)?.level() as c_int },
        // SAFETY: it is an `int`. A connection follows its path, whatever file is there.
        abi::FCNTL_HAS_MOVED => unsafe { *data.cast::<c_int>() = 0 },
        // SAFETY: it is a place for a string that the caller frees.
        abi::FCNTL_VFSNAME => unsafe {
            *data.cast() = open.owner.give(open.owner.name.to_string_lossy());
        },
        abi::FCNTL_MMAP_SIZE => {
            // SAFETY: it is the new limit, or negative to only ask, and gets the old one.
            let limit = unsafe { data.cast::<i64>().replace(open.fetch_bytes_max) };
            if limit >= 0 {
                open.fetch_bytes_max = limit;
            }
        }
        abi::FCNTL_PRAGMA => {
            // SAFETY: it is three strings: the result, the name, and null or the argument.
            let [result, name, argument] = unsafe { &mut *data.cast::<[*mut c_char; 3]>() };
            // SAFETY: as above.
            let (name, argument) = unsafe { (bytes_of(*name), bytes_of(*argument)) };
            let (text, code) = match pragma(database, name, argument) {
                Ok(None) => return Ok(abi::NOTFOUND),
                Ok(Some(text)) => (text, abi::OK),
                Err(error) if error.kind() == ErrorKind::Damaged => {
                    (error.to_string(), abi::CORRUPT)
                }
                Err(error) => (error.to_string(), open.owner.report(&error, abi::IOERR_READ)),
            };
            *result = open.owner.give(text);
            return Ok(if result.is_null() { abi::NOMEM } else { code });
        }
        FCNTL_VERIFY => enter(database)?.store.verify()?,
        FCNTL_COMPACT => {
            let freed = enter(database)?.store.compact()?;
            // SAFETY: it is null or an `sqlite3_int64`.
            if let Some(out) = unsafe { data.cast::<i64>().as_mut() } {
                *out = freed as i64;
            }
        }
        _ => return Ok(abi::NOTFOUND),
    }
    Ok(abi::OK)
}

/// The answer to a pragma, or `None` to leave it to SQLite.
fn pragma(database: &Shared, name: &[u8], argument: &[u8]) -> Result<Option<String>> {
    let mut database = enter(database)?;
    match (&name.to_ascii_lowercase()[..], &argument.to_ascii_lowercase()[..]) {
        (b"cartridge_verify", _) => return database.store.verify().map(|()| Some("ok".into())),
        (b"cartridge_compact", _) => return Ok(Some(database.store.compact()?.to_string())),
        (b"locking_mode", b"exclusive") => database.set_exclusive(true),
        (b"locking_mode", b"normal") => database.set_exclusive(false),
        _ => {}
    }
    Ok(None)
}
