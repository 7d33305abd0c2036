//! Unnamed files, preallocation and early writeback.

#![allow(unsafe_code)]

pub(crate) mod locks;
mod uring;

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use rustix::fs::{AtFlags, CWD, FallocateFlags, Mode, OFlags};
use rustix::io::{Errno, retry_on_intr};

pub(crate) use uring::Ring;

/// Makes a file with no name in `folder`, if it will be possible to give it one.
pub(crate) fn create_unnamed(folder: &File, mode: Mode) -> Option<File> {
    let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
    let file = File::from(rustix::fs::openat(folder, ".", flags, mode).ok()?);
    // Linking without privileges goes through /proc, which a chroot may lack.
    rustix::fs::stat(proc_path(&file)).ok()?;
    Some(file)
}

pub(crate) fn link_unnamed(file: &File, folder: &File, name: &OsStr) -> io::Result<()> {
    Ok(rustix::fs::linkat(CWD, proc_path(file), folder, name, AtFlags::SYMLINK_FOLLOW)?)
}

fn proc_path(file: &File) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}

/// Reserves a range and extends the file over it, or fails with [`io::ErrorKind::Unsupported`].
pub(crate) fn allocate(file: &File, offset: u64, len: u64) -> io::Result<()> {
    match retry_on_intr(|| rustix::fs::fallocate(file, FallocateFlags::empty(), offset, len)) {
        Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::INVAL) => {
            Err(io::ErrorKind::Unsupported.into())
        }
        outcome => Ok(outcome?),
    }
}

pub(crate) fn start_writeback(file: &File, offset: u64, len: u64) {
    // To the kernel, a length of 0 means the rest of the file.
    if let (Ok(offset), Ok(len @ 1..)) = (i64::try_from(offset), i64::try_from(len)) {
        // SAFETY: the call takes no pointers. It does not wait, so any error in writing is kept
        // for the next sync to report.
        unsafe {
            libc::sync_file_range(file.as_raw_fd(), offset, len, libc::SYNC_FILE_RANGE_WRITE)
        };
    }
}
