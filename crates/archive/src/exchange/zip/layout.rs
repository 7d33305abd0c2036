//! Checking that the list of members agrees with where they are.

use std::collections::BTreeMap;
use std::ops::Range;

use ::zip::read::ZipFileEntry;

use super::window::Window;
use super::{CENTRAL_MAGIC, HAS_DESCRIPTOR, LOCAL_MAGIC};
use crate::exchange::{Error, Result};

const LOCAL_BYTES: usize = 30;
const CENTRAL_BYTES: usize = 46;

/// The parts of the file that members have been found in.
///
/// Ranges with no room for a header between them are joined, so a usual file needs just one.
#[derive(Default)]
pub(super) struct Layout {
    taken: BTreeMap<u64, u64>,
    /// The part of the list that has been read.
    list: Option<Range<u64>>,
}

impl Layout {
    /// Checks the next member of the list against its own header and the members before it.
    pub(super) fn add<'a, 'f>(
        &mut self,
        entry: &ZipFileEntry<'_>,
        list: &mut Window<'a, 'f>,
        content: &mut Window<'a, 'f>,
    ) -> Result<()> {
        let (listed_at, start) = (entry.central_header_start(), entry.header_start());
        let (mut central, mut local) = ([0; CENTRAL_BYTES], [0; LOCAL_BYTES]);
        list.read_at(&mut central, listed_at)?;
        let trailing: u64 = [28, 30, 32].iter().map(|&at| u64::from(short(&central, at))).sum();
        let list_start = self.list.as_ref().map_or(listed_at, |list| list.start);
        self.list = Some(list_start..listed_at + CENTRAL_BYTES as u64 + trailing);

        content.read_at(&mut local, start)?;
        if !local.starts_with(LOCAL_MAGIC) {
            return Err(Error::corrupt("its header is not where the list says"));
        }
        let (name_len, extra_len) = (short(&local, 26), short(&local, 28));
        let content_start = start + LOCAL_BYTES as u64 + u64::from(name_len) + u64::from(extra_len);
        let end = content_start.saturating_add(entry.compressed_size());
        if end > list_start {
            return Err(Error::corrupt("it runs into the list of members"));
        }
        self.take(start..end)?;

        // No checksum covers a name, but there are two copies.
        let mut name = vec![0; name_len.into()];
        let mut listed_name = vec![0; short(&central, 28).into()];
        content.read_at(&mut name, start + LOCAL_BYTES as u64)?;
        list.read_at(&mut listed_name, listed_at + CENTRAL_BYTES as u64)?;
        let size_agrees = |at, size| [size, u32::MAX.into()].contains(&long(&local, at).into());
        let sizes_agree = short(&local, 6) & HAS_DESCRIPTOR != 0
            || (size_agrees(18, entry.compressed_size()) && size_agrees(22, entry.size()));
        if name != listed_name || !sizes_agree {
            return Err(Error::corrupt("its header and the list disagree on its name or size"));
        }
        Ok(())
    }

    fn take(&mut self, Range { mut start, mut end }: Range<u64>) -> Result<()> {
        let before = self.taken.range(..end).next_back().map(|(&start, &end)| start..end);
        if let Some(before) = before {
            if before.end > start {
                return Err(Error::refused("it overlaps another member"));
            } else if start - before.end < LOCAL_BYTES as u64 {
                start = before.start;
            }
        }
        if let Some((&next, &next_end)) = self.taken.range(end..end + LOCAL_BYTES as u64).next() {
            self.taken.remove(&next);
            end = next_end;
        }
        self.taken.insert(start, end);
        Ok(())
    }

    /// Checks that the count of members has left none out.
    pub(super) fn finish(self, list: &mut Window<'_, '_>) -> Result<()> {
        let mut next = [0; 4];
        list.read_at(&mut next, self.list.map_or(0, |list| list.end))?;
        // With no members, that is the start of the file: the list may be a stored zip file's own.
        if [CENTRAL_MAGIC, LOCAL_MAGIC].contains(&&next) {
            return Err(Error::corrupt("it has more members than it counts"));
        }
        Ok(())
    }
}

fn short(header: &[u8], at: usize) -> u16 {
    u16::from_le_bytes([header[at], header[at + 1]])
}

fn long(header: &[u8], at: usize) -> u32 {
    u32::from(short(header, at)) | u32::from(short(header, at + 2)) << 16
}
