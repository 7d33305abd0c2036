//! Sessions, and every road by which one might get past its policy.

use std::io::{Read, Write};
use std::path::Path;
use std::sync::Arc;

use cartridge_archive::storage::MemoryStorage;
use cartridge_archive::{
    Attributes, Cartridge, Difference, ErrorKind, FileType, Mutation, Result, SeededEnvironment,
    SessionOptions,
};

use crate::rig::{assert_sound, noise, quiet};

/// A policy of these statements, written with single quotes for double.
pub(crate) fn policy(statements: &str) -> String {
    format!("{{'Version': '2012-10-17', 'Statement': [{statements}]}}").replace('\'', "\"")
}

/// Anything, except that secrets are out of reach and some files can only be read.
pub(crate) const GUARDED: &str = "
    {'Effect': 'Allow', 'NotAction': ['cart:*Policy', 'cart:Administer'], 'Resource': '*'},
    {'Effect': 'Deny', 'Action': 'All', 'Resource': ['/work/secret/**', 'record:secret*']},
    {'Effect': 'Deny', 'Action': ['Write', 'Create', 'Delete'], 'Resource': '/fixed/**'}";

pub(crate) fn archive(statements: &str) -> (Cartridge, Cartridge) {
    let owner = quiet().create_in(MemoryStorage::new()).unwrap();
    owner
        .transact(|tx| {
            for path in
                ["work/open", "work/secret/plan", "fixed/rules", "home/one/notes", "home/two/notes"]
            {
                tx.write(path, path)?;
            }
            tx.records().put("open", "1")?;
            tx.records().put("secret", "2")?;
            tx.set_policy(Some(policy(statements).as_bytes()))
        })
        .unwrap();
    let session = owner.session("one").unwrap();
    (owner, session)
}

#[track_caller]
pub(crate) fn denied<T: std::fmt::Debug>(outcome: Result<T>) {
    let error = outcome.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Denied, "{error}");
    assert!(!error.message().contains("plan"), "{error}");
}

fn names(cart: &Cartridge, path: &str) -> Vec<String> {
    cart.read_dir(path).unwrap().map(|entry| entry.unwrap().name.into_string().unwrap()).collect()
}

#[test]
fn without_a_policy_a_session_can_do_nothing_and_the_owner_is_never_bound() {
    let (owner, session) = archive("{'Effect': 'Deny', 'Action': '*', 'Resource': '*'}");
    for _ in 0..2 {
        denied(session.read("work/open"));
        denied(session.exists("missing"));
        denied(session.write("new", "x"));
        denied(session.records().get("open"));
        denied(session.snapshots().create("s"));
        denied(session.branches().create("b"));
        denied(session.commits());
        denied(session.policy().get());
        denied(session.policy().remove());
        denied(session.stats());
        denied(session.verify());
        denied(session.vacuum());
        denied(session.compact());
        denied(session.configure(|settings| settings.history_commits_max = 0));
        denied(session.keys().replace(&cartridge_archive::Secret::key(&[1; 32])));
        denied(session.session("two"));
        owner.write("work/open", "the owner's").unwrap();
        owner.policy().remove().unwrap();
    }
}

#[test]
fn a_home_folder_separates_principals() {
    let (owner, one) = archive(
        "{'Effect': 'Allow', 'Action': 'All', 'Resource': 'cart://home/${aws:username}/*'}",
    );
    assert_eq!(
        (one.read("home/one/notes").unwrap(), names(&one, "home/one")),
        (b"home/one/notes".to_vec(), vec!["notes".into()])
    );
    owner.session("new").unwrap().write("home/new/a/b", "x").unwrap();
    for name in ["two", "*", "on?"] {
        denied(owner.session(name).unwrap().read("home/one/notes"));
    }
    for name in ["", "..", "one/sub", "a\nb"] {
        assert_eq!(owner.session(name).unwrap_err().kind(), ErrorKind::InvalidInput);
    }
    assert!(
        owner.session_with("two", SessionOptions::new().attribute("AWS:username", "one")).is_err()
    );
    denied(one.read_dir("home"));
    assert_eq!(owner.commits().unwrap().next_back().unwrap().unwrap().actor, "new");
}

