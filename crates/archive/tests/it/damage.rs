//! A read gives the bytes that were written or names the damage, whichever block it is in.

mod exercise;
mod fields;
mod forge;
mod hostile;
pub(crate) mod judge;
pub(crate) mod sample;

use cartridge_archive::storage::{MemoryStorage, Storage};
use cartridge_archive::{Damage, ErrorKind};

use self::judge::Case;
use self::sample::{BLOCK, INODES, RECORDS, Sample, options};

/// Flips one bit in each block, and returns in how many that was noticed.
fn flip_each_block(sample: &Sample) -> u64 {
    let mut rng = fastrand::Rng::with_seed(1);
    let (records, mut noticed) = (sample.record_blocks(), 0);
    for block in 0..sample.blocks() {
        // Padding holds nothing, so the bit is one that is in use if any is.
        let used = match sample.page(block) {
            Some((_, len)) => 0..len,
            // A changed version number is a newer format, not damage.
            None if block == 0 => 10..64,
            None if records.contains(&block) => 36..100,
            None => 0..1900,
        };
        let (mut bytes, at) = (sample.bytes.clone(), block * BLOCK + rng.usize(used));
        bytes[at] ^= 1 << rng.u8(..8);
        let _case = Case(format!("byte {at}, in block {block}: {:?}", sample.page(block)));
        noticed += u64::from(judge::all(sample, &bytes));
    }
    noticed
}

fn live_blocks(sample: &Sample) -> u64 {
    sample.open(&sample.bytes).unwrap().verify().unwrap().live_blocks
}

#[test]
fn a_flipped_bit_in_any_live_block_is_found_and_contained() {
    let sample = Sample::closed(options(false));
    assert_eq!(sample.node(sample.root("inodes")), Some((INODES, 1)));
    assert_eq!(sample.node(sample.root("records")), Some((RECORDS, 2)));
    // The bell's block holds nothing that lasts.
    assert_eq!(flip_each_block(&sample), live_blocks(&sample) - 1);
}

#[test]
fn a_flipped_bit_in_an_encrypted_archive_is_found_and_contained() {
    let sample = Sample::closed(options(true));
    assert_eq!(flip_each_block(&sample), live_blocks(&sample) - 1);
}

#[test]
fn a_flipped_bit_in_an_archive_with_a_log_is_found_and_contained() {
    let sample = Sample::logged(options(false));
    assert_eq!(sample.record_blocks().len(), 5);
    // The log is mostly empty, and so are the blocks that are kept for the frames in it.
    let empty = u64::from(sample.slot().log.unwrap().blocks);
    assert!(flip_each_block(&sample) >= live_blocks(&sample) - empty);
}

#[test]
fn a_misdirected_write_is_found() {
    let sample = Sample::closed(options(false));
    let mut rng = fastrand::Rng::with_seed(2);
    let nodes: Vec<_> =
        (4..sample.blocks()).filter(|&block| sample.node(block).is_some()).collect();
    let mut noticed = 0;
    for from in (4..sample.blocks()).step_by(3) {
        // Neighbours of one tree and level are the most alike.
        let alike = nodes.iter().filter(|&&to| to != from && sample.node(to) == sample.node(from));
        let to = rng.choice(alike.copied().collect::<Vec<_>>()).unwrap_or(from - 1).max(4);
        let mut bytes = sample.bytes.clone();
        (0..BLOCK).for_each(|at| bytes.swap(from * BLOCK + at, to * BLOCK + at));
        let _case = Case(format!("blocks {from} and {to}"));
        let damaged =
            |block| !sample.open(&sample.without([block])).unwrap().verify().unwrap().is_ok();
        let found = judge::all(&sample, &bytes);
        assert!(found || from == to || !(damaged(from) || damaged(to)));
        noticed += usize::from(found);
    }
    assert!(noticed > 20);
}

#[test]
fn a_lost_write_is_found() {
    let before = Sample::closed(options(false));
    let storage = MemoryStorage::from_bytes(before.bytes);
    let rewrite = |round: u64| {
        let cart = before.options.open_in(storage.handle()).unwrap();
        cart.transact(|tx| {
            tx.write(sample::long_name(50), crate::rig::noise(round, 6000))?;
            tx.records().put(sample::long_key(5), round.to_le_bytes())
        })
        .unwrap();
        cart.close().unwrap();
        storage.to_bytes()
    };
    // After a few rounds, new nodes go to blocks that held earlier versions of themselves.
    let [.., old, bytes] = [0, 1, 2, 3, 4].map(rewrite);
    let contents = sample::contents(&before.options.open_in(storage.handle()).unwrap());
    let sample = Sample { options: before.options, bytes, contents };
    let mut lost = 0;
    for (block, (old, new)) in old.chunks(BLOCK).zip(sample.bytes.chunks(BLOCK)).enumerate().skip(4)
    {
        if old != new {
            let (mut bytes, _case) = (sample.bytes.clone(), Case(format!("block {block}")));
            bytes[block * BLOCK..][..BLOCK].copy_from_slice(old);
            assert!(judge::all(&sample, &bytes));
            lost += 1;
        }
    }
    assert!(lost > 5);
}

#[test]
fn a_damaged_record_that_was_synced_is_reported_at_open() {
    for encrypted in [false, true] {
        let sample = Sample::logged(options(encrypted));
        let records = sample.record_blocks();
        for &block in &records[..records.len() - 1] {
            let error = sample.open(&sample.without([block])).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Damaged);
            assert!(matches!(error.damage(), Some(Damage::LostRecord { .. })), "{error}");
        }
    }
}

#[test]
fn verify_reads_the_disk_and_not_what_the_open_saw() {
    let sample = Sample::logged(options(true));
    let record = sample.record_blocks()[4] * BLOCK + 40;
    for (at, expected) in [(20, "the header"), (520, "key slots"), (record, "the log")] {
        let storage = MemoryStorage::from_bytes(sample.bytes.clone());
        let cart = sample.options.open_in(storage.handle()).unwrap();
        storage.write(at as u64, &[!sample.bytes[at]]).unwrap();
        let report = format!("{:?}", cart.verify().unwrap());
        assert!(report.contains(expected), "{report}");
    }
}
