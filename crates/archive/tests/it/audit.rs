//! The audit trail: what it records, and finding it again.

mod sessions;
mod survival;

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, SystemTime};

use cartridge_archive::audit::{Detail, Entry, Kind, Month, Query, Value};
use cartridge_archive::storage::MemoryStorage;
use cartridge_archive::{Cartridge, Environment, ErrorKind, Options, Result, SeededEnvironment};
use sha2::{Digest, Sha256};

use crate::rig::{assert_sound, eventually, noise, quiet};

/// A clock that stands still until it is set.
#[derive(Debug)]
struct Clock(AtomicI64, SeededEnvironment);

impl Clock {
    fn new() -> Arc<Self> {
        Arc::new(Self(AtomicI64::new(month("2030-01").start_micros()), SeededEnvironment::new(1)))
    }

    fn set(&self, micros: i64) {
        self.0.store(micros, Ordering::Relaxed);
    }
}

impl Environment for Clock {
    fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_micros(self.0.load(Ordering::Relaxed) as u64)
    }

    fn fill_random(&self, bytes: &mut [u8]) {
        self.1.fill_random(bytes);
    }
}

fn month(text: &str) -> Month {
    text.parse().unwrap()
}

fn fresh() -> Cartridge {
    quiet().create_in(MemoryStorage::new()).unwrap()
}

fn found(cart: &Cartridge, query: Query) -> Vec<(u64, Entry)> {
    cart.audit().entries(query).unwrap().collect::<Result<_>>().unwrap()
}

fn line(entry: &Entry) -> String {
    let (name, target) = (entry.name.escape_ascii(), entry.details.target.escape_ascii());
    let denied = if entry.denied { "denied " } else { "" };
    format!("{denied}{} {} {name} {target}", entry.operation, entry.kind).trim().into()
}

fn lines(cart: &Cartridge) -> Vec<String> {
    found(cart, Query::new()).iter().map(|(_, entry)| line(entry)).collect()
}

