//! Reading files by path.

use std::path::{Path, PathBuf};

use bytes::Bytes;

use super::resolve::{Last, bytes_of, path_of};
use crate::access::Need;
use crate::{Error, ErrorKind, File, FileType, Metadata, Result, View};

impl View {
    /// The whole of a file.
    pub fn read(&self, path: impl AsRef<Path>) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.read_into(path, &mut bytes).map(|()| bytes)
    }

    /// Replaces what `buffer` holds with the whole of a file, reusing its memory.
    pub fn read_into(&self, path: impl AsRef<Path>, buffer: &mut Vec<u8>) -> Result<()> {
        let path = path.as_ref();
        buffer.clear();
        if self.cached().and_then(|cached| cached.read_into(bytes_of(path), buffer)).is_some() {
            return Ok(());
        }
        self.read_uncached(path, buffer)
    }

    pub(crate) fn read_uncached(&self, path: &Path, buffer: &mut Vec<u8>) -> Result<()> {
        let (number, inode) = self.lookup_file(path)?;
        self.read_content_into(&inode.content, buffer)
            .and_then(|()| self.remember(bytes_of(path), number, &inode.content))
            .map_err(|error| error.at(path))
    }

    /// The whole of a file, sharing the cache's memory if it was stored whole and is up to 128 KiB.
    ///
    /// [`File::chunk_at`] reads any file without a copy.
    pub fn read_bytes(&self, path: impl AsRef<Path>) -> Result<Bytes> {
        let path = path.as_ref();
        match self.cached().and_then(|cached| cached.read_bytes(bytes_of(path))) {
            Some(bytes) => Ok(bytes),
            None => self.read_bytes_uncached(path),
        }
    }

    pub(crate) fn read_bytes_uncached(&self, path: &Path) -> Result<Bytes> {
        let (number, inode) = self.lookup_file(path)?;
        self.remember(bytes_of(path), number, &inode.content)
            .and_then(|()| self.content_bytes(inode.content))
            .map_err(|error| error.at(path))
    }

    /// The whole of a file, which must be UTF-8.
    pub fn read_to_string(&self, path: impl AsRef<Path>) -> Result<String> {
        String::from_utf8(self.read(&path)?)
            .map_err(|_| Error::invalid("the file is not UTF-8 text").at(path))
    }

    /// Opens a file for streaming or positioned reads.
    pub fn open_file(&self, path: impl AsRef<Path>) -> Result<File<'_>> {
        File::open(self.into(), path.as_ref())
    }

    /// The metadata of what `path` leads to.
    pub fn metadata(&self, path: impl AsRef<Path>) -> Result<Metadata> {
        self.lookup(path.as_ref(), Last::Follow, Need::See)
            .map(|(number, inode)| inode.metadata(number))
    }

    /// The metadata of `path` itself, even if it is a symbolic link.
    pub fn symlink_metadata(&self, path: impl AsRef<Path>) -> Result<Metadata> {
        self.lookup(path.as_ref(), Last::Keep, Need::See)
            .map(|(number, inode)| inode.metadata(number))
    }

    /// Whether `path` leads to anything.
    pub fn exists(&self, path: impl AsRef<Path>) -> Result<bool> {
        match self.locate(bytes_of(path.as_ref()), Last::Follow, Need::See) {
            Ok(located) => Ok(located.entry().is_some()),
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
            {
                Ok(false)
            }
            Err(error) => Err(error.at(path)),
        }
    }

    /// The target of a symbolic link.
    pub fn read_link(&self, path: impl AsRef<Path>) -> Result<PathBuf> {
        let (_, inode) = self.lookup(path.as_ref(), Last::Keep, Need::Read)?;
        let target = match inode.kind {
            FileType::Symlink => self.small_bytes(inode.content),
            _ => Err(Error::invalid("not a symbolic link")),
        };
        target.map(|target| path_of(&target)).map_err(|error| error.at(path))
    }

    /// The path from the root that `path` leads to, with no links or dots in it.
    pub fn canonicalize(&self, path: impl AsRef<Path>) -> Result<PathBuf> {
        let located = self.locate(bytes_of(path.as_ref()), Last::Follow, Need::See);
        located
            .and_then(|located| located.existing().map(|_| path_of(located.path())))
            .map_err(|error| error.at(path))
    }

    /// The SHA-256 of a file. One that was patched, extended or left with holes has to be read.
    pub fn digest(&self, path: impl AsRef<Path>) -> Result<[u8; 32]> {
        let (_, inode) = self.lookup_file(path.as_ref())?;
        inode
            .digest
            .map_or_else(|| self.content_digest(&inode.content).map_err(|error| error.at(path)), Ok)
    }
}
