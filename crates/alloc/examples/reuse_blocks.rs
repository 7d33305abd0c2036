//! Retires an extent, stores the allocator, reopens it and reuses the blocks.

use std::collections::BTreeMap;

use cartridge_alloc::{Allocator, Error, ZoneSource, ZoneSummary};

#[derive(Default)]
struct Zones(BTreeMap<u64, Vec<u8>>);

impl ZoneSource for Zones {
    type Error = Box<dyn std::error::Error>;

    fn load(&self, zone: u64) -> Result<Vec<u8>, Self::Error> {
        println!("loading zone {zone}");
        Ok(self.0.get(&zone).ok_or("no such zone")?.clone())
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut zones = Zones::default();
    let mut allocator = Allocator::new();
    let old = allocator.allocate(&zones, 100)?;
    let new = allocator.allocate(&zones, 100)?;
    allocator.retire(&zones, old, 1)?;
    println!("{new} replaces {old}: {:?}", allocator.usage());

    for zone in allocator.dirty_zones() {
        let mut bytes = Vec::new();
        allocator.encode_zone(zone, &mut bytes);
        zones.0.insert(zone, bytes);
    }
    let stored: Vec<_> = (0..allocator.zones()).map(|n| allocator.summary(n).encode()).collect();
    allocator.mark_clean();

    let summaries: Result<_, Error> = stored.iter().map(ZoneSummary::decode).collect();
    let mut allocator = Allocator::open(summaries?);
    allocator.release(2);
    println!("reopened, with no reader of generation 1: {:?}", allocator.usage());
    println!("reused {}", allocator.allocate(&zones, 80)?);
    Ok(())
}
