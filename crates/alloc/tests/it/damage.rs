//! Stored bytes that are not what was written.

use cartridge_alloc::{Allocator, Error, ZONE_BYTES, ZoneSummary};
use proptest::prelude::*;

use crate::{Disk, config, extent, with_live};

/// One zone with blocks in every state.
fn sample() -> Disk {
    let (mut allocator, mut disk) = with_live(&[(0, 100), (200, 100), (310, 7)]);
    allocator.retire(&disk, extent(10, 30), 3).unwrap();
    allocator.retire(&disk, extent(290, 10), 4).unwrap();
    disk.store(&mut allocator);
    disk
}

#[test]
fn a_zone_of_the_wrong_length_is_refused() {
    for found in [0, ZONE_BYTES - 1, ZONE_BYTES + 1] {
        let mut disk = sample();
        disk.zones[0].resize(found, 0);
        assert_eq!(disk.open().allocate(&disk, 1), Err(Error::ZoneLength { zone: 0, found }));
    }
}

#[test]
fn a_block_in_two_bitmaps_is_refused() {
    let mut disk = sample();
    disk.zones[0][1040] |= 1;
    assert_eq!(disk.open().allocate(&disk, 1), Err(Error::ZoneOverlap { zone: 0 }));
}

#[test]
fn a_flipped_bit_in_any_byte_of_a_zone_is_refused_until_it_is_repaired() {
    let mut disk = sample();
    let mut allocator = disk.open();
    for byte in 0..ZONE_BYTES {
        disk.zones[0][byte] ^= 1 << (byte % 8);
        assert!(allocator.allocate(&disk, 1).is_err(), "byte {byte}");
        disk.zones[0][byte] ^= 1 << (byte % 8);
    }
    assert_eq!(allocator.dirty_zones(), []);
    assert_eq!(allocator.allocate(&disk, 1), Ok(extent(100, 1)));
}

proptest! {
    #![proptest_config(config(4000))]

    #[test]
    fn a_changed_summary_is_refused_when_decoded_or_when_its_zone_loads(
        changes in prop::collection::btree_map(0..ZoneSummary::BYTES, 1..=u8::MAX, 1..4),
        oldest_reader in 3..6u64,
    ) {
        let disk = sample();
        let mut bytes = disk.summaries[0];
        changes.into_iter().for_each(|(offset, bits)| bytes[offset] ^= bits);
        if let Ok(summary) = ZoneSummary::decode(&bytes) {
            prop_assert_eq!(summary.encode(), bytes);
            let mut allocator = Allocator::open(vec![summary]);
            allocator.release(oldest_reader);
            prop_assert!((0.0..=1.0).contains(&allocator.usage().fragmentation));
            prop_assert!(allocator.room(allocator.used_end()) <= allocator.used_end());
            prop_assert_eq!(allocator.allocate(&disk, 1), Err(Error::ZoneMismatch { zone: 0 }));
        }
    }
}
