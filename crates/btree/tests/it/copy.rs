//! Copying trees to a fresh store.

use cartridge_btree::{Copies, Error, Limits, PageStore, Tree};
use proptest::prelude::*;

use crate::forest::{Forest, lineage, write};
use crate::rig::{Disk, Model, Pages, REF_BYTES, Rig, assert_holds, config, raw_node, survey};

fn copy_alone(tree: &Tree, disk: &Disk, model: &Model) -> Disk {
    let mut target = Disk::default();
    let write = |node: &_| write(&mut target, node);
    let copy = tree.copy(disk, |_| Ok(false), &mut Copies::default(), write).unwrap();
    assert_eq!(assert_holds(&copy, &target, model).pages.len(), target.pages.len());
    target
}

fn holds_bytes(disk: &Disk, bytes: &[u8]) -> bool {
    disk.pages.values().any(|page| page.windows(bytes.len()).any(|window| window == bytes))
}

#[test]
fn a_copy_of_a_sparse_tree_is_nearly_as_small_as_a_bulk_load() {
    let mut rig = Rig::counting(1024, 60_000);
    (0..60_000u32).filter(|n| n % 3 > 0).for_each(|n| rig.remove(&n.to_be_bytes()).unwrap());
    rig.flush();
    let mut ideal = Disk::default();
    Tree::bulk_load(rig.tree.limits(), &rig.model, |node, _| write(&mut ideal, node)).unwrap();
    let copied = copy_alone(&rig.tree, &rig.disk, &rig.model).pages.len();
    assert!(copied * 100 <= ideal.pages.len() * 105, "{copied} for {}", ideal.pages.len());
}

#[test]
fn deleted_names_survive_in_no_separator_or_prefix() {
    let mut rig = Rig::new(256);
    let secret = |n: u16, at: u8| [&n.to_be_bytes()[..], b"SECRET", &[at]].concat();
    for n in 0..300u16 {
        (0..3).for_each(|at| rig.insert(&secret(n, at), b"HIDDEN").unwrap());
        rig.insert(&[&n.to_be_bytes()[..], b"kept"].concat(), &[0; 30]).unwrap();
    }
    (0..300).for_each(|n| (0..3).for_each(|at| rig.remove(&secret(n, at)).unwrap()));
    rig.flush();
    let live = Pages::from_iter(rig.audit().pages);
    rig.disk.pages.retain(|page, _| live.contains(page));
    assert!(holds_bytes(&rig.disk, b"SECRET"));
    for shared in [false, true] {
        let mut target = Disk::default();
        let write = |node: &_| write(&mut target, node);
        let copy = rig.tree.copy(&rig.disk, |_| Ok(shared), &mut Copies::default(), write).unwrap();
        assert_holds(&copy, &target, &rig.model);
        assert!(!holds_bytes(&target, b"SEC") && !holds_bytes(&target, b"HID"));
    }
}

#[test]
fn a_branch_still_fits_when_its_outer_children_lack_its_prefix() {
    let prefix = [b'm'; 16];
    let mut keys: Vec<_> = (0..5).map(|n| [&prefix[..], &[251 + n]].concat()).collect();
    keys.insert(0, b"a".to_vec());
    keys.push(b"z".to_vec());
    let model: Model = keys.iter().map(|key| (key.clone(), vec![0; 35])).collect();
    let suffixes: [&[u8]; 7] = [b"", b"SEC", &[252], &[253], &[254], &[255], b"\xffSECRET"];
    let mut disk = Disk::default();
    let leaves: Vec<_> =
        model.iter().map(|(key, value)| disk.put(raw_node(0, b"", &[(key, value)]))).collect();
    let entries: Vec<_> = suffixes.into_iter().zip(leaves.iter().map(|l| l.as_bytes())).collect();
    let root = disk.put(raw_node(1, &prefix, &entries));
    let tree = Tree::open(Limits::new(128, REF_BYTES), Some(root), 7);

    let mut target = Disk::default();
    let write = |node: &_| write(&mut target, node);
    let copy = tree.copy(&disk, |_| Ok(true), &mut Copies::default(), write).unwrap();
    assert_eq!(assert_holds(&copy, &target, &model).pages.len(), 8);
    assert!(!holds_bytes(&target, b"SEC"));
}

#[test]
fn leaves_keep_their_boundaries_if_packing_would_overflow_the_parent() {
    let mut rig = Rig::new(256);
    for value_bytes in [80, 30] {
        for n in 0..36u8 {
            rig.insert(&[&[n / 2; 40][..], &[n]].concat(), &vec![0; value_bytes]).unwrap();
        }
    }
    assert_eq!(rig.level(0).len(), 18);
    assert_eq!(copy_alone(&rig.tree, &rig.disk, &rig.model).pages.len(), 19);
}

#[test]
fn a_shared_node_in_the_wrong_place_is_an_error() {
    let mut disk = Disk::default();
    let leaf = disk.put(raw_node(0, b"", &[(b"a", b"")]));
    let root = disk.put(raw_node(1, b"", &[(b"", leaf.as_bytes()), (b"b", leaf.as_bytes())]));
    let tree = Tree::open(Limits::new(128, REF_BYTES), Some(root), 2);
    let mut target = Disk::default();
    let result = tree.copy(&disk, |_| Ok(true), &mut Copies::default(), |n| write(&mut target, n));
    assert_eq!(result.unwrap_err(), Error::OutsideSeparators);
}

proptest! {
    #![proptest_config(config(300))]

    #[test]
    fn copies_keep_entries_and_sharing(lineage in lineage(), node_bytes in 128..300usize) {
        let old = Forest::grow(node_bytes, &lineage, true);
        let before = old.references();
        let mut new = Forest { disk: Disk::default(), trees: Vec::new() };
        let mut copies = Copies::default();
        for (tree, model) in &old.trees {
            let write = |node: &_| write(&mut new.disk, node);
            let copy = tree.copy(&old.disk, |page| Ok(before[page] > 1), &mut copies, write)?;
            let pages = assert_holds(&copy, &new.disk, model).pages;
            prop_assert!(pages.len() <= survey(tree, &old.disk).pages.len());
            for page in pages {
                let node = new.disk.load(&page)?;
                for key in (0..node.len()).map(|index| node.key(index)) {
                    // A separator starts a live key, but for a last byte that may be 0xff.
                    let stem = key.strip_suffix(&[u8::MAX]).unwrap_or(&key).to_vec();
                    let next = model.range(stem.clone()..).next();
                    prop_assert!(next.is_some_and(|(live, _)| live.starts_with(&stem)));
                }
            }
            new.trees.push((copy, model.clone()));
        }
        let mut after = new.references();
        prop_assert_eq!(after.len(), new.disk.pages.len());
        prop_assert!(after.len() <= before.len());
        prop_assert_eq!(copies.iter().count(), before.values().filter(|&&count| count > 1).count());
        for (old, new) in copies.iter() {
            prop_assert_eq!(after.remove(new.as_bytes()), Some(before[old.as_bytes()]));
        }
        prop_assert!(after.values().all(|&count| count == 1));
    }
}
