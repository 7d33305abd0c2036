//! Snapshots, branches and differences.

use cartridge_archive::storage::{MemoryStorage, SimDisk};
use cartridge_archive::{Attributes, Cartridge, Difference, ErrorKind, FileType};

use crate::rig::{assert_sound, noise, quiet};

fn many_files(files: u64) -> (SimDisk, Cartridge) {
    let disk = SimDisk::new();
    let cart = quiet().create_in(disk.handle()).unwrap();
    cart.transact(|tx| {
        (0..files).try_for_each(|n| tx.write(format!("{}/{n}", n % 7), noise(n, 100)))
    })
    .unwrap();
    (disk, cart)
}

#[test]
fn a_restore_is_a_new_commit_that_keeps_later_snapshots_and_the_history() {
    let cart = Cartridge::in_memory().unwrap();
    for version in ["one", "two"] {
        cart.write("file", version).unwrap();
        cart.records().put(version, version).unwrap();
        cart.snapshots().create_described(version, "a description").unwrap();
    }
    assert_eq!(cart.read("file").unwrap(), b"two");
    cart.snapshots().restore("one").unwrap();
    assert_eq!(
        (cart.read("file").unwrap(), cart.records().get("two").unwrap()),
        (b"one".to_vec(), None)
    );
    assert_eq!(cart.commits().unwrap().count(), 7);
    let listed = cart.snapshots().list().unwrap();
    assert_eq!(
        listed.iter().map(|snapshot| (&*snapshot.name, snapshot.txn.0)).collect::<Vec<_>>(),
        [("one", 3), ("two", 6)]
    );
    assert_eq!(listed[0].description, "a description");
    assert_eq!(cart.snapshots().view("two").unwrap().read("file").unwrap(), b"two");

    assert_eq!(cart.snapshots().create("one").unwrap_err().kind(), ErrorKind::AlreadyExists);
    assert_eq!(cart.snapshots().create("a\nb").unwrap_err().kind(), ErrorKind::InvalidInput);
    assert_eq!(cart.snapshots().prune(1).unwrap(), listed[..1]);
    assert_eq!(cart.snapshots().view("one").unwrap_err().kind(), ErrorKind::NotFound);
    assert_sound(&cart);
}

#[test]
fn the_longest_names_and_description_fit() {
    let cart = quiet()
        .page_sha256(true)
        .secret(cartridge_archive::Secret::key(&[1; 32]))
        .actor("é".repeat(200));
    let (cart, name) = (cart.create_in(MemoryStorage::new()).unwrap(), "n".repeat(255));
    let branch = cart.branches().create(&name).unwrap();
    branch
        .transact(|tx| {
            tx.write_with(&name, noise(1, 1536), &Attributes::new().uid(u32::MAX).gid(u32::MAX))?;
            tx.write("large", noise(2, 200_000))?;
            tx.hard_link("large", "twin")?;
            tx.set_xattr(&name, &name, noise(3, 1536))?;
            tx.records().put("key", noise(4, 480))
        })
        .unwrap();
    branch.snapshots().create_described(&name, &"d".repeat(800)).unwrap();
    assert_eq!(
        branch.snapshots().create_described("x", &"d".repeat(801)).unwrap_err().kind(),
        ErrorKind::TooLarge
    );
    assert_sound(&cart);
}

#[test]
fn snapshot_restore_and_diff_cost_the_same_whatever_they_hold() {
    let cost = |files| {
        let (disk, cart) = many_files(files);
        drop(cart);
        let cart = quiet().open_in(disk.handle()).unwrap();
        let (read, used) = (disk.bytes_read(), cart.stats().unwrap().used_bytes);
        cart.snapshots().create("before").unwrap();
        assert!(cart.stats().unwrap().used_bytes - used < 64 << 10);
        cart.write("3/500", "changed").unwrap();
        let differences =
            cart.snapshots().view("before").unwrap().diff(&cart.view().unwrap()).unwrap();
        assert_eq!(differences, [Difference::Modified { path: "/3/500".into() }]);
        cart.snapshots().restore("before").unwrap();
        disk.bytes_read() - read
    };
    let (small, large) = (cost(1000), cost(50_000));
    assert!(large < 2 * small, "{small} against {large}");
}

#[test]
fn what_a_restore_discards_is_freed_afterwards() {
    let (_, cart) = many_files(10);
    cart.configure(|settings| settings.history_commits_max = 0).unwrap();
    cart.snapshots().create("small").unwrap();
    cart.transact(|tx| (0..20_000).try_for_each(|n| tx.write(format!("more/{n}"), noise(n, 300))))
        .unwrap();
    cart.snapshots().restore("small").unwrap();
    assert!(cart.stats().unwrap().used_bytes > 5 << 20);
    assert_sound(&cart);
    assert!(cart.compact().unwrap().bytes_after < 256 << 10, "{:?}", cart.stats());
    assert_sound(&cart);
}

