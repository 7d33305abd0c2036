//! Crashes, races, damage and tampering.

use cartridge_archive::audit::{Operation, Query, SigningKey};
use cartridge_archive::storage::{MemoryStorage, SimDisk};
use cartridge_archive::{Cartridge, Durability, ErrorKind, LossKind, Options};

use super::{found, fresh, lines, month};
use crate::rig::{assert_sound, noise, place, quiet};

fn open(bytes: Vec<u8>) -> Cartridge {
    quiet().open_in(MemoryStorage::from_bytes(bytes)).unwrap()
}

#[test]
fn a_change_and_its_entry_survive_a_crash_together_or_not_at_all() {
    let disk = SimDisk::new();
    let cart = quiet().create_in(disk.handle()).unwrap();
    cart.configure(|settings| settings.history_commits_max = 2).unwrap();
    let (agent, mut saved) = (cart.session("agent").unwrap(), cart.audit().head().unwrap());
    disk.record(true);
    let mut states = 0;
    for n in 0..14 {
        let mut tx = cart.begin().unwrap();
        tx.set_durability([Durability::Immediate, Durability::Deferred][n % 2]);
        tx.write(format!("{n:02}"), noise(n as u64, [9, 5000, 200_000][n % 3])).unwrap();
        tx.commit().unwrap();
        match n {
            2 | 5 | 6 => drop(agent.read("secret").unwrap_err()),
            3 | 8 => cart.audit().seal().unwrap(),
            10 => drop(cart.vacuum().unwrap()),
            13 => cart.clone().close().unwrap(),
            _ => {}
        }
        let head = (n % 4 > 1).then(|| cart.audit().head().unwrap());
        for (moment, seed) in disk
            .take_recorded()
            .iter()
            .flat_map(|it| [(it, 0), (it, states + 1)])
            .collect::<Vec<_>>()
        {
            let after = quiet().open_in(moment.crash(seed).handle()).unwrap();
            let files = after
                .read_dir("/")
                .unwrap()
                .map(|entry| format!("write file /{}", entry.unwrap().name.display()));
            assert!(
                files.eq(lines(&after).into_iter().filter(|line| line.starts_with("write file")))
            );
            after.audit().verify(Some(&saved)).unwrap();
            states += 1;
        }
        saved = head.unwrap_or(saved);
    }
    assert!(states > 100, "{states}");
    assert_eq!(cart.audit().verify(Some(&saved)).unwrap().head.size, 18);
}

#[test]
fn eight_writers_make_one_gapless_chain() {
    let (_folder, path) = place();
    let first = Options::new().create(&path).unwrap();
    let handles =
        [first.clone(), Options::new().open(&path).unwrap(), quiet().open(&path).unwrap()];
    let write = |writer: usize| {
        let (cart, mut heads) = (&handles[writer % 3], Vec::new());
        let agent = cart.session(&format!("agent{writer}")).unwrap();
        for n in 0..40 {
            let mut tx = cart.begin().unwrap();
            tx.set_durability(Durability::Deferred);
            tx.set_actor(format!("writer{writer}"));
            tx.write(format!("{writer}-{n}"), "").unwrap();
            tx.commit().unwrap();
            agent.read(n.to_string()).unwrap_err();
            match (n + writer) % 16 {
                0 => cart.audit().seal().unwrap(),
                8 => heads.push(cart.audit().head().unwrap()),
                _ => {}
            }
        }
        cart.flush().map(|()| heads).unwrap()
    };
    let heads = std::thread::scope(|scope| {
        let writers: Vec<_> = (0..8).map(|writer| scope.spawn(move || write(writer))).collect();
        writers.into_iter().flat_map(|writer| writer.join().unwrap()).collect::<Vec<_>>()
    });
    let all = found(&first, Query::new());
    assert!(all.iter().map(|(index, _)| *index).eq(0..640));
    assert!(all.iter().filter(|(_, entry)| !entry.denied).map(|(_, entry)| entry.txn).eq(1..=320));
    for writer in 0..8 {
        let own = all.iter().filter(|(_, entry)| entry.actor.ends_with(&writer.to_string()));
        let expected = (0..40).flat_map(|n| [format!("/{writer}-{n}"), format!("/{n}")]);
        assert!(own.map(|(_, entry)| entry.name.clone()).eq(expected.map(String::into_bytes)));
    }
    heads.iter().for_each(|head| drop(first.audit().verify(Some(head)).unwrap()));
    assert_sound(&first);
}

