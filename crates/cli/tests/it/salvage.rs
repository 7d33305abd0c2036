use cartridge_archive::Cartridge;

use crate::rig::{Rig, assert_has, noise};

/// Makes `a.cart`, and returns its bytes.
fn archive(rig: &Rig) -> Vec<u8> {
    let cart = Cartridge::create(rig.path("a.cart")).unwrap();
    cart.write("note", "hello").unwrap();
    cart.write("film", noise(1, 400_000)).unwrap();
    cart.close().unwrap();
    rig.read("a.cart")
}

#[test]
fn salvage_succeeds_if_nothing_is_lost() {
    let rig = Rig::new();
    let mut bytes = archive(&rig);
    bytes[..3 * 4096].fill(0);
    rig.write("a.cart", &bytes);
    let ran = rig.cart("salvage a.cart b.cart").ok();
    assert_eq!(ran.text(), "");
    assert_has(&ran.stderr, "both meta slots are unreadable");
    assert_has(&ran.stderr, "b.cart has 2 paths");
    assert_eq!(Cartridge::open(rig.path("b.cart")).unwrap().read("note").unwrap(), b"hello");
    assert!(rig.read("a.cart") == bytes);
}

#[test]
fn salvage_lists_what_is_lost_and_keeps_the_rest() {
    let rig = Rig::new();
    let (mut bytes, film) = (archive(&rig), noise(1, 400_000));
    let at = bytes.windows(32).position(|window| window == &film[200_000..200_032]).unwrap();
    bytes[at] ^= 1;
    rig.write("a.cart", bytes);
    let text = rig.cart("salvage a.cart b.cart").exits(3).text();
    assert_has(&text, "partial   /film: ");
    assert_has(&text, "lost bytes 131072..262144; kept as /lost+found/");

    let rows = rig.cart("salvage a.cart c.cart --json").exits(3).rows();
    assert_eq!((&rows[0]["loss"], &rows[0]["path"]), (&"partial".into(), &"/film".into()));
    assert_eq!(rows[0]["ranges"][0]["start"], 131_072);
    assert_eq!(rows[1]["losses"], 1);
    let cart = Cartridge::open(rig.path("c.cart")).unwrap();
    assert!(cart.read(rows[0]["kept_as"].as_str().unwrap()).unwrap()[..131_072] == film[..131_072]);
}

#[test]
fn a_refused_salvage_leaves_no_file() {
    let rig = Rig::new();
    archive(&rig);
    rig.write("text", "not an archive");
    rig.write("right.key", [1; 32]);
    rig.write("wrong.key", [2; 32]);
    rig.ok("create secret.cart --key-file right.key");
    assert_has(&rig.fails(1, "salvage a.cart text"), "text: already exists");
    assert_has(&rig.fails(1, "salvage text b.cart"), "not a Cartridge archive");
    rig.fails(1, "salvage absent.cart b.cart");
    rig.fails(2, "salvage a.cart b.cart --at old");
    rig.fails(4, "salvage secret.cart b.cart");
    rig.fails(4, "salvage secret.cart b.cart --key-file wrong.key");
    assert!(!rig.path("b.cart").exists());
    rig.ok("salvage secret.cart b.cart --key-file right.key");
}
