//! The allocator, through its public interface.

mod damage;
mod model;
mod pending;
mod placement;
mod storing;

use std::cell::Cell;

use cartridge_alloc::{Allocator, Error, Extent, ZONE_BLOCKS, ZONE_BYTES, ZoneSource, ZoneSummary};
use proptest::test_runner::{Config, RngSeed};

const ZONE: u32 = ZONE_BLOCKS as u32;

/// Encoded zones and summaries, with a count of the loads.
#[derive(Default)]
struct Disk {
    zones: Vec<Vec<u8>>,
    summaries: Vec<[u8; ZoneSummary::BYTES]>,
    loads: Cell<usize>,
}

impl ZoneSource for Disk {
    type Error = Error;

    fn load(&self, zone: u64) -> Result<Vec<u8>, Error> {
        self.loads.set(self.loads.get() + 1);
        Ok(self.zones[zone as usize].clone())
    }
}

impl Disk {
    fn store(&mut self, allocator: &mut Allocator) {
        self.zones.resize(allocator.zones() as usize, Vec::new());
        self.summaries.resize(allocator.zones() as usize, [0; ZoneSummary::BYTES]);
        for zone in allocator.dirty_zones() {
            let bytes = &mut self.zones[zone as usize];
            bytes.clear();
            allocator.encode_zone(zone, bytes);
            assert_eq!(bytes.len(), ZONE_BYTES);
            self.summaries[zone as usize] = allocator.summary(zone).encode();
        }
        allocator.mark_clean();
    }

    fn open(&self) -> Allocator {
        let summaries = self.summaries.iter().map(|bytes| ZoneSummary::decode(bytes).unwrap());
        Allocator::open(summaries.collect())
    }
}

fn extent(start: u64, blocks: u32) -> Extent {
    Extent { start, blocks }
}

/// An allocator whose only live blocks are the given (start, blocks) extents.
fn with_live(extents: &[(u64, u32)]) -> (Allocator, Disk) {
    let (mut allocator, disk) = (Allocator::new(), Disk::default());
    for &(start, blocks) in extents {
        allocator.claim(&disk, extent(start, blocks)).unwrap();
    }
    (allocator, disk)
}

fn config(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(8192), failure_persistence: None, ..Config::default() }
}
