//! Files and folders, kept in the engine's trees.

mod attributes;
mod body;
mod content;
mod copy;
mod cursor;
mod dir;
mod file;
mod file_mut;
mod inode;
mod links;
mod metadata;
mod namespace;
mod path_cache;
mod read;
mod resolve;
mod write;

pub use attributes::{XATTR_NAME_BYTES_MAX, XATTR_VALUE_BYTES_MAX};
pub(crate) use content::{Content, INLINE_BYTES_MAX, Piece};
pub use dir::{DirEntry, ReadDir, Walk, WalkEntry};
pub use file::File;
pub use file_mut::FileMut;
pub(crate) use inode::{Entry, Inode, Link, ROOT, digest_key};
pub use metadata::{Attributes, FileType, Metadata};
pub(crate) use path_cache::{CachedReads, PathCache};
#[cfg(feature = "vfs")]
pub(crate) use resolve::require_file;
pub(crate) use resolve::{Last, LastFolder, Located, bytes_of, path_of};
pub use resolve::{NAME_BYTES_MAX, PATH_BYTES_MAX};
pub use write::FILE_BYTES_MAX;
