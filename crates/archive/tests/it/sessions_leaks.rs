//! The indirect roads: what values, errors and side effects could give a session.

use cartridge_archive::{Cartridge, ErrorKind, Result, SessionOptions};

use crate::sessions::{GUARDED, archive, denied, policy};

const HOME: &str = "{'Effect': 'Allow', 'Action': 'All', 'Resource': '/home/${aws:username}/**'}";

#[test]
fn a_walk_entry_gives_no_content_by_its_fields_or_its_debug_output() {
    let (owner, session) =
        archive(&format!("{HOME}, {{'Effect': 'Allow', 'Action': 'List', 'Resource': '*'}}"));
    owner.write("home/two/notes", [201, 202, 203]).unwrap();
    owner.transact(|tx| tx.set_xattr("home/two/notes", "user.a", "b")).unwrap();
    let entry = |path| session.walk(path).unwrap().next().unwrap().unwrap();
    let (mut mine, mut theirs) = (entry("home/one/notes"), entry("home/two/notes"));
    assert!(!format!("{theirs:?}").contains("201, 202"));
    theirs.path = mine.path.clone();
    denied(theirs.open());
    mine.metadata.inode = theirs.metadata.inode;
    assert!(mine.xattrs().unwrap().is_empty());
}

#[test]
fn a_commit_gives_no_hidden_mutation_by_its_debug_output() {
    let (owner, session) = archive(GUARDED);
    owner
        .transact(|tx| tx.write("work/open", "x").and(tx.records().put("secret", [201, 202, 203])))
        .unwrap();
    let commit = session.commits().unwrap().next_back().unwrap().unwrap();
    let mut mutations = commit.mutations();
    mutations.next().unwrap().unwrap();
    assert!(!format!("{commit:?}{mutations:?}").contains("201, 202"));
}

#[test]
fn a_refusal_is_the_same_whether_or_not_the_thing_exists() {
    let (_, session) = archive(HOME);
    let answers = |path: &str| {
        let longest = format!("{path}{}", "/a".repeat((32_767 - path.len()) / 2));
        [
            session.write(path, "x"),
            session.read(format!("{path}/x")).map(drop),
            session.read(format!("{path}/{}", "x".repeat(256))).map(drop),
            session.read(longest).map(drop),
        ]
        .map(|outcome| outcome.map_err(|error| (error.kind(), error.message().to_string())))
    };
    assert_eq!(answers("home/two/notes"), answers("home/two/other"));
    assert_eq!(answers("work/open"), answers("work/none"));
    let put = |key| session.records().put(key, "x").unwrap_err().message().to_string();
    assert_eq!(put("secret"), put("missing"));
}

#[test]
fn a_view_of_a_snapshot_or_a_branch_ends_with_the_right_to_it() {
    let (owner, session) = archive(GUARDED);
    session.snapshots().create("s").unwrap();
    let views = [
        session.snapshots().view("s").unwrap(),
        session.branches().create("b").unwrap().view().unwrap(),
    ];
    assert!(views.iter().all(|view| view.read("work/open").is_ok()));
    owner.policy().set(policy("{'Effect': 'Allow', 'Action': 'All', 'Resource': '*'}")).unwrap();
    for view in &views {
        denied(view.read("work/open"));
        denied(view.records().with_prefix("").next().unwrap());
    }
}

#[test]
fn a_restore_is_judged_by_the_kinds_and_sizes_that_it_brings() {
    let (owner, session) = archive(&format!(
        "{GUARDED}, {{'Effect': 'Deny', 'Action': 'Write', 'Resource': 'record:*', 'Condition': {{'NumericGreaterThan': {{'cart:size': 3}}}}}}"
    ));
    owner.transact(|tx| tx.remove_all("fixed").and(tx.write("fixed", "a file"))).unwrap();
    owner.snapshots().create("file").unwrap();
    owner.transact(|tx| tx.remove_file("fixed").and(tx.create_dir("fixed"))).unwrap();
    denied(session.snapshots().restore("file"));

    owner.records().put("open", "long").unwrap();
    owner.snapshots().create("long").unwrap();
    owner.records().put("open", "1").unwrap();
    denied(session.snapshots().restore("long"));
}

#[test]
fn a_quota_counts_copies_implied_folders_new_names_and_snapshots() {
    let (owner, _) = archive(GUARDED);
    owner.write("big", [1; 1000]).unwrap();
    owner.transact(|tx| tx.set_xattr("work/open", "user.a", [1; 1000])).unwrap();
    let session = owner.session_with("one", SessionOptions::new().quota(200)).unwrap();
    let mut tx = session.begin().unwrap();
    let mut outcomes = vec![
        tx.copy("big", "copy"),
        tx.copy("work/open", "copy"),
        tx.write("a/".repeat(50) + "file", ""),
        tx.create_dir_all("a/".repeat(50)),
        tx.rename("big", "n".repeat(255)),
    ];
    tx.rename("big", "moved").unwrap();
    tx.commit().unwrap();
    outcomes.push(session.snapshots().create_described("s", &"d".repeat(800)).map(drop));
    for outcome in outcomes {
        assert_eq!(outcome.unwrap_err().kind(), ErrorKind::QuotaExceeded);
    }
}

#[test]
fn a_rate_limit_counts_ranges_of_records() {
    let (owner, _) = archive(GUARDED);
    let session = owner.session_with("one", SessionOptions::new().rate_limit(0)).unwrap();
    let all = || session.records().with_prefix("").unwrap();
    let kinds = |items: Vec<Result<_>>| -> Vec<_> {
        items.into_iter().map(|item| item.err().map(|error| error.kind())).collect()
    };
    assert_eq!(kinds(all().keys().collect()), [Some(ErrorKind::RateLimited)]);
    assert_eq!(
        kinds(all().rev().map(|item| item.map(|(key, _)| key)).collect()),
        [Some(ErrorKind::RateLimited)]
    );
}

#[test]
fn an_add_leaves_alone_what_the_session_may_only_read() {
    let (owner, session) = archive(&format!(
        "{GUARDED}, {{'Effect': 'Deny', 'Action': 'Write', 'Resource': '/kept'}}"
    ));
    let host = tempfile::tempdir().unwrap();
    let sources = ["kept", "new"].map(|name| host.path().join(name));
    sources.iter().for_each(|path| std::fs::write(path, "x").unwrap());
    let options = cartridge_archive::host::AddOptions::new().rehash(true);
    let add = |cart: &Cartridge, sources| cart.add(sources, &options, &mut ()).unwrap();
    add(&owner, &sources[..1]);
    let before = owner.metadata("kept").unwrap();
    assert_eq!(add(&session, &sources[..]).added, 1);
    assert_eq!(owner.metadata("kept").unwrap(), before);
}
