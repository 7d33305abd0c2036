//! Transactions that cover both SQL and files.

use std::panic::{AssertUnwindSafe, catch_unwind};

use cartridge_archive::storage::SimDisk;
use cartridge_archive::{ErrorKind, Result, Transaction};

use super::*;

fn both(sql: &Connection, tx: &mut Transaction) -> Result<()> {
    sql.execute(&format!("INSERT INTO t {}", series(50, 1000)), [])?;
    tx.write("attachment", "bytes")
}

#[test]
fn rows_files_and_attached_databases_are_one_commit() {
    for (mode, locking) in
        ALL_MODES.map(|mode| (mode, "NORMAL")).into_iter().chain([("WAL", "EXCLUSIVE")])
    {
        let cart = archive();
        let mut sql = connect(&cart, mode);
        run(&sql, &format!("PRAGMA locking_mode = {locking}; ATTACH 'two.db' AS two"));
        run(&sql, "PRAGMA cache_size = 3; CREATE TABLE t (n, text); CREATE TABLE two.u (n)");
        let before = cart.view().unwrap().txn().0;
        for _ in 0..2 {
            cart.transact_sql(&mut sql, |sql, tx| {
                sql.execute("INSERT INTO u VALUES (1)", [])?;
                both(sql, tx)
            })
            .unwrap();
        }
        assert_eq!(cart.view().unwrap().txn().0, before + 2, "{mode}");
        assert_eq!(names(&cart), ["app.db", "attachment", "two.db"]);
        run(&sql, "INSERT INTO u SELECT count(*) FROM t");
        assert_eq!(ask(&cart.sqlite("two.db").unwrap(), "SELECT n FROM u"), "1 1 100");
        assert_whole(&cart.sqlite("app.db").unwrap());
    }
}

#[test]
fn any_failure_stores_neither_and_leaves_no_lock() {
    type Rest = fn(&Connection, &mut Transaction) -> Result<()>;
    let failures: [Rest; 6] = [
        |_, tx| tx.remove_file("missing"),
        |sql, _| Ok(sql.execute_batch("INSERT INTO child VALUES (7)")?),
        |sql, _| Ok(sql.execute_batch("COMMIT")?),
        |sql, _| Ok(sql.execute_batch("ROLLBACK")?),
        // This aborts the archive's transaction, and still returns success.
        |_, tx| {
            let dropped_in_a_panic = || {
                let _file = tx.create_file("half");
                std::panic::resume_unwind(Box::new(()))
            };
            catch_unwind(AssertUnwindSafe(dropped_in_a_panic)).or(Ok(()))
        },
        |_, _| std::panic::resume_unwind(Box::new(())),
    ];
    for mode in MODES {
        let cart = archive();
        let (mut sql, other) = (connect(&cart, mode), connect(&cart, mode));
        run(
            &sql,
            "PRAGMA cache_size = 3; PRAGMA foreign_keys = ON; CREATE TABLE t (n UNIQUE, text)",
        );
        run(&sql, "CREATE TABLE child (n REFERENCES t (n) DEFERRABLE INITIALLY DEFERRED)");
        run(
            &sql,
            "CREATE TRIGGER orphan AFTER INSERT ON child BEGIN DELETE FROM t WHERE n = 7; END",
        );
        for fail in failures {
            let work =
                |sql: &Connection, tx: &mut Transaction| both(sql, tx).and_then(|()| fail(sql, tx));
            let outcome = catch_unwind(AssertUnwindSafe(|| cart.transact_sql(&mut sql, work)));
            assert!(!matches!(outcome, Ok(Ok(()))));
            assert_eq!(names(&cart), ["app.db"]);
            assert_eq!(ask(&sql, "SELECT count(*) FROM t"), "0");
            run(&other, "BEGIN IMMEDIATE; COMMIT");
        }
        cart.transact_sql(&mut sql, both).unwrap();
        assert_eq!(ask(&other, "SELECT count(*) FROM t"), "50");
    }
}

#[test]
fn a_commit_that_the_archive_refuses_is_forgotten_by_sqlite() {
    for mode in MODES {
        let disk = SimDisk::new();
        let cart = quiet().create_in(disk.handle()).unwrap();
        let mut sql = connect(&cart, mode);
        run(&sql, "CREATE TABLE t (n, text)");
        cart.configure(|settings| settings.file_bytes_max = Some(20_000)).unwrap();
        assert_eq!(cart.transact_sql(&mut sql, both).unwrap_err().kind(), ErrorKind::TooLarge);
        // So little is first written by the archive's commit, which comes after SQLite's.
        disk.fail_step(disk.steps());
        let late = cart
            .transact_sql(&mut sql, |sql, _| Ok(sql.execute("INSERT INTO t VALUES (1, 1)", [])?));
        assert_eq!(late.unwrap_err().kind(), ErrorKind::Io);
        assert_eq!(names(&cart), ["app.db"]);
        assert_eq!(ask(&sql, "SELECT count(*) FROM t"), "0");
    }
}

#[test]
fn a_connection_from_elsewhere_is_refused() {
    let cart = archive();
    let branch = cart.branches().create("side").unwrap();
    let plain = Connection::open_in_memory().unwrap();
    for mut sql in [plain, connect(&archive(), "DELETE"), connect(&branch, "DELETE")] {
        assert_eq!(cart.transact_sql(&mut sql, both).unwrap_err().kind(), ErrorKind::InvalidInput);
    }
}
