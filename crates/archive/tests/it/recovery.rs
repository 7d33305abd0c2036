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