#[test]
fn a_held_snapshot_pins_only_what_it_can_reach() {
    let (_, cart) = many_files(2000);
    cart.configure(|settings| settings.history_commits_max = 0).unwrap();
    cart.snapshots().create("held").unwrap();
    let mut sizes = Vec::new();
    for n in 0..10_000 {
        cart.write("3/500", noise(n, 5000)).unwrap();
        sizes.extend((n % 2500 == 2499).then(|| cart.stats().unwrap().file_bytes));
    }
    assert!(sizes[3] <= sizes[0] * 11 / 10 && sizes[3] < 12 << 20, "{sizes:?}");
    assert_eq!(cart.snapshots().view("held").unwrap().read("3/500").unwrap(), noise(500, 100));
}

#[test]
fn branches_diverge_survive_a_crash_and_give_their_space_back() {
    let (disk, cart) = many_files(3000);
    cart.snapshots().create("base").unwrap();
    cart.write("0/0", "main").unwrap();
    let before = cart.stats().unwrap().content_bytes;
    let trial = cart.branches().create_from("trial", "base").unwrap();
    assert_eq!(trial.read("0/0").unwrap(), noise(0, 100));
    trial.write("large", noise(1, 3 << 20)).unwrap();
    trial.write("0/0", "trial").unwrap();
    for cart in [cart.clone(), quiet().open_in(disk.crash(0).handle()).unwrap()] {
        assert_eq!(cart.read("0/0").unwrap(), b"main");
        assert_eq!(cart.branches().open("trial").unwrap().read("0/0").unwrap(), b"trial");
        assert_eq!(cart.commits().unwrap().next_back().unwrap().unwrap().branch.unwrap(), "trial");
        assert_sound(&cart);
    }
    assert_eq!(trial.read("0/0").unwrap(), b"trial");
    assert_eq!(cart.branches().list().unwrap()[0].snapshot.as_deref(), Some("base"));
    assert_eq!(cart.branches().create("main").unwrap_err().kind(), ErrorKind::AlreadyExists);

    trial.branches().delete("trial").unwrap();
    assert_eq!(trial.read("0/0").unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(trial.write("x", "x").unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(cart.stats().unwrap().content_bytes, before);
    assert_sound(&cart);
}

#[test]
fn a_diff_names_each_kind_of_change_once() {
    let cart = Cartridge::in_memory().unwrap();
    cart.transact(|tx| {
        ["dir/inner", "edited", "gone", "mode", "recreated", "same"]
            .into_iter()
            .try_for_each(|path| tx.write(path, path))?;
        tx.write("patched", noise(1, 400_000))?;
        tx.hard_link("edited", "twin")?;
        ["gone", "edited", "same"]
            .into_iter()
            .try_for_each(|key| tx.records().put(key, noise(1, 5000)))
    })
    .unwrap();
    let before = cart.view().unwrap();
    cart.transact(|tx| {
        tx.rename("dir", "moved")?;
        tx.write("edited", "new")?;
        tx.remove_file("gone")?;
        tx.set_attributes("mode", &Attributes::new().mode(0o600))?;
        tx.write_at("patched", "x", 300_000)?;
        tx.remove_file("recreated")?;
        tx.write("recreated", "anew")?;
        tx.symlink("same", "new")?;
        tx.records().delete("gone")?;
        tx.records().put("edited", "new")?;
        tx.records().put("same", noise(1, 5000))?;
        tx.records().put("new", "")
    })
    .unwrap();
    let expected = [
        Difference::Modified { path: "/edited".into() },
        Difference::Removed { path: "/gone".into(), file_type: FileType::File },
        Difference::Metadata { path: "/mode".into() },
        Difference::Renamed { from: "/dir".into(), to: "/moved".into() },
        Difference::Added { path: "/new".into(), file_type: FileType::Symlink },
        Difference::Modified { path: "/patched".into() },
        Difference::Modified { path: "/recreated".into() },
        Difference::Modified { path: "/twin".into() },
        Difference::RecordModified { key: b"edited".to_vec() },
        Difference::RecordRemoved { key: b"gone".to_vec() },
        Difference::RecordAdded { key: b"new".to_vec() },
    ];
    assert_eq!(before.diff(&cart.view().unwrap()).unwrap(), expected);
    assert_eq!(before.diff(&before).unwrap(), []);
}
