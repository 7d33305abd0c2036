//! Commits, records and the commit stream.

use std::time::Duration;

use cartridge_archive::storage::{MemoryStorage, SimDisk};
use cartridge_archive::{
    Cartridge, Durability, Error, ErrorKind, Mutation, Options, Result, TxnId, limits,
};

use crate::rig::{assert_sound, noise, quiet};

#[test]
fn files_and_records_commit_together_or_not_at_all() {
    let cart = Cartridge::in_memory().unwrap();
    let change = |fail: bool| {
        cart.transact(|tx| {
            tx.write("file", noise(1, 500_000))?;
            tx.records().put("key", "value")?;
            assert_eq!(tx.read("file")?.len(), 500_000);
            assert!(!cart.exists("file")?);
            if fail { Err(Error::from(std::io::Error::other("changed my mind"))) } else { Ok(()) }
        })
    };
    let seen = || (cart.exists("file").unwrap(), cart.records().get("key").unwrap().is_some());
    assert!(change(true).is_err());
    assert_eq!(seen(), (false, false));
    change(false).unwrap();
    assert_eq!((seen(), cart.view().unwrap().txn()), ((true, true), TxnId(1)));
    assert_eq!(cart.begin().unwrap().commit().unwrap(), TxnId(1));
    assert_sound(&cart);
}

#[test]
fn content_of_a_dropped_transaction_never_shows_in_a_later_one() {
    let cart = Cartridge::in_memory().unwrap();
    let mut tx = cart.begin().unwrap();
    tx.write("file", noise(1, 12 << 20)).unwrap();
    assert!(tx.read("file").unwrap() == noise(1, 12 << 20));
    drop(tx);
    assert!(cart.stats().unwrap().file_bytes < 1 << 20);
    cart.write("file", noise(2, 12 << 20)).unwrap();
    assert!(cart.read("file").unwrap() == noise(2, 12 << 20));
}

#[test]
fn a_transaction_may_change_more_nodes_than_it_keeps_in_memory() {
    let cart = quiet().cache_bytes(1 << 20).create_in(MemoryStorage::new()).unwrap();
    let key = |n: u64| n.wrapping_mul(0x9e37_79b9_7f4a_7c15).to_be_bytes();
    cart.transact(|tx| {
        (0..24_000).try_for_each(|n| tx.records().put(key(n), noise(n, 1200)))?;
        (0..24_000).step_by(3).try_for_each(|n| tx.records().delete(key(n)).map(drop))
    })
    .unwrap();
    let view = cart.view().unwrap();
    assert!(
        (0..24_000)
            .all(|n| view.records().get(key(n)).unwrap() == (n % 3 != 0).then(|| noise(n, 1200)))
    );
    assert_sound(&cart);
}

#[test]
fn records_are_sorted_from_either_end_and_have_limits() {
    let cart = Cartridge::in_memory().unwrap();
    let keys: [&[u8]; 6] =
        [b"", b"a", b"a\xff", b"a\xff\xff", b"b", &[0xff; limits::KEY_BYTES_MAX]];
    for (n, key) in keys.iter().enumerate().rev() {
        cart.records().put(key, noise(n as u64, n * 60_000)).unwrap();
    }
    let listed = |prefix: &[u8]| {
        cart.records().with_prefix(prefix).unwrap().keys().collect::<Result<Vec<_>>>().unwrap()
    };
    assert_eq!(listed(b""), keys);
    assert_eq!(listed(b"a\xff"), keys[2..4]);
    assert_eq!(listed(b"\xff"), keys[5..]);
    let mut range = cart.records().range("a"..="b").unwrap();
    assert_eq!(range.next_back().unwrap().unwrap(), (b"b".to_vec(), noise(4, 240_000)));
    assert_eq!(range.count(), 3);
    assert_eq!(cart.records().range("b".."a").unwrap().count(), 0);
    assert_eq!(cart.records().put([0; 1025], "").unwrap_err().kind(), ErrorKind::TooLarge);
    assert_eq!(
        [cart.records().delete("b").unwrap(), cart.records().delete("b").unwrap()],
        [true, false]
    );
    assert_sound(&cart);
}

