//! Each kind of trouble gives SQLite's own error for it.

use cartridge_archive::ErrorKind;
use cartridge_archive::rusqlite::ffi;
use cartridge_archive::sqlite::explain;
use cartridge_archive::storage::SimDisk;

use super::*;
use crate::rig::{assert_sound, noise};

#[test]
fn a_file_that_is_not_a_database_is_refused_and_untouched() {
    for len in [40, 5000, 300_000] {
        let cart = archive();
        cart.write("app.db", noise(1, len)).unwrap();
        assert_eq!(code(&cart.sqlite("app.db").unwrap(), "CREATE TABLE t (n)"), ffi::SQLITE_NOTADB);
        assert!(cart.read("app.db").unwrap() == noise(1, len));
    }
}

#[test]
fn a_full_archive_fails_the_transaction_and_nothing_else() {
    for (mode, locking) in [("DELETE", "NORMAL"), ("MEMORY", "NORMAL"), ("OFF", "NORMAL")]
        .into_iter()
        .chain([("WAL", "NORMAL"), ("DELETE", "EXCLUSIVE"), ("WAL", "EXCLUSIVE")])
    {
        let cart = archive();
        cart.configure(|settings| settings.archive_bytes_max = Some(2 << 20)).unwrap();
        let sql = connect(&cart, mode);
        run(&sql, &format!("PRAGMA locking_mode = {locking}; CREATE TABLE t AS {}", series(9, 9)));
        let error = sql.execute(&format!("INSERT INTO t {}", series(3000, 1000)), []).unwrap_err();
        assert_eq!(error.sqlite_error().unwrap().extended_code.get(), ffi::SQLITE_FULL);
        assert_eq!(explain(&sql, error).kind(), ErrorKind::SizeLimit);
        run(&sql, "INSERT INTO t VALUES (0, 0)");
        assert_eq!(ask_extracted(&cart.read("app.db").unwrap(), "SELECT count(*) FROM t"), "10");
        assert_sound(&cart);
    }
}

#[test]
fn a_damaged_block_is_corruption_and_other_tables_still_read() {
    let disk = SimDisk::new();
    let sql = connect(&quiet().create_in(disk.handle()).unwrap(), "DELETE");
    run(&sql, &format!("CREATE TABLE a AS {0}; CREATE TABLE b AS {0}", series(900, 900)));
    run(&sql, "UPDATE b SET text = 'needle' WHERE n = 450");
    drop(sql);
    let mut bytes = disk.to_bytes();
    let found: Vec<_> = (0..bytes.len()).filter(|&at| bytes[at..].starts_with(b"needle")).collect();
    found.into_iter().for_each(|at| bytes[at] ^= 1);

    let sql = connect(&quiet().open_in(SimDisk::from_bytes(bytes).handle()).unwrap(), "DELETE");
    let error = try_ask(&sql, "SELECT max(text) FROM b").unwrap_err();
    assert_eq!(error.sqlite_error().unwrap().extended_code.get(), ffi::SQLITE_CORRUPT);
    let cause = explain(&sql, error);
    assert!(cause.damage().is_some() && cause.path().unwrap().ends_with("app.db"));
    assert_eq!(ask(&sql, "SELECT sum(n) FROM a"), "405450");
    assert_eq!(code(&sql, "PRAGMA cartridge_verify"), ffi::SQLITE_CORRUPT);
}

#[test]
fn a_busy_archive_rolls_the_transaction_back() {
    for mode in MODES {
        let cart = quiet().busy_timeout(Duration::ZERO).create_in(MemoryStorage::new()).unwrap();
        let sql = connect(&cart, mode);
        run(&sql, "CREATE TABLE t (n); BEGIN; INSERT INTO t VALUES (1)");
        let tx = cart.begin().unwrap();
        assert_eq!(code(&sql, "COMMIT"), ffi::SQLITE_BUSY_TIMEOUT);
        drop(tx);
        assert!(sql.is_autocommit());
        run(&sql, "INSERT INTO t VALUES (2)");
        assert_eq!(ask(&connect(&cart, mode), "SELECT n FROM t"), "2");
    }
}

#[test]
fn a_failed_write_or_sync_is_never_acknowledged() {
    for (mode, step) in MODES.into_iter().flat_map(|mode| [(mode, 0), (mode, 1)]) {
        let disk = SimDisk::new();
        let sql = connect(&quiet().create_in(disk.handle()).unwrap(), mode);
        run(&sql, "CREATE TABLE t (n); INSERT INTO t VALUES (1)");
        disk.fail_step(disk.steps() + step);
        for _ in 0..2 {
            assert_eq!(code(&sql, "INSERT INTO t VALUES (2)") & 0xff, ffi::SQLITE_IOERR);
        }
        let reopened = connect(&quiet().open_in(disk.crash(0).handle()).unwrap(), mode);
        assert_eq!(ask(&reopened, "SELECT min(n) FROM t"), "1");
        assert_whole(&reopened);
    }
}
