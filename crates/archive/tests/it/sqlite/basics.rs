//! Opening databases, and what they leave in the archive.

use cartridge_archive::rusqlite::ffi;
use cartridge_archive::sqlite::SqliteOptions;
use cartridge_archive::storage::SimDisk;
use cartridge_archive::{Compression, ErrorKind, Secret};

use super::*;
use crate::rig::{assert_sound, place};

fn txn(cart: &Cartridge) -> u64 {
    cart.view().unwrap().txn().0
}

#[test]
fn a_transaction_is_one_commit_and_leaves_one_whole_file() {
    for mode in ALL_MODES {
        let cart = archive();
        let sql = connect(&cart, mode);
        run(&sql, "PRAGMA cache_size = 5; CREATE TABLE t (n, text)");
        let before = txn(&cart);
        run(&sql, &format!("BEGIN; INSERT INTO t {}", series(500, 400)));
        assert_eq!(ask_extracted(&cart.read("app.db").unwrap(), "SELECT count(*) FROM t"), "0");
        run(&sql, "COMMIT");
        assert_eq!(ask_extracted(&cart.read("app.db").unwrap(), "SELECT count(*) FROM t"), "500");
        if mode != "OFF" {
            run(&sql, "BEGIN; UPDATE t SET text = upper(text) || 'x'; ROLLBACK");
        }
        run(&sql, "PRAGMA wal_checkpoint(TRUNCATE)");
        drop(sql);
        assert_eq!((txn(&cart), names(&cart)), (before + 1, vec!["app.db".into()]), "{mode}");
        assert_sound(&cart);
    }
}

#[test]
fn a_commit_syncs_once_or_as_sqlite_asks() {
    for (mode, synchronous, syncs) in
        [("DELETE", "FULL", 1), ("DELETE", "OFF", 0), ("WAL", "FULL", 1), ("WAL", "NORMAL", 0)]
    {
        let disk = SimDisk::new();
        let sql = connect(&quiet().create_in(disk.handle()).unwrap(), mode);
        run(&sql, &format!("PRAGMA synchronous = {synchronous}; CREATE TABLE t (n)"));
        let mut counts = Vec::new();
        for _ in 0..21 {
            let before = disk.syncs();
            run(&sql, "INSERT INTO t VALUES (1)");
            counts.push(disk.syncs() - before);
        }
        // A few are checkpoints of the archive.
        counts.sort_unstable();
        assert_eq!((counts[0], counts[15]), (syncs, syncs), "{mode} {synchronous}");
    }
}

