//! The writer's lock, named locks and the readers' pins, as open-file-description locks.
//!
//! Unlike classic POSIX locks they belong to the handle, so two handles in one process exclude each
//! other and closing one leaves the other's alone. The locked bytes lie far past any data.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use libc::{F_OFD_GETLK, F_OFD_SETLK, F_RDLCK, F_UNLCK, F_WRLCK, c_int, c_short};

use crate::storage::bounds::{GENERATION_MAX, LOCK_NAME_MASK};

const FIRST_NAMED_BYTE: u64 = 1 << 61;
const WRITER_BYTE: u64 = 1 << 62;
const FIRST_PIN_BYTE: u64 = WRITER_BYTE + 1;

const _: () = assert!(FIRST_NAMED_BYTE + LOCK_NAME_MASK < WRITER_BYTE);
const _: () = assert!(FIRST_PIN_BYTE + GENERATION_MAX == i64::MAX as u64);

/// Any number of handles may share a file.
pub(crate) fn admit(_file: &File, _read_only: bool) -> io::Result<()> {
    Ok(())
}

pub(crate) fn try_lock_writer(file: &File) -> io::Result<bool> {
    try_lock(file, WRITER_BYTE)
}

pub(crate) fn try_lock_named(file: &File, name: u64) -> io::Result<bool> {
    try_lock(file, FIRST_NAMED_BYTE + (name & LOCK_NAME_MASK))
}

pub(crate) fn unlock_named(file: &File, name: u64) -> io::Result<()> {
    set(file, F_UNLCK, FIRST_NAMED_BYTE + (name & LOCK_NAME_MASK))
}

fn try_lock(file: &File, byte: u64) -> io::Result<bool> {
    match set(file, F_WRLCK, byte) {
        Ok(()) => Ok(true),
        Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => {
            Ok(false)
        }
        Err(error) => Err(error),
    }
}

pub(crate) fn unlock_writer(file: &File) -> io::Result<()> {
    set(file, F_UNLCK, WRITER_BYTE)
}

pub(crate) fn pin(file: &File, generation: u64) -> io::Result<()> {
    set(file, F_RDLCK, FIRST_PIN_BYTE + generation)
}

pub(crate) fn unpin(file: &File, generation: u64) -> io::Result<()> {
    set(file, F_UNLCK, FIRST_PIN_BYTE + generation)
}

pub(crate) fn oldest_foreign_pin(file: &File) -> io::Result<Option<u64>> {
    // The kernel names any one lock in a range, so ask again below it until there is none.
    let mut oldest = None;
    let mut below = GENERATION_MAX + 1;
    while below > 0 {
        let found = fcntl(file, F_OFD_GETLK, F_WRLCK, FIRST_PIN_BYTE, below)?;
        if found.l_type == F_UNLCK as c_short {
            break;
        }
        // Another program's lock on the whole file counts as a pin of everything.
        below = (found.l_start as u64).saturating_sub(FIRST_PIN_BYTE).min(below - 1);
        oldest = Some(below);
    }
    Ok(oldest)
}

fn set(file: &File, kind: c_int, byte: u64) -> io::Result<()> {
    fcntl(file, F_OFD_SETLK, kind, byte, 1).map(drop)
}

fn fcntl(
    file: &File,
    command: c_int,
    kind: c_int,
    start: u64,
    len: u64,
) -> io::Result<libc::flock> {
    // SAFETY: `flock` is made of integers, for which zero is valid.
    let mut lock: libc::flock = unsafe { std::mem::zeroed() };
    lock.l_type = kind as c_short;
    lock.l_whence = libc::SEEK_SET as c_short;
    lock.l_start = start as i64;
    lock.l_len = len as i64;
    // SAFETY: both commands take a pointer to one `flock`, and do not keep it.
    while unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) } == -1 {
        let error = io::Error::last_os_error();
        if error.kind() != io::ErrorKind::Interrupted {
            return Err(error);
        }
    }
    Ok(lock)
}
