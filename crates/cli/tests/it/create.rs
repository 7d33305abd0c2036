use crate::rig::{Rig, assert_has};

#[test]
fn create_never_replaces_a_file() {
    let rig = Rig::new();
    assert_eq!(rig.json("create a.cart")[0]["encrypted"], false);
    let before = rig.read("a.cart");
    assert_has(&rig.fails(1, "create a.cart"), "a.cart: already exists");
    assert_eq!(rig.read("a.cart"), before);
}

#[test]
fn a_refused_create_leaves_no_file() {
    let rig = Rig::new();
    assert_has(&rig.fails(1, "create a.cart --max-size 1K"), "at least");
    rig.fails(2, "create a.cart --max-size lots");
    rig.fails(2, "create a.cart --compress rar");
    rig.fails(2, "create a.cart --at old");
    rig.fails(2, "create a.cart --branch trial");
    rig.fails(4, "create a.cart --encrypt");
    assert!(!rig.path("a.cart").exists());
}

#[test]
fn the_choices_made_at_creation_are_kept() {
    let rig = Rig::new();
    rig.ok("create a.cart --compress lz4 --page-sha256 --node-size 16k --max-size 10M --max-file-size 1K");
    let info = &rig.json("info a.cart")[0];
    assert_eq!(info["compression"], "lz4");
    assert_eq!(info["page_sha256"], true);
    assert_eq!(info["node_bytes"], 16384);
    let settings = &rig.json("config a.cart")[0];
    assert_eq!(settings["max_size"], 10 << 20);
    assert_eq!(settings["max_file_size"], 1024);
}