#[test]
fn only_a_write_creates_a_database() {
    let cart = archive();
    let sql = cart.sqlite("deep/er/file:new.db?x").unwrap();
    assert_eq!(ask(&sql, "SELECT count(*) FROM sqlite_schema"), "0");
    assert_eq!(txn(&cart), 0);
    run(&sql, "CREATE TABLE t (n)");
    assert!(cart.exists("deep/er/file:new.db?x").unwrap());

    let read_only = SqliteOptions::new().read_only(true);
    assert_eq!(read_only.open(&cart, "missing.db").unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(cart.sqlite("deep").unwrap_err().kind(), ErrorKind::IsADirectory);
    assert_eq!(cart.sqlite("../out.db").unwrap_err().kind(), ErrorKind::Escapes);
}

#[test]
fn snapshots_branches_and_archives_are_apart() {
    for mode in MODES {
        let (cart, other) = (archive(), archive());
        let sql = connect(&cart, mode);
        run(&sql, "CREATE TABLE t (v); INSERT INTO t VALUES ('first')");
        cart.snapshots().create("v1").unwrap();
        let branch = connect(&cart.branches().create("side").unwrap(), mode);
        let elsewhere = connect(&other, mode);
        run(&sql, "BEGIN; UPDATE t SET v = 'main'");
        run(&branch, "UPDATE t SET v = 'side'");
        run(&elsewhere, "CREATE TABLE t (v); INSERT INTO t VALUES ('other')");
        run(&sql, "COMMIT");

        let past = SqliteOptions::new().at("v1").open(&cart, "app.db").unwrap();
        let found = [&past, &sql, &branch, &elsewhere].map(|sql| ask(sql, "SELECT v FROM t"));
        assert_eq!(found, ["first", "main", "side", "other"]);
        assert_eq!(code(&past, "DELETE FROM t"), ffi::SQLITE_READONLY);
        let missing = SqliteOptions::new().at("v2").open(&cart, "app.db");
        assert_eq!(missing.unwrap_err().kind(), ErrorKind::NotFound);
    }
}

#[test]
fn a_read_only_handle_follows_a_writer() {
    for mode in MODES {
        let (_folder, path) = place();
        let sql = connect(&quiet().create(&path).unwrap(), mode);
        run(&sql, "CREATE TABLE t (n)");
        let reader = quiet().read_only(true).open(&path).unwrap().sqlite("app.db").unwrap();
        for count in ["1", "2"] {
            run(&sql, "INSERT INTO t VALUES (0)");
            assert_eq!(ask(&reader, "SELECT count(*) FROM t"), count);
        }
        assert_eq!(code(&reader, "DELETE FROM t"), ffi::SQLITE_READONLY);
    }
}

#[test]
fn attached_databases_are_in_the_same_archive_and_commit_as_one() {
    let cart = archive();
    let sql = connect(&cart, "DELETE");
    run(&sql, "ATTACH 'two.db' AS two; CREATE TABLE a (n); CREATE TABLE two.b (n)");
    let before = txn(&cart);
    run(&sql, "BEGIN; INSERT INTO a VALUES (1); INSERT INTO b VALUES (2); COMMIT");
    assert_eq!(txn(&cart), before + 1);
    run(&sql, "VACUUM two INTO 'copy.db'");
    assert_eq!(names(&cart), ["app.db", "copy.db", "two.db"]);
    assert_eq!(ask(&cart.sqlite("copy.db").unwrap(), "SELECT n FROM b"), "2");
}

#[test]
fn the_archive_closes_with_its_last_connection() {
    let disk = SimDisk::new();
    let sql = connect(&quiet().create_in(disk.handle()).unwrap(), "WAL");
    run(&sql, "ATTACH 'two.db' AS two; CREATE TABLE a (n); CREATE TABLE two.b (n)");
    let log_bytes = || quiet().open_in(disk.fork().handle()).unwrap().stats().unwrap().log_bytes;
    assert!(log_bytes() > 0);
    drop(sql);
    assert_eq!(log_bytes(), 0);
}

#[test]
fn an_idle_connection_holds_no_space_and_shrinking_frees_it() {
    for mode in MODES {
        let cart = quiet().busy_timeout(Duration::ZERO).create_in(MemoryStorage::new()).unwrap();
        let (sql, idle) = (connect(&cart, mode), connect(&cart, mode));
        run(&sql, &format!("CREATE TABLE t AS {}", series(2000, 1000)));
        assert_eq!(ask(&idle, "SELECT count(*) FROM t"), "2000");
        assert_eq!(ask(&sql, "PRAGMA cartridge_verify"), "ok");
        run(&sql, "DELETE FROM t; VACUUM");
        assert_eq!(cart.metadata("app.db").unwrap().size, 8192);
        assert!(ask(&sql, "PRAGMA cartridge_compact").parse::<u64>().unwrap() > 1 << 20);
        assert!(cart.vacuum().unwrap().bytes_after < 256 << 10);
        assert_eq!(ask(&idle, "SELECT count(*) FROM t"), "0");
    }
}

#[test]
fn pages_are_compressed_only_on_request() {
    let stored = |options: SqliteOptions| {
        let cart = archive();
        let sql = options.open(&cart, "app.db").unwrap();
        run(&sql, &format!("CREATE TABLE t AS {}", series(2000, 1000)));
        assert_whole(&sql);
        cart.vacuum().unwrap().bytes_after
    };
    assert!(stored(SqliteOptions::new()) > 2_000_000);
    assert!(stored(SqliteOptions::new().compression(Compression::Zstd)) < 500_000);
}

/// The unnamed files that this process has open.
#[cfg(target_os = "linux")]
fn unnamed_files() -> Vec<Vec<u8>> {
    let open =
        std::fs::read_dir("/proc/self/fd").unwrap().filter_map(|entry| Some(entry.ok()?.path()));
    open.filter(|fd| fd.read_link().is_ok_and(|to| to.to_string_lossy().ends_with("(deleted)")))
        .filter_map(|fd| std::fs::read(fd).ok())
        .collect()
}

#[test]
#[cfg(target_os = "linux")]
fn a_sort_that_spills_leaves_no_plaintext_outside_an_encrypted_archive() {
    for (encrypted, marker) in [(true, "hidden from the host"), (false, "shown to the host")] {
        let options = if encrypted { quiet().secret(Secret::key(&[7; 32])) } else { quiet() };
        let sql = connect(&options.create_in(MemoryStorage::new()).unwrap(), "DELETE");
        let query =
            format!("SELECT '{marker}' || text AS v FROM ({}) ORDER BY v", series(9000, 2000));
        let mut statement = sql.prepare(&query).unwrap();
        let mut rows = statement.query_map([], |row| row.get::<_, String>(0)).unwrap();
        let first = rows.next().unwrap();

        let files = unnamed_files();
        assert!(files.iter().any(|file| file.len() > 16 << 20));
        let has_marker = |file: &Vec<u8>| {
            file[..file.len().min(1 << 20)].windows(marker.len()).any(|at| at == marker.as_bytes())
        };
        assert_eq!(files.iter().any(has_marker), !encrypted);
        let rows: Vec<_> = [first].into_iter().chain(rows).map(Result::unwrap).collect();
        assert!(rows.len() == 9000 && rows.is_sorted());
    }
}

#[test]
fn a_transaction_larger_than_its_memory_commits_and_rolls_back() {
    for mode in MODES {
        let cart = quiet().secret(Secret::key(&[7; 32])).create_in(MemoryStorage::new()).unwrap();
        let sql = connect(&cart, mode);
        run(&sql, &format!("CREATE TABLE t AS {}", series(600, 30_000)));
        run(&sql, "BEGIN; UPDATE t SET text = zeroblob(30000); ROLLBACK");
        let fresh = connect(&cart, mode);
        assert_whole(&fresh);
        assert_eq!(ask(&fresh, "SELECT count(*) FROM t WHERE text + 0 = n * 7919 % 10007"), "600");
    }
}
