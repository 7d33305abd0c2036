use serde_json::{Value, json};

use crate::rig::{Rig, assert_has};

/// An archive whose file and record were `old` at the snapshot `v1`, and are now `new`.
fn changed() -> Rig {
    let rig = Rig::new();
    rig.put("file", "old");
    rig.ok("kv put a.cart key old");
    rig.ok("snapshot create a.cart v1 -m First");
    rig.put("file", "new");
    rig.ok("kv put a.cart key new");
    rig
}

fn field(rows: Vec<Value>, key: &str) -> Value {
    rows.iter().map(|row| row[key].clone()).collect()
}

#[test]
fn at_reads_a_snapshot() {
    let rig = changed();
    rig.put("later", "");
    assert_eq!(rig.ok("cat a.cart file --at v1") + &rig.ok("kv get a.cart key --at v1"), "oldold");
    assert_eq!(rig.ok("ls a.cart --at v1"), "file\n");
    assert_eq!(rig.json("info a.cart --at v1")[0]["entries"], 1);
    assert_eq!(rig.json("info a.cart")[0]["entries"], 2);
    assert_has(&rig.fails(1, "ls a.cart --at v2"), "no snapshot named \"v2\"");
}

#[test]
fn restore_keeps_later_snapshots() {
    let rig = changed();
    rig.ok("snapshot create a.cart v2");
    rig.fails(1, "snapshot create a.cart v2");
    rig.ok("snapshot restore a.cart v1");
    assert_eq!(rig.ok("cat a.cart file") + &rig.ok("cat a.cart file --at v2"), "oldnew");
    assert_eq!(field(rig.json("snapshot list a.cart"), "description"), json!(["First", ""]));
    assert!(rig.ok("snapshot list a.cart").starts_with("v1  "));
}

#[test]
fn prune_keeps_the_newest_snapshots() {
    let rig = changed();
    for name in ["b", "a", "c"] {
        rig.ok(&format!("snapshot create a.cart {name}"));
    }
    rig.fails(2, "snapshot prune a.cart");
    assert_eq!(field(rig.json("snapshot prune a.cart --keep 2"), "name"), json!(["v1", "b"]));
    rig.ok("snapshot delete a.cart c");
    rig.fails(1, "snapshot delete a.cart c");
    assert_eq!(field(rig.json("snapshot list a.cart"), "name"), json!(["a"]));
}

#[test]
fn a_branch_has_files_of_its_own() {
    let rig = changed();
    rig.ok("branch create a.cart now");
    rig.ok("branch create a.cart from --from v1");
    rig.ok("branch create a.cart at --at v1");
    rig.fails(2, "branch create a.cart both --at v1 --from v2");
    rig.cart("put a.cart file --append --branch now").input("er").ok();
    let read = |branch| rig.ok(&format!("cat a.cart file --branch {branch}"));
    assert_eq!(["main", "now", "from", "at"].map(read), ["new", "newer", "old", "old"]);
    assert_eq!(rig.json("log a.cart --branch now").len(), 1);
    assert_eq!(rig.ok("snapshot list a.cart --branch now"), "");

    rig.ok("branch delete a.cart now");
    rig.fails(1, "branch delete a.cart main");
    assert_eq!(field(rig.json("branch list a.cart"), "name"), json!(["main", "at", "from"]));
    assert_has(&rig.fails(1, "ls a.cart --branch now"), "no branch named");
}

#[test]
fn diff_compares_snapshots_and_branches() {
    let rig = changed();
    assert_eq!(rig.ok("diff a.cart v1"), "modified /file\nrecord-modified key\n");
    assert_eq!(rig.ok("diff a.cart v1 main"), rig.ok("diff a.cart main --at v1"));
    rig.ok("branch create a.cart trial");
    assert_eq!(rig.ok("diff a.cart main trial"), "");
    rig.ok("mv a.cart file moved --branch trial");
    let renamed = json!({"change": "renamed", "from": "/file", "to": "/moved"});
    assert_eq!(rig.json("diff a.cart main --branch trial"), [renamed]);
    assert_has(&rig.fails(1, "diff a.cart absent"), "no snapshot or branch");
}

#[test]
fn diff_does_not_guess_between_a_snapshot_and_a_branch() {
    let rig = changed();
    rig.ok("branch create a.cart v1");
    assert_has(&rig.fails(2, "diff a.cart v1"), "snapshot:v1");
    assert_eq!(rig.json("diff a.cart snapshot:v1").len(), 2);
    assert_eq!(rig.json("diff a.cart branch:v1").len(), 0);
}

#[test]
fn log_lists_the_newest_commit_first() {
    let rig = changed();
    let txns = |flags: &str| field(rig.json(&format!("log a.cart {flags}")), "txn");
    assert_eq!(txns(""), json!([5, 4, 3, 2, 1]));
    assert_eq!(txns("-n 2"), json!([5, 4]));
    assert_eq!(txns("--since 2"), json!([5, 4, 3]));
    assert_eq!(txns("--at v1"), json!([3, 2, 1]));
    assert_eq!(txns(&format!("--since {}", u64::MAX)), json!([]));
    assert_eq!(rig.ok("log a.cart").lines().count(), 5);
    assert_has(&rig.ok("log a.cart -v"), "\n    snapshot-create v1\n");
    rig.ok("config a.cart --keep-commits 2");
    assert_has(&rig.fails(1, "log a.cart --since 1"), "pruned");
}

#[test]
fn a_commit_names_its_actor() {
    let rig = Rig::new();
    rig.cart("put a.cart x").env("USER", "backup").ok();
    rig.cart("put a.cart y").env("USER", "backup").env("CART_ACTOR", "nightly").ok();
    assert_eq!(field(rig.json("log a.cart"), "actor"), json!(["nightly", "backup"]));
}
