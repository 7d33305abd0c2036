//! The block allocator, in a space full of holes.

use cartridge_alloc::{Allocator, Error, ZoneSource};
use criterion::Criterion;
use fastrand::Rng;

struct NothingStored;

impl ZoneSource for NothingStored {
    type Error = Error;

    fn load(&self, _: u64) -> Result<Vec<u8>, Error> {
        unreachable!("zones stay in memory until they are marked clean")
    }
}

pub(crate) fn run(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("alloc/retire-and-allocate");
    for (name, lengths) in [("1-block", 1..=1), ("2-to-32", 2..=32), ("64-to-512", 64..=512)] {
        group.bench_function(name, |b| {
            let (mut allocator, mut rng) = (Allocator::new(), Rng::with_seed(1));
            let allocate = |allocator: &mut Allocator, rng: &mut Rng| {
                allocator
                    .allocate(&NothingStored, rng.u32(lengths.clone()))
                    .expect("a valid length")
            };
            let mut live: Vec<_> = (0..4096).map(|_| allocate(&mut allocator, &mut rng)).collect();
            let mut changes = 0;
            let mut replace = || {
                // As if a checkpoint came after every 256 changes.
                let (generation, index) = (1 + changes / 256, rng.usize(..live.len()));
                if changes % 256 == 0 {
                    allocator.release(generation);
                }
                changes += 1;
                allocator.retire(&NothingStored, live[index], generation).expect("it is live");
                live[index] = allocate(&mut allocator, &mut rng);
            };
            (0..8192).for_each(|_| replace());
            b.iter(replace);
        });
    }
}
