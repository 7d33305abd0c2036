//! Comparing trees.

use std::collections::BTreeSet;

use cartridge_btree::{Error, Tree};
use proptest::prelude::*;

use crate::forest::{Forest, lineage};
use crate::rig::{Disk, Pages, Rig, config, survey};

type Difference = (Vec<u8>, Option<Vec<u8>>, Option<Vec<u8>>);

/// The differences, and the loads that it took to find them.
fn diff(a: &Tree, b: &Tree, disk: &Disk) -> (Vec<Difference>, usize) {
    let mut found = Vec::new();
    disk.loads.set(0);
    a.diff(b, disk, |key, a, b| {
        found.push((key.to_vec(), a.map(<[u8]>::to_vec), b.map(<[u8]>::to_vec)));
        Ok(())
    })
    .unwrap();
    (found, disk.loads.get())
}

fn unshared_pages(a: &Tree, b: &Tree, disk: &Disk) -> usize {
    let pages = |tree| Pages::from_iter(survey(tree, disk).pages);
    pages(a).symmetric_difference(&pages(b)).count()
}

#[test]
fn scattered_changes_load_only_the_pages_that_differ() {
    let mut rig = Rig::counting(128, 20_000);
    let before = rig.tree.clone();
    assert_eq!(diff(&before, &rig.tree, &rig.disk), (vec![], 0));
    for (round, n) in (7..20_000u32).step_by(2345).enumerate() {
        rig.insert(&n.to_be_bytes(), &[1; 40]).unwrap();
        rig.flush();
        let (found, loads) = diff(&before, &rig.tree, &rig.disk);
        assert_eq!(found.len(), round + 1);
        assert_eq!(loads, unshared_pages(&before, &rig.tree, &rig.disk));
    }
}

#[test]
fn trees_of_different_heights_skip_what_they_share() {
    let mut rig = Rig::counting(128, 500);
    let short = rig.tree.clone();
    (500..20_000u32).for_each(|n| rig.insert(&n.to_be_bytes(), b"value").unwrap());
    rig.flush();
    let unshared = unshared_pages(&short, &rig.tree, &rig.disk);
    for (a, b) in [(&short, &rig.tree), (&rig.tree, &short)] {
        let (found, loads) = diff(a, b, &rig.disk);
        assert_eq!((found.len(), loads), (19_500, unshared));
    }
}

#[test]
fn a_shared_dirty_node_hides_the_pages_below_it() {
    let mut rig = Rig::counting(128, 5000);
    (0..5000u32).step_by(100).for_each(|n| rig.insert(&n.to_be_bytes(), b"other").unwrap());
    let before = rig.tree.clone();
    rig.insert(&300u32.to_be_bytes(), b"again").unwrap();
    let (found, loads) = diff(&before, &rig.tree, &rig.disk);
    assert_eq!((found.len(), loads), (1, 0));
}

#[test]
fn an_error_from_the_visitor_ends_a_diff() {
    let rig = Rig::counting(128, 100);
    let mut calls = 0;
    let result = rig.tree.diff(&Tree::new(rig.tree.limits()), &rig.disk, |_, _, _| {
        calls += 1;
        Err(Error::EmptyNode)
    });
    assert_eq!((result, calls), (Err(Error::EmptyNode), 1));
}

proptest! {
    #![proptest_config(config(200))]

    #[test]
    fn diff_matches_the_models(lineage in lineage(), node_bytes in 128..300usize) {
        let Forest { disk, trees } = Forest::grow(node_bytes, &lineage, false);
        for (a, ours) in &trees {
            for (b, theirs) in &trees {
                let expected: Vec<_> = BTreeSet::from_iter(ours.keys().chain(theirs.keys()))
                    .into_iter()
                    .map(|key| (key.clone(), ours.get(key).cloned(), theirs.get(key).cloned()))
                    .filter(|(_, a, b)| a != b)
                    .collect();
                let (found, loads) = diff(a, b, &disk);
                prop_assert_eq!(found, expected);
                prop_assert!(loads <= 2 * unshared_pages(a, b, &disk) + 2);
            }
        }
    }
}
