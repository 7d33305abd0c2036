//! Moving pages under trees that share them.

use std::collections::{BTreeMap, HashMap};

use cartridge_btree::{Error, PageRef, PageStore, Tree};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;

use crate::forest::{Forest, lineage, write};
use crate::rig::{Disk, Pages, Rig, assert_holds, config};

fn duplicate(disk: &Disk) -> Disk {
    Disk { pages: disk.pages.clone(), ..Disk::default() }
}

#[test]
fn a_failed_relocation_changes_nothing_and_can_be_resumed() {
    let mut rig = Rig::counting(128, 2000);
    let (leaf, node) = rig.level(0).swap_remove(100);
    let root = rig.tree.root().unwrap().clone();
    let height = usize::from(rig.disk.load(root.as_bytes()).unwrap().level()) + 1;
    let (mut target, mut moved) = (duplicate(&rig.disk), HashMap::new());
    for attempt in 1..=height {
        assert_eq!(rig.tree.root(), Some(&root));
        let mut allowed = true;
        let must_move = |page: &[u8]| page == leaf;
        let result = rig.tree.relocate(&rig.disk, &[node.key(0)], must_move, &mut moved, |node| {
            if std::mem::take(&mut allowed) {
                write(&mut target, node)
            } else {
                Err(Error::Oversized)
            }
        });
        assert_eq!((result.is_ok(), moved.len()), (attempt == height, attempt));
    }
    assert!(!assert_holds(&rig.tree, &target, &rig.model).pages.contains(&leaf));
}

#[test]
fn a_moved_child_is_replaced_without_a_route_of_its_own() {
    let mut rig = Rig::counting(128, 30);
    let (leaf, node) = rig.level(0).pop().unwrap();
    let mut target = duplicate(&rig.disk);
    let mut moved = HashMap::from([(PageRef::new(&leaf), write(&mut target, &node).unwrap())]);
    let write = |node: &_| write(&mut target, node);
    rig.tree.relocate(&rig.disk, &[vec![]], |_| false, &mut moved, write).unwrap();
    assert!(!assert_holds(&rig.tree, &target, &rig.model).pages.contains(&leaf));
}

proptest! {
    #![proptest_config(config(200))]

    #[test]
    fn relocation_keeps_entries_and_sharing(
        lineage in lineage(),
        picks in vec(any::<Index>(), 0..20),
    ) {
        let mut forest = Forest::grow(128, &lineage, true);
        let before = forest.references();
        let pages: Vec<_> = before.keys().collect();
        let doomed: Pages =
            picks.iter().take(pages.len()).map(|pick| pick.get(&pages).to_vec()).collect();
        let source = duplicate(&forest.disk);
        let routes = doomed.iter().map(|page| Tree::key_within(&source, page));
        let mut routes = routes.collect::<Result<Vec<_>, _>>()?;
        routes.sort();

        let mut moved = HashMap::new();
        for (tree, model) in &mut forest.trees {
            let write = |node: &_| write(&mut forest.disk, node);
            tree.relocate(&source, &routes, |page| doomed.contains(page), &mut moved, write)?;
            assert_holds(tree, &forest.disk, model);
        }
        prop_assert_eq!(forest.disk.pages.len(), source.pages.len() + moved.len());

        let new_page = |page: &[u8]| moved.get(&PageRef::new(page)).map(|new| new.as_bytes().to_vec());
        let mut expected = BTreeMap::new();
        for (page, count) in before {
            let node = source.load(&page)?;
            let child_moved =
                node.level() > 0 && (0..node.len()).any(|at| new_page(node.value(at)).is_some());
            prop_assert_eq!(new_page(&page).is_some(), doomed.contains(&page) || child_moved);
            expected.insert(new_page(&page).unwrap_or(page), count);
        }
        prop_assert_eq!(forest.references(), expected);
    }
}
