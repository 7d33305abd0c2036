//! Several buffered positions in one file.

use std::cell::RefCell;
use std::io::{self, Read, Seek, SeekFrom};

use crate::exchange::input::ReadSeek;
use crate::exchange::{BUFFER_BYTES, Error};

/// A reader of a shared file, whose buffer survives seeks.
///
/// An import goes back and forth between the list of members and their content, and would
/// otherwise read both again for each member.
#[derive(Clone)]
pub(super) struct Window<'a, 'f> {
    file: &'a RefCell<&'f mut dyn ReadSeek>,
    len: u64,
    position: u64,
    buffer: Vec<u8>,
    buffer_start: u64,
}

impl<'a, 'f> Window<'a, 'f> {
    pub(super) fn new(file: &'a RefCell<&'f mut dyn ReadSeek>) -> io::Result<Self> {
        let len = file.borrow_mut().seek(SeekFrom::End(0))?;
        Ok(Self { file, len, position: 0, buffer: Vec::new(), buffer_start: 0 })
    }

    pub(super) fn read_at(&mut self, buffer: &mut [u8], offset: u64) -> Result<(), Error> {
        self.position = offset;
        self.read_exact(buffer).map_err(Error::decoding)
    }

    fn refill(&mut self) -> io::Result<()> {
        // Members in a scattered order should not cost a whole buffer each.
        let follows = self.position == self.buffer_start + self.buffer.len() as u64;
        let wanted = if follows { BUFFER_BYTES as u64 } else { 4096 };
        self.buffer.clear();
        self.buffer_start = self.position;
        let mut file = self.file.borrow_mut();
        file.seek(SeekFrom::Start(self.position))?;
        (&mut **file).take(wanted).read_to_end(&mut self.buffer).map(drop)
    }
}

impl Read for Window<'_, '_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.position >= self.len {
            return Ok(0);
        }
        let held = self.buffer_start..self.buffer_start + self.buffer.len() as u64;
        if !held.contains(&self.position) {
            self.refill().map_err(Error::tunnel)?;
        }
        let read = (&self.buffer[(self.position - self.buffer_start) as usize..]).read(buffer)?;
        self.position += read as u64;
        Ok(read)
    }
}

impl Seek for Window<'_, '_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let target = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::Current(step) => self.position.checked_add_signed(step),
            SeekFrom::End(step) => self.len.checked_add_signed(step),
        };
        self.position = target.ok_or_else(|| io::Error::other("an offset is outside the file"))?;
        Ok(self.position)
    }
}
