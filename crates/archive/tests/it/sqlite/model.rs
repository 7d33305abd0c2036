//! Random SQL, beside the same SQL on a plain file.

use cartridge_archive::sqlite::SqliteOptions;
use fastrand::Rng;

use super::*;
use crate::rig::assert_sound;

/// Some of these fail where they come, and must fail alike on both sides.
fn statement(rng: &mut Rng) -> String {
    let (table, n, bytes) = (rng.u8(..3), rng.u32(1..200), [10, 300, 5000][rng.usize(..3)]);
    match rng.u8(..32) {
        0..3 => format!("CREATE TABLE t{table} (n INTEGER PRIMARY KEY, text)"),
        3..10 => format!("REPLACE INTO t{table} {}", series(n, bytes)),
        10..12 => format!("INSERT INTO t{table} SELECT 200 - n, text FROM ({})", series(n, bytes)),
        12..16 => format!("UPDATE t{table} SET text = text || n WHERE n % 7 = {}", n % 7),
        16..18 => format!("DELETE FROM t{table} WHERE n > {n}"),
        18 => format!("CREATE INDEX i{table} ON t{table} (text)"),
        19 => format!("DROP TABLE t{table}"),
        20 => format!("PRAGMA page_size = {}; VACUUM", 512 << rng.u8(..8)),
        21 => format!("PRAGMA auto_vacuum = {}; VACUUM", rng.u8(..3)),
        22 => format!("PRAGMA wal_checkpoint({})", ["PASSIVE", "TRUNCATE"][rng.usize(..2)]),
        23..25 => "BEGIN".into(),
        25..27 => "COMMIT".into(),
        27 => "ROLLBACK".into(),
        28 => "SAVEPOINT s".into(),
        29 => "ROLLBACK TO s".into(),
        30 => "RELEASE s".into(),
        _ => "PRAGMA incremental_vacuum".into(),
    }
}

fn contents(sql: &Connection) -> [Option<String>; 3] {
    [0, 1, 2].map(|table| try_ask(sql, &format!("SELECT * FROM t{table} ORDER BY n")).ok())
}

#[test]
fn random_workloads_give_what_a_plain_file_gives() {
    let folder = tempfile::tempdir().unwrap();
    for seed in 0..24 {
        let (mut rng, cart) = (Rng::with_seed(seed), archive());
        let (exclusive, mut mode) = (seed % 3 == 2, "");
        let path = folder.path().join(format!("{seed}.db"));
        let options = SqliteOptions::new().fetch(seed % 4 == 1);
        let watcher = options.open(&cart, "app.db").unwrap();
        for _session in 0..3 {
            let pair = [Connection::open(&path).unwrap(), options.open(&cart, "app.db").unwrap()];
            mode = ["DELETE", "TRUNCATE", "PERSIST", "MEMORY", "WAL", "WAL", "WAL"][rng.usize(..7)];
            let cache = [3, 2000][rng.usize(..2)];
            for (sql, synchronous) in pair.iter().zip([0, rng.u8(..3)]) {
                run(
                    sql,
                    &format!("PRAGMA cache_size = {cache}; PRAGMA synchronous = {synchronous}"),
                );
                ask(
                    sql,
                    &format!(
                        "PRAGMA locking_mode = {}",
                        ["NORMAL", "EXCLUSIVE"][exclusive as usize]
                    ),
                );
                ask(sql, &format!("PRAGMA journal_mode = {mode}"));
            }
            for step in 0..60 {
                let statement = statement(&mut rng);
                let [plain, ours] = pair.each_ref().map(|sql| sql.execute_batch(&statement));
                assert_eq!(plain, ours, "seed {seed}: {statement}");
                if step % 6 == 0 {
                    let expected = contents(&pair[0]);
                    assert!(contents(&pair[1]) == expected, "seed {seed}");
                    assert!(
                        !pair[0].is_autocommit() || contents(&watcher) == expected,
                        "seed {seed}"
                    );
                }
            }
        }
        let (plain, ours) = (Connection::open(&path).unwrap(), cart.sqlite("app.db").unwrap());
        assert!(contents(&plain) == contents(&ours), "seed {seed} {mode}");
        assert_eq!(cart.metadata("app.db").unwrap().size, path.metadata().unwrap().len());
        assert_whole(&ours);
        assert_whole(&watcher);
        assert_sound(&cart);
    }
}

#[test]
fn interleaved_connections_give_what_they_give_on_a_plain_file_in_wal_mode() {
    let folder = tempfile::tempdir().unwrap();
    for seed in 0..12 {
        let (mut rng, cart) = (Rng::with_seed(seed), archive());
        let pairs = [3, 50, 2000].map(|cache| {
            let plain = Connection::open(folder.path().join(format!("{seed}.db"))).unwrap();
            [plain, cart.sqlite("app.db").unwrap()].map(|sql| {
                run(&sql, "PRAGMA busy_timeout = 0; PRAGMA synchronous = OFF");
                run(&sql, &format!("PRAGMA cache_size = {cache}; PRAGMA journal_mode = WAL"));
                sql
            })
        });
        for step in 0..200 {
            let (pair, statement) = (&pairs[rng.usize(..3)], statement(&mut rng));
            let [plain, ours] = pair.each_ref().map(|sql| sql.execute_batch(&statement));
            assert_eq!(plain, ours, "seed {seed}, step {step}: {statement}");
            assert!(step % 4 != 0 || contents(&pair[0]) == contents(&pair[1]), "seed {seed}");
        }
        pairs.iter().for_each(|[_, ours]| assert_whole(ours));
    }
}
