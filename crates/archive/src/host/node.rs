//! System calls on one file of the host. None follows a symbolic link at the last name.

use std::ffi::{OsStr, OsString};
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;

use rustix::fs::{self, AtFlags, Gid, Mode, OFlags, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::{Errno, Result};

use super::stat::Stat;
use crate::limits::XATTR_VALUE_BYTES_MAX;
use crate::{FileType, Timestamp};

/// Extended attributes, in the order of their names.
pub(super) type Xattrs = Vec<(OsString, Vec<u8>)>;

/// Opens a folder only to reach what is in it, which on Linux needs no permission to list it.
#[cfg(target_os = "linux")]
pub(super) const TO_SEARCH: OFlags = OFlags::DIRECTORY.union(OFlags::PATH);
#[cfg(not(target_os = "linux"))]
pub(super) const TO_SEARCH: OFlags = OFlags::DIRECTORY;

/// A name in an open folder.
#[derive(Clone, Copy, Debug)]
pub(super) struct Place<'a> {
    pub(super) folder: BorrowedFd<'a>,
    pub(super) name: &'a [u8],
}

impl Place<'_> {
    pub(super) fn stat(self) -> Result<Stat> {
        Stat::of(self.folder, Some(self.name))
    }

    pub(super) fn open(self, flags: OFlags) -> Result<OwnedFd> {
        let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        fs::openat(self.folder, self.name, flags, Mode::empty())
    }

    /// Creates a regular file where there is nothing, and opens it for writing.
    pub(super) fn create_file(self, mode: u32) -> Result<OwnedFd> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        fs::openat(self.folder, self.name, flags | OFlags::NOFOLLOW, mode_of(mode))
    }

    /// Creates a named pipe, device or socket that only its owner can use.
    #[cfg(not(target_vendor = "apple"))]
    pub(super) fn create_special(self, kind: FileType, (major, minor): (u32, u32)) -> Result<()> {
        // The system call takes 12 and 20 bits, and would make another device of larger numbers.
        if cfg!(target_os = "linux") && (major >> 12 != 0 || minor >> 20 != 0) {
            return Err(Errno::OVERFLOW);
        }
        let kind = match kind {
            FileType::CharDevice => fs::FileType::CharacterDevice,
            FileType::BlockDevice => fs::FileType::BlockDevice,
            FileType::Socket => fs::FileType::Socket,
            _ => fs::FileType::Fifo,
        };
        fs::mknodat(self.folder, self.name, kind, mode_of(0o600), fs::makedev(major, minor))
    }

    #[cfg(target_vendor = "apple")]
    pub(super) fn create_special(self, _kind: FileType, _device: (u32, u32)) -> Result<()> {
        Err(Errno::NOTSUP)
    }

    pub(super) fn unlink(self) -> Result<()> {
        fs::unlinkat(self.folder, self.name, AtFlags::empty())
    }

    /// A path to it, for the calls that take no folder. It leads nowhere without Linux's `/proc`.
    fn path(self) -> Vec<u8> {
        if self.folder.as_raw_fd() == fs::CWD.as_raw_fd() {
            return self.name.to_vec();
        }
        [format!("/proc/self/fd/{}/", self.folder.as_raw_fd()).as_bytes(), self.name].concat()
    }

    /// Linux's `fchmodat` always follows a link, so the file is pinned and checked first.
    #[cfg(target_os = "linux")]
    fn set_mode(self, mode: Mode) -> Result<()> {
        let pinned = self.open(OFlags::PATH)?;
        if fs::FileType::from_raw_mode(fs::fstat(&pinned)?.st_mode) == fs::FileType::Symlink {
            return Err(Errno::LOOP);
        }
        fs::chmod(format!("/proc/self/fd/{}", pinned.as_raw_fd()), mode)
    }

    #[cfg(not(target_os = "linux"))]
    fn set_mode(self, mode: Mode) -> Result<()> {
        fs::chmodat(self.folder, self.name, mode, AtFlags::SYMLINK_NOFOLLOW)
    }
}