#[test]
fn no_spelling_or_link_reaches_a_protected_file_or_shows_that_it_exists() {
    let (owner, session) = archive(GUARDED);
    session
        .transact(|tx| {
            tx.symlink("secret", "work/link").and(tx.symlink("/work/secret/plan", "direct"))
        })
        .unwrap();
    owner
        .transact(|tx| {
            tx.hard_link("work/secret/plan", "hard")
                .and(tx.symlink("/work/open", "work/secret/out"))
        })
        .unwrap();
    let roads = [
        "work/secret/plan",
        "//work/./secret//plan",
        "home/../work/secret/plan",
        "work/link/plan",
        "direct",
        "hard",
    ];
    let probes = [
        "work/secret/missing",
        "work/secret/plan/x",
        "work/secret/plan/",
        "work/secret/../open",
        "work/secret/no/../../open",
        "work/secret/out",
    ];
    for path in roads.into_iter().chain(probes) {
        // The owner's read puts it in the path cache.
        let _ = owner.read(path);
        denied(session.read(path));
        denied(session.read_bytes(path));
        denied(session.view().unwrap().read(path));
        denied(session.open_file(path));
        denied(session.digest(path));
        denied(session.write(path, "x"));
        denied(session.append(path, "x"));
        denied(session.set_len(path, 0));
        denied(session.copy(path, "mine"));
    }
    probes.into_iter().for_each(|path| denied(session.metadata(path)));
    assert_eq!(session.metadata("hard").unwrap().sha256, None);
    denied(session.transact(|tx| tx.hard_link("work/secret/plan", "mine")));
    denied(session.transact(|tx| tx.hard_link("fixed/rules", "mine")));
    denied(session.rename("hard", "mine"));
    assert_eq!(session.read("work/../work/open").unwrap(), b"work/open");
}

#[test]
fn an_operation_on_a_folder_with_one_protected_child_changes_nothing() {
    let (owner, session) = archive(GUARDED);
    let before = owner.view().unwrap();
    let mut tx = session.begin().unwrap();
    denied(tx.remove_all("work"));
    denied(tx.rename("work", "elsewhere"));
    denied(tx.copy("work", "elsewhere"));
    denied(tx.rename("work/open", "fixed/rules"));
    denied(tx.copy("work/open", "fixed/rules"));
    denied(tx.rename("home", "fixed/home"));
    denied(tx.set_attributes("fixed/rules", &Attributes::new().mode(0)));
    denied(tx.set_xattr("fixed/rules", "user.a", "b"));
    denied(tx.punch_hole("fixed/rules", 0, 1));
    denied(tx.open_file_mut("fixed/rules").map(drop));
    denied(tx.create_dir_all("fixed/a/b"));
    denied(tx.create_special("fixed/pipe", FileType::Fifo, (0, 0)));
    denied(tx.write_from("fixed/new", &noise(1, 3 << 20)[..], &Attributes::new()));
    denied(tx.records().put("secret", "x"));
    denied(tx.records().delete("secret"));
    tx.copy("fixed", "mine").unwrap();
    tx.remove_all("mine").unwrap();
    tx.commit().unwrap();
    assert_eq!(before.diff(&owner.view().unwrap()).unwrap(), []);
}

