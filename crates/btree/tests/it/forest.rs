//! Trees that share nodes, as snapshots do.

use std::collections::BTreeMap;
use std::sync::Arc;

use cartridge_btree::{Error, Limits, Node, PageRef, PageStore, Tree};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;

use crate::rig::{Disk, Model, REF_BYTES, encode};

/// Sets or removes a run of keys.
#[derive(Clone, Debug)]
pub(crate) struct Edit {
    start: u16,
    count: u16,
    step: usize,
    value_bytes: Option<usize>,
}

pub(crate) fn edits(len_max: usize) -> impl Strategy<Value = Vec<Edit>> {
    let count = prop_oneof![1..5u16, 1..400u16];
    let edit = (0..600u16, count, 1..4usize, prop::option::weighted(0.6, 0..20usize))
        .prop_map(|(start, count, step, value_bytes)| Edit { start, count, step, value_bytes });
    vec(edit, 0..len_max)
}

impl Edit {
    pub(crate) fn changes(&self) -> impl Iterator<Item = (Vec<u8>, Option<Vec<u8>>)> {
        let value = self.value_bytes.map(|len| vec![self.start as u8; len]);
        (self.start..self.start + self.count)
            .step_by(self.step)
            .map(move |n| (key(n), value.clone()))
    }
}

/// Groups of keys share prefixes of mixed lengths, so separators vary widely in size.
fn key(n: u16) -> Vec<u8> {
    let (family, group) = ((n / 150) as u8, (n / 7) as u8);
    let family = vec![family; 1 + usize::from(family % 2) * 9];
    [family, vec![group; 1 + usize::from(group % 3) * 5], vec![249 + (n % 7) as u8]].concat()
}

/// Each tree is an edited clone of an earlier one, flushed or not.
pub(crate) type Lineage = Vec<(Index, Vec<Edit>, bool)>;

pub(crate) fn lineage() -> impl Strategy<Value = Lineage> {
    (edits(12), vec((any::<Index>(), edits(4), any::<bool>()), 1..5), any::<(Index, bool)>())
        .prop_map(|(first, rest, (index, flush))| [vec![(index, first, flush)], rest].concat())
}

pub(crate) struct Forest {
    pub(crate) disk: Disk,
    pub(crate) trees: Vec<(Tree, Model)>,
}

impl Forest {
    pub(crate) fn grow(node_bytes: usize, lineage: &Lineage, flush_all: bool) -> Forest {
        let (mut disk, mut trees) = (Disk::default(), Vec::<(Tree, Model)>::new());
        for (parent, edits, flush) in lineage {
            let (mut tree, mut model) = match trees.len() {
                0 => (Tree::new(Limits::new(node_bytes, REF_BYTES)), Model::new()),
                _ => parent.get(&trees).clone(),
            };
            for (key, value) in edits.iter().flat_map(Edit::changes) {
                let old = match &value {
                    Some(value) => tree.insert(&disk, &key, value, &mut Vec::new()),
                    None => tree.remove(&disk, &key, &mut Vec::new()),
                };
                assert_eq!(old.unwrap(), model.remove(&key));
                model.extend(value.map(|value| (key, value)));
            }
            if *flush || flush_all {
                tree.flush(|node, _| write(&mut disk, node)).unwrap();
            }
            trees.push((tree, model));
        }
        Forest { disk, trees }
    }

    /// How many roots and branches point to each reachable page.
    pub(crate) fn references(&self) -> BTreeMap<Vec<u8>, usize> {
        let mut counts = BTreeMap::new();
        let roots = self.trees.iter().filter_map(|(tree, _)| tree.root());
        let mut pending: Vec<_> = roots.map(|root| root.as_bytes().to_vec()).collect();
        while let Some(page) = pending.pop() {
            let node = self.disk.load(&page).unwrap();
            let count = counts.entry(page).or_insert(0);
            *count += 1;
            if *count == 1 && node.level() > 0 {
                pending.extend((0..node.len()).map(|index| node.value(index).to_vec()));
            }
        }
        counts
    }
}

pub(crate) fn write(disk: &mut Disk, node: &Arc<Node>) -> Result<PageRef, Error> {
    Ok(disk.put(encode(node)))
}
