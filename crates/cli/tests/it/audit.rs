//! `cart audit` and `cart keygen`.

use std::os::unix::fs::PermissionsExt;

use crate::rig::{Rig, assert_has};

fn sample() -> Rig {
    let rig = Rig::new();
    for (actor, path) in [("ada", "docs/one"), ("bob", "docs/two"), ("ada", "three")] {
        rig.cart(&format!("put a.cart {path}")).env("CART_ACTOR", actor).input("text").ok();
    }
    rig
}

fn paths(rig: &Rig, line: &str) -> Vec<String> {
    let rows = rig.json(&format!("audit list {line}"));
    rows.iter().map(|row| row["path"].as_str().unwrap_or("-").to_owned()).collect()
}

#[test]
fn entries_are_listed_by_actor_path_and_time() {
    let rig = sample();
    assert_eq!(paths(&rig, "a.cart --actor ada"), ["/docs", "/docs/one", "/three"]);
    assert_eq!(paths(&rig, "a.cart --path docs/ --from 1"), ["/docs/one", "/docs/two"]);
    let time = rig.json("audit list a.cart")[2]["time"].as_str().unwrap().to_owned();
    assert_eq!(paths(&rig, &format!("a.cart --since {time}")), ["/docs/two", "/three"]);
    assert_eq!(paths(&rig, &format!("a.cart --until {time} --since 2001-01-01 -n 1")), ["/docs"]);
    assert_eq!(paths(&rig, "a.cart --until 7d"), [""; 0]);
    assert_has(&rig.fails(2, "audit list a.cart --since soon"), "expected a time");

    rig.cart("mv a.cart three").arg("line\nbreak").ok();
    assert_has(&rig.ok("audit list a.cart --from 4"), "rename  /three -> /line\\nbreak\n");
}

#[test]
fn a_refused_command_is_recorded_and_cannot_touch_the_audit() {
    let rig = sample();
    for line in [
        "cat a.cart three",
        "rm a.cart three",
        "audit list a.cart",
        "audit config a.cart --denials off",
    ] {
        rig.fails(4, &format!("{line} --as agent"));
    }
    let rows = rig.json("audit list a.cart --actor agent --denied");
    let seen: Vec<_> = rows.iter().map(|row| row["kind"].as_str().unwrap()).collect();
    assert_eq!(seen, ["file", "file", "audit", "audit"]);
}

#[test]
fn an_older_copy_fails_against_a_head_and_a_later_one_passes() {
    let rig = sample();
    rig.write("old.cart", rig.read("a.cart"));
    rig.ok("rm a.cart three");
    let head = rig.ok("audit head a.cart");
    rig.write("saved", &head);
    rig.ok("mkdir a.cart later");
    rig.ok(&format!("audit verify a.cart --head {}", head.trim()));
    assert_has(&rig.fails(3, "audit verify old.cart --head saved"), "has 4 entries where it had 5");
    rig.ok("mkdir old.cart other");
    assert_has(&rig.fails(3, "audit verify old.cart --head saved"), "rewritten");
    rig.fails(2, "audit verify a.cart --head 5:abc");
}

#[test]
fn proofs_and_checkpoints_are_checked_without_the_archive() {
    let rig = sample();
    rig.ok("keygen key");
    rig.ok("keygen other");
    rig.write("monday", rig.ok("audit checkpoint a.cart --sign key"));
    rig.ok("rm a.cart three");
    rig.write("entry", rig.ok("audit prove a.cart 2 --head monday"));
    rig.write("week", rig.ok("audit prove a.cart --from monday"));
    let head = rig.ok("audit head a.cart");
    rig.ok("audit verify a.cart --trust key.pub");
    rig.fails(3, "audit verify a.cart --trust other.pub");
    rig.fails(2, "audit checkpoint a.cart --sign key.pub");
    rig.fails(1, "audit prove a.cart 99");
    std::fs::remove_file(rig.path("a.cart")).unwrap();

    assert_has(&rig.ok("audit check entry --head monday --trust key.pub"), "bob  write  /docs/two");
    assert_eq!(rig.ok("audit check week --head monday"), head);
    rig.fails(3, "audit check entry --head monday --trust other.pub");
    rig.fails(3, &format!("audit check entry --head {}", head.trim()));
    // "bob" becomes "bab".
    rig.write(
        "forged",
        String::from_utf8(rig.read("entry")).unwrap().replace("03626f62", "03626162"),
    );
    assert_has(&rig.fails(3, "audit check forged --head monday"), "does not hold");
}

#[test]
fn pruned_entries_move_to_an_archive_that_is_encrypted_too() {
    let rig = Rig::new();
    rig.ok("keygen key");
    rig.cart("put a.cart secret-name --key-file key").input("text").ok();
    rig.write("saved", rig.ok("audit head a.cart --key-file key"));
    rig.ok("audit prune a.cart --before 9999-01 --to old.cart --key-file key");
    assert_eq!(paths(&rig, "a.cart --key-file key"), ["-"]);
    assert_eq!(paths(&rig, "old.cart --moved --key-file key"), ["/secret-name"]);
    rig.fails(4, "audit list old.cart --moved");
    rig.ok("audit verify a.cart --head saved --key-file key");
    rig.ok("audit verify old.cart --moved --head saved --key-file key");
}

#[test]
fn settings_choose_what_is_kept_of_content() {
    let rig = sample();
    assert_has(&rig.ok("audit config a.cart --detail values"), "values");
    rig.put("three", "new");
    let rows = rig.json("audit list a.cart --from 4");
    assert_eq!(rows[0]["operation"], "administer");
    assert_eq!((&rows[1]["before"], &rows[1]["after"]), (&"text".into(), &"new".into()));
}

#[test]
fn keygen_keeps_the_secret_private_and_never_overwrites() {
    let rig = Rig::new();
    rig.ok("keygen key");
    let (secret, public) = (rig.read("key"), rig.read("key.pub"));
    assert_eq!((secret.len(), public.len()), (65, 65));
    assert_eq!(rig.path("key").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_has(&rig.fails(1, "keygen key"), "already exists");
    assert_eq!((rig.read("key"), rig.read("key.pub")), (secret, public));

    rig.write("taken", "mine");
    rig.fails(1, "keygen taken");
    assert!(rig.read("taken") == b"mine" && !rig.path("taken.pub").exists());
}
