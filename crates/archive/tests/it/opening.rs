//! What is refused at open, and what opening and closing cost.

use std::fs;
use std::path::Path;

use cartridge_archive::storage::SimDisk;
use cartridge_archive::{Cartridge, ErrorKind, Options, Secret, Stretch};

use crate::rig::{assert_sound, noise, place, quiet};

fn archive_bytes() -> Vec<u8> {
    let (_folder, path) = place();
    Cartridge::create(&path).unwrap().write("file", noise(1, 100_000)).unwrap();
    fs::read(path).unwrap()
}

#[test]
fn a_file_that_cannot_be_used_says_why_and_is_left_untouched() {
    let good = archive_bytes();
    let with = |changes: &[(usize, u8)]| {
        let mut bytes = good.clone();
        changes.iter().for_each(|&(at, flip)| bytes[at] ^= flip);
        bytes
    };
    let cases = [
        (Vec::new(), ErrorKind::NotAnArchive, "empty"),
        (b"SQLite format 3\0".repeat(2000), ErrorKind::NotAnArchive, "not a Cartridge archive"),
        (with(&[(8, 3)]), ErrorKind::NotAnArchive, "cartridge-rs"),
        (with(&[(8, 1)]), ErrorKind::Unsupported, "newer format 3"),
        (good[..30].to_vec(), ErrorKind::Truncated, "truncated"),
        (good[..6000].to_vec(), ErrorKind::Truncated, "truncated"),
        (good[..good.len() / 2].to_vec(), ErrorKind::Truncated, "truncated"),
        (with(&[(4700, 1), (8800, 1)]), ErrorKind::Damaged, "both meta slots"),
    ];
    let (folder, path) = place();
    for (bytes, kind, words) in cases {
        fs::write(&path, &bytes).unwrap();
        let error = Cartridge::open_or_create(&path).unwrap_err();
        assert_eq!((error.kind(), error.path()), (kind, Some(&*path)), "{error}");
        assert!(error.message().contains(words), "{error}");
        assert!(fs::read(&path).unwrap() == bytes);
    }
    assert_eq!(Cartridge::create(&path).unwrap_err().kind(), ErrorKind::AlreadyExists);
    assert_eq!(
        Cartridge::open(folder.path().join("missing")).unwrap_err().kind(),
        ErrorKind::NotFound
    );
    assert_eq!(Cartridge::open(folder.path()).unwrap_err().kind(), ErrorKind::IsADirectory);
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
}

#[test]
fn after_a_clean_close_either_slot_alone_is_enough() {
    for slot in [1, 2] {
        let ((_folder, path), mut bytes) = (place(), archive_bytes());
        bytes[slot * 4096..][..4096].fill(0xee);
        fs::write(&path, bytes).unwrap();
        let cart = Cartridge::open(&path).unwrap();
        assert_eq!(cart.read("file").unwrap(), noise(1, 100_000));
        assert_eq!(cart.verify().unwrap().warnings.len(), 1);
        cart.write("another", "x").unwrap();
        assert_eq!(cart.verify().unwrap().warnings.len(), 0);
    }
}

#[test]
fn a_damaged_header_leaves_the_archive_readable_but_not_writable() {
    let ((_folder, path), mut bytes) = (place(), archive_bytes());
    bytes[..512].fill(0);
    fs::write(&path, &bytes).unwrap();
    let cart = Cartridge::open(&path).unwrap();
    assert_eq!(cart.read("file").unwrap(), noise(1, 100_000));
    assert!(!cart.verify().unwrap().is_ok());
    assert_eq!(cart.write("another", "x").unwrap_err().kind(), ErrorKind::Damaged);
    drop(cart);
    assert!(fs::read(&path).unwrap() == bytes);
}

#[test]
fn reading_and_refused_changes_leave_the_file_as_it_was() {
    let ((_folder, path), bytes) = (place(), archive_bytes());
    fs::write(&path, &bytes).unwrap();
    let cart = Cartridge::open(&path).unwrap();
    assert!(cart.remove_file("missing").is_err() && cart.snapshots().restore("missing").is_err());
    assert_sound(&cart);
    cart.close().unwrap();
    let read_only = Options::new().read_only(true).open(&path).unwrap();
    assert_eq!(read_only.write("f", "x").unwrap_err().kind(), ErrorKind::ReadOnly);
    drop(read_only);
    assert!(fs::read(&path).unwrap() == bytes);
}

#[test]
fn closing_gives_the_log_back() {
    let (folder, path) = place();
    let cart = Cartridge::create(&path).unwrap();
    (0..300).for_each(|n| cart.write("counter", n.to_string()).unwrap());
    assert_eq!(cart.stats().unwrap().log_bytes, 4 << 20);
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    drop(cart);
    assert!(
        fs::metadata(&path).unwrap().len() < 192 << 10,
        "{}",
        fs::metadata(&path).unwrap().len()
    );
}

