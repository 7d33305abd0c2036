//! The B+tree over pages in memory, at both node sizes.

use std::hint::black_box;
use std::ops::Bound::Unbounded;

use cartridge_btree::{Limits, MemoryStore, Tree};
use criterion::{Criterion, Throughput};

const ENTRIES: usize = 100_000;
const VALUE: [u8; 64] = [7; 64];
const INTACT: &str = "the store is intact";

pub(crate) fn run(criterion: &mut Criterion) {
    let (sorted, shuffled) = (crate::paths(ENTRIES), crate::shuffled_paths(ENTRIES));
    for kib in [4, 16] {
        let limits = Limits::new(kib << 10, MemoryStore::PAGE_REF_BYTES);
        let bulk_load = || {
            let mut store = MemoryStore::new();
            let entries = sorted.iter().map(|key| (key, &VALUE));
            let tree = Tree::bulk_load(limits, entries, |node, _| store.write(node));
            (tree.expect("the keys are sorted"), store)
        };
        let (tree, store) = bulk_load();
        let mut keys = shuffled.iter().map(String::as_bytes).cycle();
        let mut key = || keys.next().expect("a cycle has no end");

        let mut group = criterion.benchmark_group(format!("btree/{kib}k"));
        group.bench_function("get", |b| {
            b.iter(|| tree.get(&store, key()).expect(INTACT).expect("it was loaded"));
        });
        // What a small commit pays: a copy of every node on the path to the key.
        group.bench_function("insert-into-clone", |b| {
            b.iter(|| tree.clone().insert(&store, key(), &[8; 64], &mut Vec::new()).expect(INTACT));
        });

        group.throughput(Throughput::Elements(ENTRIES as u64));
        for (name, keys) in [("insert-sorted", &sorted), ("insert-shuffled", &shuffled)] {
            group.bench_function(name, |b| {
                b.iter_with_large_drop(|| {
                    let (mut tree, mut retired) = (Tree::new(limits), Vec::new());
                    for key in keys {
                        tree.insert(&store, key.as_bytes(), &VALUE, &mut retired).expect(INTACT);
                    }
                    tree
                });
            });
        }
        group.bench_function("scan", |b| {
            b.iter(|| {
                for entry in tree.range(&store, Unbounded, Unbounded) {
                    black_box(entry.expect(INTACT));
                }
            });
        });
        group.bench_function("bulk-load", |b| b.iter_with_large_drop(bulk_load));
    }
}