#[test]
fn every_change_is_an_entry_that_no_restore_sealing_or_vacuum_alters() {
    let cart = fresh();
    cart.snapshots().create("empty").unwrap();
    cart.transact(|tx| {
        tx.set_actor("ada");
        tx.write("a/b", "text")?;
        tx.records().put("key", noise(1, 400_000))?;
        tx.set_audit_note(r#"{"ticket":7}"#)?;
        tx.rename("a/b", "c")
    })
    .unwrap();
    cart.transact(|tx| tx.write("never", "").and(tx.remove_file("missing"))).unwrap_err();
    cart.branches().create("side").unwrap().remove_file("c").unwrap();
    cart.snapshots().restore("empty").unwrap();
    let expected = [
        "create snapshot empty",
        "create file /a",
        "write file /a/b",
        "write record key",
        "rename file /a/b /c",
        "create branch side",
        "delete file /c",
        "restore snapshot empty",
    ];
    assert_eq!(lines(&cart), expected);
    let (all, head) = (found(&cart, Query::new()), cart.audit().head().unwrap());
    let notes: Vec<_> = all[3..6].iter().map(|(_, entry)| &*entry.details.note).collect();
    assert_eq!(notes, ["", r#"{"ticket":7}"#, ""]);
    assert_eq!((all[4].1.txn, &*all[4].1.actor, &*all[6].1.details.branch), (2, "ada", "side"));

    let (proof, txn) =
        (cart.audit().trail().unwrap().prove_entry(3, &head), cart.view().unwrap().txn());
    cart.audit().seal().unwrap();
    cart.vacuum().unwrap();
    assert_eq!((found(&cart, Query::new()), cart.audit().head().unwrap()), (all, head));
    assert_eq!(cart.audit().trail().unwrap().prove_entry(3, &head).unwrap(), proof.unwrap());
    assert_eq!(cart.view().unwrap().txn(), txn);
    assert_sound(&cart);
}

#[test]
fn entries_outlast_any_retention_of_history() {
    for kept in [0, 2] {
        let cart = fresh();
        cart.configure(|settings| settings.history_commits_max = kept).unwrap();
        for n in 0..6 {
            cart.transact(|tx| {
                (0..1500).try_for_each(|m| tx.records().put(format!("{n}{m:99}"), "v"))
            })
            .unwrap();
            if n == 2 {
                cart.audit().seal().unwrap();
            }
        }
        assert_eq!(cart.commits().unwrap().count() as u64, kept);
        assert_eq!(cart.audit().verify(None).unwrap().head.size, 9001);
        assert_sound(&cart);
    }
}

#[test]
fn switching_changes_off_and_on_is_recorded() {
    let cart = fresh();
    cart.audit().configure(|settings| settings.changes = false).unwrap();
    cart.write("unseen", "").unwrap();
    cart.audit().configure(|settings| settings.changes = true).unwrap();
    cart.write("seen", "").unwrap();
    assert_eq!(lines(&cart), ["administer audit", "administer audit", "write file /seen"]);
    assert!(found(&cart, Query::new())[0].1.details.note.contains(r#""changes":false"#));
}

#[test]
fn digests_and_values_are_kept_only_when_asked_for() {
    let (cart, large) = (fresh(), noise(1, 200_000));
    let digest = |bytes: &[u8]| Some(Value::Digest(Sha256::digest(bytes).into()));
    let bytes = |bytes: &[u8]| Some(Value::Bytes(bytes.to_vec()));
    for (detail, one, two, big) in [
        (Detail::Names, None, None, None),
        (Detail::Digests, digest(b"one"), digest(b"one two"), digest(&large)),
        (Detail::Values, bytes(b"one"), bytes(b"one two"), digest(&large)),
    ] {
        cart.audit().configure(|settings| settings.detail = detail).unwrap();
        cart.write("file", "one").unwrap();
        cart.append("file", " two").unwrap();
        cart.write("file", &large).unwrap();
        cart.remove_file("file").unwrap();
        for value in [&b"one"[..], b"one two", &large] {
            cart.records().put("key", value).unwrap();
        }
        cart.records().delete("key").unwrap();
        let states = [None, one, two, big, None];
        for query in [Query::new().path("file"), Query::new().resource(Kind::Record, "key")] {
            for ((_, entry), step) in found(&cart, query).iter().rev().zip(states.windows(2).rev())
            {
                assert_eq!(
                    [&entry.details.before, &entry.details.after],
                    [&step[0], &step[1]],
                    "{detail}"
                );
            }
        }
    }
    assert!(cart.commits().unwrap().all(|commit| commit.unwrap().mutations().count() == 1));
    assert_sound(&cart);
}

#[test]
fn queries_through_the_index_equal_a_scan_and_time_never_goes_backwards() {
    let (clock, mut rng) = (Clock::new(), fastrand::Rng::with_seed(5));
    let cart = quiet().environment(clock.clone()).create_in(MemoryStorage::new()).unwrap();
    let start = month("2030-01").start_micros();
    let path =
        |rng: &mut fastrand::Rng| format!("d{}/e{}/f{}", rng.u8(..4), rng.u8(..9), rng.u8(..40));
    for round in 0..200 {
        clock.set(start + 100 * round - rng.i64(..300));
        cart.transact(|tx| {
            tx.set_actor(format!("actor{}", rng.u8(..30)));
            let (from, to) = (path(&mut rng), path(&mut rng) + "-moved");
            (0..rng.u8(..40)).try_for_each(|_| tx.write(path(&mut rng), ""))?;
            tx.write(&from, "").and(tx.write(&to, "")).and(tx.rename(from, to))?;
            tx.records().put([rng.u8(..50)], "")
        })
        .unwrap();
        if round < 180 && rng.u8(..8) == 0 {
            cart.audit().seal().unwrap();
        }
    }
    let all = found(&cart, Query::new());
    assert!(all.is_sorted_by_key(|(_, entry)| entry.time_micros));
    for _ in 0..300 {
        let name = path(&mut rng) + ["", "-moved"][rng.usize(..2)];
        let mut query = match rng.u8(..4) {
            0 => Query::new(),
            1 => Query::new().resource(Kind::Record, [rng.u8(..50)]),
            _ => Query::new().path(&name[..[0, 2, 5, name.len(), name.len()][rng.usize(..5)]]),
        };
        query.actor = rng.bool().then(|| format!("actor{}", rng.u8(..31)));
        query.since_micros = rng.bool().then(|| start + rng.i64(..21_000));
        query.until_micros = rng.bool().then(|| start + rng.i64(..21_000));
        query.from_index = if rng.bool() { rng.u64(..3000) } else { 0 };
        let scanned = all.iter().filter(|(index, entry)| query.matches(*index, entry));
        assert!(found(&cart, query.clone()).iter().eq(scanned), "{query:?}");
    }
}

#[test]
fn a_long_tail_is_sealed_unasked_and_then_a_query_reads_little_of_it() {
    for options in [quiet(), Options::new().auto_compact(false)] {
        let disk = cartridge_archive::storage::SimDisk::new();
        let cart = options.create_in(disk.handle()).unwrap();
        for round in 0..12 {
            cart.transact(|tx| {
                let mut rng = fastrand::Rng::with_seed(round);
                (0..5000).try_for_each(|_| tx.records().put(format!("{:x}", rng.u128(..)), ""))
            })
            .unwrap();
            if round == 5 {
                cart.transact(|tx| tx.write("needle", "").map(|()| tx.set_actor("rare"))).unwrap();
            }
        }
        drop(cart);
        let cart = quiet().read_only(true).open_in(disk.handle()).unwrap();
        let before = disk.bytes_read();
        assert_eq!(
            found(&cart, Query::new().actor("rare")),
            found(&cart, Query::new().path("needle"))
        );
        assert!(disk.bytes_read() - before < 150_000, "{}", disk.bytes_read() - before);
        assert_eq!(found(&cart, Query::new().actor("rare"))[0].0, 30_000);
    }
}

#[test]
fn the_background_thread_seals_and_frees_history_that_is_past_its_retention() {
    let cart = Options::new().auto_compact(false).create_in(MemoryStorage::new()).unwrap();
    cart.configure(|settings| settings.history_commits_max = 1).unwrap();
    cart.records().put("key", noise(1, 12 << 20)).unwrap();
    cart.records().delete("key").unwrap();
    eventually(|| cart.stats().unwrap().content_bytes < 1 << 20);
    assert_eq!(lines(&cart), ["write settings", "write record key", "delete record key"]);
}

#[test]
fn old_months_are_dropped_or_moved_and_the_rest_still_verifies() {
    let clock = Clock::new();
    let cart = quiet().environment(clock.clone()).create_in(MemoryStorage::new()).unwrap();
    let (audit, cold, mut heads) = (cart.audit(), fresh(), Vec::new());
    for name in ["2030-01", "2030-02", "2030-03", "2030-04"] {
        clock.set(month(name).start_micros());
        cart.transact(|tx| (0..1500).try_for_each(|n| tx.write(format!("{name}-{n}"), "")))
            .unwrap();
        heads.push(audit.head().unwrap());
    }
    let all = found(&cart, Query::new());
    assert_eq!(audit.prune(month("2030-01")).unwrap(), 0..0);
    assert_eq!(audit.prune_to(month("2030-02"), &cold).unwrap(), 0..1500);
    assert_eq!(audit.prune_to(month("2030-03"), &cold).unwrap(), 1500..3000);
    let moved = cold.audit().moved().unwrap();
    assert!(
        moved.entries(Query::new()).unwrap().map(Result::unwrap).eq(all[..3000].iter().cloned())
    );
    assert_eq!(moved.verify(Some(&heads[0])).unwrap().head, heads[1]);
    assert_eq!(audit.verify(Some(&heads[0])).unwrap_err().kind(), ErrorKind::Pruned);
    assert!(heads[1..].iter().all(|head| audit.verify(Some(head)).unwrap().first == 3000));
    assert_eq!(found(&cart, Query::new().path("2030-01-7")), []);
    audit.trail().unwrap().prove_entry(3000, &heads[2]).unwrap().verify(&heads[2]).unwrap();

    // With March dropped, April would not follow what the other archive has.
    assert_eq!(audit.prune(month("2030-04")).unwrap(), 3000..4500);
    assert_eq!(
        audit.prune_to(month("2031-01"), &cold).unwrap_err().kind(),
        ErrorKind::InvalidInput
    );
    assert_eq!(audit.prune(month("2031-01")).unwrap(), 4500..6003);
    assert_eq!(lines(&cart), ["prune audit"]);
    assert_sound(&cart);
}
