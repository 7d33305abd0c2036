//! Books that are wrong under sound checksums, as only a bug could leave them.

use cartridge_format::BlockId;

use crate::engine::frame::{Frame, FrameId};
use crate::engine::store::extent_of;
use crate::engine::trees::{KeyBuf, TreeId};
use crate::engine::{LogPlan, Txn};
use crate::storage::MemoryStorage;
use crate::{Compression, Options};

/// Asserts that a sound archive, once `spoil` has been committed, has the problem `expected`.
#[track_caller]
fn assert_finds(expected: &str, spoil: impl FnOnce(&mut Txn)) {
    let options =
        Options::new().background(false).auto_compact(false).compression(Compression::None);
    let cart = options.create_in(MemoryStorage::new()).unwrap();
    cart.write("first", [1; 8192]).unwrap();
    cart.write("second", [2; 8192]).unwrap();
    cart.write("large", vec![3; 200_000]).unwrap();
    cart.snapshots().create("saved").unwrap();
    assert_eq!(cart.verify().unwrap().problems, []);

    let mut tx = cart.begin().unwrap();
    spoil(&mut tx.txn);
    tx.txn.checkpoint(LogPlan::Drop).unwrap();
    let problems = cart.verify().unwrap().problems;
    assert!(problems.iter().any(|problem| problem.cause.contains(expected)), "{problems:#?}");
}

fn change_first_frame(txn: &mut Txn, change: impl FnOnce(&mut Frame)) {
    let mut frame = txn.base.needed_frame(FrameId(1)).unwrap();
    change(&mut frame);
    txn.edit.set(TreeId::Frames, &KeyBuf::of(1), Some(&frame.encode())).unwrap();
}

fn inodes_root(txn: &Txn) -> cartridge_format::Pointer {
    let root = txn.edit.view.tree(TreeId::Inodes).root().unwrap();
    txn.edit.store.pointer(root.as_bytes()).unwrap()
}

#[test]
fn a_wrong_frame_count_is_found() {
    // The last has the right total.
    for changes in [&[(3..4, 1)][..], &[(3..4, -1)], &[(0..1, 1), (5..6, -1)]] {
        assert_finds("frame 1 has wrong reference counts", |txn| {
            change_first_frame(txn, |frame| frame.count(changes.iter().cloned()).unwrap());
        });
    }
}

#[test]
fn a_missing_frame_is_found() {
    assert_finds("frame 1 is missing", |txn| {
        let frame = txn.base.needed_frame(FrameId(1)).unwrap();
        txn.edit.set_frame(FrameId(1), Some(&frame), None).unwrap();
    });
}

#[test]
fn a_wrong_share_count_is_found() {
    for count in [1, 3] {
        assert_finds("has a wrong reference count", |txn| {
            txn.edit.set_shares(inodes_root(txn).block, count).unwrap();
        });
    }
    assert_finds("block 9999 has a wrong reference count", |txn| {
        txn.edit.set_shares(BlockId(9999), 2).unwrap();
    });
}

#[test]
fn a_wrong_count_of_a_bodys_users_is_found() {
    assert_finds("shared content has a wrong reference count", |txn| {
        let mut pieces = txn.edit.view.range(
            TreeId::Pieces,
            std::ops::Bound::Unbounded,
            std::ops::Bound::Unbounded,
        );
        let (key, _) = pieces.next().unwrap().unwrap();
        txn.edit.put(TreeId::Pieces, &key[..2], &[0, 2]).unwrap();
    });
}

#[test]
fn a_leaked_block_is_found() {
    assert_finds("listed as in use, but are not", |txn| assert!(txn.allocate(1).is_ok()));
}

#[test]
fn a_block_that_is_used_and_free_is_found() {
    assert_finds("in use but listed as free", |txn| {
        txn.edit.freed.push(extent_of(&inodes_root(txn)))
    });
}

#[test]
fn a_block_used_twice_is_found() {
    assert_finds("is used twice", |txn| {
        let other = txn.base.needed_frame(FrameId(2)).unwrap();
        change_first_frame(txn, |frame| frame.runs = other.runs);
    });
    assert_finds("is used twice", |txn| {
        let node = inodes_root(txn).block.0;
        change_first_frame(txn, |frame| frame.runs[0].start = node);
    });
}
