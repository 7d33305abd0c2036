//! Slots, the log, shared syncs and the space map.

use std::sync::{Arc, Barrier};

use cartridge_alloc::{BlockState, ZONE_BLOCKS};
use cartridge_format::{
    BlockId, Damage, Generation, Header, LogPlace, PageHeader, PageKind, Sequence, Slot, TxnId,
};
use cartridge_pager::storage::{FileOptions, FileStorage, SimDisk, Storage};
use cartridge_pager::{Batch, Checkpoint, Error, Keying, Log, Pager, SeededEnvironment, Space};

fn create_in(storage: impl Storage + 'static) -> Pager {
    let environment = Arc::new(SeededEnvironment::new(1));
    let pager =
        Pager::create(Arc::new(storage), environment, Header::new([1; 16]), Keying::Clear).unwrap();
    pager.storage().publish().unwrap();
    pager
}

fn create() -> (SimDisk, Pager) {
    let disk = SimDisk::new();
    let pager = create_in(disk.handle());
    (disk, pager)
}

fn open(disk: &SimDisk) -> Pager {
    Pager::open(Arc::new(disk.handle()), Arc::new(SeededEnvironment::new(2)), None).unwrap()
}

fn checkpoint(pager: &Pager, change: impl FnOnce(&mut Slot, &mut Space)) -> Checkpoint {
    let mut previous = pager.read_checkpoint().unwrap();
    pager.adopt(&mut previous).unwrap();
    let (mut slot, mut batch) = (previous.slot().clone(), Batch::default());
    let mut space = Space::load(pager, &slot).unwrap();
    space.release(pager).unwrap();
    (slot.generation, slot.txn) = (slot.generation.next(), slot.txn.next());
    change(&mut slot, &mut space);
    space.save(pager, &mut slot, &mut batch).unwrap();
    pager.write_batch(&mut batch).unwrap();
    pager.write_checkpoint(&previous, slot).unwrap()
}

fn start_log(pager: &Pager, salt: u64) -> Log {
    let made = checkpoint(pager, |slot, space| {
        let start = slot
            .log
            .map_or_else(|| BlockId(space.allocate(pager, 32).unwrap().start), |log| log.start);
        slot.log = Some(LogPlace { start, blocks: 32, salt });
    });
    Log::start(made.slot().log.unwrap(), made.slot().sequence)
}

fn bodies(log: &Log, pager: &Pager) -> Vec<Vec<u8>> {
    log.read_new(pager).unwrap().into_iter().map(|record| record.body).collect()
}

#[test]
fn format_open_prefers_highest_valid_meta() {
    let (disk, pager) = create();
    checkpoint(&pager, |_, _| {});
    let older = disk.to_bytes();
    checkpoint(&pager, |_, _| {});
    let newer = disk.to_bytes();
    let txn_with = |a: Option<&Vec<u8>>, b: Option<&Vec<u8>>| {
        let mut bytes = newer.clone();
        for (range, source) in [(4096..8192, a), (8192..12_288, b)] {
            bytes[range.clone()]
                .copy_from_slice(source.map_or(&[0x55; 4096], |source| &source[range]));
        }
        open(&SimDisk::from_bytes(bytes)).read_checkpoint().map(|found| found.slot().txn.0)
    };
    for (a, b, txn) in [
        (Some(&newer), Some(&older), 2),
        (Some(&older), Some(&newer), 2),
        (None, Some(&older), 1),
        (Some(&newer), None, 2),
    ] {
        assert_eq!(txn_with(a, b).unwrap(), txn);
    }
    assert!(matches!(txn_with(None, None), Err(Error::Damaged(Damage::NoSlot))));
}

#[test]
fn torn_meta_write_is_not_a_commit() {
    let (disk, pager) = create();
    checkpoint(&pager, |_, _| {});
    disk.record(true);
    // Enough to make the slot's body span several sectors.
    checkpoint(&pager, |slot, _| slot.registers = vec![1 << 59; 32]);
    let (mut outcomes, mut torn) = ([0; 2], 0);
    for crashed in
        disk.take_recorded().iter().flat_map(|step| (0..200).map(|seed| step.crash(seed)))
    {
        let found = open(&crashed).read_checkpoint().unwrap();
        let committed = found.slot().txn == TxnId(2);
        assert_eq!(found.slot().registers, if committed { vec![1 << 59; 32] } else { vec![] });
        outcomes[usize::from(committed)] += 1;
        torn += usize::from(found.spare_damage().is_some());
    }
    assert!(outcomes[0] > 0 && outcomes[1] > 0 && torn > 0, "{outcomes:?} {torn}");
}

#[test]
fn torn_data_page_is_detected() {
    let (disk, pager) = create();
    let (block, mut batch) = (BlockId(20), Batch::default());
    pager.storage().grow(block.next().offset()).unwrap();
    let header = PageHeader {
        kind: PageKind::Node,
        tree: 0,
        block,
        generation: Generation(2),
        txn: TxnId(1),
    };
    let pointer = pager.stage_page(header, &mut batch, |body| body.extend([7; 3000]));
    pager.write_batch(&mut batch).unwrap();
    assert!(pager.read_page(&pointer, PageKind::Node).unwrap().ends_with(&[7; 3000]));
    disk.handle().write(block.offset() + 1024, &[0; 512]).unwrap();
    assert!(matches!(
        pager.read_page(&pointer, PageKind::Node),
        Err(Error::Damaged(Damage::Checksum { .. }))
    ));
}

