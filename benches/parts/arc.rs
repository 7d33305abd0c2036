//! The adaptive cache.

use cartridge_arc::Cache;
use criterion::Criterion;
use fastrand::Rng;

const ENTRIES: u64 = 32_768;
const WEIGHT: usize = 4096;

pub(crate) fn run(criterion: &mut Criterion) {
    let cache = Cache::<u64, u64>::new(2 * ENTRIES as usize * WEIGHT);
    (0..ENTRIES).for_each(|key| cache.insert(key, key, WEIGHT));
    let mut rng = Rng::with_seed(1);
    let mut group = criterion.benchmark_group("arc");
    group.bench_function("hit", |b| b.iter(|| cache.get(&rng.u64(..ENTRIES)).expect("it fits")));
    group.bench_function("miss", |b| b.iter(|| cache.get(&rng.u64(ENTRIES..))));
    (ENTRIES..4 * ENTRIES).for_each(|key| cache.insert(key, key, WEIGHT));
    group.bench_function("insert-and-evict", |b| b.iter(|| cache.insert(rng.u64(..), 0, WEIGHT)));
}
