//! Denials and reads.

use cartridge_archive::audit::{Query, SigningKey};
use cartridge_archive::storage::{MemoryStorage, SimDisk};
use cartridge_archive::{Cartridge, ErrorKind, Options, SessionOptions};

use super::{found, fresh, line, lines, month};
use crate::rig::{assert_sound, eventually, noise, quiet};

fn confine(cart: &Cartridge) -> Cartridge {
    let policy = r#"{"Version": "2012-10-17", "Statement": {"Effect": "Allow",
        "Action": ["cart:read", "cart:write", "cart:create", "cart:list"],
        "Resource": ["/open/**", "record:*"]}}"#;
    cart.transact(|tx| tx.set_policy(Some(policy.as_bytes()))).unwrap();
    cart.session("agent").unwrap()
}

fn denials(cart: &Cartridge) -> usize {
    let mut query = Query::new();
    query.denied = true;
    found(cart, query).len()
}

#[test]
fn denials_keep_their_place_among_commits_even_from_a_dropped_transaction() {
    let cart = fresh();
    drop(confine(&cart));
    let options =
        SessionOptions::new().attribute("aws:SourceIp", "192.0.2.1").attribute("team", "a\"b");
    let agent = cart.session_with("agent", options).unwrap();
    agent.read("before").unwrap_err();
    agent.write("open/a", "").unwrap();
    agent.transact(|tx| tx.write("open/b", "").and(tx.write("inside", ""))).unwrap_err();
    cart.write("owner", "").unwrap();
    agent.remove_file("open/a").unwrap_err();
    let expected = [
        "write policy",
        "denied read file /before",
        "create file /open",
        "write file /open/a",
        "denied create file /inside",
        "write file /owner",
        "denied delete file /open/a",
    ];
    assert_eq!(lines(&cart), expected);
    assert_eq!(cart.view().unwrap().txn().0, 3);
    let own = found(&cart, Query::new().actor("agent"));
    assert_eq!(own.len(), 5);
    for (_, entry) in &own {
        assert!(entry.session != 0 && entry.session == own[0].1.session);
        assert_eq!(
            (&*entry.details.address, &*entry.details.note),
            ("192.0.2.1", r#"[["team","a\u0022b"]]"#)
        );
    }
    let head = cart.audit().head().unwrap();
    cart.audit().seal().unwrap();
    assert_eq!(cart.audit().verify(None).unwrap().head, head);
    assert_sound(&cart);
}

#[test]
fn many_rings_of_denials_are_all_kept_even_while_the_producer_holds_the_transaction() {
    let storage = MemoryStorage::new();
    let cart = quiet().create_in(storage.handle()).unwrap();
    let agent = confine(&cart);
    let mut tx = agent.begin().unwrap();
    (0..20_000).for_each(|n| drop(tx.write(format!("held{n}"), "").unwrap_err()));
    drop(tx);
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| (0..10_000).for_each(|_| drop(agent.read("secret").unwrap_err())));
        }
    });
    let view = agent.view().unwrap();
    drop((cart, agent));
    view.read("after-the-close").unwrap_err();
    let cart = quiet().read_only(true).open_in(storage.handle()).unwrap();
    assert_eq!(denials(&cart), 50_001);
    assert_sound(&cart);
}

#[test]
fn a_denial_becomes_durable_by_itself() {
    let disk = SimDisk::new();
    let cart = Options::new().create_in(disk.handle()).unwrap();
    let agent = confine(&cart);
    for count in 1..=3 {
        agent.read("secret").unwrap_err();
        eventually(|| denials(&quiet().open_in(disk.crash(0).handle()).unwrap()) == count);
    }
}

#[test]
fn on_a_full_disk_denials_wait_and_deleting_still_works() {
    let disk = SimDisk::new();
    let cart = quiet().create_in(disk.handle()).unwrap();
    let agent = confine(&cart);
    cart.write("ballast", noise(0, 3 << 20)).unwrap();
    disk.set_capacity(Some(disk.to_bytes().len() as u64));
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..4000 {
        agent
            .read(std::iter::repeat_with(|| rng.alphanumeric()).take(200).collect::<String>())
            .unwrap_err();
    }
    assert_eq!(cart.flush().unwrap_err().kind(), ErrorKind::DiskFull);
    cart.remove_file("ballast").unwrap();
    assert_eq!(denials(&cart), 4000);
    assert_sound(&cart);
}

#[test]
fn once_switched_on_every_read_is_recorded_even_one_that_was_cached() {
    let storage = MemoryStorage::new();
    let cart = quiet().create_in(storage.handle()).unwrap();
    let agent = confine(&cart);
    cart.transact(|tx| tx.write("open/a", "text").and(tx.records().put("key", ""))).unwrap();
    let read_thrice = || (0..3).for_each(|_| drop(agent.read("open/a").unwrap()));
    read_thrice();
    assert_eq!(found(&cart, Query::new().actor("agent")), []);

    quiet().open_in(storage.handle()).unwrap().audit().configure(|it| it.reads = true).unwrap();
    read_thrice();
    agent.read_dir("open").unwrap();
    agent.records().with_prefix("").unwrap().for_each(drop);
    let seen = found(&cart, Query::new().actor("agent"));
    let (read, others) = ("read file /open/a", ["list file /open", "read record key"]);
    assert_eq!(
        seen.iter().map(|(_, entry)| line(entry)).collect::<Vec<_>>(),
        [&[read; 3][..], &others].concat()
    );
}

#[test]
fn a_session_cannot_touch_the_audit_or_escape_it_through_a_read_only_handle() {
    let storage = MemoryStorage::new();
    let cart = quiet().create_in(storage.handle()).unwrap();
    let agent = confine(&cart);
    let audit = agent.audit();
    let errors = [
        audit.head().err(),
        audit.moved().err(),
        audit.settings().err(),
        audit.seal().err(),
        audit.prune(month("9999-01")).err(),
        audit.configure(|settings| settings.denials = false).err(),
        audit.checkpoint(&SigningKey::from_bytes(&[1; 32])).err(),
    ];
    assert!(errors.into_iter().all(|error| error.unwrap().kind() == ErrorKind::Denied));
    assert_eq!(denials(&cart), 7);

    let reader = quiet().read_only(true).open_in(storage.handle()).unwrap();
    assert_eq!(reader.session("agent").unwrap_err().kind(), ErrorKind::ReadOnly);
    cart.audit().configure(|settings| settings.denials = false).unwrap();
    let unrecorded = reader.session("agent").unwrap();
    assert!(!unrecorded.exists("open/a").unwrap());
    cart.audit().configure(|settings| settings.denials = true).unwrap();
    assert_eq!(unrecorded.exists("open/a").unwrap_err().kind(), ErrorKind::ReadOnly);
}
