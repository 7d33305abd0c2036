use serde_json::json;

use crate::rig::{Rig, assert_has, noise};

fn archive() -> Rig {
    let rig = Rig::new();
    rig.ok("create a.cart");
    rig
}

#[test]
fn a_value_comes_back_with_nothing_added() {
    let rig = archive();
    rig.ok("kv put a.cart number -5");
    assert_eq!(rig.ok("kv get a.cart number"), "-5");
    rig.cart("kv put a.cart empty").arg("").input("unread").ok();
    assert_eq!(rig.ok("kv get a.cart empty"), "");
    for (seed, line) in [(1, "kv put a.cart blob"), (2, "kv put a.cart blob -")] {
        let value = noise(seed, 300_000);
        rig.cart(line).input(&value).ok();
        assert!(rig.cart("kv get a.cart blob").ok().stdout == value);
    }
}

#[test]
fn keys_are_listed_in_order_by_prefix() {
    let rig = archive();
    for pair in ["user:2 b", "theme dark", "user:1 a"] {
        rig.ok(&format!("kv put a.cart {pair}"));
    }
    assert_eq!(rig.ok("kv list a.cart"), "theme\nuser:1\nuser:2\n");
    assert_eq!(rig.ok("kv list a.cart user: --values"), "user:1\ta\nuser:2\tb\n");
    assert_eq!(rig.json("kv list a.cart t"), [json!({"key": "theme", "value": "dark"})]);
}

#[test]
fn a_missing_key_is_a_failure() {
    let rig = archive();
    rig.ok("kv put a.cart key value");
    rig.ok("kv del a.cart key");
    assert_has(&rig.fails(1, "kv get a.cart key"), "no record with the key \"key\"");
    rig.fails(1, "kv del a.cart key");
    assert_has(&rig.fails(1, &format!("kv put a.cart {} v", "k".repeat(1025))), "limit");
}

#[test]
fn json_keeps_bytes_that_are_not_text() {
    let rig = archive();
    rig.cart("kv put a.cart key").input(b"\0\xff").ok();
    assert_eq!(rig.json("kv get a.cart key")[0]["value_hex"], "00ff");
    assert_eq!(rig.json("log a.cart")[0]["mutations"][0]["value_hex"], "00ff");
}
