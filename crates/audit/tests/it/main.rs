//! The tests of `cartridge-audit`.

mod merkle;
mod parts;
mod tampering;

use cartridge_audit::{Entry, Kind, Operation, Segment, Writer};

fn entry(number: u64) -> Entry {
    let mut entry = Entry::new(Operation::Write, Kind::File, format!("/d{}/{number}", number % 3));
    entry.time_micros = 1_700_000_000_000_000 + number as i64;
    (entry.txn, entry.actor) = (number, format!("actor{}", number % 4));
    entry
}

fn entries(count: u64) -> Vec<Entry> {
    (0..count).map(entry).collect()
}

/// `entries` in segments of `each`.
fn write(entries: &[Entry], each: usize) -> Vec<Segment> {
    let (mut writer, mut segments) = (Writer::default(), Vec::new());
    for chunk in entries.chunks(each) {
        chunk.iter().for_each(|entry| writer.push(entry, &mut segments).unwrap());
        writer.flush(&mut segments).unwrap();
    }
    segments
}
