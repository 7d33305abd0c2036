//! The fallback for Unixes without Linux's locks, unnamed files or io_uring.

use std::ffi::OsStr;
use std::fs::File;
use std::io;

use rustix::fs::Mode;

use crate::storage::file::batch::Run;

pub(crate) fn create_unnamed(_folder: &File, _mode: Mode) -> Option<File> {
    None
}

pub(crate) fn link_unnamed(_file: &File, _folder: &File, _name: &OsStr) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

pub(crate) fn allocate(_file: &File, _offset: u64, _len: u64) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

pub(crate) fn start_writeback(_file: &File, _offset: u64, _len: u64) {}

/// Leaves every write to the caller.
#[derive(Debug)]
pub(crate) struct Ring;

impl Ring {
    pub(crate) fn new(_allowed: bool) -> Self {
        Self
    }

    pub(crate) fn is_active(&self) -> bool {
        false
    }

    pub(in crate::storage::file) fn write(&self, _file: &File, _runs: &mut [Run<'_>]) {}
}

/// One whole-file lock for the life of each handle.
///
/// A writable handle is then the only handle, so it always has the writer's lock and nobody else
/// has a pin that it must respect.
pub(crate) mod locks {
    use std::fs::{File, TryLockError};
    use std::io;

    pub(crate) fn admit(file: &File, read_only: bool) -> io::Result<()> {
        let outcome = if read_only { file.try_lock_shared() } else { file.try_lock() };
        outcome.map_err(|error| match error {
            TryLockError::WouldBlock => {
                io::Error::new(io::ErrorKind::WouldBlock, "the file is in use by another handle")
            }
            TryLockError::Error(error) => error,
        })
    }

    pub(crate) fn try_lock_writer(_file: &File) -> io::Result<bool> {
        Ok(true)
    }

    pub(crate) fn unlock_writer(_file: &File) -> io::Result<()> {
        Ok(())
    }

    pub(crate) fn try_lock_named(_file: &File, _name: u64) -> io::Result<bool> {
        Ok(true)
    }

    pub(crate) fn unlock_named(_file: &File, _name: u64) -> io::Result<()> {
        Ok(())
    }

    pub(crate) fn pin(_file: &File, _generation: u64) -> io::Result<()> {
        Ok(())
    }

    pub(crate) fn unpin(_file: &File, _generation: u64) -> io::Result<()> {
        Ok(())
    }

    pub(crate) fn oldest_foreign_pin(_file: &File) -> io::Result<Option<u64>> {
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writable_handle_is_never_admitted_beside_another() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let admit = |read_only| {
            let handle = file.reopen().unwrap();
            locks::admit(&handle, read_only).map(|()| handle).map_err(|error| error.kind())
        };
        let readers = [admit(true).unwrap(), admit(true).unwrap()];
        assert_eq!(admit(false).unwrap_err(), io::ErrorKind::WouldBlock);
        drop(readers);
        let _writer = admit(false).unwrap();
        assert_eq!(admit(true).unwrap_err(), io::ErrorKind::WouldBlock);
        assert_eq!(admit(false).unwrap_err(), io::ErrorKind::WouldBlock);
    }
}
