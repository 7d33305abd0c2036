//! One connection's own write-ahead log and its index.
//!
//! Each transaction's frames go into the stored database as it commits. So the log is only SQLite's
//! way of handing pages over: it is never stored or shared, and can be emptied between transactions.

use std::sync::atomic::{AtomicU32, Ordering};

use crate::overlay::Layout;
use crate::schema::{is_page_size, word};
use crate::scratch::Scratch;
use crate::{Error, ErrorKind, Result};

pub(crate) const HEADER_BYTES: usize = 32;
pub(crate) const FRAME_HEADER_BYTES: usize = 24;
/// Both copies of the index's header.
const INDEX_HEADER_WORDS: usize = 24;

pub(crate) struct Wal {
    pub(crate) log: Scratch,
    page_bytes: u64,
    /// How many frames belong to transactions that have committed.
    committed: u64,
    /// The page in each frame after those.
    open: Vec<u32>,
    /// The database's new size in pages, if the last of them ends its transaction.
    ending: Option<u32>,
    index: Vec<Box<[AtomicU32]>>,
}

impl Wal {
    pub(crate) fn new(confidential: bool) -> Self {
        let log = Scratch::new(confidential);
        Self { log, page_bytes: 0, committed: 0, open: Vec::new(), ending: None, index: Vec::new() }
    }

    fn frame_bytes(&self) -> u64 {
        FRAME_HEADER_BYTES as u64 + self.page_bytes
    }

    /// Takes a write, and returns whether it completes a transaction.
    ///
    /// SQLite writes the log's header, a frame's header and a frame's page each in one call. Anything
    /// else is refused, since a commit that went unnoticed would be lost.
    pub(crate) fn write_at(&mut self, bytes: &[u8], offset: u64) -> Result<bool> {
        let unexpected = || Error::new(ErrorKind::Io, "SQLite wrote its log in an unknown way");
        self.log.write_at(bytes, offset)?;
        let Some(within) = offset.checked_sub(HEADER_BYTES as u64) else {
            if (offset, bytes.len()) != (0, HEADER_BYTES) || !is_page_size(word(bytes, 8)) {
                return Err(unexpected());
            }
            (self.page_bytes, self.committed, self.ending) = (word(bytes, 8).into(), 0, None);
            self.open.clear();
            return Ok(false);
        };
        let (frame, within) = (within / self.frame_bytes(), within % self.frame_bytes());
        // A committed frame is written again only to mend its checksum.
        let Some(position) = frame.checked_sub(self.committed).map(|position| position as usize)
        else {
            return if within == 0 { Ok(false) } else { Err(unexpected()) };
        };
        if (within, bytes.len()) == (0, FRAME_HEADER_BYTES) && position <= self.open.len() {
            // Any frames from here on were rolled back.
            self.open.truncate(position);
            self.open.push(word(bytes, 0));
            self.ending = Some(word(bytes, 4)).filter(|&pages| pages != 0);
            Ok(false)
        } else if (within, bytes.len() as u64) == (FRAME_HEADER_BYTES as u64, self.page_bytes) {
            Ok(self.ending.is_some() && position + 1 == self.open.len())
        } else {
            Err(unexpected())
        }
    }

    /// Whether a write or read at `offset` is of a frame's page, and that page is the first.
    pub(crate) fn holds_first_page(&self, offset: u64) -> Result<bool> {
        let first = (HEADER_BYTES + FRAME_HEADER_BYTES) as u64;
        if offset < first || !(offset - first).is_multiple_of(self.frame_bytes()) {
            return Ok(false);
        }
        let mut number = [0; 4];
        self.log.read_at(&mut number, offset - FRAME_HEADER_BYTES as u64)?;
        Ok(word(&number, 0) == 1)
    }

    /// What the transaction that was just completed does to a database of `size` bytes.
    pub(crate) fn transaction(&self, size: u64) -> Layout {
        let mut layout = Layout::over(size);
        for (frame, &page) in (self.committed..).zip(&self.open) {
            let source = (HEADER_BYTES + FRAME_HEADER_BYTES) as u64 + frame * self.frame_bytes();
            layout.place(u64::from(page - 1) * self.page_bytes, self.page_bytes, source);
        }
        layout.set_size(u64::from(self.ending.unwrap_or(0)) * self.page_bytes);
        layout
    }

    /// Ends that transaction, which reached the store or did not.
    pub(crate) fn conclude(&mut self, stored: bool) {
        if stored {
            self.committed += self.open.len() as u64;
        }
        self.open.clear();
        self.ending = None;
    }

    /// Empties the log and spoils the index, so that SQLite rebuilds it and drops its page cache.
    pub(crate) fn reset(&mut self) {
        self.log.clear();
        self.conclude(false);
        self.committed = 0;
        let header = self.index.iter().flatten().take(INDEX_HEADER_WORDS);
        header.for_each(|word| word.store(0, Ordering::Relaxed));
    }

    /// One region of the index. It stays where it is until this value is dropped.
    pub(crate) fn region(&mut self, number: usize, bytes: usize) -> &[AtomicU32] {
        while self.index.len() <= number {
            self.index.push((0..bytes.div_ceil(4)).map(|_| AtomicU32::new(0)).collect());
        }
        &self.index[number]
    }
}