#[test]
fn listings_diffs_and_the_history_leave_out_what_is_protected() {
    let (owner, session) = archive(GUARDED);
    owner.snapshots().create("before").unwrap();
    owner
        .transact(|tx| {
            tx.write("work/secret/plan", "changed")?;
            tx.rename("work/open", "work/secret/hidden")?;
            tx.records().put("secret2", "x")
        })
        .unwrap();
    owner.write("work/secret/only", "x").unwrap();

    assert!(names(&session, "work").is_empty());
    assert!(
        session.walk("/").unwrap().all(|entry| !entry.unwrap().path.starts_with("/work/secret"))
    );
    let view = session.view().unwrap();
    assert_eq!((view.records().len(), view.records().with_prefix("").rev().count()), (1, 1));
    let before = session.snapshots().view("before").unwrap();
    denied(before.read("work/secret/plan"));
    assert_eq!(
        before.diff(&view).unwrap(),
        [Difference::Removed { path: "/work/open".into(), file_type: FileType::File }]
    );

    let last = session.commits().unwrap().next_back().unwrap().unwrap();
    assert_eq!((last.txn.0, last.mutation_count), (3, 1));
    assert_eq!(
        last.mutations().collect::<Result<Vec<_>>>().unwrap(),
        [Mutation::Remove { path: "/work/open".into() }]
    );
    let all: Vec<_> =
        session.commits().unwrap().flat_map(|commit| commit.unwrap().mutations()).collect();
    assert!(!format!("{all:?}{last:?}").contains("secret"));
}

#[test]
fn snapshots_and_branches_are_no_way_round() {
    let (owner, session) = archive(GUARDED);
    session.snapshots().create("early").unwrap();
    let branch = session.branches().create("mine").unwrap();
    denied(branch.read("work/secret/plan"));
    denied(branch.branches().open("main").unwrap().read("work/secret/plan"));

    session.write("work/open", "changed").unwrap();
    session.snapshots().restore("early").unwrap();
    owner.write("fixed/rules", "newer").unwrap();
    denied(session.snapshots().restore("early"));

    // Here the secrets are hidden on the main line only, so taking them elsewhere would show them.
    let on_main = "{'Effect': 'Allow', 'Action': '*', 'Resource': '*'},
        {'Effect': 'Deny', 'Action': 'Read', 'Resource': '/work/secret/**', 'Condition': {'StringEquals': {'cart:branch': 'main'}}}";
    owner.policy().set(policy(on_main)).unwrap();
    denied(session.snapshots().view("early").unwrap().read("work/secret/plan"));
    denied(session.branches().create("copy"));
    denied(session.branches().create_from("copy", "early"));
    denied(branch.snapshots().restore("early"));

    owner.policy().set(policy("{'Effect': 'Allow', 'Action': 'All', 'Resource': '*'}")).unwrap();
    owner.snapshots().restore("early").unwrap();
    denied(branch.read("work/open"));
    denied(session.snapshots().view("early"));
    denied(session.snapshots().delete("early"));
    assert!(
        session.snapshots().list().unwrap().is_empty()
            && session.branches().list().unwrap().is_empty()
    );
    assert!(session.snapshots().prune(0).unwrap().is_empty());
}

#[test]
fn a_new_policy_reaches_open_sessions_views_and_caches_of_other_handles() {
    let storage = MemoryStorage::new();
    let owner = quiet().create_in(storage.handle()).unwrap();
    let allow = |resource: &str| {
        owner.policy().set(policy(&format!(
            "{{'Effect': 'Allow', 'Action': 'Read', 'Resource': '{resource}'}}"
        )))
    };
    owner.write("file", "x").unwrap();
    let sessions =
        [owner.session("one").unwrap(), quiet().open_in(storage).unwrap().session("one").unwrap()];
    for _ in 0..3 {
        allow("/file").unwrap();
        let views = sessions.each_ref().map(|session| session.view().unwrap());
        views.iter().for_each(|view| {
            assert_eq!([view.read("file").unwrap(), view.read("file").unwrap()], [b"x"; 2])
        });
        allow("/other").unwrap();
        views.iter().for_each(|view| denied(view.read("file")));
        sessions.iter().for_each(|session| denied(session.read("file")));
    }
    let mut dropped = owner.begin().unwrap();
    dropped
        .set_policy(Some(policy("{'Effect': 'Allow', 'Action': '*', 'Resource': '*'}").as_bytes()))
        .unwrap();
    drop(dropped);
    denied(sessions[0].read("file"));
    assert!(allow("file").unwrap_err().message().contains("write \"/file\""));
}

