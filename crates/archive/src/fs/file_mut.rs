//! A file that is open for changes, inside a transaction.

use std::fmt;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;

use sha2::{Digest, Sha256};

use super::file::seek_target;
use super::inode::Entry;
use super::resolve::{Last, bytes_of, path_of, require_file};
use crate::access::{Action, Need, Resource};
use crate::engine::frame::FRAME_BYTES;
use crate::{Attributes, Error, FileType, Result, Transaction};

/// A file of a [`Transaction`], as a [`Read`], [`Write`] and [`Seek`].
///
/// Writes are buffered, and flushed on drop. If that fails, the transaction refuses to commit; call
/// [`close`](Self::close) to see the error itself.
pub struct FileMut<'a> {
    tx: &'a mut Transaction,
    inode: u64,
    path: Vec<u8>,
    /// The size without the buffer.
    stored_size: u64,
    position: u64,
    /// Written bytes that end at `position`.
    buffer: Vec<u8>,
    /// The digest of what is stored, for as long as the file has been written from start to end.
    hasher: Option<Sha256>,
}

impl Transaction {
    /// Creates or empties a file, and any missing folders above it, and opens it.
    pub fn create_file(&mut self, path: impl AsRef<Path>) -> Result<FileMut<'_>> {
        self.write(&path, [])?;
        self.open_file_mut(path)
    }

    /// Opens an existing file, at its start.
    pub fn open_file_mut(&mut self, path: impl AsRef<Path>) -> Result<FileMut<'_>> {
        let (inode, path, stored_size) = self.change(path.as_ref(), |tx| {
            let located =
                tx.locate(bytes_of(path.as_ref()), Last::Follow, Need::Write { size: 0 })?;
            let entry = located.existing()?;
            require_file(entry.kind)?;
            Ok((entry.inode, located.path().to_vec(), tx.inode(entry.inode)?.content.size()))
        })?;
        let hasher = (stored_size == 0).then(Sha256::new);
        Ok(FileMut { tx: self, inode, path, stored_size, position: 0, buffer: Vec::new(), hasher })
    }
}

impl FileMut<'_> {
    /// Its length in bytes.
    pub fn size(&self) -> u64 {
        if self.buffer.is_empty() { self.stored_size } else { self.stored_size.max(self.position) }
    }

    fn change<T>(
        &mut self,
        change: impl FnOnce(&mut Transaction, u64, &[u8]) -> Result<T>,
    ) -> Result<T> {
        let Self { tx, inode, path, .. } = self;
        tx.change(&path_of(path), |tx| change(tx, *inode, path))
    }

    fn store(&mut self, bytes: &[u8], offset: u64) -> Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        self.change(|tx, inode, path| tx.patch(inode, path, offset, bytes))?;
        match &mut self.hasher {
            Some(hasher) if offset == self.stored_size => hasher.update(bytes),
            _ => self.hasher = None,
        }
        self.stored_size = self.stored_size.max(offset + bytes.len() as u64);
        Ok(())
    }

    fn store_buffer(&mut self) -> Result<()> {
        let mut buffer = std::mem::take(&mut self.buffer);
        // These bytes were accepted, so the transaction must not commit without them.
        self.store(&buffer, self.position - buffer.len() as u64)
            .inspect_err(|_| self.tx.abort())?;
        buffer.clear();
        self.buffer = buffer;
        Ok(())
    }

    /// Reads from `offset`, and returns how much it read: less than asked only at the end.
    pub fn read_at(&mut self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        self.store_buffer()?;
        self.change(|tx, inode, path| {
            let entry = Some(Entry { kind: FileType::File, inode });
            if let Some(judge) = tx.judge()? {
                judge.require_for_all_names(tx, Action::Read, Resource::File(path), entry, None)?;
            }
            tx.read_content_at(&tx.inode(inode)?.content, buffer, offset)
        })
    }

    /// Writes all of `bytes` at `offset`. A gap before them is a hole.
    pub fn write_at(&mut self, bytes: &[u8], offset: u64) -> Result<()> {
        self.store_buffer()?;
        self.store(bytes, offset)
    }

    /// Cuts the file short, or extends it with a hole.
    pub fn set_len(&mut self, size: u64) -> Result<()> {
        self.store_buffer()?;
        if size != self.stored_size {
            self.change(|tx, inode, path| tx.resize(inode, path, size))?;
            (self.stored_size, self.hasher) = (size, (size == 0).then(Sha256::new));
        }
        Ok(())
    }

    /// Flushes and closes it.
    pub fn close(mut self) -> Result<()> {
        self.finish()
    }

    fn finish(&mut self) -> Result<()> {
        if self.stored_size == 0 && self.position == self.buffer.len() as u64 && self.position > 0 {
            // The whole file is here, so it can be packed or shared like any other.
            let buffer = std::mem::take(&mut self.buffer);
            let path = path_of(&self.path);
            return self
                .tx
                .write_with(path, buffer, &Attributes::new())
                .inspect_err(|_| self.tx.abort());
        }
        self.store_buffer()?;
        match self.hasher.take().filter(|_| self.stored_size > 0) {
            Some(hasher) => {
                self.change(|tx, inode, _| tx.set_digest(inode, hasher.finalize().into()))
            }
            None => Ok(()),
        }
    }
}

impl Write for FileMut<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.buffer.len() == FRAME_BYTES {
            self.store_buffer()?;
        }
        let bytes = &bytes[..bytes.len().min(FRAME_BYTES - self.buffer.len())];
        let end = self.position.saturating_add(bytes.len() as u64);
        if end > self.size() {
            self.tx.check_size(end).map_err(|error: Error| error.at(path_of(&self.path)))?;
        }
        self.buffer.extend_from_slice(bytes);
        self.position = end;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(self.store_buffer()?)
    }
}

impl Read for FileMut<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.read_at(buffer, self.position)?;
        self.position += read as u64;
        Ok(read)
    }
}

impl Seek for FileMut<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let target = seek_target(to, self.position, self.size())?;
        if target != self.position {
            self.store_buffer()?;
            self.position = target;
        }
        Ok(target)
    }
}

impl Drop for FileMut<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() || self.finish().is_err() {
            self.tx.abort();
        }
    }
}

impl fmt::Debug for FileMut<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FileMut").field("path", &path_of(&self.path)).finish_non_exhaustive()
    }
}
