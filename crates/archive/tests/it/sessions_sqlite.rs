//! Sessions, and SQL.

use std::path::Path;

use cartridge_archive::rusqlite::{self, Connection, ErrorCode};
use cartridge_archive::sqlite::vfs::Store;
use cartridge_archive::sqlite::{SqliteOptions, explain};
use cartridge_archive::{Cartridge, ErrorKind, SessionOptions};

use crate::sessions::{archive, denied, policy};

/// Grants `actions` on exactly `/app.db`. It and `/secret.db` have one row each.
fn databases(actions: &str, mode: &str) -> (Cartridge, Cartridge) {
    let (owner, session) =
        archive(&format!("{{'Effect': 'Allow', 'Action': {actions}, 'Resource': '/app.db'}}"));
    let script =
        format!("PRAGMA journal_mode = {mode}; CREATE TABLE t (x); INSERT INTO t VALUES (1)");
    for path in ["app.db", "secret.db"] {
        owner.sqlite(path).unwrap().execute_batch(&script).unwrap();
    }
    (owner, session)
}

fn count(sql: &Connection) -> rusqlite::Result<i64> {
    sql.query_row("SELECT count(*) FROM t", [], |row| row.get(0))
}

#[track_caller]
fn refused(sql: &Connection, script: &str) {
    let error = sql.execute_batch(script).expect_err(script);
    assert_eq!(
        error.sqlite_error_code(),
        Some(ErrorCode::AuthorizationForStatementDenied),
        "{script}: {error}"
    );
    assert_eq!(explain(sql, error).kind(), ErrorKind::Denied);
}

#[test]
fn a_grant_on_the_database_alone_is_enough_until_it_is_withdrawn() {
    for mode in ["delete", "wal"] {
        let (owner, session) = databases("'All'", mode);
        let sql = session.sqlite("app.db").unwrap();
        sql.execute_batch("INSERT INTO t VALUES (2); VACUUM; ATTACH ':memory:' AS m").unwrap();
        assert_eq!(count(&sql).unwrap(), 2);
        denied(session.sqlite("secret.db"));
        owner.policy().remove().unwrap();
        refused(&sql, "SELECT * FROM t");
    }
}

#[test]
fn a_journal_that_the_session_may_not_read_is_not_ignored() {
    let (owner, session) = databases("'All'", "delete");
    owner.write("app.db-journal", "x").unwrap();
    denied(session.sqlite("app.db"));
}

#[test]
fn a_reader_can_query_and_can_neither_write_nor_keep_writers_out() {
    for mode in ["delete", "wal"] {
        let (owner, session) = databases("'Read'", mode);
        let sql = session.sqlite("app.db").unwrap();
        assert_eq!(count(&sql).unwrap(), 1);
        refused(&sql, "INSERT INTO t VALUES (2)");
        refused(&sql, "BEGIN IMMEDIATE");
        owner.sqlite("app.db").unwrap().execute_batch("INSERT INTO t VALUES (3)").unwrap();
        assert_eq!(count(&sql).unwrap(), 2);

        let (store, path) =
            (|cart| SqliteOptions::new().store(cart).unwrap(), Path::new("/app.db"));
        assert!(store(&owner).try_lock(path).unwrap());
        store(&session).unlock(path);
        assert!(!store(&owner).try_lock(path).unwrap());
    }
}

#[test]
fn attach_reaches_no_protected_database_no_other_connection_and_no_host_file() {
    let (owner, session) = databases("'All'", "delete");
    let (mut owners, sql) = (owner.sqlite("secret.db").unwrap(), session.sqlite("app.db").unwrap());
    let folder = tempfile::tempdir().unwrap();
    let host = folder.path().join("out.db");
    let host_uri = format!("file:{}?", host.display());
    refused(&sql, "ATTACH 'secret.db' AS s");
    refused(&sql, "ATTACH 'file:secret.db?cache=shared' AS s");
    refused(&sql, "ATTACH 'file:secret.db?vfs=cartridge-0' AS s");
    refused(&sql, &format!("ATTACH '{host_uri}vfs=unix' AS s"));
    refused(&sql, &format!("ATTACH '{host_uri}%76fs=unix' AS s"));
    refused(&sql, &format!("ATTACH '{host_uri}' || 'vfs=unix' AS s"));
    refused(&sql, &format!("VACUUM INTO '{host_uri}' || 'vfs=unix'"));
    refused(&sql, "VACUUM INTO 'copy.db'");
    refused(&sql, "PRAGMA soft_heap_limit = 0");
    refused(&sql, "PRAGMA cartridge_compact");
    assert!(!host.exists());
    let joint = session.transact_sql(&mut owners, |_, tx| tx.read("work/open"));
    assert_eq!(joint.unwrap_err().kind(), ErrorKind::InvalidInput);
}

#[test]
fn a_commit_past_a_size_condition_or_the_quota_is_rolled_back() {
    for mode in ["delete", "wal"] {
        let (owner, session) = databases("'All'", mode);
        let grow = "INSERT INTO t VALUES (zeroblob(200000))";
        let limited = owner.session_with("one", SessionOptions::new().quota(50_000)).unwrap();
        let sql = limited.sqlite("app.db").unwrap();
        assert_eq!(
            explain(&sql, sql.execute_batch(grow).unwrap_err()).kind(),
            ErrorKind::QuotaExceeded
        );
        let small = "{'Effect': 'Allow', 'Action': 'All', 'Resource': '/app.db', 'Condition': {'NumericLessThanIfExists': {'cart:size': 50000}}}";
        owner.policy().set(policy(small)).unwrap();
        let sql = session.sqlite("app.db").unwrap();
        refused(&sql, grow);
        assert_eq!(count(&sql).unwrap(), 1);
    }
}
