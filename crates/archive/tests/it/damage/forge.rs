//! Changing a plain archive so that its checksums still hold, and its decoders see the change.

use std::ops::Range;

use cartridge_format::{
    BLOCK_BYTES, Checksum, Header, PageHeader, RECORD_HEADER_BYTES, RawSlot, RecordHeader,
    SLOT_BLOCKS, SLOT_STAMP,
};

/// The high half of a page's transaction number, which no read depends on.
const SPARE: usize = 28;
const PAGE_CRC: usize = 36;

/// Some bytes under one checksum.
#[derive(Clone, Debug)]
pub(crate) struct Target {
    kind: Kind,
    pub(crate) body: Range<usize>,
}

#[derive(Clone, Debug)]
enum Kind {
    Page,
    Slot,
    /// The log's start and salt, and where each of its records starts in it.
    Record(usize, u64, Vec<usize>),
}

fn crc_around(bytes: &[u8], field: usize) -> u32 {
    Checksum::of(&[&bytes[..field], &bytes[field + 4..]].concat(), false).crc
}

/// The bodies of the slot, the log's records and the pages of a sound archive.
pub(crate) fn targets(bytes: &[u8]) -> [Vec<Target>; 3] {
    let block = &bytes[BLOCK_BYTES..2 * BLOCK_BYTES];
    let len = u32::from_le_bytes(block[SLOT_STAMP.end - 8..][..4].try_into().unwrap()) as usize;
    let start = BLOCK_BYTES + SLOT_STAMP.end;
    let slot = Target { kind: Kind::Slot, body: start..start + len };

    let raw = RawSlot::verify(block, SLOT_BLOCKS[0]).unwrap();
    let mut records = Vec::new();
    if let Some(log) = raw.open(&Header::decode(bytes).unwrap(), None).unwrap().log {
        let start = log.start.offset() as usize;
        let header = |at: usize| RecordHeader::decode(&bytes[start + at..], log.salt, at as u64);
        let blocks = (0..log.blocks as usize).map(|block| block * BLOCK_BYTES);
        let offsets: Vec<_> = blocks.filter(|&at| header(at).is_some()).collect();
        records.extend(offsets.iter().map(|&at| {
            let body = start + at + RECORD_HEADER_BYTES;
            let kind = Kind::Record(start, log.salt, offsets.clone());
            Target { kind, body: body..body + header(at).unwrap().len as usize }
        }));
    }

    let pages = (0..bytes.len()).step_by(BLOCK_BYTES).filter_map(|start| {
        let (_, len, _) = PageHeader::peek(&bytes[start..]).ok()?;
        Some(Target { kind: Kind::Page, body: start + PageHeader::BYTES..start + len as usize })
    });
    [vec![slot], records, pages.collect()]
}

impl Target {
    /// Makes every checksum from the slot down to this body hold again.
    pub(crate) fn repair(&self, bytes: &mut [u8]) {
        match &self.kind {
            Kind::Page => {
                restore_crc(&mut bytes[self.body.start - PageHeader::BYTES..self.body.end])
            }
            Kind::Slot => {
                let (block, field) = (&mut bytes[BLOCK_BYTES..2 * BLOCK_BYTES], SLOT_STAMP.end - 4);
                let crc = crc_around(block, field);
                block[field..][..4].copy_from_slice(&crc.to_le_bytes());
                bytes.copy_within(BLOCK_BYTES..2 * BLOCK_BYTES, 2 * BLOCK_BYTES);
            }
            Kind::Record(start, salt, offsets) => {
                let mut chain = RecordHeader::chain_start(*salt);
                for &at in offsets {
                    let record = &mut bytes[start + at..];
                    let header = RecordHeader::decode(record, *salt, at as u64).unwrap();
                    chain = RecordHeader::chain(
                        chain,
                        &record[RECORD_HEADER_BYTES..][..header.len as usize],
                    );
                    let mut encoded = Vec::new();
                    RecordHeader { chain, ..header }.encode(*salt, at as u64, &mut encoded);
                    record[..RECORD_HEADER_BYTES].copy_from_slice(&encoded);
                }
            }
        }
    }
}

/// Gives a changed page the CRC that it had, so that all its parents stay right as they are.
///
/// A CRC is linear, so the four spare bytes that do this are the solution of 32 equations.
fn restore_crc(page: &mut [u8]) {
    let wanted = u32::from_le_bytes(page[PAGE_CRC..][..4].try_into().unwrap());
    let mut crc_with = |spare: u32| {
        page[SPARE..][..4].copy_from_slice(&spare.to_le_bytes());
        crc_around(page, PAGE_CRC)
    };
    let base = crc_with(0);
    let mut rows: Vec<(u32, u32)> =
        (0..32).map(|bit| (crc_with(1 << bit) ^ base, 1 << bit)).collect();
    let mut rest = (wanted ^ base, 0);
    for bit in 0..32 {
        let pivot = rows.swap_remove(rows.iter().position(|row| row.0 >> bit & 1 == 1).unwrap());
        for row in rows.iter_mut().chain([&mut rest]).filter(|row| row.0 >> bit & 1 == 1) {
            *row = (row.0 ^ pivot.0, row.1 ^ pivot.1);
        }
    }
    assert_eq!(crc_with(rest.1), wanted);
}
