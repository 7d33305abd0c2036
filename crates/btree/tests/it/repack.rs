//! Refilling leaves in place.

use cartridge_btree::{Error, Tree};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;

use crate::forest::edits;
use crate::rig::{Pages, Rig, config, survey};

/// Repacks from the empty route to the end, calling `between` after each step.
fn sweep(rig: &mut Rig, leaves_max: usize, refused: &Pages, mut between: impl FnMut(&mut Rig)) {
    let mut route = Vec::new();
    for _ in 0..=2 * rig.model.len() {
        let mut retired = Vec::new();
        let may_take = |page: &[u8]| Ok(!refused.contains(page));
        let next = rig.tree.repack(&rig.disk, &route, leaves_max, may_take, &mut retired).unwrap();
        rig.retire(retired);
        between(rig);
        let Some(next) = next else { return };
        route = next;
    }
    panic!("the sweep does not end");
}

fn thinned(node_bytes: usize, len: u32) -> Rig {
    let mut rig = Rig::counting(node_bytes, len);
    (0..len).filter(|n| n % 5 > 1).for_each(|n| rig.remove(&n.to_be_bytes()).unwrap());
    rig.flush();
    rig
}

#[test]
fn a_sweep_leaves_leaves_nearly_full() {
    for leaves_max in [4, 16, usize::MAX] {
        let mut rig = thinned(1024, 40_000);
        sweep(&mut rig, leaves_max, &Pages::new(), |_| {});
        let leaves = rig.level(0);
        let bytes: usize = leaves.iter().map(|(_, leaf)| leaf.encoded_len()).sum();
        assert!(bytes * 100 > leaves.len() * 1024 * 93, "{bytes} in {}", leaves.len());
    }
}

#[test]
fn full_leaves_are_not_rewritten() {
    let mut rig = Rig::counting(256, 3000);
    sweep(&mut rig, 8, &Pages::new(), |rig| assert_eq!(rig.tree.dirty_nodes(), 0));
}

#[test]
fn a_root_left_with_one_leaf_collapses() {
    let mut rig = thinned(128, 22);
    assert!(rig.level(0).len() > 1);
    sweep(&mut rig, 8, &Pages::new(), |_| {});
    rig.flush();
    assert_eq!(rig.audit().pages.len(), 1);
}

#[test]
fn longer_separators_split_the_parent() {
    // Each leaf holds one pair of keys, and has room for the first key of the next.
    let key = |pair: u8, last: u8| [&[pair; 40][..], &[last]].concat();
    let mut rig = Rig::new(256);
    for pair in 0..18 {
        (0..2).for_each(|last| rig.insert(&key(pair, last), &[0; 80]).unwrap());
    }
    for pair in 0..18 {
        (0..2).for_each(|last| rig.insert(&key(pair, last), &[0; 30]).unwrap());
    }
    assert_eq!((rig.level(0).len(), rig.level(1).len()), (18, 1));
    sweep(&mut rig, 18, &Pages::new(), |_| {});
    assert!(rig.level(1).len() > 1 && rig.level(0).len() < 18);
}

#[test]
fn a_failed_repack_changes_nothing() {
    let mut rig = thinned(256, 1000);
    let (page, _) = rig.level(0).swap_remove(3);
    let repack = |tree: &mut Tree, answer: Result<bool, Error>| {
        let mut retired = Vec::new();
        let may_take = |asked: &[u8]| if asked == page { answer.clone() } else { Ok(true) };
        let error = tree.repack(&rig.disk, &[], 8, may_take, &mut retired).unwrap_err();
        assert_eq!((tree.dirty_nodes(), retired.len()), (0, 0));
        error
    };
    assert_eq!(repack(&mut rig.tree, Err(Error::EmptyNode)), Error::EmptyNode);
    rig.disk.unreadable.borrow_mut().insert(page.clone());
    assert_eq!(repack(&mut rig.tree, Ok(true)), Error::MissingPage { page: page.clone() });
}

proptest! {
    #![proptest_config(config(200))]

    #[test]
    fn repacking_keeps_entries_snapshots_and_refused_pages(
        (stored, dirty) in (edits(12), edits(3)),
        (node_bytes, leaves_max, flush_every) in (128..300usize, 0..12usize, 1..20usize),
        picks in vec(any::<Index>(), 0..6),
    ) {
        let mut rig = Rig::new(node_bytes);
        for edits in [stored, dirty] {
            rig.flush();
            for (key, value) in edits.iter().flat_map(|edit| edit.changes()) {
                match value {
                    Some(value) => rig.insert(&key, &value)?,
                    None => rig.remove(&key)?,
                }
            }
        }
        let (snapshot, before) = (rig.tree.clone(), rig.audit());
        let picks = picks.iter().take(before.pages.len());
        let refused: Pages = picks.map(|pick| pick.get(&before.pages).clone()).collect();
        let mut steps = 0;
        sweep(&mut rig, leaves_max, &refused, |rig| {
            steps += 1;
            if steps % flush_every == 0 {
                rig.flush();
            }
        });
        rig.flush();
        prop_assert!(refused.is_subset(&Pages::from_iter(rig.audit().pages)));
        prop_assert_eq!(survey(&snapshot, &rig.disk).entries, before.entries);
    }
}
