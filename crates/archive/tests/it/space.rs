//! Full disks, limits, compaction and vacuum.

use std::time::Duration;

use cartridge_archive::audit::Query;
use cartridge_archive::storage::{MemoryStorage, SimDisk};
use cartridge_archive::{Cartridge, Compression, ErrorKind, NodeSize, Options, VacuumOptions};

use crate::rig::{assert_sound, eventually, noise, quiet};

fn size(cart: &Cartridge) -> u64 {
    cart.stats().unwrap().file_bytes
}

/// Writes ever smaller files until even the smallest is refused.
fn fill_up(cart: &Cartridge, kind: ErrorKind) -> u64 {
    let mut files = 0;
    for len in [300_000, 20_000, 1000] {
        let error = loop {
            match cart.write(format!("fill/{files}"), noise(files, len)) {
                Ok(()) => files += 1,
                Err(error) => break error,
            }
        };
        assert_eq!(error.kind(), kind, "{error}");
    }
    files
}

#[test]
fn on_a_full_disk_listing_deleting_and_dropping_a_snapshot_still_work() {
    for node_size in [NodeSize::Small, NodeSize::Large] {
        let disk = SimDisk::new();
        let cart = quiet().node_size(node_size).create_in(disk.handle()).unwrap();
        cart.transact(|tx| {
            (0..3000).try_for_each(|n| tx.write(format!("old/{n}"), noise(n + 9999, 900)))
        })
        .unwrap();
        cart.snapshots().create("held").unwrap();
        cart.remove_all("old").unwrap();
        disk.set_capacity(Some(8 << 20));
        let files = fill_up(&cart, ErrorKind::DiskFull);
        drop(cart);
        disk.set_capacity(Some(disk.to_bytes().len() as u64));

        let cart = quiet().open_in(disk.handle()).unwrap();
        assert_eq!(cart.read_dir("fill").unwrap().count() as u64, files);
        cart.remove_file("fill/0").unwrap();
        cart.snapshots().delete("held").unwrap();
        cart.write("again", noise(0, 2_500_000)).unwrap();
        assert_sound(&cart);
    }
}

#[test]
fn limits_are_named_and_fail_only_the_transaction() {
    let cart = quiet().create_in(MemoryStorage::new()).unwrap();
    cart.configure(|settings| settings.archive_bytes_max = Some(3_000_000)).unwrap();
    let error = cart.write("huge", noise(1, 20 << 20)).unwrap_err();
    assert!(error.to_string().contains("size limit of 3000000 bytes"), "{error}");
    fill_up(&cart, ErrorKind::SizeLimit);
    assert!((2_800_000..=3_000_000).contains(&size(&cart)));
    cart.remove_file("fill/1").unwrap();
    assert!(cart.vacuum().unwrap().bytes_after < 3_000_000);

    cart.configure(|settings| {
        (settings.archive_bytes_max, settings.file_bytes_max) = (None, Some(2_000_000))
    })
    .unwrap();
    let error = cart.write_from("endless", std::io::repeat(0)).unwrap_err();
    assert_eq!(error.to_string(), "endless: the file's size is over the limit of 2000000 bytes");
    assert_eq!(cart.set_len("fill/0", 2_000_001).unwrap_err().kind(), ErrorKind::TooLarge);
    cart.write("fits", noise(1, 2_000_000)).unwrap();
    assert_sound(&cart);
}

#[test]
fn an_empty_archive_is_small_and_vacuum_never_enlarges_one() {
    let cart = quiet().create_in(MemoryStorage::new()).unwrap();
    let vacuum = || {
        let done = cart.vacuum().unwrap();
        assert!(done.bytes_after <= done.bytes_before, "{done:?}");
        assert_sound(&cart);
        done.bytes_after
    };
    assert_eq!(vacuum(), 16 << 10);
    for round in 0..12 {
        cart.transact(|tx| {
            (0..1 << round)
                .try_for_each(|n| tx.write(format!("d/{round}-{n}"), noise(n, 37 * round)))
        })
        .unwrap();
        cart.snapshots().create(&round.to_string()).unwrap();
        cart.clone().close().unwrap();
        vacuum();
        vacuum();
    }
    cart.snapshots().prune(0).unwrap();
    cart.remove_all("d").unwrap();
    cart.audit().prune("9999-01".parse().unwrap()).unwrap();
    assert!(vacuum() < 64 << 10);
}

#[test]
fn vacuum_leaves_no_deleted_byte_and_keeps_snapshots_shared() {
    let storage = MemoryStorage::new();
    let cart = quiet().compression(Compression::None).create_in(storage.handle()).unwrap();
    let word = |n: u64| if n.is_multiple_of(3) { "DOOMED" } else { "wanted" };
    let content = |n: u64| format!("{}{n} ", word(n)).repeat(1 + n as usize % 60);
    cart.transact(|tx| {
        for n in 0..3000 {
            let name = format!("{:04}-{}", n / 3, word(n));
            tx.write(format!("{name}{n}"), content(n))?;
            tx.records().put(format!("{name}{n}"), content(n).repeat(9))?;
        }
        tx.write("patched", [&noise(1, 200_000)[..], b"DOOMED", &noise(2, 200_000)].concat())
    })
    .unwrap();
    cart.write_at("patched", "wanted", 200_000).unwrap();
    for n in (0..3000).step_by(3) {
        let name = format!("{:04}-DOOMED{n}", n / 3);
        cart.transact(|tx| tx.remove_file(&name).and(tx.records().delete(&name))).unwrap();
    }
    let traces = || {
        storage.to_bytes().windows(5).filter(|bytes| matches!(*bytes, b"DOOME" | b"OOMED")).count()
    };
    cart.vacuum_with(VacuumOptions::new().keep_history(true), |_, _| {}).unwrap();
    assert!(traces() > 0 && cart.commits().unwrap().count() > 1000);
    cart.vacuum().unwrap();

    // The audit log is compressed, so it is asked. It has the names, and nothing else, until it is pruned.
    let audited = || cart.audit().entries(Query::new()).unwrap().map(|entry| entry.unwrap().1);
    let doomed =
        || audited().filter(|entry| entry.name.windows(6).any(|it| it == b"DOOMED")).count();
    assert!(doomed() == 4000 && audited().all(|entry| entry.details == Default::default()));
    cart.audit().prune("9999-01".parse().unwrap()).unwrap();
    assert_eq!(doomed(), 0);
    let alone = cart.vacuum().unwrap().bytes_after;
    assert_eq!(traces(), 0);

    for n in 0..10 {
        cart.snapshots().create(&n.to_string()).unwrap();
        cart.write("version", [n]).unwrap();
    }
    assert!(cart.vacuum().unwrap().bytes_after < alone + (400 << 10));
    assert_eq!(cart.snapshots().view("4").unwrap().read("version").unwrap(), [3]);
    assert_eq!(cart.read_to_string("0999-wanted2999").unwrap(), content(2999));
    assert_sound(&cart);
}

