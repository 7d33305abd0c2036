//! SQLite inside an archive, against the same library on a plain file with the same pragmas.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use rusqlite::Connection;

use crate::harness::{Bench, interleave, median, timed};
use crate::table::{Table, Target, time};

/// With its key and overhead, a row takes about this much of the table.
const ROW_BYTES: usize = 220;
const BODY_BYTES: usize = 200;
const WORKS: [&str; 6] = [
    "bulk insert",
    "index build",
    "point read",
    "point read, in one transaction",
    "scan",
    "single-row commit",
];

pub(super) fn run(bench: &Bench, bytes: usize, rounds: usize) -> Result<()> {
    let rows = bench.size(bytes, bytes / 100) / ROW_BYTES;
    for mode in ["delete", "wal"] {
        let samples = interleave(&[false, true], bench.rounds(rounds), |&inside, _| {
            let folder = bench.scratch()?;
            bench.settle()?;
            measure(bench, &connect(bench, folder.path(), inside, mode)?, rows)
        })?;
        let title = format!(
            "SQLite on {} MB, journal_mode={mode}, synchronous=FULL",
            rows * ROW_BYTES / 1_000_000
        );
        let mut table = Table::new(title, &["work", "plain file", "archive", "ratio"]);
        for (index, work) in WORKS.into_iter().enumerate() {
            let [plain, inside] =
                [0, 1].map(|side| median(samples[side].iter().map(|sample| sample[index])));
            table
                .row(work, [plain, inside].map(time))
                .ratio(inside / plain, Some(Target::AtMost(1.2)));
        }
        table.print();
    }
    Ok(())
}

/// The plain file gets every pragma that the archive's connections start with.
fn connect(bench: &Bench, folder: &Path, inside: bool, mode: &str) -> Result<Connection> {
    let mut sql = bench.options().create(folder.join("app.cart"))?.sqlite("app.db")?;
    if !inside {
        let plain = Connection::open(folder.join("app.db"))?;
        for pragma in ["page_size", "cache_size", "temp_store", "mmap_size"] {
            let value = sql.pragma_query_value(None, pragma, |row| row.get::<_, i64>(0));
            plain.pragma_update(None, pragma, value.unwrap_or(0))?;
        }
        sql = plain;
    }
    sql.pragma_update(None, "journal_mode", mode)?;
    sql.pragma_update(None, "synchronous", "FULL")?;
    sql.execute_batch("CREATE TABLE items(id INTEGER PRIMARY KEY, tag INTEGER, body BLOB)")?;
    Ok(sql)
}

/// The seconds that each of [`WORKS`] takes.
fn measure(bench: &Bench, sql: &Connection, rows: usize) -> Result<[f64; 6]> {
    let (mut rng, mut body, mut tags) = (Rng::with_seed(4), [0; BODY_BYTES], 0);
    let mut insert = |rng: &mut Rng| -> Result<i64> {
        let tag = rng.i64(0..1 << 30);
        rng.fill(&mut body);
        sql.prepare_cached("INSERT INTO items(tag, body) VALUES(?, ?)")?
            .execute((tag, &body[..]))?;
        Ok(tag)
    };
    let bulk = timed(|| {
        sql.execute_batch("BEGIN")?;
        for _ in 0..rows {
            tags += insert(&mut rng)?;
        }
        Ok(sql.execute_batch("COMMIT")?)
    })
    .context(WORKS[0])?;
    let index =
        timed(|| Ok(sql.execute_batch("CREATE INDEX by_tag ON items(tag)")?)).context(WORKS[1])?;

    let reads = bench.size(100_000, 2000);
    let mut select = sql.prepare("SELECT body FROM items WHERE id = ?")?;
    let mut read = |rng: &mut Rng| {
        for _ in 0..reads {
            let len = select.query_row([rng.i64(1..=rows as i64)], |row| {
                Ok(row.get_ref(0)?.as_blob()?.len())
            })?;
            ensure!(len == BODY_BYTES, "a row is wrong");
        }
        Ok(())
    };
    let point = timed(|| read(&mut rng)).context(WORKS[2])?;
    sql.execute_batch("BEGIN")?;
    let grouped = timed(|| read(&mut rng))?;
    sql.execute_batch("COMMIT")?;
    let scan = timed(|| {
        let found: i64 =
            sql.query_row("SELECT sum(tag) FROM items NOT INDEXED", [], |row| row.get(0))?;
        ensure!(found == tags, "the scan is wrong");
        Ok(())
    })?;

    let commits = bench.size(2000, 50);
    let commit =
        timed(|| (0..commits).try_for_each(|_| insert(&mut rng).map(drop))).context(WORKS[5])?;
    Ok([bulk, index, point / reads as f64, grouped / reads as f64, scan, commit / commits as f64])
}
