use crate::rig::{Cart, Rig, assert_has, noise};

const KEY: &[u8; 32] =
    b"\x00\x11\x22\x33\x44\x55\x66\x77\x88\x99\xaa\xbb\xcc\xdd\xee\xff0123456789abcde\n";
const HEX: &str = "00112233445566778899aabbccddeeff3031323334353637383961626364650a";

fn keyed() -> Rig {
    let rig = Rig::new();
    rig.write("key", KEY);
    rig.write("other", noise(1, 32));
    rig.cart("put a.cart file --key-file key").input("content").ok();
    rig
}

fn with(passphrase: &str, cart: Cart) -> Cart {
    cart.env("CART_PASSPHRASE", passphrase)
}

#[test]
fn nothing_is_stored_in_the_clear() {
    let rig = Rig::new();
    rig.write("key", KEY);
    let markers = [
        "secret-name",
        "secret-text",
        "secret-key",
        "secret-value",
        "secret-snapshot",
        "secret-actor",
    ];
    // The archive in the clear shows that the search would find each marker.
    for (archive, flags) in [("clear.cart", ""), ("a.cart", "--key-file key")] {
        for line in [
            "create A --compress none",
            "put A secret-name",
            "kv put A secret-key secret-value",
            "snapshot create A secret-snapshot",
        ] {
            let cart = rig.cart(&format!("{} {flags}", line.replace('A', archive)));
            cart.env("CART_ACTOR", "secret-actor").input("secret-text".repeat(1000)).ok();
        }
        for marker in markers {
            assert_eq!(
                rig.find(archive, marker.as_bytes()).is_some(),
                flags.is_empty(),
                "{marker}"
            );
        }
    }
    assert_eq!(rig.find("a.cart", KEY), None);
    assert_eq!(rig.ok("kv get a.cart secret-key --key-file key"), "secret-value");
    rig.ok("verify a.cart --key-file key");
}

#[test]
fn without_the_right_secret_nothing_is_read_or_changed() {
    let rig = keyed();
    let before = rig.read("a.cart");
    for line in ["cat a.cart file", "put a.cart file", "info a.cart", "vacuum a.cart"] {
        assert_has(&rig.fails(4, line), "--key-file");
        assert_has(&rig.fails(4, &format!("{line} --key-file other")), "wrong key");
        with("guess", rig.cart(line)).exits(4);
    }
    assert!(rig.read("a.cart") == before);
}

#[test]
fn a_put_with_no_secret_does_not_wait_for_its_input() {
    let rig = keyed();
    let mut put = rig.cart("put a.cart file").spawn();
    let _open = put.stdin.take();
    assert_eq!(put.wait().unwrap().code(), Some(4));
}

#[test]
fn a_key_file_is_read_however_it_was_saved() {
    let rig = keyed();
    let utf16 =
        |text: String, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    for saved in [
        HEX.into(),
        format!("{}\n", HEX.to_uppercase()).into(),
        format!("\u{feff}{HEX}\r\n").into(),
        format!(" {}\n{}\n\n", &HEX[..60], &HEX[60..]).into(),
        utf16(format!("\u{feff}{HEX}\r\n"), u16::to_le_bytes),
        utf16(format!("\u{feff}{HEX}"), u16::to_be_bytes),
        utf16(HEX.into(), u16::to_le_bytes),
        [KEY, &b"\n"[..]].concat(),
        [KEY, &b"\r\n"[..]].concat(),
    ] {
        rig.write("saved", saved);
        assert_eq!(rig.ok("cat a.cart file --key-file saved"), "content");
    }
    assert_eq!(rig.cart("cat a.cart file --key-file /dev/stdin").input(HEX).ok().text(), "content");
}

#[test]
fn a_file_that_is_no_key_is_refused_without_being_shown() {
    let rig = Rig::new();
    for (saved, cause) in [
        (String::new(), "0 hex digits"),
        (format!("{}\n", &HEX[..32]), "32 hex digits"),
        (HEX[1..].to_owned(), "63 hex digits"),
        (HEX.replace('a', "g"), "not all hex"),
    ] {
        rig.write("key", saved);
        let error = rig.fails(4, "create a.cart --key-file key");
        assert_has(&error, cause);
        assert!(!error.contains("2233"));
    }
    assert_has(&rig.fails(4, "put a.cart x --key-file /dev/zero"), "more than");
    assert_has(&rig.fails(1, "put a.cart x --key-file absent"), "absent: cannot read the key file");
    assert!(!rig.path("a.cart").exists());
}

#[test]
fn a_passphrase_in_the_environment_encrypts_an_archive_that_put_creates() {
    let rig = Rig::new();
    for line in ["put a.cart file", "create a.cart --encrypt"] {
        assert_has(&with("", rig.cart(line)).exits(4).stderr, "empty");
        assert!(!rig.path("a.cart").exists());
    }
    assert_has(
        &with("sesame", rig.cart("put a.cart file")).input("content").ok().stderr,
        "encrypted",
    );
    rig.fails(4, "cat a.cart file");
    assert_eq!(with("sesame", rig.cart("cat a.cart file")).ok().text(), "content");
}

#[test]
fn a_secret_is_never_silently_ignored_by_a_write() {
    let rig = Rig::new();
    rig.write("key", KEY);
    for line in ["create a.cart --quiet", "put a.cart file --quiet"] {
        assert_has(&with("sesame", rig.cart(line)).ok().stderr, "not encrypted");
    }
    assert_eq!(with("sesame", rig.cart("ls a.cart")).ok().stderr, "");
    assert_has(&rig.fails(4, "put a.cart file --key-file key"), "not encrypted");
    assert_has(&rig.fails(4, "rekey a.cart --new-key-file key"), "not encrypted");
}

#[test]
fn rekey_replaces_adds_and_removes_secrets() {
    let rig = keyed();
    assert_has(&rig.fails(4, "rekey a.cart --key-file key"), "--new-key-file");
    rig.ok("rekey a.cart --key-file key --new-key-file other");
    rig.fails(4, "ls a.cart --key-file key");
    assert_has(&rig.fails(1, "rekey a.cart --key-file other --remove"), "last");

    let rekey = |flag| {
        rig.cart("rekey a.cart --json --key-file other")
            .arg(flag)
            .env("CART_NEW_PASSPHRASE", "sesame")
    };
    assert_eq!(rekey("--add").ok().rows()[0]["key_slots"], 2);
    rekey("--remove").exits(2);
    rig.ok("rekey a.cart --key-file other --remove");
    rig.fails(4, "ls a.cart --key-file other");
    assert_eq!(with("sesame", rig.cart("cat a.cart file")).ok().text(), "content");
}
