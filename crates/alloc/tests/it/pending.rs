//! When retired blocks come back.

use cartridge_alloc::BlockState;

use crate::{extent, with_live};

#[test]
fn release_is_never_early_and_keeps_up_with_lagging_readers() {
    const LAG: u64 = 5;
    let (mut allocator, disk) = with_live(&[]);
    let mut last_reachable = [None; 64];
    for generation in LAG..2000 {
        let block = allocator.allocate(&disk, 1).unwrap();
        let before = last_reachable[block.start as usize].replace(generation);
        assert!(before.is_none_or(|before| before < generation - LAG));
        allocator.retire(&disk, block, generation).unwrap();
        allocator.release(generation + 1 - LAG);
        assert!(allocator.used_end() <= 2 * LAG + 1);
    }
}

#[test]
fn a_release_does_not_reach_blocks_retired_after_it() {
    let (mut allocator, disk) = with_live(&[(0, 4)]);
    allocator.release(u64::MAX);
    allocator.retire(&disk, extent(0, 4), 1).unwrap();
    assert_eq!(allocator.allocate(&disk, 4), Ok(extent(4, 4)));
}

#[test]
fn a_generation_out_of_order_frees_nothing_early() {
    let (mut allocator, disk) = with_live(&[(0, 4)]);
    let generations = [5, 9, 7, 2];
    for (block, generation) in (0..).zip(generations) {
        allocator.retire(&disk, extent(block, 1), generation).unwrap();
    }
    for oldest_reader in 0..=10 {
        allocator.release(oldest_reader);
        for (state, generation) in allocator.states(&disk, 0).unwrap().iter().zip(generations) {
            assert!(*state == BlockState::Pending || generation < oldest_reader);
        }
    }
    assert_eq!(allocator.used_end(), 0);
}

#[test]
fn a_claimed_pending_block_stays_live_through_a_release() {
    let (mut allocator, disk) = with_live(&[(0, 8)]);
    allocator.retire(&disk, extent(0, 4), 1).unwrap();
    allocator.retire(&disk, extent(4, 4), 2).unwrap();
    allocator.claim(&disk, extent(0, 6)).unwrap();
    allocator.release(2);
    assert_eq!((allocator.live_end(), allocator.used_end()), (6, 8));
    allocator.release(3);
    assert_eq!(allocator.allocate(&disk, 1), Ok(extent(6, 1)));
}
