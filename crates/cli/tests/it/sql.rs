//! `cart sql`.

use cartridge_archive::Cartridge;
use serde_json::json;

use crate::rig::{Cart, Rig, assert_has, noise};
use crate::streams::on_terminal;

fn sql(rig: &Rig, statements: &str) -> Cart {
    rig.cart("sql a.cart app.db").arg(statements)
}

#[test]
fn rows_print_as_in_the_sqlite3_shell() {
    const QUERY: &str = r#"SELECT 1 AS "a""b", NULL AS n, '' AS e, 'x, "y"' AS t, 0.1 + 0.2 AS r,
        2.0 AS w, 1e100 AS big, x'6869' AS b"#;
    let rig = Rig::new();
    rig.ok("create a.cart");
    assert_eq!(sql(&rig, QUERY).ok().text(), "1|||x, \"y\"|0.3|2.0|1.0e+100|hi\n");
    assert_eq!(
        sql(&rig, QUERY).arg("--csv").arg("--header").ok().text(),
        "\"a\"\"b\",n,e,t,r,w,big,b\n1,,\"\",\"x, \"\"y\"\"\",0.3,2.0,1.0e+100,hi\n"
    );
    let row = json!({"a\"b": 1, "n": null, "e": "", "t": "x, \"y\"", "r": 0.1 + 0.2, "w": 2.0,
        "big": 1e100, "b": "hi"});
    assert_eq!(sql(&rig, QUERY).arg("--json").ok().rows(), [row]);
    let several = "SELECT 1 AS a; SELECT 2 AS b WHERE 0; SELECT 3 AS c; -- the end";
    assert_eq!(sql(&rig, several).arg("--header").ok().text(), "a\n1\nc\n3\n");
    sql(&rig, QUERY).arg("--csv").arg("--json").exits(2);
    assert_eq!(on_terminal(sql(&rig, "SELECT char(27, 10)")), "\\x1b\\n\n");
}

#[test]
fn only_a_write_creates_the_archive_or_the_database() {
    let rig = Rig::new();
    for statements in ["SELECT 1", "SELECT * FROM t", "CREATE TABEL t (n)", ""] {
        sql(&rig, statements).exits(1);
        assert!(!rig.path("a.cart").exists());
    }
    sql(&rig, "SELECT 1; ATTACH 'b.db' AS b; CREATE TABLE b.t (n)").ok();
    assert_has(&sql(&rig, "SELECT * FROM t").exits(1).stderr, "no database at this path");
    assert_eq!(rig.ok("ls a.cart"), "b.db\n");
}

#[test]
fn scripts_come_from_any_editor() {
    let script =
        "\u{feff}CREATE TABLE IF NOT EXISTS t (v);\r\nSELECT 'é\r\n' || count(*) FROM t;\r\n";
    let wide = |unit: fn(u16) -> [u8; 2]| script.encode_utf16().flat_map(unit).collect::<Vec<_>>();
    let (rig, little, big) = (Rig::new(), wide(u16::to_le_bytes), wide(u16::to_be_bytes));
    for bytes in [script.as_bytes(), &little, &big, &little[2..], &big[2..]] {
        assert_eq!(rig.cart("sql a.cart app.db").input(bytes).ok().text(), "é\n0\n");
    }
    for bytes in [&b"SELECT '\xe9'"[..], b"SELECT 1;\0DROP TABLE t", &little[..9]] {
        assert!(rig.cart("sql a.cart app.db").input(bytes).exits(1).stdout.is_empty());
    }
}

#[test]
fn the_first_error_ends_the_script_and_its_transaction() {
    let rig = Rig::new();
    let script = "CREATE TABLE t (n);\nBEGIN; INSERT INTO t VALUES (1);\nSELEKT;\nCOMMIT";
    assert_has(&sql(&rig, script).exits(1).stderr, "app.db: line 3: near \"SELEKT\"");
    assert_has(&sql(&rig, "BEGIN; INSERT INTO t VALUES (2)").ok().stderr, "rolled back");
    assert_has(&sql(&rig, ".tables").exits(1).stderr, "dot commands");
    assert_eq!(sql(&rig, "SELECT count(*) FROM t").ok().text(), "0\n");
}

#[test]
fn a_closed_pipe_does_not_cut_a_script_short() {
    let rig = Rig::new();
    let endless = "WITH RECURSIVE s(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM s) SELECT n FROM s";
    let mut child = sql(&rig, &format!("{endless}; CREATE TABLE t (n)")).spawn();
    drop(child.stdout.take());
    assert!(child.wait().unwrap().success());
    sql(&rig, "SELECT * FROM t").ok();
}

#[test]
fn snapshots_branches_and_keys_apply() {
    let rig = Rig::new();
    rig.write("key", [7; 32]);
    let keyed = |statements| sql(&rig, statements).arg("--key-file=key");
    keyed("PRAGMA journal_mode = WAL; CREATE TABLE t AS SELECT 'first' AS v").ok();
    rig.ok("snapshot create a.cart v1 --key-file=key");
    rig.ok("branch create a.cart side --key-file=key");
    keyed("UPDATE t SET v = 'main'").ok();
    keyed("UPDATE t SET v = 'side'").arg("--branch=side").ok();
    let found = ["--at=v1", "--branch=main", "--branch=side"]
        .map(|flag| keyed("SELECT v FROM t").arg(flag).ok().text());
    assert_eq!(found, ["first\n", "main\n", "side\n"]);
    assert_has(&keyed("DELETE FROM t").arg("--at=v1").exits(1).stderr, "readonly");
    sql(&rig, "SELECT v FROM t").exits(4);
}

#[test]
fn trouble_has_the_usual_exit_codes() {
    let rig = Rig::new();
    rig.put("photo.jpg", noise(1, 9000));
    assert_has(&rig.cart("sql a.cart photo.jpg VACUUM").exits(1).stderr, "not a database");
    sql(&rig, "CREATE TABLE t AS SELECT zeroblob(300000), 'needle' AS v").ok();

    let holder = Cartridge::open(rig.path("a.cart")).unwrap().sqlite("app.db").unwrap();
    holder.execute_batch("BEGIN IMMEDIATE").unwrap();
    sql(&rig, "DELETE FROM t").arg("--wait=0").exits(5);
    sql(&rig, "SELECT v FROM t").arg("--wait=0").ok();
    drop(holder);

    let mut bytes = rig.read("a.cart");
    bytes[rig.find("a.cart", b"needle").unwrap()] ^= 1;
    rig.write("a.cart", bytes);
    assert_has(&sql(&rig, "SELECT v FROM t").exits(3).stderr, "app.db: damaged");
}
