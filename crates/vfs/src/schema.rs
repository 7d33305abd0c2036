//! Noticing that a database was replaced by one with another schema and the same schema cookie.
//!
//! SQLite reloads its schema only when that cookie changes. With a stale one, it would write rows
//! into whatever now has a table's root page.

use std::collections::HashSet;
use std::hash::{BuildHasher, Hasher};

use crate::Result;
use crate::overlay::Reader;

pub(crate) const HEADER_BYTES: usize = 100;
pub(crate) const COOKIE_OFFSET: usize = 40;
const INTERIOR_PAGE: u8 = 5;
const LEAF_PAGE: u8 = 13;

pub(crate) type Header = [u8; HEADER_BYTES];

/// The big-endian word at `offset`, which must be within `bytes`.
pub(crate) fn word(bytes: &[u8], offset: usize) -> u32 {
    u32::from_be_bytes([bytes[offset], bytes[offset + 1], bytes[offset + 2], bytes[offset + 3]])
}

pub(crate) fn is_page_size(bytes: u32) -> bool {
    bytes.is_power_of_two() && (512..=65536).contains(&bytes)
}

/// Adds `amount` to the schema cookie in `bytes`, which start at `offset` of the database.
pub(crate) fn shift_cookie(bytes: &mut [u8], offset: u64, amount: u32) {
    if offset == 0 && bytes.len() >= COOKIE_OFFSET + 4 {
        let shifted = word(bytes, COOKIE_OFFSET).wrapping_add(amount);
        bytes[COOKIE_OFFSET..][..4].copy_from_slice(&shifted.to_be_bytes());
    }
}

/// A hash of the rows of `sqlite_schema`. What makes no sense is skipped: SQLite will report it.
pub(crate) fn fingerprint(header: &Header, size: u64, read: &mut Reader) -> Result<u64> {
    let page_bytes = match u16::from_be_bytes([header[16], header[17]]) {
        1 => 65536,
        bytes => bytes.into(),
    };
    if !is_page_size(page_bytes) {
        return Ok(0);
    }
    let mut hasher = foldhash::quality::FixedState::default().build_hasher();
    let mut page = vec![0; page_bytes as usize - usize::from(header[20])];
    let (mut queue, mut seen) = (vec![Page::Tree(1)], HashSet::new());
    while let Some(next) = queue.pop() {
        let (Page::Tree(number) | Page::Overflow(number, _)) = next;
        if !(1..=size / u64::from(page_bytes)).contains(&number.into()) || !seen.insert(number) {
            continue;
        }
        read(&mut page, u64::from(number - 1) * u64::from(page_bytes))?;
        if let Page::Overflow(_, left) = next {
            let here = left.min(page.len() as u64 - 4);
            hasher.write(&page[4..][..here as usize]);
            queue.extend((left > here).then(|| Page::Overflow(word(&page, 0), left - here)));
        } else {
            visit(&page, if number == 1 { HEADER_BYTES } else { 0 }, &mut hasher, &mut queue);
        }
    }
    Ok(hasher.finish())
}

#[derive(Clone, Copy)]
enum Page {
    Tree(u32),
    /// With how many bytes of its row are still to come.
    Overflow(u32, u64),
}

fn visit(page: &[u8], at: usize, hasher: &mut impl Hasher, queue: &mut Vec<Page>) -> Option<()> {
    let short = |at: usize| Some(usize::from(u16::from_be_bytes(*page.get(at..)?.first_chunk()?)));
    let pointer = |bytes: &[u8]| bytes.first_chunk().copied().map(u32::from_be_bytes);
    let cells = short(at + 3)?;
    match page[at] {
        INTERIOR_PAGE => {
            queue.push(Page::Tree(word(page, at + 8)));
            for index in 0..cells {
                queue.push(Page::Tree(pointer(page.get(short(at + 12 + 2 * index)?..)?)?));
            }
        }
        LEAF_PAGE => {
            for index in 0..cells {
                let mut cell = page.get(short(at + 8 + 2 * index)?..)?;
                let (len, _rowid) = (varint(&mut cell)?, varint(&mut cell)?);
                let local = local_bytes(len, page.len() as u64);
                let (payload, rest) = cell.split_at_checked(local as usize)?;
                hasher.write(payload);
                if local < len {
                    queue.push(Page::Overflow(pointer(rest)?, len - local));
                }
            }
        }
        _ => {}
    }
    Some(())
}

/// How much of a row of `len` bytes is in its leaf, by the rule of SQLite's file format.
fn local_bytes(len: u64, usable: u64) -> u64 {
    let (most, least) = (usable - 35, (usable - 12) * 32 / 255 - 23);
    if len <= most {
        return len;
    }
    Some(least + (len - least) % (usable - 4)).filter(|&fill| fill <= most).unwrap_or(least)
}

fn varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut value = 0;
    for _ in 0..8 {
        let byte = *bytes.split_off_first()?;
        value = value << 7 | u64::from(byte & 0x7f);
        if byte < 0x80 {
            return Some(value);
        }
    }
    Some(value << 8 | u64::from(*bytes.split_off_first()?))
}
