//! The tree against `BTreeMap`.

use std::collections::VecDeque;
use std::ops::{Bound, RangeBounds};

use cartridge_btree::{Error, Limits, MemoryStore, Tree};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::rig::{Disk, Model, REF_BYTES, Rig, assert_holds, config, encode, owned};

/// A run of one byte, scaled to the key limit, and a short tail: long prefixes that vary.
#[derive(Clone, Debug)]
struct KeyShape {
    fill: u8,
    quarters: usize,
    tail: Vec<u8>,
}

impl KeyShape {
    fn build(&self, limits: &Limits) -> Vec<u8> {
        let run = (limits.key_bytes_max() * self.quarters / 4).saturating_sub(self.tail.len());
        [vec![self.fill; run], self.tail.clone()].concat()
    }
}

fn key_shape() -> impl Strategy<Value = KeyShape> + Clone {
    let tail = vec(select(&[0, 1, b'm', 255][..]), 0..7);
    (select(&[0, b'm', 255][..]), select(&[0, 0, 1, 3, 4, 4][..]), tail)
        .prop_map(|(fill, quarters, tail)| KeyShape { fill, quarters, tail })
}

fn value_len() -> impl Strategy<Value = usize> {
    prop_oneof![6 => 0..6usize, 2 => 0..2000usize, 1 => Just(usize::MAX)]
}

fn value(limits: &Limits, key: &[u8], len: usize, salt: usize) -> Vec<u8> {
    (0..len.min(limits.entry_bytes_max() - key.len())).map(|at| (at + salt) as u8).collect()
}

fn node_bytes() -> impl Strategy<Value = usize> {
    select(&[78, 100, 160, 512, 4030, 65_535][..])
}

#[derive(Clone, Debug)]
enum Op {
    Insert(KeyShape, usize),
    InsertRun(KeyShape, u8),
    Overwrite(Index, usize),
    Remove(KeyShape),
    RemoveRun(Index, usize, usize),
    Get(KeyShape),
    Range(Bound<KeyShape>, Bound<KeyShape>, u64),
    Flush,
    Snapshot,
    /// Makes a page unreadable during the next operation.
    Hide(Index),
}

fn op() -> impl Strategy<Value = Op> {
    let bound = || {
        let (included, excluded) = (Bound::Included, Bound::Excluded);
        prop_oneof![
            Just(Bound::Unbounded),
            key_shape().prop_map(included),
            key_shape().prop_map(excluded)
        ]
    };
    let turns = prop_oneof![Just(0), Just(u64::MAX), any::<u64>()];
    prop_oneof![
        24 => (key_shape(), value_len()).prop_map(|(key, len)| Op::Insert(key, len)),
        2 => (key_shape(), 1..80u8).prop_map(|(key, count)| Op::InsertRun(key, count)),
        5 => (any::<Index>(), value_len()).prop_map(|(at, len)| Op::Overwrite(at, len)),
        3 => key_shape().prop_map(Op::Remove),
        4 => (any::<Index>(), 1..60usize, 1..4usize)
            .prop_map(|(at, count, stride)| Op::RemoveRun(at, count, stride)),
        3 => key_shape().prop_map(Op::Get),
        3 => (bound(), bound(), turns).prop_map(|(start, end, turns)| Op::Range(start, end, turns)),
        3 => Just(Op::Flush),
        1 => Just(Op::Snapshot),
        4 => any::<Index>().prop_map(Op::Hide),
    ]
}

fn assert_range(rig: &Rig, start: Bound<Vec<u8>>, end: Bound<Vec<u8>>, mut turns: u64) {
    let bounds = (start.as_ref().map(Vec::as_slice), end.as_ref().map(Vec::as_slice));
    let mut expected: VecDeque<_> = rig.model.clone().into_iter().collect();
    expected.retain(|(key, _)| RangeBounds::<[u8]>::contains(&bounds, key.as_slice()));
    let mut range = rig.tree.range(&rig.disk, bounds.0, bounds.1);
    for _ in 0..expected.len() + 2 {
        turns = turns.rotate_left(1);
        let (found, wanted) = match turns & 1 {
            0 => (range.next(), expected.pop_front()),
            _ => (range.next_back(), expected.pop_back()),
        };
        assert_eq!(found.map(Result::unwrap).map(owned), wanted);
    }
}

fn apply(rig: &mut Rig, op: &Op, step: usize) -> Result<(), Error> {
    let limits = rig.tree.limits();
    let position = |at: &Index| at.index(rig.model.len().max(1));
    match op {
        Op::Insert(key, len) => {
            let key = key.build(&limits);
            rig.insert(&key, &value(&limits, &key, *len, step))?;
        }
        Op::InsertRun(key, count) => {
            let mut stem = key.build(&limits);
            stem.pop();
            (0..*count).try_for_each(|n| rig.insert(&[&stem[..], &[n]].concat(), &[n]))?;
        }
        Op::Overwrite(at, len) => {
            if let Some(key) = rig.model.keys().nth(position(at)).cloned() {
                rig.insert(&key, &value(&limits, &key, *len, step))?;
            }
        }
        Op::Remove(key) => rig.remove(&key.build(&limits))?,
        Op::RemoveRun(at, count, stride) => {
            let keys = rig.model.keys().skip(position(at)).step_by(*stride).take(*count);
            keys.cloned().collect::<Vec<_>>().iter().try_for_each(|key| rig.remove(key))?;
        }
        Op::Get(key) => {
            let key = key.build(&limits);
            let found = rig.tree.get(&rig.disk, &key)?;
            assert_eq!(found.as_deref(), rig.model.get(&key).map(Vec::as_slice));
        }
        Op::Range(start, end, turns) => {
            rig.disk.unreadable.take();
            let build = |bound: &Bound<KeyShape>| bound.as_ref().map(|key| key.build(&limits));
            assert_range(rig, build(start), build(end), *turns);
        }
        Op::Flush => rig.flush(),
        Op::Snapshot | Op::Hide(_) => unreachable!("these span operations"),
    }
    Ok(())
}

