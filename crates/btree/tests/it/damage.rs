//! Failed reads and writes, and pages that do not form a tree.

use std::ops::Bound::Unbounded;

use cartridge_btree::{Error, Limits, PageRef, Tree};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;

use crate::rig::{Disk, REF_BYTES, Rig, config, encode, owned, raw_node, survey};

fn open(root: PageRef) -> Tree {
    Tree::open(Limits::new(128, REF_BYTES), Some(root), 1)
}

#[test]
fn ranges_and_check_read_around_an_unreadable_leaf() {
    let mut rig = Rig::counting(128, 500);
    let (page, leaf) = rig.level(0).swap_remove(20);
    rig.disk.unreadable.borrow_mut().insert(page.clone());
    let error = Error::MissingPage { page };
    let mut expected: Vec<_> = rig.model.clone().into_iter().map(Ok).collect();
    let at = rig.model.range(..leaf.key(0)).count();
    expected.splice(at..at + leaf.len(), [Err(error.clone())]);

    let range = || rig.tree.range(&rig.disk, Unbounded, Unbounded).map(|entry| entry.map(owned));
    assert!(range().eq(expected.iter().cloned()));
    assert!(range().rev().eq(expected.iter().rev().cloned()));
    let found = survey(&rig.tree, &rig.disk);
    assert_eq!(found.broken, [error]);
    assert!(found.entries.iter().eq(expected.iter().flatten()));
}

#[test]
fn a_write_that_cannot_load_its_leaf_changes_nothing() {
    let mut rig = Rig::counting(128, 500);
    let (page, leaf) = rig.level(0).swap_remove(20);
    rig.disk.unreadable.borrow_mut().insert(page.clone());
    assert_eq!(rig.insert(&leaf.key(0), b"new"), Err(Error::MissingPage { page: page.clone() }));
    assert_eq!(rig.remove(&leaf.key(0)), Err(Error::MissingPage { page }));
    assert_eq!(rig.tree.dirty_nodes(), 0);
    rig.disk.unreadable.take();
    rig.audit();
}

#[test]
fn unreadable_neighbours_do_not_stop_removals() {
    let mut rig = Rig::counting(128, 30);
    let mut leaves = rig.level(0);
    let (_, leaf) = leaves.remove(1);
    rig.disk.unreadable.borrow_mut().extend(leaves.into_iter().map(|(page, _)| page));
    leaf.for_each_key(|key| rig.remove(key).unwrap());
    rig.disk.unreadable.take();
    rig.flush();
    rig.audit();
}

#[test]
fn a_failed_flush_leaves_the_tree_as_it_was() {
    let mut rig = Rig::counting(128, 100);
    (0..100u32).step_by(30).for_each(|n| rig.insert(&n.to_be_bytes(), b"new").unwrap());
    let dirty = rig.tree.dirty_nodes();
    for allowed in 0..dirty {
        let mut scratch = Disk::default();
        let result = rig.tree.flush(|node, _| {
            (scratch.pages.len() < allowed).then(|| scratch.put(encode(node))).ok_or("full")
        });
        assert_eq!((result, rig.tree.dirty_nodes()), (Err("full"), dirty));
        rig.audit();
    }
    rig.flush();
    rig.audit();
}

#[test]
fn a_branch_that_points_to_itself_is_an_error() {
    let mut disk = Disk::default();
    let mut tree = open(disk.put(raw_node(2, b"", &[(b"", &[0; REF_BYTES])])));
    let error = Error::WrongLevel { expected: 1, found: 2 };
    assert_eq!(tree.get(&disk, b"k").unwrap_err(), error);
    assert_eq!(tree.insert(&disk, b"k", b"", &mut Vec::new()).unwrap_err(), error);
    assert_eq!(tree.remove(&disk, b"k", &mut Vec::new()).unwrap_err(), error);
    let errors: Vec<_> = tree.range(&disk, Unbounded, Unbounded).map(Result::unwrap_err).collect();
    assert_eq!(errors, survey(&tree, &disk).broken);
    assert_eq!(errors, [error]);
}

#[test]
fn shared_children_do_not_multiply_a_walk() {
    let mut disk = Disk::default();
    let mut page = disk.put(raw_node(0, b"", &[(b"", b"v")]));
    for level in 1..=32 {
        let child = page.as_bytes();
        page = disk.put(raw_node(level, b"", &[(b"", child), (&[level], child)]));
    }
    let mut tree = open(page);
    assert_eq!(tree.range(&disk, Unbounded, Unbounded).take(1000).count(), 33);
    let found = survey(&tree, &disk);
    assert_eq!((found.entries.len(), found.broken), (1, vec![Error::OutsideSeparators; 32]));
    assert_eq!(tree.insert(&disk, b"", b"", &mut Vec::new()), Err(Error::TooDeep { level: 33 }));
}

#[test]
fn a_node_over_the_limits_is_readable_but_not_writable() {
    let mut disk = Disk::default();
    let mut tree = open(disk.put(raw_node(0, b"", &[(b"k", &[7; 100])])));
    assert_eq!(tree.get(&disk, b"k").unwrap().unwrap().len(), 100);
    assert_eq!(tree.insert(&disk, b"l", b"", &mut Vec::new()), Err(Error::Oversized));
    assert_eq!(survey(&tree, &disk).broken, [Error::Oversized]);
}

proptest! {
    #![proptest_config(config(1000))]

    #[test]
    fn damaged_pages_never_disorder_reads_or_writes(
        changes in vec((any::<Index>(), any::<Index>(), 0..40u8), 1..12),
        writes in vec((0..300u32, 1..30u32, any::<bool>()), 1..20),
    ) {
        let Rig { mut tree, mut disk, .. } = Rig::counting(100, 300);
        for (page, at, byte) in changes {
            let page = page.index(disk.pages.len());
            *at.get_mut(disk.pages.values_mut().nth(page).unwrap()) = byte;
        }
        for (start, count, insert) in writes {
            for key in (start..start + count).map(u32::to_be_bytes) {
                let value = insert.then_some(&[7; 30][..]);
                let result = match value {
                    Some(value) => tree.insert(&disk, &key, value, &mut Vec::new()),
                    None => tree.remove(&disk, &key, &mut Vec::new()),
                };
                if result.is_ok() && insert {
                    let found = tree.get(&disk, &key)?;
                    prop_assert_eq!(found.as_deref(), value);
                }
            }
        }
        let mut written = Disk::default();
        tree.clone().flush(|node, _| {
            cartridge_btree::Node::decode(encode(node), 0).map(|node| written.put(encode(&node)))
        })?;
        let keys: Vec<_> = tree.range(&disk, Unbounded, Unbounded).flatten().map(|e| e.0).collect();
        prop_assert!(keys.is_sorted_by(|a, b| a < b));
        prop_assert_eq!(keys.len(), survey(&tree, &disk).entries.len());
    }
}
