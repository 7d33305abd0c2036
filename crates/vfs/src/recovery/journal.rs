//! Undoing the transaction of a hot rollback journal.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::overlay::Overlay;
use crate::schema::{is_page_size, word};
use crate::{File, Result, View};

const MAGIC: [u8; 8] = [0xd9, 0xd5, 0x05, 0xf9, 0x20, 0xa1, 0x63, 0xd7];
/// SQLite never uses the page that holds this byte, and puts its number before a super-journal's name.
const LOCK_BYTE: u64 = 1 << 30;
const NAME_BYTES_MAX: u64 = 4096;

/// Puts the journal's old pages in `overlay`. Returns whether the file is a journal that was in use.
pub(super) fn undo(
    file: &dyn File,
    path: &Path,
    view: &dyn View,
    overlay: &mut Overlay,
) -> Result<bool> {
    let mut header = [0; 28];
    if file.read_at(&mut header, 0)? < header.len() || header[..8] != MAGIC {
        return Ok(false);
    }
    let (pages, sector, page_bytes) = (word(&header, 16), word(&header, 20), word(&header, 24));
    let sane =
        is_page_size(page_bytes) && sector.is_power_of_two() && (32..=65536).contains(&sector);
    let (sector, page) = (u64::from(sector), u64::from(page_bytes));
    if !sane || file.size() < sector || was_committed(file, path, view)? {
        return Ok(true);
    }
    overlay.set_size(u64::from(pages) * page);

    let (mut offset, mut record) = (0, vec![0; page_bytes as usize + 8]);
    while file.read_at(&mut header, offset)? == header.len() && header[..8] == MAGIC {
        offset += sector;
        // A count of all ones means "up to the end of the file", which is where a short read stops.
        for _ in 0..word(&header, 8) {
            if file.read_at(&mut record, offset)? < record.len() {
                return Ok(true);
            }
            offset += record.len() as u64;
            let (number, data) = (word(&record, 0), &record[4..record.len() - 4]);
            if number == 0 || u64::from(number) == LOCK_BYTE / page + 1 {
                return Ok(true);
            } else if number > pages {
                continue;
            } else if checksum(word(&header, 12), data) != word(&record, record.len() - 4) {
                return Ok(true);
            }
            overlay.write_at(data, u64::from(number - 1) * page)?;
        }
        offset = offset.next_multiple_of(sector);
    }
    Ok(true)
}

fn checksum(nonce: u32, page: &[u8]) -> u32 {
    page.iter().rev().skip(199).step_by(200).fold(nonce, |sum, &byte| sum.wrapping_add(byte.into()))
}

/// Whether the journal names a super-journal that is gone, which is how several databases commit.
fn was_committed(file: &dyn File, path: &Path, view: &dyn View) -> Result<bool> {
    let (mut trailer, end) = ([0; 16], file.size() - 16);
    file.read_at(&mut trailer, end)?;
    let len = u64::from(word(&trailer, 0));
    if trailer[8..] != MAGIC || !(1..=end.min(NAME_BYTES_MAX)).contains(&len) {
        return Ok(false);
    }
    let mut name = vec![0; len as usize];
    file.read_at(&mut name, end - len)?;
    // SQLite sums C `char`s, which are signed on some machines.
    let sum =
        |widen: fn(u8) -> u32| name.iter().fold(0, |sum, &byte| widen(byte).wrapping_add(sum));
    if ![sum(u32::from), sum(|byte| byte as i8 as u32)].contains(&word(&trailer, 4)) {
        return Ok(false);
    }
    // The name is a path of the machine that crashed, so the file may have come along beside this one.
    let name = Path::new(OsStr::from_bytes(&name));
    let beside = path.with_file_name(name.file_name().unwrap_or_default());
    for candidate in [name, &beside] {
        match view.open(candidate) {
            Ok(Some(_)) => return Ok(false),
            Err(error) if error.kind() != crate::ErrorKind::CannotOpen => return Err(error),
            _ => {}
        }
    }
    Ok(true)
}