/// A file by its descriptor or, if it must not be opened, by its name.
#[derive(Clone, Copy, Debug)]
pub(super) enum Node<'a> {
    Open(BorrowedFd<'a>),
    Named(Place<'a>),
}

impl Node<'_> {
    pub(super) fn stat(self) -> Result<Stat> {
        match self {
            Self::Open(fd) => Stat::of(fd, None),
            Self::Named(place) => place.stat(),
        }
    }

    pub(super) fn set_owner(self, uid: Option<u32>, gid: u32) -> Result<()> {
        // To the system call, the highest number means "leave it".
        if uid == Some(u32::MAX) || gid == u32::MAX {
            return Err(Errno::INVAL);
        }
        let (uid, gid) = (uid.map(Uid::from_raw), Some(Gid::from_raw(gid)));
        match self {
            Self::Open(fd) => fs::fchown(fd, uid, gid),
            Self::Named(Place { folder, name }) => {
                fs::chownat(folder, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW)
            }
        }
    }

    pub(super) fn set_mode(self, mode: u32) -> Result<()> {
        match self {
            Self::Open(fd) => fs::fchmod(fd, mode_of(mode)),
            Self::Named(place) => place.set_mode(mode_of(mode)),
        }
    }

    pub(super) fn set_modified(self, time: Timestamp) -> Result<()> {
        let times = Timestamps {
            last_access: Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT },
            last_modification: Timespec {
                tv_sec: time.seconds(),
                tv_nsec: time.nanoseconds() as _,
            },
        };
        match self {
            Self::Open(fd) => fs::futimens(fd, &times),
            Self::Named(Place { folder, name }) => {
                fs::utimensat(folder, name, &times, AtFlags::SYMLINK_NOFOLLOW)
            }
        }
    }

    pub(super) fn set_xattr(self, name: &OsStr, value: &[u8]) -> Result<()> {
        match self {
            Self::Open(fd) => fs::fsetxattr(fd, name, value, XattrFlags::empty()),
            Self::Named(place) => fs::lsetxattr(place.path(), name, value, XattrFlags::empty()),
        }
    }

    /// Its extended attributes. A filesystem that has no such thing gives none.
    pub(super) fn xattrs(self) -> Result<Xattrs> {
        let list = |buffer: &mut [u8]| match self {
            Self::Open(fd) => fs::flistxattr(fd, buffer),
            Self::Named(place) => fs::llistxattr(place.path(), buffer),
        };
        // Most files have none, which one byte is enough to learn. With no room, rustix always says 0.
        if let Ok(0) | Err(Errno::NOTSUP | Errno::NOSYS | Errno::NOENT) = list(&mut [0]) {
            return Ok(Xattrs::new());
        }
        let mut xattrs = Xattrs::new();
        for name in fetch(list)?.split(|&byte| byte == 0).filter(|name| !name.is_empty()) {
            let value = fetch(|buffer| match self {
                Self::Open(fd) => fs::fgetxattr(fd, name, buffer),
                Self::Named(place) => fs::lgetxattr(place.path(), name, buffer),
            });
            xattrs.push((OsStr::from_bytes(name).into(), value?));
        }
        xattrs.sort_unstable();
        Ok(xattrs)
    }
}

/// Runs a call that fills a buffer, with a small one first.
fn fetch(call: impl Fn(&mut [u8]) -> Result<usize>) -> Result<Vec<u8>> {
    let with = |len| {
        let mut buffer = vec![0; len];
        let len = call(&mut buffer)?;
        buffer.truncate(len);
        Ok(buffer)
    };
    match with(512) {
        Err(Errno::RANGE) => with(XATTR_VALUE_BYTES_MAX),
        outcome => outcome,
    }
}

pub(super) fn mode_of(mode: u32) -> Mode {
    Mode::from_raw_mode(mode as fs::RawMode)
}
