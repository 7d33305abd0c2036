//! SQLite inside an archive.

mod basics;
mod concurrency;
mod crashes;
mod faults;
mod joint;
mod model;
mod outside;
mod replacement;

use std::time::Duration;

use cartridge_archive::Cartridge;
use cartridge_archive::rusqlite::types::Value;
use cartridge_archive::rusqlite::{self, Connection};
use cartridge_archive::storage::MemoryStorage;

use crate::rig::quiet;

const ALL_MODES: [&str; 6] = ["DELETE", "TRUNCATE", "PERSIST", "MEMORY", "OFF", "WAL"];
/// One of each of the two ways in which SQLite commits.
const MODES: [&str; 2] = ["DELETE", "WAL"];

fn archive() -> Cartridge {
    quiet().create_in(MemoryStorage::new()).unwrap()
}

/// A connection to `app.db` that never waits for a lock.
#[track_caller]
fn connect(cart: &Cartridge, mode: &str) -> Connection {
    let sql = cart.sqlite("app.db").unwrap();
    sql.busy_timeout(Duration::ZERO).unwrap();
    assert_eq!(ask(&sql, &format!("PRAGMA journal_mode = {mode}")), mode.to_lowercase());
    sql
}

#[track_caller]
fn run(sql: &Connection, statements: &str) {
    sql.execute_batch(statements).unwrap();
}

/// All the values of a query's result, joined by spaces.
fn try_ask(sql: &Connection, query: &str) -> rusqlite::Result<String> {
    let mut statement = sql.prepare(query)?;
    let (columns, mut words) = (statement.column_count(), Vec::new());
    let mut rows = statement.raw_query();
    while let Some(row) = rows.next()? {
        for column in 0..columns {
            words.push(match row.get(column)? {
                Value::Integer(number) => number.to_string(),
                Value::Text(text) => text,
                other => format!("{other:?}"),
            });
        }
    }
    Ok(words.join(" "))
}

#[track_caller]
fn ask(sql: &Connection, query: &str) -> String {
    try_ask(sql, query).unwrap()
}

/// The extended code with which `statements` fail.
#[track_caller]
fn code(sql: &Connection, statements: &str) -> i32 {
    sql.execute_batch(statements).unwrap_err().sqlite_error().unwrap().extended_code.get()
}

#[track_caller]
fn assert_whole(sql: &Connection) {
    assert_eq!(ask(sql, "PRAGMA integrity_check"), "ok");
}

/// A query for `count` rows: `n` from 1 up, and `bytes` of text.
fn series(count: u32, bytes: u32) -> String {
    format!(
        "WITH RECURSIVE s(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM s WHERE n < {count})
         SELECT n, format('%0{bytes}d', n * 7919 % 10007) AS text FROM s"
    )
}

/// Asks the ordinary VFS about a copy of a stored database, with nothing beside it.
#[track_caller]
fn ask_extracted(bytes: &[u8], query: &str) -> String {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("copy.db"), bytes).unwrap();
    let sql = Connection::open(folder.path().join("copy.db")).unwrap();
    assert_whole(&sql);
    ask(&sql, query)
}

fn names(cart: &Cartridge) -> Vec<String> {
    let entries = cart.read_dir("/").unwrap();
    entries.map(|entry| entry.unwrap().name.to_string_lossy().into_owned()).collect()
}