#[test]
fn a_feature_switched_on_by_a_newer_version_is_respected() {
    let (disk, pager) = create();
    checkpoint(&pager, |slot, _| slot.read_compatible = 4);
    let reader = open(&disk);
    assert!(matches!(
        reader.adopt(&mut reader.read_checkpoint().unwrap()),
        Err(Error::Unsupported(_))
    ));
    let (disk, pager) = create();
    checkpoint(&pager, |slot, _| slot.incompatible = 4);
    assert!(matches!(open(&disk).read_checkpoint(), Err(Error::Unsupported(_))));
}

#[test]
fn records_share_a_block_until_a_sync_and_an_old_log_never_replays() {
    let (_disk, pager) = create();
    let start = start_log(&pager, 1);
    let mut log = start;
    let mut append = |byte, sync: bool| {
        log.append(&pager, vec![byte; 100], 0).unwrap();
        if sync {
            pager.sync_log().unwrap();
        }
        log.used_bytes()
    };
    assert_eq!([append(1, false), append(2, true), append(3, false)], [136, 272, 4096 + 136]);
    let proven: Vec<_> =
        start.read_new(&pager).unwrap().iter().map(|record| record.proven).collect();
    assert_eq!(proven, [true, true, false]);
    assert!(bodies(&start_log(&pager, 2), &pager).is_empty());
}

#[test]
fn a_torn_tail_is_dropped_but_a_lost_synced_record_is_damage() {
    let (disk, pager) = create();
    let start = start_log(&pager, 1);
    let mut log = start;
    for byte in 0..3 {
        log.append(&pager, vec![byte; 100], 0).unwrap();
        pager.sync_log().unwrap();
    }
    let first_block = pager.read_checkpoint().unwrap().slot().log.unwrap().start;
    let end_after_flipping = |record: usize| {
        let mut bytes = disk.to_bytes();
        bytes[first_block.offset() as usize + record * 4096 + 50] ^= 1;
        let pager = open(&SimDisk::from_bytes(bytes));
        let records = start.read_new(&pager).unwrap();
        assert_eq!(records.len(), record);
        records.last().unwrap().after.check_end(&pager)
    };
    assert!(end_after_flipping(2).is_ok());
    assert!(matches!(
        end_after_flipping(1),
        Err(Error::Damaged(Damage::LostRecord { sequence: Sequence(2) }))
    ));
}

#[test]
fn commits_that_wait_together_share_one_sync() {
    let (disk, pager) = create();
    let mut log = start_log(&pager, 1);
    (0..8).for_each(|byte| log.append(&pager, vec![byte], 0).unwrap());
    let (before, barrier) = (disk.syncs(), Barrier::new(8));
    std::thread::scope(|scope| {
        for sequence in 1..=8 {
            let (pager, barrier) = (&pager, &barrier);
            scope.spawn(move || {
                barrier.wait();
                pager.sync_through(Sequence(sequence)).unwrap();
            });
        }
    });
    assert_eq!(disk.syncs() - before, 1);
}

#[test]
fn a_failed_sync_poisons_the_handle() {
    let (disk, pager) = create();
    let mut log = start_log(&pager, 1);
    log.append(&pager, vec![1], 0).unwrap();
    disk.fail_step(disk.steps());
    assert!(matches!(pager.sync_log(), Err(Error::Io { .. })));
    let steps = disk.steps();
    assert!(matches!(pager.sync_log(), Err(Error::Poisoned)));
    assert!(matches!(log.append(&pager, vec![2], 0), Err(Error::Poisoned)));
    assert_eq!(disk.steps(), steps);
}

#[test]
fn retired_blocks_wait_for_readers_of_other_handles() {
    let (disk, pager) = create();
    let mut extent = None;
    checkpoint(&pager, |_, space| extent = space.allocate(&pager, 100).ok());
    let (reader, extent) = (open(&disk), extent.unwrap());
    let pinned = reader.read_checkpoint().unwrap();
    checkpoint(&pager, |_, space| space.retire(&pager, extent).unwrap());
    let state = || {
        let mut state = None;
        checkpoint(&pager, |_, space| {
            state = Some(space.states(&pager, 0).unwrap()[extent.end() as usize - 1])
        });
        state.unwrap()
    };
    assert_eq!([state(), state()], [BlockState::Pending; 2]);
    drop(pinned);
    assert_eq!(state(), BlockState::Free);
}

#[test]
fn a_space_map_of_several_levels_is_saved_and_loaded() {
    let folder = tempfile::tempdir().unwrap();
    let pager = create_in(
        FileStorage::create(folder.path().join("sparse"), FileOptions::default()).unwrap(),
    );
    // Far-apart claims make 1,100 zones, in a file that is all one hole.
    let far = |zone: u64| cartridge_alloc::Extent { start: zone * ZONE_BLOCKS + 9, blocks: 1 };
    let file = std::fs::File::options().write(true).open(folder.path().join("sparse")).unwrap();
    file.set_len(BlockId(far(1100).end()).offset()).unwrap();
    for zone in [5, 40, 1100] {
        checkpoint(&pager, |_, space| space.claim(&pager, far(zone)).unwrap());
    }
    checkpoint(&pager, |_, space| space.retire(&pager, far(40)).unwrap());
    let newest = pager.read_checkpoint().unwrap();
    let mut space = Space::load(&pager, newest.slot()).unwrap();
    let states = [5, 6, 40, 1100].map(|zone| space.states(&pager, zone).unwrap()[9]);
    assert_eq!(states, [BlockState::Live, BlockState::Free, BlockState::Pending, BlockState::Live]);
    assert_eq!(
        space.usage().live,
        2 + space.own_extents().map(|extent| u64::from(extent.blocks)).sum::<u64>()
    );
}
