//! Databases that were made on a plain file.

use std::path::Path;

use cartridge_archive::sqlite::SqliteOptions;

use super::*;
use crate::rig::noise;

const SUMMARY: &str = "SELECT count(*), sum(length(text)) FROM t";

/// Adds `app.db` and what is beside it, as they are this instant.
fn capture(folder: &Path) -> Cartridge {
    let cart = archive();
    for entry in folder.read_dir().unwrap().map(Result::unwrap) {
        cart.write(entry.file_name(), std::fs::read(entry.path()).unwrap()).unwrap();
    }
    cart
}

/// A database with 60 committed rows, caught in the middle of a later transaction.
fn interrupted(mode: &str, page_bytes: u32, synchronous: &str) -> Cartridge {
    let folder = tempfile::tempdir().unwrap();
    let plain = Connection::open(folder.path().join("app.db")).unwrap();
    run(&plain, &format!("PRAGMA page_size = {page_bytes}; PRAGMA synchronous = OFF"));
    run(&plain, &format!("PRAGMA journal_mode = {mode}; CREATE TABLE t AS {}", series(60, 9000)));
    run(&plain, &format!("PRAGMA synchronous = {synchronous}; BEGIN"));
    for half in 0..2 {
        run(&plain, &format!("UPDATE t SET text = text || text WHERE (n > 30) = {half}"));
        plain.cache_flush().unwrap();
    }
    capture(folder.path())
}

#[test]
fn a_leftover_journal_or_log_is_recovered_at_every_page_size() {
    for page_bytes in (0..8).map(|shift| 512 << shift) {
        for (mode, synchronous) in [("DELETE", "OFF"), ("DELETE", "NORMAL"), ("WAL", "OFF")] {
            let cart = interrupted(mode, page_bytes, synchronous);
            let added = names(&cart);
            assert_eq!(added.len(), if mode == "WAL" { 3 } else { 2 });
            cart.snapshots().create("added").unwrap();
            for options in [SqliteOptions::new().read_only(true), SqliteOptions::new().at("added")]
            {
                let sql = options.open(&cart, "app.db").unwrap();
                assert_eq!(ask(&sql, SUMMARY), "60 540000", "{mode} {page_bytes}");
                assert_whole(&sql);
            }
            assert_eq!(names(&cart), added);

            let sql = cart.sqlite("app.db").unwrap();
            assert_eq!(names(&cart), ["app.db"]);
            run(&sql, "INSERT INTO t VALUES (0, 'x')");
            assert_eq!(ask(&sql, "PRAGMA page_size"), page_bytes.to_string());
            assert_eq!(ask_extracted(&cart.read("app.db").unwrap(), SUMMARY), "61 540001");
        }
    }
}

#[test]
fn a_torn_journal_or_log_gives_the_bytes_that_sqlite_gives() {
    for (mode, beside) in [("DELETE", "app.db-journal"), ("WAL", "app.db-wal")] {
        let whole = interrupted(mode, 1024, "NORMAL");
        for seed in 0..24 {
            let (mut rng, mut torn) = (fastrand::Rng::with_seed(seed), whole.read(beside).unwrap());
            let at =
                if seed % 3 == 0 { rng.usize(20..48) } else { rng.usize(600..torn.len() - 600) };
            match seed % 2 {
                0 => torn.truncate(at),
                _ => torn[at..at + 512].copy_from_slice(&noise(seed, 512)),
            }
            let folder = tempfile::tempdir().unwrap();
            std::fs::write(folder.path().join("app.db"), whole.read("app.db").unwrap()).unwrap();
            std::fs::write(folder.path().join(beside), torn).unwrap();
            let cart = capture(folder.path());
            drop(cart.sqlite("app.db").unwrap());
            let plain = Connection::open(folder.path().join("app.db")).unwrap();
            drop((try_ask(&plain, "PRAGMA schema_version"), plain));
            let expected = std::fs::read(folder.path().join("app.db")).unwrap();
            assert!(cart.read("app.db").unwrap() == expected, "{mode}, seed {seed}");
        }
    }
}

#[test]
fn a_journal_is_hot_only_while_its_super_journal_exists() {
    const NAME: &[u8] = b"/home/app.db-mj0123459AB";
    for (exists, expected) in [(true, "60 540000"), (false, "60 1080000")] {
        let folder = tempfile::tempdir().unwrap();
        let (path, journal) = (folder.path().join("app.db"), folder.path().join("app.db-journal"));
        let plain = Connection::open(&path).unwrap();
        run(&plain, &format!("PRAGMA synchronous = OFF; CREATE TABLE t AS {}", series(60, 9000)));
        run(&plain, "BEGIN; UPDATE t SET text = text || text");
        let mut bytes = std::fs::read(journal).unwrap();
        run(&plain, "COMMIT");
        let sum: u32 = NAME.iter().copied().map(u32::from).sum();
        let [lock_page, len, sum] = [(1 << 18) + 1, NAME.len() as u32, sum].map(u32::to_be_bytes);
        bytes.extend([&lock_page, NAME, &len, &sum, &bytes[..8]].concat());

        let cart = capture(folder.path());
        cart.write("app.db-journal", bytes).unwrap();
        if exists {
            cart.write("app.db-mj0123459AB", "/home/app.db-journal\0").unwrap();
        }
        assert_eq!(ask(&cart.sqlite("app.db").unwrap(), SUMMARY), expected);
    }
}

#[test]
fn a_file_that_only_has_a_journals_name_is_left_alone() {
    let cart = archive();
    cart.write("app.db-journal", "Dear diary, today I made a database.").unwrap();
    cart.create_dir("app.db-wal").unwrap();
    for mode in MODES {
        run(&connect(&cart, mode), &format!("CREATE TABLE t{mode} (n)"));
    }
    assert_eq!(names(&cart), ["app.db", "app.db-journal", "app.db-wal"]);
}