#[test]
fn what_recovery_reads_does_not_grow_with_the_archive() {
    let disk = SimDisk::new();
    let cart = quiet().create_in(disk.handle()).unwrap();
    cart.transact(|tx| {
        (0..40_000).try_for_each(|n| tx.records().put(format!("{n:08}"), [1; 1000]))
    })
    .unwrap();
    let (mut random, mut worst) = (fastrand::Rng::with_seed(1), 0);
    for round in 0..2500 {
        cart.records().put(format!("{:08}", random.u32(..40_000)), [2; 1000]).unwrap();
        if round % 125 == 0 {
            let killed = disk.fork();
            let before = killed.bytes_read();
            assert_eq!(
                quiet().open_in(killed.handle()).unwrap().view().unwrap().txn().0,
                round + 2
            );
            worst = worst.max(killed.bytes_read() - before);
        }
    }
    assert!((1 << 20..10_000_000).contains(&worst), "{worst}");
}

fn passphrase(words: &str) -> Secret {
    Secret::stretched(words, Stretch::new(64, 1, 1).unwrap())
}

fn opens(path: &Path, secret: Secret) -> Result<(), ErrorKind> {
    let cart = quiet().secret(secret).open(path).map_err(|error| error.kind())?;
    assert_eq!(cart.read("secret-name").unwrap(), b"secret-content".repeat(1000));
    Ok(())
}

#[test]
fn nothing_of_an_encrypted_archive_is_in_the_clear_even_in_the_log() {
    let revealed = |options: Options| {
        let (_folder, path) = place();
        let cart = options
            .compression(cartridge_archive::Compression::None)
            .actor("secret-actor")
            .create(&path)
            .unwrap();
        for round in 0..4 {
            cart.write(format!("secret-name/{round}"), b"secret-content".repeat(1 << (5 * round)))
                .unwrap();
            cart.snapshots()
                .create_described(&format!("secret-snapshot{round}"), "secret-words")
                .unwrap();
            cart.transact(|tx| tx.set_xattr("secret-name", "secret-xattr", [round])).unwrap();
            cart.records().put("secret-key", format!("secret-value{round}")).unwrap();
        }
        assert!(cart.stats().unwrap().log_bytes > 0);
        let bytes = fs::read(&path).unwrap();
        bytes.windows(6).filter(|word| matches!(*word, b"secret" | b"inodes")).count()
    };
    assert!(revealed(quiet()) > 1000);
    assert_eq!(revealed(quiet().secret(Secret::key(&[1; 32]))), 0);
}

#[test]
fn a_wrong_key_is_told_apart_from_damage() {
    let (_folder, path) = place();
    quiet()
        .secret(passphrase("right"))
        .create(&path)
        .unwrap()
        .write("secret-name", b"secret-content".repeat(1000))
        .unwrap();
    assert_eq!(opens(&path, passphrase("right")), Ok(()));
    assert_eq!(opens(&path, passphrase("wrong")), Err(ErrorKind::WrongKey));
    assert_eq!(opens(&path, Secret::key(&[0; 32])), Err(ErrorKind::WrongKey));
    assert_eq!(Cartridge::open(&path).unwrap_err().kind(), ErrorKind::KeyNeeded);

    let mut bytes = fs::read(&path).unwrap();
    [600, 4200, 8296].into_iter().for_each(|in_keyring| bytes[in_keyring] ^= 1);
    fs::write(&path, bytes).unwrap();
    assert_eq!(opens(&path, passphrase("right")), Err(ErrorKind::Damaged));

    fs::write(&path, archive_bytes()).unwrap();
    assert_eq!(opens(&path, passphrase("right")), Err(ErrorKind::NotEncrypted));
}

#[test]
fn a_retired_secret_leaves_no_key_slot_behind() {
    let (_folder, path) = place();
    let cart = quiet().secret(passphrase("old")).create(&path).unwrap();
    cart.write("secret-name", b"secret-content".repeat(1000)).unwrap();
    let old_slot = fs::read(&path).unwrap()[530..600].to_vec();

    cart.keys().add(&Secret::key(&[7; 32])).unwrap();
    assert_eq!([opens(&path, passphrase("old")), opens(&path, Secret::key(&[7; 32]))], [Ok(()); 2]);
    assert_eq!(cart.keys().remove(&passphrase("never")).unwrap_err().kind(), ErrorKind::WrongKey);
    cart.keys().remove(&Secret::key(&[7; 32])).unwrap();
    assert_eq!(opens(&path, Secret::key(&[7; 32])), Err(ErrorKind::WrongKey));
    assert_eq!(cart.keys().remove(&passphrase("old")).unwrap_err().kind(), ErrorKind::InvalidInput);

    cart.keys().replace(&passphrase("new")).unwrap();
    assert_eq!(
        [opens(&path, passphrase("old")), opens(&path, passphrase("new"))],
        [Err(ErrorKind::WrongKey), Ok(())]
    );
    assert!(!fs::read(&path).unwrap().windows(70).any(|bytes| bytes == old_slot));
    assert_sound(&cart);
}
