//! The metadata of a file on the host.

use std::os::fd::BorrowedFd;

use rustix::fs::{self, AtFlags};
use rustix::io::Result;

use crate::{Attributes, FileType, Metadata, Timestamp};

/// Device and inode numbers.
pub(super) type FileId = (u64, u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Stat {
    pub(super) id: FileId,
    pub(super) kind: FileType,
    pub(super) mode: u32,
    pub(super) uid: u32,
    pub(super) gid: u32,
    pub(super) links: u64,
    pub(super) size: u64,
    /// Whether it takes less room on the disk than its size.
    pub(super) may_have_holes: bool,
    pub(super) device: (u32, u32),
    pub(super) modified: Timestamp,
    pub(super) changed: Timestamp,
    pub(super) created: Option<Timestamp>,
}

impl Stat {
    /// Of `name` itself in `folder`, or of the open file `folder` if there is no name.
    pub(super) fn of(folder: BorrowedFd<'_>, name: Option<&[u8]>) -> Result<Self> {
        #[cfg(target_os = "linux")]
        {
            let flags =
                if name.is_some() { AtFlags::SYMLINK_NOFOLLOW } else { AtFlags::EMPTY_PATH };
            let wanted = fs::StatxFlags::BASIC_STATS | fs::StatxFlags::BTIME;
            match fs::statx(folder, name.unwrap_or_default(), flags, wanted) {
                Err(rustix::io::Errno::NOSYS) => {}
                outcome => return outcome.map(|stat| Self::from_statx(&stat)),
            }
        }
        match name {
            Some(name) => fs::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW),
            None => fs::fstat(folder),
        }
        .map(|stat| Self::from_stat(&stat))
    }

    #[cfg(target_os = "linux")]
    fn from_statx(stat: &fs::Statx) -> Self {
        let time = |time: fs::StatxTimestamp| Timestamp::new(time.tv_sec, time.tv_nsec);
        let has_birth = stat.stx_mask & fs::StatxFlags::BTIME.bits() != 0;
        Self {
            id: (fs::makedev(stat.stx_dev_major, stat.stx_dev_minor), stat.stx_ino),
            kind: kind_of(stat.stx_mode.into()),
            mode: u32::from(stat.stx_mode) & 0o7777,
            uid: stat.stx_uid,
            gid: stat.stx_gid,
            links: stat.stx_nlink.into(),
            size: stat.stx_size,
            may_have_holes: stat.stx_blocks.saturating_mul(512) < stat.stx_size,
            device: (stat.stx_rdev_major, stat.stx_rdev_minor),
            modified: time(stat.stx_mtime),
            changed: time(stat.stx_ctime),
            created: has_birth.then(|| time(stat.stx_btime)),
        }
    }

    #[allow(clippy::unnecessary_cast, reason = "the fields' types differ between platforms")]
    fn from_stat(stat: &fs::Stat) -> Self {
        Self {
            id: (stat.st_dev as u64, stat.st_ino as u64),
            kind: kind_of(stat.st_mode),
            mode: stat.st_mode as u32 & 0o7777,
            uid: stat.st_uid,
            gid: stat.st_gid,
            links: stat.st_nlink as u64,
            size: stat.st_size as u64,
            may_have_holes: (stat.st_blocks as u64).saturating_mul(512) < stat.st_size as u64,
            device: (fs::major(stat.st_rdev), fs::minor(stat.st_rdev)),
            modified: Timestamp::new(stat.st_mtime as i64, stat.st_mtime_nsec as u32),
            changed: Timestamp::new(stat.st_ctime as i64, stat.st_ctime_nsec as u32),
            created: None,
        }
    }

    pub(super) fn attributes(&self) -> Attributes {
        let attributes =
            Attributes::new().mode(self.mode).uid(self.uid).gid(self.gid).modified(self.modified);
        Attributes { created: self.created, ..attributes }
    }

    /// Whether `stored` already has these [`attributes`](Self::attributes).
    pub(super) fn has_attributes_of(&self, stored: &Metadata) -> bool {
        (self.mode, self.uid, self.gid, self.modified)
            == (stored.mode, stored.uid, stored.gid, stored.modified)
            && self.created.is_none_or(|created| created == stored.created)
    }
}

fn kind_of(mode: fs::RawMode) -> FileType {
    match fs::FileType::from_raw_mode(mode) {
        fs::FileType::RegularFile => FileType::File,
        fs::FileType::Directory => FileType::Directory,
        fs::FileType::Symlink => FileType::Symlink,
        fs::FileType::Fifo => FileType::Fifo,
        fs::FileType::CharacterDevice => FileType::CharDevice,
        fs::FileType::BlockDevice => FileType::BlockDevice,
        // Like a socket, a kind of file that is not known here has no content to copy.
        fs::FileType::Socket | fs::FileType::Unknown => FileType::Socket,
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::os::fd::AsFd;

    use super::*;

    #[test]
    fn the_fallback_lacks_only_the_birth_time() {
        let file = tempfile::tempfile().unwrap();
        file.set_len(1 << 20).unwrap();
        let full = Stat::of(file.as_fd(), None).unwrap();
        assert_eq!(Stat::from_stat(&fs::fstat(&file).unwrap()), Stat { created: None, ..full });
    }
}