proptest! {
    #![proptest_config(config(400))]

    #[test]
    fn tree_matches_a_map_and_accounts_for_every_page(
        node_bytes in node_bytes(),
        ops in vec(op(), 1..300),
        stride in select(&[1usize, 7, 7919][..]),
    ) {
        let mut rig = Rig::new(node_bytes);
        let mut snapshots = Vec::new();
        for (step, op) in ops.iter().enumerate() {
            match op {
                Op::Snapshot => snapshots.push((rig.tree.clone(), rig.model.clone())),
                Op::Hide(at) => {
                    rig.disk.unreadable.take();
                    let pages = rig.audit().pages;
                    if !pages.is_empty() {
                        rig.disk.unreadable.borrow_mut().insert(at.get(&pages).clone());
                    }
                }
                _ => {
                    let result = apply(&mut rig, op, step);
                    let hidden = rig.disk.unreadable.take().pop_first();
                    if let Err(error) = result {
                        prop_assert_eq!(Some(error), hidden.map(|page| Error::MissingPage { page }));
                    }
                }
            }
        }
        rig.disk.unreadable.take();
        rig.audit();
        for (key, value) in &rig.model {
            prop_assert_eq!(&*rig.tree.get(&rig.disk, key)?.unwrap(), value);
        }

        let mut keys: Vec<_> = rig.model.keys().cloned().enumerate().collect();
        keys.sort_by_key(|(at, _)| at * stride % 1009);
        for (at, key) in keys {
            rig.remove(&key)?;
            if at % 50 == 0 {
                rig.flush();
            }
        }
        prop_assert!(rig.audit().pages.is_empty());
        prop_assert_eq!(rig.tree.dirty_nodes(), 0);
        for (tree, model) in &snapshots {
            assert_holds(tree, &rig.disk, model);
        }
    }

    #[test]
    fn bulk_load_stores_its_input(
        node_bytes in node_bytes(),
        entries in vec((key_shape(), value_len()), 0..200),
    ) {
        let limits = Limits::new(node_bytes, REF_BYTES);
        let entry = |(key, len): &(KeyShape, usize)| {
            (key.build(&limits), value(&limits, &key.build(&limits), *len, 0))
        };
        let model: Model = entries.iter().map(entry).collect();
        let mut disk = Disk::default();
        let mut roots = Vec::new();
        let tree = Tree::bulk_load(limits, &model, |node, is_root| {
            let page = disk.put(encode(node));
            roots.extend(is_root.then(|| page.clone()));
            Ok::<_, Error>(page)
        })?;
        prop_assert_eq!(assert_holds(&tree, &disk, &model).pages.len(), disk.pages.len());
        prop_assert!(roots.iter().eq(tree.root()));
    }
}

#[test]
fn bulk_load_rejects_unsorted_and_repeated_keys() {
    for keys in [["a", "c", "b"], ["a", "b", "b"]] {
        let mut store = MemoryStore::new();
        let entries = keys.map(|key| (key, ""));
        let result = Tree::bulk_load(Limits::new(512, 8), entries, |node, _| store.write(node));
        assert_eq!(result.unwrap_err(), Error::UnsortedInput { index: 2 });
    }
}

#[test]
fn oversized_entries_are_refused() {
    let limits = Limits::new(4030, 60);
    assert_eq!((limits.key_bytes_max(), limits.entry_bytes_max()), (1024, 2008));
    let mut rig = Rig::new(4030);
    assert_eq!(
        rig.insert(&[0; 1025], b""),
        Err(Error::KeyTooLong { bytes: 1025, bytes_max: 1024 })
    );
    let too_large = Error::EntryTooLarge { bytes: 2009, bytes_max: 2008 };
    assert_eq!(rig.insert(b"k", &[0; 2008]), Err(too_large));
    rig.audit();
}

#[test]
fn values_ranges_and_cached_nodes_outlive_later_writes() -> Result<(), Error> {
    let mut store = MemoryStore::new();
    let mut tree = Tree::new(Limits::new(512, 8));
    tree.insert(&store, b"key", b"old", &mut Vec::new())?;
    let mut flushed = tree.clone();
    flushed.flush(|node, _| store.write(node))?;
    let value = tree.get(&store, b"key")?.unwrap();
    let mut range = tree.range(&store, Bound::Unbounded, Bound::Unbounded);

    tree.insert(&store, b"key", b"new", &mut Vec::new())?;
    assert_eq!(&*tree.get(&store, b"key")?.unwrap(), b"new");
    assert_eq!(&*value, b"old");
    assert_eq!(&*range.next().unwrap()?.1, b"old");
    assert_eq!(&*flushed.get(&store, b"key")?.unwrap(), b"old");
    Ok(())
}
