//! A database that is replaced, restored or removed while it is open.

use cartridge_archive::rusqlite::ffi;

use super::*;

fn made(mode: &str, statements: &str) -> Vec<u8> {
    let cart = archive();
    run(&connect(&cart, mode), statements);
    cart.read("app.db").unwrap()
}

#[test]
fn a_replacement_with_the_same_counters_is_noticed() {
    for mode in MODES {
        let fill = "INSERT INTO a VALUES ('a'); INSERT INTO b VALUES ('b')";
        let old = made(mode, &format!("CREATE TABLE a (v); CREATE TABLE b (v); {fill}"));
        let swapped = made(mode, &format!("CREATE TABLE b (v); CREATE TABLE a (v); {fill}"));
        assert_eq!(old[..100], swapped[..100]);
        let cart = archive();
        cart.write("app.db", &old).unwrap();
        let sql = connect(&cart, mode);
        let mut prepared = sql.prepare("SELECT group_concat(v, '') FROM a").unwrap();
        for bytes in [&swapped, &old, &swapped] {
            cart.write("app.db", bytes).unwrap();
            run(&sql, "INSERT INTO a VALUES ('!'); CREATE TABLE c (v); DROP TABLE c");
            assert_eq!(prepared.query_row([], |row| row.get::<_, String>(0)).unwrap(), "a!");
            let query = "SELECT * FROM a, b, pragma_schema_version";
            assert_eq!(ask_extracted(&cart.read("app.db").unwrap(), query), "a b 4 ! b 4");
        }
    }
}

#[test]
fn a_change_under_an_open_transaction_is_never_mixed_with_it() {
    for mode in ALL_MODES {
        let cart = archive();
        let sql = connect(&cart, mode);
        run(&sql, "PRAGMA cache_size = 3; CREATE TABLE t (n, text); INSERT INTO t VALUES (1, 1)");
        cart.snapshots().create("one row").unwrap();
        let other = made("DELETE", "PRAGMA page_size = 512; CREATE TABLE t (n, text)");
        let changes: [(&dyn Fn(), _); 2] = [
            (&|| cart.snapshots().restore("one row").unwrap(), "2"),
            (&|| cart.write("app.db", &other).unwrap(), "1"),
        ];
        run(&sql, "INSERT INTO t VALUES (2, 2)");
        for (change, rows) in changes {
            run(&sql, &format!("BEGIN; INSERT INTO t {}", series(100, 1000)));
            change();
            let bytes = cart.read("app.db").unwrap();
            assert_eq!(code(&sql, "COMMIT"), ffi::SQLITE_BUSY_SNAPSHOT, "{mode}");
            assert!(sql.is_autocommit() && cart.read("app.db").unwrap() == bytes);
            run(&sql, "INSERT INTO t VALUES (3, 3)");
            assert_eq!(
                ask_extracted(&cart.read("app.db").unwrap(), "SELECT count(*) FROM t"),
                rows
            );
        }

        run(&sql, "BEGIN; INSERT INTO t VALUES (4, 4)");
        cart.remove_file("app.db").unwrap();
        assert_eq!(code(&sql, "COMMIT"), ffi::SQLITE_BUSY_SNAPSHOT);
        assert_eq!(names(&cart), [""; 0]);
        assert!(try_ask(&sql, "SELECT * FROM t").is_err());
        run(&sql, "CREATE TABLE t (n); INSERT INTO t VALUES (5)");
        assert_eq!(ask_extracted(&cart.read("app.db").unwrap(), "SELECT * FROM t"), "5");
    }
}

#[test]
fn a_failed_commit_of_attached_databases_changes_none() {
    let cart = archive();
    let sql = connect(&cart, "DELETE");
    run(&sql, "ATTACH 'two.db' AS two; CREATE TABLE a (n); CREATE TABLE two.b (n)");
    const BOTH: &str = "BEGIN; INSERT INTO a VALUES (1); INSERT INTO b VALUES (1)";
    const COUNTS: &str = "SELECT count(*) FROM a UNION ALL SELECT count(*) FROM b";
    for path in ["app.db", "two.db"] {
        run(&sql, BOTH);
        cart.write(path, cart.read(path).unwrap()).unwrap();
        assert_eq!(code(&sql, "COMMIT"), ffi::SQLITE_BUSY_SNAPSHOT);
        assert_eq!(ask(&sql, COUNTS), "0 0");
    }
    run(&sql, &format!("{BOTH}; COMMIT"));
    assert_eq!(ask(&sql, COUNTS), "1 1");
}