#[test]
fn the_commit_stream_is_readable_from_any_retained_transaction() {
    let cart = quiet().actor("importer").create_in(MemoryStorage::new()).unwrap();
    let value = noise(1, 400_000);
    cart.write("a/b", "1").unwrap();
    cart.transact(|tx| {
        tx.set_actor("editor");
        tx.symlink("a", "link")?;
        tx.append("link/b", "2")?;
        tx.append("link/b", "3")?;
        tx.records().put("key", &value)?;
        tx.rename("a", "c")
    })
    .unwrap();
    assert_eq!(
        cart.commits().unwrap().map(|commit| commit.unwrap().actor).collect::<Vec<_>>(),
        ["importer", "editor"]
    );
    let second = cart.commits_after(TxnId(1)).unwrap().next().unwrap().unwrap();
    let expected = [
        Mutation::Create { path: "/link".into() },
        Mutation::Write { path: "/a/b".into() },
        Mutation::Put { key: b"key".to_vec(), value },
        Mutation::Rename { from: "/a".into(), to: "/c".into() },
    ];
    assert!(second.mutations().collect::<Result<Vec<_>>>().unwrap() == expected);

    cart.configure(|settings| settings.history_commits_max = 3).unwrap();
    (0..5).for_each(|n| cart.write("f", [n]).unwrap());
    let retained: Vec<_> =
        cart.commits().unwrap().rev().map(|commit| commit.unwrap().txn.0).collect();
    assert_eq!(retained, [8, 7, 6]);
    assert_eq!(cart.commits_after(TxnId(5)).unwrap().count(), 3);
    assert_eq!(cart.commits_after(TxnId(4)).unwrap_err().kind(), ErrorKind::Pruned);
    assert_eq!(cart.stats().unwrap().content_bytes, 400_000_u64.next_multiple_of(4096));
    assert_sound(&cart);
}

#[test]
fn history_is_pruned_by_size_but_keeps_the_newest_commit() {
    let cart = Cartridge::in_memory().unwrap();
    cart.configure(|settings| settings.history_bytes_max = 10_000).unwrap();
    (0..20).for_each(|n| cart.records().put("key", noise(n, 3000)).unwrap());
    assert_eq!(cart.commits().unwrap().count(), 3);
    cart.records().put("key", noise(0, 30_000)).unwrap();
    assert_eq!(cart.commits().unwrap().count(), 1);
}

/// A handle that has made enough commits to have a log with room in it.
fn warmed_up(options: Options) -> (SimDisk, Cartridge) {
    let disk = SimDisk::new();
    let cart = options.create_in(disk.handle()).unwrap();
    while cart.stats().unwrap().log_bytes < 512 << 10 {
        cart.write("warm", noise(disk.steps(), 1500)).unwrap();
    }
    (disk, cart)
}

#[test]
fn a_small_commit_is_one_write_and_one_sync() {
    let (disk, cart) = warmed_up(quiet());
    let (steps, syncs) = (disk.steps(), disk.syncs());
    cart.write("warm", noise(1, 1024)).unwrap();
    assert_eq!((disk.steps() - steps, disk.syncs() - syncs), (2, 1));
    assert_eq!(
        quiet().open_in(disk.crash(0).handle()).unwrap().read("warm").unwrap(),
        noise(1, 1024)
    );
}

#[test]
fn deferred_commits_are_visible_at_once_and_durable_after_a_flush() {
    let (disk, cart) = warmed_up(quiet().durability(Durability::Deferred));
    let survives = || quiet().open_in(disk.crash(0).handle()).unwrap().exists("late").unwrap();
    let syncs = disk.syncs();
    cart.write("late", "x").unwrap();
    assert_eq!((cart.exists("late").unwrap(), survives(), disk.syncs()), (true, false, syncs));
    cart.flush().unwrap();
    assert!(survives());
}

#[test]
fn the_background_thread_syncs_deferred_commits() {
    let (disk, cart) = warmed_up(Options::new().durability(Durability::Deferred));
    cart.write("late", "x").unwrap();
    crate::rig::eventually(|| {
        quiet().open_in(disk.crash(0).handle()).unwrap().exists("late").unwrap()
    });
}

#[test]
fn a_second_writer_waits_and_then_reports_busy() {
    let storage = MemoryStorage::new();
    let options = quiet().busy_timeout(Duration::from_millis(20));
    let (first, second) =
        (options.create_in(storage.handle()).unwrap(), options.open_in(storage).unwrap());
    let tx = first.begin().unwrap();
    for cart in [&first, &second] {
        assert_eq!(cart.write("f", "x").unwrap_err().kind(), ErrorKind::Busy);
        assert!(!cart.exists("f").unwrap());
    }
    drop(tx);
    second.write("f", "x").unwrap();
    assert!(first.exists("f").unwrap());
}
