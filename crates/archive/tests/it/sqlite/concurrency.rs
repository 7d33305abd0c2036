//! Several connections to one database.

use std::sync::atomic::{AtomicBool, Ordering};

use cartridge_archive::Options;
use cartridge_archive::rusqlite::ffi;
use cartridge_archive::sqlite::SqliteOptions;

use super::*;
use crate::rig::{assert_sound, place};

const BALANCED: &str = "SELECT (SELECT sum(balance) FROM accounts) + (SELECT count(*) FROM paid)";

#[test]
fn two_writers_and_four_readers_run_through_checkpoints_and_snapshots() {
    for mode in MODES {
        let (_folder, path) = place();
        let handles = [Options::new().create(&path).unwrap(), Options::new().open(&path).unwrap()];
        let setup = connect(&handles[0], mode);
        run(&setup, "CREATE TABLE paid (text)");
        run(
            &setup,
            &format!("CREATE TABLE accounts AS SELECT *, 0 AS balance FROM ({})", series(50, 900)),
        );
        let done = AtomicBool::new(false);
        std::thread::scope(|scope| {
            let writers = handles.each_ref().map(|cart| {
                scope.spawn(|| {
                    let sql = cart.sqlite("app.db").unwrap();
                    run(&sql, "PRAGMA wal_autocheckpoint = 10; PRAGMA synchronous = OFF");
                    for round in 0..150 {
                        run(&sql, "BEGIN IMMEDIATE; INSERT INTO paid VALUES (zeroblob(700))");
                        let debit = "UPDATE accounts SET balance = balance - 1 WHERE n = ?1";
                        sql.execute(debit, [round % 50 + 1]).unwrap();
                        run(&sql, "COMMIT");
                    }
                })
            });
            for cart in handles.iter().cycle().take(4) {
                scope.spawn(|| {
                    // Readers never wait, so they need no patience.
                    let (sql, mut seen) = (cart.sqlite("app.db").unwrap(), 0);
                    sql.busy_timeout(Duration::ZERO).unwrap();
                    while !done.load(Ordering::Relaxed) {
                        assert_eq!(ask(&sql, BALANCED), "0");
                        let paid = ask(&sql, "SELECT count(*) FROM paid").parse().unwrap();
                        assert!(std::mem::replace(&mut seen, paid) <= paid);
                        std::thread::yield_now();
                    }
                });
            }
            let snapshots = (0..8).map(|name| handles[0].snapshots().create(&name.to_string()));
            let snapshots: Vec<_> = snapshots.collect();
            let outcomes = writers.map(|writer| writer.join());
            done.store(true, Ordering::Relaxed);
            assert!(outcomes.iter().all(Result::is_ok));
            for snapshot in snapshots {
                let past = SqliteOptions::new().at(snapshot.unwrap().name);
                let past = past.open(&handles[1], "app.db").unwrap();
                assert_whole(&past);
                assert_eq!(ask(&past, BALANCED), "0");
            }
        });
        assert_eq!(ask(&setup, "SELECT count(*) FROM paid"), "300");
        assert_whole(&setup);
        assert_sound(&handles[0]);
    }
}

#[test]
fn after_a_rollback_an_error_or_a_close_another_connection_writes_at_once() {
    const WRITE: &str = "INSERT INTO t VALUES (NULL)";
    for mode in MODES {
        let (_folder, path) = place();
        let cart = quiet().create(&path).unwrap();
        cart.transact(|tx| tx.symlink("app.db", "alias.db")).unwrap();
        run(
            &connect(&cart, mode),
            "CREATE TABLE t (n INTEGER PRIMARY KEY); INSERT INTO t VALUES (1)",
        );
        for second in [cart.clone(), quiet().open(&path).unwrap()] {
            let (first, second) = (cart.sqlite("./alias.db").unwrap(), connect(&second, mode));
            run(&first, "BEGIN IMMEDIATE");
            assert_eq!(code(&second, WRITE), ffi::SQLITE_BUSY);
            cart.write("files are not held up", "by SQL").unwrap();
            run(&first, "ROLLBACK");
            run(&second, WRITE);

            assert_eq!(code(&first, "INSERT INTO t VALUES (1)"), ffi::SQLITE_CONSTRAINT_PRIMARYKEY);
            run(&second, WRITE);

            run(&first, &format!("BEGIN; {WRITE}"));
            assert_eq!(code(&second, WRITE), ffi::SQLITE_BUSY);
            drop(first);
            run(&second, WRITE);
        }
        assert_eq!(ask(&connect(&cart, mode), "SELECT count(*) FROM t"), "7");
    }
}