#[test]
fn conditions_see_the_size_the_time_and_the_attributes() {
    // This clock starts at 1,700,000,000 and gains a millisecond at each look.
    let owner = quiet()
        .environment(Arc::new(SeededEnvironment::new(1)))
        .create_in(MemoryStorage::new())
        .unwrap();
    let statements = "
        {'Effect': 'Allow', 'Action': ['Create', 'Write'], 'Resource': '*', 'Condition': {'NumericLessThanEquals': {'cart:size': 2000000}}},
        {'Effect': 'Allow', 'Action': 'Read', 'Resource': '*',
         'Condition': {'DateLessThan': {'aws:CurrentTime': 1700000002}, 'IpAddress': {'aws:SourceIp': '192.0.2.0/24'}}}";
    owner.policy().set(policy(statements)).unwrap();
    let from = |address| {
        owner.session_with("one", SessionOptions::new().attribute("aws:SourceIp", address)).unwrap()
    };
    let session = from("192.0.2.1");
    session.write("file", noise(1, 2_000_000)).unwrap();
    denied(session.append("file", "x"));
    denied(session.write_at("file", "x", 2_000_000));
    denied(session.set_len("file", 2_000_001));
    denied(session.write_from("endless", std::io::repeat(0)));
    denied(session.records().put("key", noise(1, 2_000_001)));
    denied(from("198.51.100.1").read("file"));
    assert!(
        (100..2000).contains(&(0..3000).take_while(|_| session.read_bytes("file").is_ok()).count())
    );
    assert_sound(&owner);
}

#[test]
fn a_drop_box_takes_new_files_and_gives_nothing_back() {
    let (owner, session) =
        archive("{'Effect': 'Allow', 'Action': 'Create', 'Resource': '/inbox/*'}");
    session
        .transact(|tx| {
            let mut file = tx.create_file("inbox/letter")?;
            file.write_all(&noise(1, 300_000))?;
            assert!(file.read(&mut [0]).is_err());
            file.close()
        })
        .unwrap();
    denied(session.write("inbox/letter", "again"));
    denied(session.read("inbox/letter"));
    assert_eq!(owner.read("inbox/letter").unwrap(), noise(1, 300_000));
}

#[test]
fn quotas_count_what_is_committed_and_rates_count_cached_reads_too() {
    let owner = quiet()
        .environment(Arc::new(SeededEnvironment::new(1)))
        .create_in(MemoryStorage::new())
        .unwrap();
    owner.policy().set(policy(GUARDED)).unwrap();
    let session = owner.session_with("one", SessionOptions::new().quota(10_000)).unwrap();
    session.begin().unwrap().write("dropped", [0; 9000]).unwrap();
    session.write("kept", [0; 9000]).unwrap();
    for outcome in [
        session.append("kept", [0; 1000]),
        session.records().put("key", [0; 1000]),
        session.write_from("s", std::io::repeat(0)).map(drop),
    ] {
        assert_eq!(outcome.unwrap_err().kind(), ErrorKind::QuotaExceeded);
    }
    let session = owner.session_with("one", SessionOptions::new().rate_limit(50)).unwrap();
    let outcomes: Vec<_> =
        (0..1000).map(|_| session.read("kept").map_err(|error| error.kind())).collect();
    assert!(outcomes[..50].iter().all(|outcome| outcome.is_ok()));
    assert!((800..950).contains(
        &outcomes.iter().filter(|outcome| **outcome == Err(ErrorKind::RateLimited)).count()
    ));
}

#[test]
fn the_policy_survives_a_vacuum_and_a_salvage() {
    let (storage, rescued) = (MemoryStorage::new(), MemoryStorage::new());
    let owner = quiet().create_in(storage.handle()).unwrap();
    let document = policy(&format!("{GUARDED}{}", " ".repeat(300_000)));
    owner.policy().set(&document).unwrap();
    owner.vacuum().unwrap();
    assert_sound(&owner);
    assert!(quiet().salvage_in(storage, rescued.handle(), |_, _| {}).unwrap().is_complete());
    let rescued = quiet().open_in(rescued).unwrap();
    assert!(rescued.policy().get().unwrap().unwrap() == document.as_bytes());
    assert!(!rescued.session("one").unwrap().exists(Path::new("anything")).unwrap());
    assert_sound(&rescued);
}