#[test]
fn an_older_copy_fails_against_a_saved_head_even_once_it_has_caught_up() {
    let storage = MemoryStorage::new();
    let cart = quiet().create_in(storage.handle()).unwrap();
    cart.write("innocent", "").unwrap();
    let older = open(storage.to_bytes());
    cart.remove_file("innocent").unwrap();
    let saved = cart.audit().head().unwrap();
    for complaint in ["older copy", "rewritten", "rewritten"] {
        let error = older.audit().verify(Some(&saved)).unwrap_err();
        assert!(
            error.kind() == ErrorKind::Damaged && error.to_string().contains(complaint),
            "{error}"
        );
        assert!(older.audit().verify(None).is_ok());
        older.write("cover", "").and(older.audit().seal()).unwrap();
    }
}

fn salvage(bytes: Vec<u8>) -> (Cartridge, Vec<LossKind>) {
    let output = MemoryStorage::new();
    let report =
        quiet().salvage_in(MemoryStorage::from_bytes(bytes), output.handle(), |_, _| {}).unwrap();
    (open(output.to_bytes()), report.losses.iter().map(|loss| loss.kind).collect())
}

#[test]
fn salvage_keeps_heads_valid_and_says_so_when_it_cannot() {
    let (storage, key) = (MemoryStorage::new(), SigningKey::from_bytes(&[1; 32]));
    let cart = quiet().create_in(storage.handle()).unwrap();
    cart.write("pruned", "").and(cart.audit().prune(month("9999-01"))).unwrap();
    let (mut rng, mut heads) = (fastrand::Rng::with_seed(1), Vec::new());
    for _ in 0..3 {
        cart.transact(|tx| {
            (0..1000).try_for_each(|_| tx.records().put(format!("{:x}", rng.u128(..)), ""))
        })
        .unwrap();
        heads.push(cart.audit().checkpoint(&key).unwrap().head);
        cart.audit().seal().unwrap();
    }
    cart.vacuum().unwrap();
    let tight = storage.to_bytes();
    cart.session("agent").unwrap().read("secret").unwrap_err();
    cart.write("unsealed", "").and(cart.write("logged", "")).unwrap();
    let (whole, losses) = salvage(storage.to_bytes());
    assert_eq!((whole.audit().head().unwrap(), losses), (cart.audit().head().unwrap(), vec![]));
    whole.write("later", "").unwrap();
    assert!(
        whole.audit().verify(Some(&heads[0])).unwrap().signed_by(&key.verifying_key()).is_some()
    );

    // The frames come first in a vacuumed file, and only segments have any.
    let mut outcomes = Vec::new();
    for block in (4..24).step_by(3) {
        let mut bytes = tight.clone();
        bytes[block * 4096 + 100] ^= 1;
        let damaged = open(bytes.clone()).audit().verify(None).is_err();
        let (rest, losses) = salvage(bytes);
        assert_eq!(losses.contains(&LossKind::Audit), damaged, "{block}");
        let last = found(&rest, Query::new()).pop().unwrap().1;
        assert_eq!(last.operation == Operation::Salvage, damaged);
        assert_sound(&rest);
        outcomes.push(damaged);
    }
    assert!(outcomes.contains(&true));
}

#[test]
fn a_signed_checkpoint_is_an_entry_and_vouches_for_those_before_it() {
    let (cart, key) = (fresh(), SigningKey::from_bytes(&[1; 32]));
    cart.write("a", "").unwrap();
    let checkpoint = cart.audit().checkpoint(&key).unwrap();
    assert_eq!(lines(&cart), ["write file /a", "checkpoint audit"]);
    let verified = cart.audit().verify(Some(&checkpoint.head)).unwrap();
    assert_eq!(
        (verified.signed_by(&key.verifying_key()), checkpoint.head.size),
        (Some(&checkpoint), 1)
    );
}
