//! Redoing the committed transactions of a write-ahead log.

use std::collections::BTreeMap;

use crate::overlay::Overlay;
use crate::schema::{is_page_size, word};
use crate::wal::{FRAME_HEADER_BYTES, HEADER_BYTES};
use crate::{Error, ErrorKind, File, Result};

/// With its last bit set, checksums are over big-endian words.
const MAGIC: u32 = 0x377f_0682;
const FORMAT: u32 = 3_007_000;

/// Puts the log's committed pages in `overlay`. Returns whether the file is a log, or empty.
pub(super) fn redo(file: &dyn File, overlay: &mut Overlay) -> Result<bool> {
    let mut header = [0; HEADER_BYTES];
    if file.read_at(&mut header, 0)? < header.len() || word(&header, 0) & !1 != MAGIC {
        return Ok(file.size() == 0);
    }
    let mut sum = Checksum { big_endian: word(&header, 0) & 1 == 1, state: (0, 0) };
    sum.add(&header[..24]);
    let page_bytes = word(&header, 8);
    if !is_page_size(page_bytes) || !sum.matches(&header[24..]) {
        return Ok(true);
    }
    if word(&header, 4) != FORMAT {
        return Err(Error::new(ErrorKind::CannotOpen, "the -wal file has an unknown format"));
    }

    let mut frame = vec![0; FRAME_HEADER_BYTES + page_bytes as usize];
    let (mut committed, mut open, mut pages) = (BTreeMap::new(), Vec::new(), None);
    let mut offset = HEADER_BYTES as u64;
    while file.read_at(&mut frame, offset)? == frame.len() {
        sum.add(&frame[..8]);
        sum.add(&frame[FRAME_HEADER_BYTES..]);
        if word(&frame, 0) == 0 || frame[8..16] != header[16..24] || !sum.matches(&frame[16..]) {
            break;
        }
        open.push((word(&frame, 0), offset + FRAME_HEADER_BYTES as u64));
        if word(&frame, 4) != 0 {
            committed.extend(open.drain(..));
            pages = Some(word(&frame, 4));
        }
        offset += frame.len() as u64;
    }

    let Some(pages) = pages else { return Ok(true) };
    let page = &mut frame[FRAME_HEADER_BYTES..];
    for (number, &offset) in committed.range(..=pages) {
        file.read_at(page, offset)?;
        overlay.write_at(page, u64::from(number - 1) * u64::from(page_bytes))?;
    }
    overlay.set_size(u64::from(pages) * u64::from(page_bytes));
    Ok(true)
}

/// It runs on from the header through every frame.
struct Checksum {
    big_endian: bool,
    state: (u32, u32),
}

impl Checksum {
    fn add(&mut self, bytes: &[u8]) {
        let order = |word: u32| if self.big_endian { word } else { word.swap_bytes() };
        let (first, second) = &mut self.state;
        for pair in bytes.chunks_exact(8) {
            *first = first.wrapping_add(order(word(pair, 0))).wrapping_add(*second);
            *second = second.wrapping_add(order(word(pair, 4))).wrapping_add(*first);
        }
    }

    fn matches(&self, stored: &[u8]) -> bool {
        self.state == (word(stored, 0), word(stored, 4))
    }
}
