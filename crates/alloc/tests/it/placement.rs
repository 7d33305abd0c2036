//! Where requests land, and which are refused.

use cartridge_alloc::{Error, ZONE_BLOCKS};

use crate::{ZONE, extent, with_live};

#[test]
fn allocations_from_the_tail_or_one_hole_are_adjacent() {
    for live in [&[][..], &[(5000, 1)]] {
        let (mut allocator, disk) = with_live(live);
        let mut end = 0;
        for blocks in [1, 63, 64, 3, 1000, 32, 2] {
            assert_eq!(allocator.allocate(&disk, blocks), Ok(extent(end, blocks)));
            end += u64::from(blocks);
        }
    }
}

#[test]
fn a_small_request_takes_the_first_hole_that_fits() {
    let (mut allocator, disk) = with_live(&[(2, 58), (100, 10), (115, 1)]);
    assert_eq!(allocator.allocate(&disk, 5), Ok(extent(60, 5)));
    assert_eq!(allocator.allocate(&disk, 2), Ok(extent(0, 2)));
}

#[test]
fn a_large_request_takes_the_smallest_hole_that_fits() {
    let (mut allocator, disk) = with_live(&[(300, 1), (371, 1), (472, 1)]);
    assert_eq!(allocator.allocate(&disk, 90), Ok(extent(372, 90)));
    assert_eq!(allocator.allocate(&disk, 64), Ok(extent(301, 64)));
    assert_eq!(allocator.allocate(&disk, 64), Ok(extent(0, 64)));
}

#[test]
fn the_end_of_a_zone_is_a_hole_only_below_other_data() {
    let (mut allocator, disk) = with_live(&[(1000, ZONE - 1200)]);
    assert_eq!(allocator.allocate(&disk, 100), Ok(extent(0, 100)));
    allocator.claim(&disk, extent(ZONE_BLOCKS, 1)).unwrap();
    assert_eq!(allocator.allocate(&disk, 100), Ok(extent(ZONE_BLOCKS - 200, 100)));
}

#[test]
fn freed_neighbours_coalesce() {
    let (mut allocator, disk) = with_live(&[(0, 200)]);
    allocator.cancel(&disk, extent(10, 40)).unwrap();
    allocator.cancel(&disk, extent(90, 40)).unwrap();
    allocator.retire(&disk, extent(50, 40), 1).unwrap();
    assert_eq!(allocator.usage().fragmentation, 0.5);
    allocator.release(2);
    assert_eq!(allocator.usage().fragmentation, 0.0);
    assert_eq!(allocator.allocate(&disk, 120), Ok(extent(10, 120)));
}

#[test]
fn no_extent_crosses_a_zone() {
    let (mut allocator, disk) = with_live(&[(0, ZONE - 3)]);
    assert_eq!(allocator.allocate(&disk, 4), Ok(extent(ZONE_BLOCKS, 4)));
    assert_eq!(allocator.allocate(&disk, 3), Ok(extent(ZONE_BLOCKS - 3, 3)));
    assert_eq!(allocator.allocate(&disk, ZONE), Ok(extent(2 * ZONE_BLOCKS, ZONE)));
}

#[test]
fn malformed_requests_are_refused_and_change_nothing() {
    let (mut allocator, disk) = with_live(&[]);
    for blocks in [0, ZONE + 1, u32::MAX] {
        assert_eq!(allocator.allocate(&disk, blocks), Err(Error::BadLength { blocks }));
        assert_eq!(allocator.claim(&disk, extent(0, blocks)), Err(Error::BadLength { blocks }));
    }
    for crossing in [extent(ZONE_BLOCKS - 1, 2), extent(u64::MAX, 2)] {
        assert_eq!(allocator.claim(&disk, crossing), Err(Error::CrossesZone(crossing)));
        assert_eq!(allocator.cancel(&disk, crossing), Err(Error::CrossesZone(crossing)));
    }
    for far in [extent(65_536 * ZONE_BLOCKS, 1), extent(u64::MAX, 1)] {
        assert_eq!(allocator.claim(&disk, far), Err(Error::TooFar(far)));
        assert_eq!(allocator.retire(&disk, far, 0), Err(Error::NotLive(far)));
    }
    assert_eq!(allocator.zones(), 0);
    assert_eq!(allocator.claim(&disk, extent(65_535 * ZONE_BLOCKS, 1)), Ok(()));
}
