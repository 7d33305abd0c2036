//! How full nodes are, and how much work operations do.

use std::cell::RefCell;
use std::ops::Bound::{Excluded, Included};
use std::sync::Arc;

use cartridge_btree::{Error, Limits, MemoryStore, Node, PageStore, Tree};

use crate::rig::{Disk, Pages, Rig};

fn leaf_fill_percent(rig: &mut Rig) -> usize {
    let leaves = rig.level(0);
    let used: usize = leaves.iter().map(|(_, leaf)| leaf.encoded_len()).sum();
    100 * used / (leaves.len() * rig.tree.limits().node_bytes())
}

#[test]
fn appends_fill_leaves_and_branches() {
    let mut rig = Rig::new(1024);
    for n in 0..50_000u32 {
        rig.insert(&n.to_be_bytes(), &[7; 20]).unwrap();
        if n % 17 == 0 {
            rig.flush();
        }
    }
    assert!(leaf_fill_percent(&mut rig) >= 95);
    assert!(rig.level(0).len() / rig.level(1).len() >= 60);
}

#[test]
fn interleaved_ascending_runs_in_the_middle_fill_leaves() {
    let mut rig = Rig::new(4030);
    for n in 0..500 {
        rig.insert(format!("{}/{n}", ["a", "m", "z"][n % 3]).as_bytes(), b"old").unwrap();
    }
    for n in 0..20_000 {
        for directory in ["f", "r"] {
            rig.insert(format!("{directory}/{n:06}").as_bytes(), &[7; 20]).unwrap();
        }
    }
    assert!(leaf_fill_percent(&mut rig) >= 93);
}

#[test]
fn scattered_inserts_fill_over_half() {
    let mut rig = Rig::new(1024);
    for n in 0..20_000u32 {
        rig.insert(&n.wrapping_mul(n).wrapping_mul(0x9e37_79b9).to_be_bytes(), &[7; 20]).unwrap();
    }
    assert!(leaf_fill_percent(&mut rig) >= 62);
}

#[test]
fn bulk_load_fills_leaves() {
    let mut store = MemoryStore::new();
    let mut sizes = Vec::new();
    let entries = (0..5000u32).map(|n| (n.to_be_bytes(), [7; 20]));
    Tree::bulk_load(Limits::new(1024, 8), entries, |node, _| {
        sizes.extend((node.level() == 0).then(|| node.encoded_len()));
        store.write(node)
    })
    .unwrap();
    sizes.pop();
    assert!(sizes.len() > 100 && sizes.iter().all(|size| (950..=1024).contains(size)));
}

#[test]
fn removals_merge_nodes_and_collapse_the_root() {
    let mut rig = Rig::counting(256, 10_000);
    let before = rig.audit().pages.len();
    (0..10_000u32).filter(|n| n % 20 != 0).for_each(|n| rig.remove(&n.to_be_bytes()).unwrap());
    rig.flush();
    assert!(rig.audit().pages.len() * 8 < before);
    (40..10_000u32).for_each(|n| rig.remove(&n.to_be_bytes()).unwrap());
    rig.flush();
    assert_eq!(rig.audit().pages.len(), 1);
}

#[test]
fn removing_an_absent_key_dirties_nothing() {
    let mut rig = Rig::counting(256, 1000);
    let root = rig.tree.root().cloned();
    rig.remove(&[0, 0, 1, 0, 0]).unwrap();
    assert_eq!((rig.tree.root(), rig.tree.dirty_nodes()), (root.as_ref(), 0));
    rig.audit();
}

#[test]
fn a_key_without_the_long_prefix_gets_a_leaf_of_its_own() {
    for outsider in [b"a", b"z"] {
        let mut rig = Rig::new(4030);
        (0..200).for_each(|n| rig.insert(&[&[b'k'; 1000][..], &[n]].concat(), &[n; 10]).unwrap());
        assert_eq!(rig.tree.dirty_nodes(), 1);
        rig.insert(outsider, &[7; 2007]).unwrap();
        assert_eq!(rig.level(0).len(), 2);
    }
}

#[test]
fn separators_are_as_short_as_possible() {
    let mut rig = Rig::new(4030);
    (0..50).for_each(|n| rig.insert(&[n; 900], b"").unwrap());
    let mut lengths = Vec::new();
    rig.level(1)[0].1.for_each_key(|key| lengths.push(key.len()));
    assert_eq!(lengths, [&[0][..], &[1; 12]].concat());
}

#[test]
fn overwrites_do_not_grow_a_node_without_bound() {
    let mut rig = Rig::new(4030);
    (0..10_000).for_each(|n| rig.insert(b"key", &vec![7; n % 100]).unwrap());
    let mut store = MemoryStore::new();
    rig.tree.flush(|node, _| store.write(node)).unwrap();
    assert!(store.load(rig.tree.root().unwrap().as_bytes()).unwrap().memory_bytes() < 2000);
}

#[test]
fn a_range_loads_only_what_it_reaches() {
    let rig = Rig::counting(256, 10_000);
    let height =
        usize::from(rig.disk.load(rig.tree.root().unwrap().as_bytes()).unwrap().level()) + 1;
    rig.disk.loads.set(0);
    let (start, end) = (5000u32.to_be_bytes(), 5001u32.to_be_bytes());
    let range = rig.tree.range(&rig.disk, Included(&start), Excluded(&end));
    assert_eq!(rig.disk.loads.get(), 0);
    assert_eq!((range.count(), rig.disk.loads.get()), (1, height));
}

/// Remembers the keys of the last leaf that a lookup missed in.
struct Filtered<'a> {
    disk: &'a Disk,
    filter: RefCell<Option<(Vec<u8>, Pages)>>,
}

impl PageStore for Filtered<'_> {
    type Error = Error;

    fn load(&self, page: &[u8]) -> Result<Arc<Node>, Error> {
        self.disk.load(page)
    }

    fn load_for_key(&self, page: &[u8], key: &[u8]) -> Result<Option<Arc<Node>>, Error> {
        match &*self.filter.borrow() {
            Some((known, keys)) if known == page && !keys.contains(key) => Ok(None),
            _ => self.load(page).map(Some),
        }
    }

    fn note_absent(&self, page: &[u8], leaf: &Node) {
        let keys = (0..leaf.len()).map(|index| leaf.key(index)).collect();
        self.filter.replace(Some((page.to_vec(), keys)));
    }
}

#[test]
fn a_filter_saves_loading_a_leaf() {
    let rig = Rig::counting(256, 100);
    let store = Filtered { disk: &rig.disk, filter: RefCell::default() };
    let get = |key: &[u8]| {
        rig.disk.loads.set(0);
        (rig.tree.get(&&store, key).unwrap().is_some(), rig.disk.loads.get())
    };
    assert_eq!(get(&[0, 0, 0, 1, 0]), (false, 2));
    assert_eq!(get(&[0, 0, 0, 2, 0]), (false, 1));
    assert_eq!(get(&[0, 0, 0, 2]), (true, 2));
}
