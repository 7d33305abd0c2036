//! The stored form, and how little of it is read back.

use cartridge_alloc::{ZONE_BLOCKS, ZONE_BYTES};

use crate::{ZONE, extent, with_live};

#[test]
fn bytes_follow_the_documented_layout() {
    let (mut allocator, mut disk) = with_live(&[(0, 3), (8, 9)]);
    allocator.retire(&disk, extent(16, 1), 7).unwrap();
    allocator.retire(&disk, extent(1, 2), 0x0109).unwrap();
    disk.store(&mut allocator);

    let mut zone = vec![0; ZONE_BYTES];
    for (offset, byte) in [(0, 7), (8, 9), (9, 1), (16, 1), (17, 0xff), (1042, 1), (2064, 0b110)] {
        zone[offset] = byte;
    }
    assert_eq!(disk.zones[0], zone);
    let fields = [9u16, 1, 2, 17, 5, 2044, 16, 5, 2045, 16, 7, 2045];
    assert_eq!(disk.summaries[0][..16], zone[..16]);
    assert_eq!(disk.summaries[0][16..], *fields.map(u16::to_le_bytes).as_flattened());
}

#[test]
fn only_the_zone_that_serves_a_request_is_loaded() {
    let (mut allocator, mut disk) = with_live(&[]);
    for _ in 0..100 {
        allocator.allocate(&disk, ZONE).unwrap();
    }
    allocator.retire(&disk, extent(20 * ZONE_BLOCKS, 4), 1).unwrap();
    allocator.retire(&disk, extent(70 * ZONE_BLOCKS, 12), 1).unwrap();
    allocator.retire(&disk, extent(70 * ZONE_BLOCKS + 12, 4), 2).unwrap();
    disk.store(&mut allocator);

    let mut allocator = disk.open();
    allocator.release(2);
    assert_eq!(allocator.room(allocator.used_end()), 16);
    assert_eq!((disk.loads.get(), allocator.dirty_zones()), (0, vec![]));
    assert_eq!(allocator.allocate(&disk, 6), Ok(extent(70 * ZONE_BLOCKS, 6)));
    assert_eq!(allocator.allocate(&disk, 6), Ok(extent(70 * ZONE_BLOCKS + 6, 6)));
    assert_eq!((disk.loads.get(), allocator.dirty_zones()), (1, vec![70]));
}

#[test]
fn a_release_changes_neither_bytes_nor_summary() {
    let (mut allocator, disk) = with_live(&[(0, 8)]);
    allocator.retire(&disk, extent(0, 4), 1).unwrap();
    let [before, after] = [0, 2].map(|oldest_reader| {
        allocator.release(oldest_reader);
        let mut bytes = Vec::new();
        allocator.encode_zone(0, &mut bytes);
        (bytes, allocator.summary(0))
    });
    assert_eq!(allocator.usage().pending, 0);
    assert_eq!(before, after);
}

#[test]
fn skipped_zones_are_dirty_and_usable() {
    let (mut allocator, mut disk) = with_live(&[(3 * ZONE_BLOCKS, 1)]);
    assert_eq!(allocator.dirty_zones(), [0, 1, 2, 3]);
    disk.store(&mut allocator);
    assert_eq!(disk.open().allocate(&disk, ZONE), Ok(extent(0, ZONE)));
}

#[test]
fn zones_beyond_the_cap_are_unloaded_and_keep_their_releases() {
    let (mut allocator, mut disk) = with_live(&[]);
    for _ in 0..1030 {
        let zone = allocator.allocate(&disk, ZONE).unwrap();
        allocator.retire(&disk, extent(zone.start, 1), 1).unwrap();
    }
    allocator.release(2);
    disk.store(&mut allocator);
    for zone in 0..1030 {
        assert_eq!(allocator.allocate(&disk, 1), Ok(extent(zone * ZONE_BLOCKS, 1)));
    }
    assert_eq!(disk.loads.get(), 6);
}
