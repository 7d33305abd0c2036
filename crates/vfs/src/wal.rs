//! One connection's own write-ahead log and its index.
//!
//! Each transaction's frames go into the stored database as it commits. So the log is only SQLite's
//! way of handing pages over: it is never stored or shared, and can be emptied between transactions.

use std::sync::atomic::{AtomicU32, Ordering};

use crate::overlay::Layout;
use crate::schema::{self, is_page_size, word};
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
    /// Older versions of SQLite write a frame's header and then its page, and newer ones the reverse.
    /// A log's first frame shows which.
    header_comes_first: Option<bool>,
    last_write: u64,
    index: Vec<Box<[AtomicU32]>>,
}

fn expect(holds: bool) -> Result<()> {
    match holds {
        true => Ok(()),
        false => Err(Error::new(ErrorKind::Io, "SQLite wrote its log in an unknown way")),
    }
}

impl Wal {
    pub(crate) fn new(confidential: bool) -> Self {
        Self {
            log: Scratch::new(confidential),
            page_bytes: 0,
            committed: 0,
            open: Vec::new(),
            ending: None,
            header_comes_first: None,
            last_write: 0,
            index: Vec::new(),
        }
    }

    fn frame_bytes(&self) -> u64 {
        FRAME_HEADER_BYTES as u64 + self.page_bytes
    }

    fn page_offset(&self, frame: u64) -> u64 {
        (HEADER_BYTES + FRAME_HEADER_BYTES) as u64 + frame * self.frame_bytes()
    }

    /// Takes a write, and returns whether it completes a transaction.
    ///
    /// SQLite writes the log's header, a frame's header and a frame's page each in one call. Anything
    /// else is refused, since a commit that went unnoticed would be lost.
    pub(crate) fn write_at(&mut self, bytes: &[u8], offset: u64) -> Result<bool> {
        self.log.write_at(bytes, offset)?;
        let previous = std::mem::replace(&mut self.last_write, offset);
        let Some(within) = offset.checked_sub(HEADER_BYTES as u64) else {
            expect((offset, bytes.len()) == (0, HEADER_BYTES) && is_page_size(word(bytes, 8)))?;
            self.conclude(false);
            (self.page_bytes, self.committed) = (word(bytes, 8).into(), 0);
            self.header_comes_first = None;
            return Ok(false);
        };
        let (frame, within) = (within / self.frame_bytes(), within % self.frame_bytes());
        let page_offset = self.page_offset(frame);
        let is_header = (within, bytes.len()) == (0, FRAME_HEADER_BYTES);
        expect(is_header || (offset, bytes.len() as u64) == (page_offset, self.page_bytes))?;
        // A committed frame is written again only to mend its checksum.
        let Some(position) = frame.checked_sub(self.committed) else {
            return expect(is_header).map(|()| false);
        };
        expect(position <= self.open.len() as u64)?;
        if is_header {
            // Any frames from here on were rolled back.
            self.open.truncate(position as usize);
            self.open.push(word(bytes, 0));
            self.ending = Some(word(bytes, 4)).filter(|&pages| pages != 0);
        }
        let is_second_half = *self.header_comes_first.get_or_insert(is_header) != is_header;
        if self.ending.is_none() || !is_second_half {
            return Ok(false);
        }
        let first_half =
            if is_header { page_offset } else { page_offset - FRAME_HEADER_BYTES as u64 };
        expect(previous == first_half).map(|()| true)
    }

    /// Fails if the end of a transaction was written, and never recognised as complete.
    pub(crate) fn check_concluded(&self) -> Result<()> {
        expect(self.ending.is_none())
    }

    /// Adds `amount` to the schema cookie, wherever the open transaction has it.
    pub(crate) fn shift_cookie(&mut self, amount: u32) -> Result<()> {
        for (frame, &page) in (self.committed..).zip(&self.open) {
            if page == 1 && amount != 0 {
                let (mut header, offset) = ([0; schema::HEADER_BYTES], self.page_offset(frame));
                self.log.read_at(&mut header, offset)?;
                schema::shift_cookie(&mut header, 0, amount);
                self.log.write_at(&header, offset)?;
            }
        }
        Ok(())
    }

    /// What the transaction that was just completed does to a database of `size` bytes.
    pub(crate) fn transaction(&self, size: u64) -> Layout {
        let mut layout = Layout::over(size);
        for (frame, &page) in (self.committed..).zip(&self.open) {
            let source = self.page_offset(frame);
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