#[test]
fn a_reader_keeps_its_version_and_cannot_write_over_a_newer_one() {
    for mode in MODES {
        let cart = archive();
        let (reader, writer) = (connect(&cart, mode), connect(&cart, mode));
        run(&writer, &format!("CREATE TABLE t AS {}; CREATE TABLE u (n)", series(100, 1000)));
        run(&reader, "BEGIN; SELECT * FROM u");
        run(&writer, "DELETE FROM t; VACUUM");
        assert_eq!(ask(&reader, "SELECT count(*) FROM t"), "100");
        assert_eq!(code(&reader, "INSERT INTO u VALUES (1)"), ffi::SQLITE_BUSY_SNAPSHOT);
        run(&writer, "INSERT INTO u VALUES (2)");
        run(&reader, "ROLLBACK; INSERT INTO u SELECT count(*) FROM t");
        assert_eq!(ask(&writer, "SELECT n FROM u"), "2 0");
    }
}

#[test]
fn a_query_goes_on_across_its_own_connections_commits() {
    for mode in MODES {
        let sql = SqliteOptions::new().fetch(true).open(&archive(), "app.db").unwrap();
        run(&sql, &format!("PRAGMA journal_mode = {mode}; PRAGMA cache_size = 2"));
        run(&sql, &format!("CREATE TABLE t AS {}; CREATE TABLE u (n)", series(100, 1000)));
        let mut statement = sql.prepare("SELECT n FROM t").unwrap();
        for n in statement.query_map([], |row| row.get::<_, u32>(0)).unwrap() {
            sql.execute("INSERT INTO u VALUES (?1)", [n.unwrap()]).unwrap();
        }
        assert_eq!(ask(&sql, "SELECT sum(n) FROM u"), "5050");
    }
}

#[test]
fn exclusive_locking_shuts_out_writers_until_it_ends() {
    for mode in MODES {
        let cart = archive();
        let other = connect(&cart, mode);
        run(&other, "CREATE TABLE t (n)");
        let owner = cart.sqlite("app.db").unwrap();
        run(&owner, "PRAGMA locking_mode = EXCLUSIVE; SELECT * FROM t");
        assert_eq!(code(&other, "INSERT INTO t VALUES (0)"), ffi::SQLITE_BUSY);
        run(&owner, "INSERT INTO t VALUES (1)");
        assert_eq!(ask(&other, "SELECT n FROM t"), "1");
        drop(owner);
        run(&other, "INSERT INTO t VALUES (2)");
    }
}

#[test]
fn connections_in_different_journal_modes_see_each_others_commits() {
    let cart = archive();
    let (first, second) = (connect(&cart, "WAL"), connect(&cart, "WAL"));
    run(&first, "CREATE TABLE t (n); INSERT INTO t VALUES (0)");
    run(&second, "UPDATE t SET n = n + 1");
    assert_eq!(ask(&first, "PRAGMA journal_mode = DELETE"), "delete");
    for sql in [&first, &second, &first, &second] {
        run(sql, "UPDATE t SET n = n + 1");
    }
    assert_eq!([&first, &second].map(|sql| ask(sql, "SELECT n FROM t")), ["5", "5"]);
}
