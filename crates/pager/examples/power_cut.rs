//! Appends to a log on a simulated disk, cuts the power in several ways, and shows what survives.

use std::sync::Arc;

use cartridge_format::{BlockId, Header, LogPlace};
use cartridge_pager::storage::{SimDisk, Storage};
use cartridge_pager::{Batch, Keying, Log, Pager, Space, SystemEnvironment};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (disk, system) = (SimDisk::new(), Arc::new(SystemEnvironment));
    let pager = Pager::create(
        Arc::new(disk.handle()),
        system.clone(),
        Header::new([1; 16]),
        Keying::Clear,
    )?;
    disk.handle().publish()?;

    // A checkpoint that names a log.
    let first = pager.read_checkpoint()?;
    let (mut slot, mut batch) = (first.slot().clone(), Batch::default());
    let mut space = Space::load(&pager, &slot)?;
    let place = LogPlace { start: BlockId(space.allocate(&pager, 8)?.start), blocks: 8, salt: 7 };
    (slot.generation, slot.log) = (slot.generation.next(), Some(place));
    space.save(&pager, &mut slot, &mut batch)?;
    pager.write_batch(&mut batch)?;
    let start = Log::start(place, pager.write_checkpoint(&first, slot)?.slot().sequence);

    let mut log = start;
    log.append(&pager, b"synced".to_vec(), 0)?;
    pager.sync_log()?;
    log.append(&pager, b"not synced".to_vec(), 0)?;

    for seed in 0..4 {
        let survivor = Pager::open(Arc::new(disk.crash(seed).handle()), system.clone(), None)?;
        let records = start.read_new(&survivor)?;
        let bodies: Vec<_> =
            records.iter().map(|record| String::from_utf8_lossy(&record.body)).collect();
        println!("power cut {seed}: {bodies:?}");
    }
    Ok(())
}
