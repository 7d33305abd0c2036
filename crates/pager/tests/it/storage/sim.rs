//! The simulated disk is as harsh as a real one, and no harsher.

use std::collections::BTreeSet;
use std::io::ErrorKind;

use cartridge_pager::storage::{SimDisk, Storage};

/// Each distinct image that many crashes of `disk` leave.
fn outcomes(disk: &SimDisk) -> BTreeSet<Vec<u8>> {
    (0..2000).map(|seed| disk.crash(seed).to_bytes()).collect()
}

/// The byte that fills each sector, or `None` for garbage.
fn sectors(image: &[u8]) -> Vec<Option<u8>> {
    image.chunks(512).map(|s| s.iter().all(|byte| *byte == s[0]).then_some(s[0])).collect()
}

#[test]
fn crash_leaves_any_version_of_each_written_sector_and_spares_the_rest() {
    let disk = SimDisk::from_bytes([1; 2048]);
    disk.handle().write(512, &[2; 1024]).unwrap();
    disk.handle().write(512, &[3; 1024]).unwrap();
    let found: BTreeSet<_> = outcomes(&disk).iter().map(|image| sectors(image)).collect();
    for (left, right) in (1..=3).flat_map(|left| (1..=3).map(move |right| (left, right))) {
        assert!(found.contains(&[1, left, right, 1].map(Some)[..]), "never {left}, {right}");
    }
    assert!(found.iter().any(|image| image.contains(&None)));
    assert!(found.iter().all(|image| image[0] == Some(1) && image[3] == Some(1)));
    assert_eq!(disk.crash(0).to_bytes(), [1; 2048]);
    assert_eq!(disk.crash(1).to_bytes(), disk.to_bytes());
}

#[test]
fn same_seed_gives_the_same_crash() {
    let build = || {
        let disk = SimDisk::from_bytes([1; 8192]);
        disk.handle().write(100, &[2; 8000]).unwrap();
        disk
    };
    let (first, second) = (build(), build());
    assert!((0..100).all(|seed| first.crash(seed).to_bytes() == second.crash(seed).to_bytes()));
}

#[test]
fn changes_of_size_may_or_may_not_survive() {
    let disk = SimDisk::from_bytes([1; 1000]);
    disk.handle().shrink(600).unwrap();
    disk.handle().grow(800).unwrap();
    let regrown = [&[1; 600][..], &[0; 200]].concat();
    assert_eq!(outcomes(&disk), BTreeSet::from([vec![1; 1000], vec![1; 600], regrown]));
}

#[test]
fn write_to_grown_space_may_be_lost_with_or_without_the_space() {
    let disk = SimDisk::new();
    disk.handle().grow(512).unwrap();
    disk.handle().write(0, &[1; 512]).unwrap();
    assert!(outcomes(&disk).is_superset(&BTreeSet::from([vec![], vec![0; 512], vec![1; 512]])));
    assert_eq!(disk.handle().write(511, b"ab").unwrap_err().kind(), ErrorKind::InvalidInput);
}

#[test]
fn fork_is_independent_and_still_unsynced() {
    let disk = SimDisk::from_bytes([1; 512]);
    let storage = disk.handle();
    assert!(storage.try_lock_writer().unwrap());
    storage.write(0, &[2; 512]).unwrap();
    let fork = disk.fork();
    storage.write(0, &[3; 512]).unwrap();
    storage.sync().unwrap();
    assert_eq!(fork.to_bytes(), [2; 512]);
    assert_eq!(fork.crash(0).to_bytes(), [1; 512]);
    assert!(fork.handle().try_lock_writer().unwrap());
}

#[test]
fn recording_keeps_a_disk_for_every_step() {
    let disk = SimDisk::new();
    let storage = disk.handle();
    disk.record(true);
    storage.grow(3).unwrap();
    storage.write_batch(&[(0, b"a"), (1, b"b")]).unwrap();
    storage.shrink(2).unwrap();
    storage.sync().unwrap();
    storage.publish().unwrap();
    storage.read(0, 2).unwrap();
    assert_eq!((disk.steps(), disk.syncs(), disk.bytes_read()), (6, 1, 2));

    let recorded = disk.take_recorded();
    let images: Vec<_> = recorded.iter().map(SimDisk::to_bytes).collect();
    assert_eq!(images, [&b"\0\0\0"[..], b"a\0\0", b"ab\0", b"ab", b"ab", b"ab"]);
    assert!(recorded.iter().map(SimDisk::steps).eq(1..=6));
    assert_eq!(recorded.iter().position(|disk| disk.crash(0).is_published()), Some(5));
    assert!(disk.take_recorded().is_empty());
}

#[test]
fn failed_write_may_be_applied_in_part() {
    let applied = |seed| {
        let disk = SimDisk::from_bytes([0; 4]);
        disk.set_seed(seed);
        disk.fail_step(0);
        disk.handle().write(0, &[1; 4]).unwrap_err();
        disk.handle().sync().unwrap();
        disk.to_bytes().iter().sum::<u8>()
    };
    assert_eq!((0..100).map(applied).collect::<BTreeSet<_>>(), (0..=4).collect());
}

#[test]
fn retrying_a_failed_sync_does_not_save_what_it_lost() {
    let disk = SimDisk::from_bytes(vec![1; 1 << 20]);
    let storage = disk.handle();
    storage.write(0, &vec![2; 1 << 20]).unwrap();
    disk.fail_step(disk.steps());
    storage.sync().unwrap_err();
    storage.sync().unwrap();
    assert!(!disk.to_bytes().contains(&1));
    let durable = disk.crash(1).to_bytes();
    assert!(durable.contains(&1) && durable.contains(&2));
}

#[test]
fn growth_stops_at_the_capacity() {
    let disk = SimDisk::new();
    let storage = disk.handle();
    disk.set_capacity(Some(10));
    storage.grow(10).unwrap();
    assert_eq!(storage.grow(11).unwrap_err().kind(), ErrorKind::StorageFull);
    assert_eq!(storage.size().unwrap(), 10);
    disk.set_capacity(None);
    storage.grow(1 << 40).unwrap();
}

#[test]
fn ignored_sync_makes_nothing_durable() {
    let disk = SimDisk::from_bytes([1]);
    let storage = disk.handle();
    disk.ignore_syncs(|ordinal| ordinal == 0);
    storage.write(0, &[2]).unwrap();
    storage.sync().unwrap();
    assert_eq!(disk.crash(0).to_bytes(), [1]);
    storage.sync().unwrap();
    assert_eq!(disk.crash(0).to_bytes(), [2]);
}

#[test]
fn eviction_shows_what_a_failed_sync_lost() {
    let lost_some = (0..20).filter(|&seed| {
        let disk = SimDisk::from_bytes(vec![0; 8 * 4096]);
        let storage = disk.handle();
        storage.write(0, &[1; 8 * 4096]).unwrap();
        let written = disk.fork();
        disk.set_seed(seed);
        disk.fail_step(disk.steps());
        storage.sync().unwrap_err();
        assert!(disk.reads_as(&written));

        disk.evict();
        storage.sync().unwrap();
        assert_eq!(disk.to_bytes(), disk.crash(0).to_bytes());
        assert_eq!(disk.reads_as(&written), disk.to_bytes() == written.to_bytes());
        !disk.reads_as(&written)
    });
    assert!(lost_some.count() > 0);
}
