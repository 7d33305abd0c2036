//! Particular crashes. The simulator in `xtask/sim` tries random ones at every step.

use cartridge_archive::storage::SimDisk;
use cartridge_archive::{Cartridge, Durability};

use crate::rig::{assert_sound, noise, quiet};

/// An archive whose next small commit is a record in the log.
fn logging() -> (SimDisk, Cartridge) {
    let disk = SimDisk::new();
    let cart = quiet().create_in(disk.handle()).unwrap();
    for round in 0..3 {
        cart.write("warm", [round]).unwrap();
    }
    assert!(cart.stats().unwrap().log_bytes > 0);
    (disk, cart)
}

#[test]
fn a_commit_that_removed_its_own_content_replays() {
    let (disk, cart) = logging();
    cart.transact(|tx| {
        tx.write("brief", noise(1, 5000))?;
        tx.remove_file("brief")
    })
    .unwrap();
    let reopened = quiet().open_in(disk.crash(0).handle()).unwrap();
    assert_eq!(reopened.view().unwrap().txn(), cart.view().unwrap().txn());
    assert_sound(&reopened);
}

#[test]
fn an_immediate_commit_that_changes_nothing_makes_what_it_read_durable() {
    let (disk, cart) = logging();
    let mut tx = cart.begin().unwrap();
    tx.set_durability(Durability::Deferred);
    tx.create_dir_all("folder").unwrap();
    tx.commit().unwrap();

    quiet().open_in(disk.handle()).unwrap().create_dir_all("folder").unwrap();
    assert!(quiet().open_in(disk.crash(0).handle()).unwrap().exists("folder").unwrap());
}

#[test]
fn mending_a_torn_slot_never_makes_it_whole() {
    const SLOT_B: std::ops::Range<usize> = 8192..12288;
    let disk = SimDisk::new();
    let cart = quiet().create_in(disk.handle()).unwrap();
    let empty = disk.to_bytes();
    cart.write("never acknowledged", "x").unwrap();
    // As if the power had failed while slot A's last sector was being written.
    let mut bytes = disk.to_bytes();
    bytes[SLOT_B].copy_from_slice(&empty[SLOT_B]);
    bytes[SLOT_B.start - 1] ^= 1;

    let torn = SimDisk::from_bytes(bytes);
    torn.record(true);
    drop(quiet().open_in(torn.handle()).unwrap().begin().unwrap());
    let steps = torn.take_recorded();
    assert!(!steps.is_empty());
    for step in steps {
        for seed in 0..400 {
            let reopened = quiet().open_in(step.crash(seed).handle()).unwrap();
            assert!(!reopened.exists("never acknowledged").unwrap(), "seed {seed}");
        }
    }
}
