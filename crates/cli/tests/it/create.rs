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