#[test]
fn vacuum_changes_nothing_while_an_old_view_is_held_or_the_disk_is_too_full() {
    let disk = SimDisk::new();
    let cart = quiet().busy_timeout(Duration::from_millis(10)).create_in(disk.handle()).unwrap();
    cart.write("file", noise(1, 3 << 20)).unwrap();
    let (view, before) = (cart.view().unwrap(), size(&cart));
    assert_eq!(cart.vacuum().unwrap_err().kind(), ErrorKind::Busy);
    assert_eq!(view.read("file").unwrap(), noise(1, 3 << 20));
    drop(view);
    disk.set_capacity(Some(5 << 20));
    assert_eq!(cart.vacuum().unwrap_err().kind(), ErrorKind::DiskFull);
    assert!(size(&cart) <= before);
    assert_eq!(cart.commits().unwrap().count(), 1);
    assert_sound(&cart);
}

#[test]
fn vacuum_changes_nothing_if_content_is_damaged() {
    let (storage, content) = (MemoryStorage::new(), noise(1, 200_000));
    quiet().create_in(storage.handle()).unwrap().write("file", &content).unwrap();
    let mut bytes = storage.to_bytes();
    let at = bytes.windows(32).rposition(|window| window == &content[..32]).unwrap();
    bytes[at] ^= 1;

    let storage = MemoryStorage::from_bytes(bytes.clone());
    let cart = quiet().open_in(storage.handle()).unwrap();
    assert_eq!(cart.vacuum().unwrap_err().kind(), ErrorKind::Damaged);
    assert_eq!(cart.commits().unwrap().count(), 1);
    cart.close().unwrap();
    assert!(storage.to_bytes() == bytes);
}

/// Most of a large archive is deleted, and what is left is at its end, under snapshots.
fn fragment(options: Options) -> Cartridge {
    let cart = options.create_in(MemoryStorage::new()).unwrap();
    cart.configure(|settings| settings.history_commits_max = 0).unwrap();
    cart.write("ballast", noise(0, 40 << 20)).unwrap();
    cart.transact(|tx| (0..6000).try_for_each(|n| tx.write(n.to_string(), noise(n, 2000))))
        .unwrap();
    cart.transact(|tx| {
        tx.remove_file("ballast")?;
        (0..6000).filter(|n| n % 4 != 0).try_for_each(|n| tx.remove_file(n.to_string()))?;
        tx.write("large", noise(1, 2 << 20))
    })
    .unwrap();
    cart.snapshots().create("held").unwrap();
    cart.branches().create("side").unwrap().write("4", "changed").unwrap();
    cart
}

fn assert_compact(cart: &Cartridge) {
    assert_sound(cart);
    let held = cart.snapshots().view("held").unwrap();
    assert!((0..6000).step_by(4).all(|n| held.read(n.to_string()).unwrap() == noise(n, 2000)));
    drop(held);
    let compacted = size(cart);
    assert!(
        compacted < cart.vacuum().unwrap().bytes_after * 115 / 100,
        "{compacted} against {}",
        size(cart)
    );
}

#[test]
fn compaction_gives_the_end_back_even_under_snapshots() {
    for node_size in [NodeSize::Small, NodeSize::Large] {
        let cart = fragment(quiet().node_size(node_size));
        assert!(cart.stats().unwrap().fragmentation > 0.8);
        let done = cart.compact().unwrap();
        assert!(
            done.steps > 10 && cart.stats().unwrap().fragmentation < 0.1,
            "{done:?} {:?}",
            cart.stats()
        );
        assert_compact(&cart);
    }
}

#[test]
fn compaction_runs_by_itself_in_the_background() {
    let cart = fragment(Options::new());
    eventually(|| cart.stats().unwrap().fragmentation < 0.08);
    assert_compact(&cart);
}

#[test]
fn an_old_view_keeps_bytes_that_compaction_has_cut_from_a_frame() {
    let cart = quiet().create_in(MemoryStorage::new()).unwrap();
    cart.transact(|tx| (0..20).try_for_each(|n| tx.write(n.to_string(), noise(n, 5000)))).unwrap();
    let old = cart.view().unwrap();
    cart.transact(|tx| (1..20).try_for_each(|n| tx.remove_file(n.to_string()))).unwrap();
    cart.compact().unwrap();
    assert!(cart.stats().unwrap().content_bytes <= 8192);
    // This puts the trimmed frame in the cache first.
    assert_eq!(cart.read("0").unwrap(), noise(0, 5000));
    assert_eq!(old.read("7").unwrap(), noise(7, 5000));
}
