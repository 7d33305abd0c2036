//! The limits that every back end enforces alike.

use std::io::{self, ErrorKind};

use super::BELL_OFFSET;

/// The least size that holds the bell.
pub(super) const BELL_END: u64 = BELL_OFFSET + 8;

/// The highest generation whose lock byte is still a valid file offset.
pub(super) const GENERATION_MAX: u64 = (1 << 62) - 2;

/// The bits that tell one named lock from another.
pub(super) const LOCK_NAME_MASK: u64 = (1 << 61) - 1;

pub(super) fn check_read(offset: u64, len: usize, size: u64) -> io::Result<()> {
    check_range(offset, len, size, "read", ErrorKind::UnexpectedEof)
}

pub(super) fn check_write(offset: u64, len: usize, size: u64) -> io::Result<()> {
    check_range(offset, len, size, "write", ErrorKind::InvalidInput)
}

fn check_range(offset: u64, len: usize, size: u64, verb: &str, kind: ErrorKind) -> io::Result<()> {
    if len == 0 || offset.checked_add(len as u64).is_some_and(|end| end <= size) {
        return Ok(());
    }
    let message = format!("cannot {verb} {len} bytes at offset {offset}: the size is {size}");
    Err(io::Error::new(kind, message))
}

pub(super) fn check_shrink(from: u64, to: u64) -> io::Result<()> {
    if from >= BELL_END && to < BELL_END {
        let message = format!("cannot shrink to {to} bytes: the change counter ends at {BELL_END}");
        return Err(io::Error::new(ErrorKind::InvalidInput, message));
    }
    Ok(())
}

pub(super) fn check_generation(generation: u64) -> io::Result<()> {
    if generation > GENERATION_MAX {
        let message = format!("generation {generation} is above the limit of {GENERATION_MAX}");
        return Err(io::Error::new(ErrorKind::InvalidInput, message));
    }
    Ok(())
}
