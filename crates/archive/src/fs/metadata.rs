//! What is known of a file besides its content.

use std::fmt;

use crate::Timestamp;

/// What a name in the archive stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FileType {
    /// A regular file.
    File = 1,
    /// A folder.
    Directory = 2,
    /// A symbolic link.
    Symlink = 3,
    /// A named pipe.
    Fifo = 4,
    /// A character device.
    CharDevice = 5,
    /// A block device.
    BlockDevice = 6,
    /// A Unix socket.
    Socket = 7,
}

impl FileType {
    pub(crate) fn from_code(code: u8) -> Option<Self> {
        use FileType::*;
        [File, Directory, Symlink, Fifo, CharDevice, BlockDevice, Socket]
            .into_iter()
            .find(|kind| *kind as u8 == code)
    }

    pub(crate) fn is_device(self) -> bool {
        matches!(self, Self::CharDevice | Self::BlockDevice)
    }
}

impl fmt::Display for FileType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::File => "file",
            Self::Directory => "directory",
            Self::Symlink => "symlink",
            Self::Fifo => "fifo",
            Self::CharDevice => "char-device",
            Self::BlockDevice => "block-device",
            Self::Socket => "socket",
        })
    }
}

/// The metadata of a file, folder or link.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// What it is.
    pub file_type: FileType,
    /// A number that its hard links share, and that nothing else in the archive has ever had.
    pub inode: u64,
    /// The length of a file, or of a symbolic link's target. Zero for anything else.
    pub size: u64,
    /// The permission bits, with set-user-id, set-group-id and sticky. They are kept, not enforced.
    pub mode: u32,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// How many names it has. A folder has one.
    pub links: u32,
    /// When its content last changed.
    pub modified: Timestamp,
    /// When its content or metadata last changed in this archive.
    pub changed: Timestamp,
    /// When it was made.
    pub created: Timestamp,
    /// A file's SHA-256, if it was last written from start to end. See [`View::digest`](crate::View::digest).
    pub sha256: Option<[u8; 32]>,
    /// A device's major and minor numbers.
    pub device: Option<(u32, u32)>,
}

impl Metadata {
    /// Whether it is a regular file.
    pub fn is_file(&self) -> bool {
        self.file_type == FileType::File
    }

    /// Whether it is a folder.
    pub fn is_dir(&self) -> bool {
        self.file_type == FileType::Directory
    }

    /// Whether it is a symbolic link.
    pub fn is_symlink(&self) -> bool {
        self.file_type == FileType::Symlink
    }
}

/// Metadata to set. What is not named stays as it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attributes {
    pub(crate) mode: Option<u32>,
    pub(crate) uid: Option<u32>,
    pub(crate) gid: Option<u32>,
    pub(crate) modified: Option<Timestamp>,
    pub(crate) created: Option<Timestamp>,
}

impl Attributes {
    /// Nothing to set.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the permission bits. Any above `0o7777` are ignored.
    #[must_use]
    pub fn mode(self, mode: u32) -> Self {
        Self { mode: Some(mode & 0o7777), ..self }
    }

    /// Sets the owner.
    #[must_use]
    pub fn uid(self, uid: u32) -> Self {
        Self { uid: Some(uid), ..self }
    }

    /// Sets the group.
    #[must_use]
    pub fn gid(self, gid: u32) -> Self {
        Self { gid: Some(gid), ..self }
    }

    /// Sets the time of the last change of content.
    #[must_use]
    pub fn modified(self, time: impl Into<Timestamp>) -> Self {
        Self { modified: Some(time.into()), ..self }
    }

    /// Sets the time of creation.
    #[must_use]
    pub fn created(self, time: impl Into<Timestamp>) -> Self {
        Self { created: Some(time.into()), ..self }
    }
}

impl From<&Metadata> for Attributes {
    fn from(metadata: &Metadata) -> Self {
        let Metadata { mode, uid, gid, modified, created, .. } = *metadata;
        Self::new().mode(mode).uid(uid).gid(gid).modified(modified).created(created)
    }
}
