//! A file that is open for reading.

use std::io::{self, BufRead, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::{Buf, Bytes};
use parking_lot::Mutex;

use super::content::Content;
use super::cursor::Cursor;
use crate::engine::ViewRef;
use crate::{Metadata, Result};

/// A file as one commit had it. Later commits do not show.
///
/// It is [`Read`], [`Seek`] and [`BufRead`], and the last lends out the cache's own memory.
#[derive(Clone, Debug)]
pub struct File<'a> {
    view: ViewRef<'a>,
    path: PathBuf,
    metadata: Metadata,
    content: Content,
    position: u64,
    /// The bytes from `position` on that have been fetched.
    ahead: Bytes,
    cursor: Arc<Mutex<Cursor>>,
}

impl<'a> File<'a> {
    pub(crate) fn open(view: ViewRef<'a>, path: &Path) -> Result<Self> {
        let (number, inode) = view.lookup_file(path)?;
        Ok(Self::new(view, path.to_owned(), inode.metadata(number), inode.content))
    }

    pub(super) fn new(
        view: ViewRef<'a>,
        path: PathBuf,
        metadata: Metadata,
        content: Content,
    ) -> Self {
        Self {
            view,
            path,
            metadata,
            content,
            position: 0,
            ahead: Bytes::new(),
            cursor: Arc::default(),
        }
    }

    /// Its metadata.
    pub fn metadata(&self) -> &Metadata {
        &self.metadata
    }

    /// Reads from `offset`, and returns how much it read: less than asked only at the end.
    ///
    /// Of content that is stored uncompressed, it reads and checks only the blocks that it needs.
    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let mut read =
            |cursor: &mut Cursor| cursor.read_at(&self.view, &self.content, buffer, offset);
        // A thread that finds the cursor taken does without it.
        match self.cursor.try_lock() {
            Some(mut cursor) => read(&mut cursor),
            None => read(&mut Cursor::default()),
        }
        .map_err(|error| error.at(&self.path))
    }

    /// Some of the bytes from `offset` on, without a copy. It is empty only at the end.
    pub fn chunk_at(&self, offset: u64) -> Result<Bytes> {
        let mut bytes = Bytes::new();
        let first = &mut |chunk: super::content::Chunk| {
            bytes = chunk.into_bytes();
            false
        };
        self.view
            .visit_chunks(&self.content, (offset, u64::MAX), first)
            .map_err(|error| error.at(&self.path))?;
        Ok(bytes)
    }

    /// The first run of data that ends after `offset`, from `offset` on. The rest is holes.
    pub fn data_after(&self, offset: u64) -> Result<Option<Range<u64>>> {
        let Content::Body { id, size } = self.content else {
            return Ok(Some(offset..self.metadata.size).filter(|run| !run.is_empty()));
        };
        let mut run: Option<Range<u64>> = None;
        for piece in self.view.pieces(id, offset) {
            let piece = piece.map_err(|error| error.at(&self.path))?;
            match &mut run {
                None => run = Some(piece.start.max(offset)..piece.end.min(size)),
                Some(run) if run.end == piece.start => run.end = piece.end.min(size),
                Some(_) => break,
            }
        }
        Ok(run.filter(|run| !run.is_empty()))
    }
}

/// Where `to` leads in a file of `size` bytes, from `position`.
pub(super) fn seek_target(to: SeekFrom, position: u64, size: u64) -> io::Result<u64> {
    let target = match to {
        SeekFrom::Start(offset) => Some(offset),
        SeekFrom::Current(step) => position.checked_add_signed(step),
        SeekFrom::End(step) => size.checked_add_signed(step),
    };
    target.ok_or_else(|| {
        io::Error::new(io::ErrorKind::InvalidInput, "cannot seek outside the range of a file")
    })
}

impl BufRead for File<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.ahead.is_empty() {
            self.ahead = self.chunk_at(self.position)?;
        }
        Ok(&self.ahead)
    }

    fn consume(&mut self, amount: usize) {
        let amount = amount.min(self.ahead.len());
        self.ahead.advance(amount);
        self.position += amount as u64;
    }
}

impl Read for File<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.fill_buf()?.read(buffer)?;
        self.consume(read);
        Ok(read)
    }
}

impl Seek for File<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let target = seek_target(to, self.position, self.metadata.size)?;
        if target != self.position {
            (self.position, self.ahead) = (target, Bytes::new());
        }
        Ok(target)
    }
}
