//! A power cut at every step of a workload.

use cartridge_archive::storage::SimDisk;

use super::*;
use crate::rig::assert_sound;

const ROUNDS: u32 = 8;

/// Runs `round` with 1, 2 and so on. After any crash `check` must find a whole number of rounds.
fn crash_everywhere(
    setup: &str,
    durable: bool,
    round: impl Fn(&Cartridge, &mut Connection, u32),
    check: impl Fn(&Cartridge, &Connection) -> u32,
) {
    let disk = SimDisk::new();
    let cart = quiet().create_in(disk.handle()).unwrap();
    let mut sql = cart.sqlite("app.db").unwrap();
    run(&sql, "PRAGMA auto_vacuum = FULL; PRAGMA cache_size = 4; PRAGMA wal_autocheckpoint = 12");
    run(&sql, &format!("{setup}; CREATE TABLE t (round, text); CREATE INDEX i ON t (text)"));
    cart.flush().unwrap();
    disk.record(true);
    let verify = |acknowledged: u32, begun: u32| {
        let mut forks = disk.take_recorded();
        forks.push(disk.fork());
        for (step, fork) in forks.iter().enumerate() {
            for seed in 0..SimDisk::CRASH_STYLES {
                let cart = quiet().open_in(fork.crash(seed).handle()).unwrap();
                let sql = cart.sqlite("app.db").unwrap();
                assert_whole(&sql);
                let found = check(&cart, &sql);
                let least = if step + 1 == forks.len() { begun } else { acknowledged };
                assert!(
                    found <= begun && (!durable || found >= least),
                    "{setup}: {found} of {begun}"
                );
                if seed == u64::from(begun) % SimDisk::CRASH_STYLES {
                    run(&sql, "DELETE FROM t");
                    assert_sound(&cart);
                }
            }
        }
    };
    for number in 1..=ROUNDS {
        round(&cart, &mut sql, number);
        verify(number - 1, number);
    }
    drop((sql, cart));
    verify(ROUNDS, ROUNDS);
}

/// The database grows and shrinks from round to round.
fn rows_in(round: u32) -> u32 {
    [0, 3, 40, 2, 1, 90, 5, 20, 1][round as usize]
}

fn refill(table: &str, round: u32) -> String {
    let rows = series(rows_in(round), 600);
    format!("DELETE FROM {table}; INSERT INTO {table} SELECT {round}, text FROM ({rows})")
}

fn round_of(sql: &Connection, table: &str) -> u32 {
    let round = ask(sql, &format!("SELECT ifnull(max(round), 0) FROM {table}")).parse().unwrap();
    let counts = format!("SELECT count(*), count(*) FILTER (WHERE round = {round}) FROM {table}");
    assert_eq!(ask(sql, &counts), format!("{0} {0}", rows_in(round)));
    round
}

#[test]
fn every_acknowledged_transaction_survives_in_each_journal_mode() {
    let durable = ALL_MODES.map(|mode| (mode, "FULL", true));
    for (mode, synchronous, durable) in
        durable.into_iter().chain([("DELETE", "OFF", false), ("WAL", "NORMAL", false)])
    {
        crash_everywhere(
            &format!("PRAGMA journal_mode = {mode}; PRAGMA synchronous = {synchronous}"),
            durable,
            |_, sql, round| run(sql, &format!("BEGIN; {}; COMMIT", refill("t", round))),
            |_, sql| round_of(sql, "t"),
        );
    }
}

#[test]
fn a_synced_commit_that_follows_unsynced_ones_is_durable() {
    for mode in MODES {
        crash_everywhere(
            &format!("PRAGMA journal_mode = {mode}"),
            true,
            |_, sql, round| {
                run(sql, &format!("PRAGMA synchronous = OFF; PRAGMA user_version = {round}"));
                run(
                    sql,
                    &format!("PRAGMA synchronous = FULL; BEGIN; {}; COMMIT", refill("t", round)),
                );
            },
            |_, sql| round_of(sql, "t"),
        );
    }
}

#[test]
fn attached_databases_crash_together() {
    crash_everywhere(
        "ATTACH 'two.db' AS two; CREATE TABLE two.u (round, text)",
        true,
        |_, sql, n| run(sql, &format!("BEGIN; {}; {}; COMMIT", refill("t", n), refill("u", n))),
        |cart, sql| {
            assert_eq!(round_of(&cart.sqlite("two.db").unwrap(), "u"), round_of(sql, "t"));
            round_of(sql, "t")
        },
    );
}

#[test]
fn a_row_and_its_attachment_crash_together() {
    for mode in MODES {
        crash_everywhere(
            &format!("PRAGMA journal_mode = {mode}"),
            true,
            |cart, sql, round| {
                cart.transact_sql(sql, |sql, tx| {
                    sql.execute_batch(&refill("t", round))?;
                    tx.write("attachment", vec![0; round as usize])
                })
                .unwrap()
            },
            |cart, sql| {
                let size = cart.metadata("attachment").map_or(0, |file| file.size);
                assert_eq!(size, round_of(sql, "t").into());
                size as u32
            },
        );
    }
}
