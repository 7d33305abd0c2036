//! An archive in memory: what lookups and commits cost without a disk.

use std::cell::LazyCell;

use cartridge_archive::storage::MemoryStorage;
use cartridge_archive::{Cartridge, NodeSize, Options, Result};
use criterion::{BatchSize, Criterion};
use fastrand::Rng;

const FILES: usize = 100_000;
const THERE: &str = "the file was loaded";

pub(crate) fn run(criterion: &mut Criterion) {
    let paths = crate::shuffled_paths(FILES);
    let absent: Vec<_> = paths.iter().map(|path| path.replace(".bin", ".txt")).collect();
    let (mut paths, mut absent) = (paths.iter().cycle(), absent.iter().cycle());
    let mut path = || paths.next().expect("a cycle has no end");
    for node_size in [NodeSize::Small, NodeSize::Large] {
        // Lazy, so that a run which filters these out does not wait for the load.
        let cart = LazyCell::new(|| load(node_size).expect("an archive in memory loads"));
        let (mut buffer, mut rng) = (Vec::new(), Rng::with_seed(2));
        let mut group = criterion.benchmark_group(format!("archive/{}k", node_size.bytes() >> 10));
        group.bench_function("read", |b| {
            let cart = &*cart;
            b.iter(|| cart.read_into(path(), &mut buffer).expect(THERE));
        });
        group.bench_function("metadata", |b| {
            let cart = &*cart;
            b.iter(|| cart.metadata(path()).expect(THERE));
        });
        group.bench_function("absent", |b| {
            let cart = &*cart;
            b.iter(|| cart.exists(absent.next().expect("a cycle has no end")).expect("no damage"));
        });
        group.bench_function("commit", |b| {
            let cart = &*cart;
            b.iter_batched_ref(
                || content(&mut rng),
                |content| cart.write(path(), content).expect("there is room"),
                BatchSize::NumIterations(64),
            );
        });
    }
}

fn content(rng: &mut Rng) -> Vec<u8> {
    let mut content = vec![0; 1024];
    rng.fill(&mut content);
    content
}

/// An archive with every file written and read once.
fn load(node_size: NodeSize) -> Result<Cartridge> {
    let cart = Options::new().node_size(node_size).create_in(MemoryStorage::new())?;
    let (paths, mut rng) = (crate::paths(FILES), Rng::with_seed(1));
    cart.transact(|tx| paths.iter().try_for_each(|path| tx.write(path, content(&mut rng))))?;
    paths.iter().try_for_each(|path| cart.read(path).map(drop))?;
    Ok(cart)
}
