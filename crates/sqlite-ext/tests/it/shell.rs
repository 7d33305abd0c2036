//! The `sqlite3` shell.

use std::path::Path;
use std::process::Command;

use cartridge_archive::{Cartridge, Options, Secret};

use crate::{library, output, system};

/// `.open` closes the connection that loaded the extension.
fn shell(folder: &Path, parameters: &str, statements: &str) -> Option<Command> {
    let mut command = system("sqlite3", folder)?;
    command.args(["-init", "/dev/null", "-batch", "-bail", ":memory:"]);
    command.arg(format!(".load '{}'", library().with_extension("").display()));
    command.arg(format!(".open file:/app.db?vfs=cartridge&archive=a.cart{parameters}"));
    command.arg(statements);
    Some(command)
}

#[test]
fn databases_go_in_and_out_of_an_archive_unchanged() {
    for mode in ["delete", "wal"] {
        let folder = tempfile::tempdir().unwrap();
        let (folder, host) = (folder.path(), folder.path().join("host.db"));
        let Some(mut plain) = system("sqlite3", folder) else { return };
        let fill = "CREATE TABLE t AS SELECT value FROM generate_series(1, 5000)";
        output(plain.arg(&host).arg(format!("PRAGMA journal_mode = {mode}; {fill}")));
        let cart = Cartridge::create(folder.join("a.cart")).unwrap();
        cart.write("app.db", std::fs::read(&host).unwrap()).unwrap();

        let change = "PRAGMA cache_size = 2; CREATE INDEX i ON t (value);
            BEGIN; DELETE FROM t; ROLLBACK; DELETE FROM t WHERE value > 100; VACUUM;
            ATTACH 'two.db' AS two; BEGIN; CREATE TABLE two.u (n); INSERT INTO t VALUES (1); COMMIT;
            PRAGMA journal_mode; PRAGMA cartridge_verify";
        assert_eq!(output(&mut shell(folder, "", change).unwrap()), format!("{mode}\nok\n"));
        assert!(cart.exists("two.db").unwrap());

        std::fs::write(&host, cart.read("app.db").unwrap()).unwrap();
        let check = "PRAGMA integrity_check; SELECT sum(value) FROM t";
        assert_eq!(output(system("sqlite3", folder).unwrap().arg(&host).arg(check)), "ok\n5051\n");
    }
}

#[test]
fn the_uri_chooses_a_branch_a_snapshot_and_a_key() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    std::fs::write(folder.join("hex"), "07".repeat(32) + "\r\n").unwrap();
    std::fs::write(folder.join("raw"), [7; 32]).unwrap();
    std::fs::write(folder.join("wrong"), [8; 32]).unwrap();
    let create = "CREATE TABLE t (v); INSERT INTO t VALUES ('first')";
    let Some(mut first) = shell(folder, "&key_file=hex", create) else { return };
    output(&mut first);
    let cart = Options::new().secret(Secret::key(&[7; 32])).open(folder.join("a.cart")).unwrap();
    cart.snapshots().create("v1").unwrap();
    cart.branches().create("side").unwrap();

    let sql = |parameters, statements| shell(folder, parameters, statements).unwrap();
    output(&mut sql("&key_file=raw", "UPDATE t SET v = 'main'"));
    output(&mut sql("&key_file=raw&branch=side", "UPDATE t SET v = 'side'"));
    let found = ["&key_file=raw", "&key_file=hex&branch=side", "&key_file=raw&at=v1"]
        .map(|parameters| output(&mut sql(parameters, "SELECT v FROM t")));
    assert_eq!(found, ["main\n", "side\n", "first\n"]);

    for (parameters, words) in [
        ("", "authorization denied"),
        ("&key_file=wrong", "authorization denied"),
        ("&key_file=raw&at=v1", "readonly"),
        ("&key_file=raw&at=v2", "unable to open"),
    ] {
        let failed = sql(parameters, "DELETE FROM t").output().unwrap();
        let errors = String::from_utf8_lossy(&failed.stderr);
        assert!(!failed.status.success() && errors.contains(words), "{parameters}: {errors}");
    }
}

#[test]
fn a_passphrase_comes_from_the_environment() {
    let folder = tempfile::tempdir().unwrap();
    for statements in ["CREATE TABLE t (v)", "INSERT INTO t VALUES (1)"] {
        let Some(mut command) = shell(folder.path(), "", statements) else { return };
        output(command.env("CART_PASSPHRASE", "open sesame"));
    }
    let options = Options::new().secret(Secret::passphrase("open sesame"));
    assert!(options.open(folder.path().join("a.cart")).unwrap().exists("app.db").unwrap());
}
