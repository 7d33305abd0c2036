//! Listing pages, and finding the way back to them.

use cartridge_btree::{PageStore, Tree};
use proptest::prelude::*;

use crate::forest::{Forest, lineage};
use crate::rig::{Disk, Rig, config, survey};

/// A lookup needs exactly the pages on its descent.
fn passes_through(tree: &Tree, disk: &Disk, key: &[u8], page: &[u8]) -> bool {
    disk.unreadable.borrow_mut().insert(page.to_vec());
    let failed = tree.get(disk, key).is_err();
    disk.unreadable.take();
    failed
}

#[test]
fn a_declined_branch_is_not_loaded() {
    let mut rig = Rig::counting(128, 2000);
    let branches = rig.level(1);
    rig.disk.unreadable.borrow_mut().extend(branches.iter().map(|(page, _)| page.clone()));
    let mut levels = Vec::new();
    let result = rig.tree.survey(&rig.disk, |node| {
        levels.push(node.level);
        node.level > 1
    });
    assert_eq!(result, Ok(()));
    assert_eq!(levels.iter().filter(|&&level| level <= 1).count(), branches.len());
}

proptest! {
    #![proptest_config(config(100))]

    #[test]
    fn survey_routes_to_every_page_and_loads_no_leaf(lineage in lineage()) {
        let Forest { disk, trees } = Forest::grow(128, &lineage, false);
        for (tree, model) in &trees {
            let mut found = Vec::new();
            disk.loads.set(0);
            tree.survey(&disk, |node| {
                found.push((node.page.to_vec(), node.level, node.route.to_vec()));
                true
            })?;
            let is_root = |page: &[u8]| tree.root().is_some_and(|root| root.as_bytes() == page);
            let loaded = found.iter().filter(|(page, level, _)| *level > 0 || is_root(page));
            prop_assert_eq!(disk.loads.get(), loaded.count());
            prop_assert!(found.iter().map(|node| &node.0).eq(&survey(tree, &disk).pages));
            for (page, level, route) in &found {
                let key = Tree::key_within(&disk, page)?;
                prop_assert_eq!(disk.load(page)?.level(), *level);
                prop_assert!(model.contains_key(&key));
                prop_assert!(passes_through(tree, &disk, route, page));
                prop_assert!(passes_through(tree, &disk, &key, page));
            }
        }
    }
}
