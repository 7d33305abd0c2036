use serde_json::json;

use crate::rig::{Rig, assert_has, noise};

#[test]
fn damage_is_named_and_never_read_as_data() {
    let rig = Rig::new();
    let content = noise(1, 400_000);
    rig.put("hurt", &content);
    rig.put("sound", "fine");
    assert_eq!(
        rig.json("verify a.cart"),
        [json!({"ok": true, "problems": 0, "entries": 2, "records": 0})]
    );

    let mut bytes = rig.read("a.cart");
    bytes[rig.find("a.cart", &content[300_000..300_032]).unwrap()] ^= 1;
    rig.write("a.cart", &bytes);

    let verify = rig.cart("verify a.cart").exits(3);
    assert!(verify.text().contains("/hurt: ") && !verify.text().contains("sound"));
    assert_has(&verify.stderr, "cart salvage");
    let rows = rig.cart("verify a.cart --json").exits(3).rows();
    assert!(rows.iter().any(|row| row["path"] == "/hurt"));
    assert_eq!(rows.last().unwrap()["ok"], false);

    let cat = rig.cart("cat a.cart hurt sound").exits(3);
    assert!(cat.stdout.len() <= 300_000 && content.starts_with(&cat.stdout));
    assert_has(&cat.stderr, "a.cart: hurt: damaged");
    assert_eq!(rig.ok("cat a.cart sound"), "fine");

    let mut unread = rig.cart("verify a.cart");
    unread.command.stdout(std::io::pipe().unwrap().1);
    unread.exits(3);
    assert_has(&rig.fails(3, "vacuum a.cart"), "cart salvage");
    assert!(rig.read("a.cart") == bytes);
}

#[test]
fn vacuum_wipes_what_was_deleted() {
    let rig = Rig::new();
    let content = noise(1, 2 << 20);
    rig.put("secret-name", &content);
    rig.put("kept", noise(2, 100_000));
    rig.ok("rm a.cart secret-name");
    rig.ok("vacuum a.cart --keep-history");
    assert_has(&rig.ok("log a.cart -v"), "secret-name");

    let row = &rig.json("vacuum a.cart")[0];
    assert_eq!(row["bytes_after"], rig.read("a.cart").len());
    assert!(rig.read("a.cart").len() < 1 << 20);
    assert!(!rig.ok("log a.cart -v").contains("secret-name"));
    assert_eq!(rig.find("a.cart", &content[..32]), None);

    // The name lasts as long as its audit entries.
    assert_has(&rig.ok("audit list a.cart"), "secret-name");
    rig.ok("audit prune a.cart --before 9999-01");
    rig.ok("vacuum a.cart");
    assert_eq!(rig.find("a.cart", b"secret-name"), None);
    assert!(rig.cart("cat a.cart kept").ok().stdout == noise(2, 100_000));
    rig.ok("verify a.cart");
}

#[test]
fn compact_gives_space_back_and_keeps_the_history() {
    let rig = Rig::new();
    rig.put("first", noise(1, 3 << 20));
    rig.put("last", noise(2, 300_000));
    rig.ok("rm a.cart first");
    assert!(rig.json("compact a.cart")[0]["bytes_after"].as_u64().unwrap() < 1 << 20);
    assert_eq!(rig.json("log a.cart").len(), 3);
    assert!(rig.cart("cat a.cart last").ok().stdout == noise(2, 300_000));
}

#[test]
fn limits_bind_until_they_are_lifted() {
    let rig = Rig::new();
    rig.put("file", "old");
    let big = noise(1, 3 << 20);
    for flag in ["--max-size", "--max-file-size"] {
        assert_has(&rig.ok(&format!("config a.cart {flag} 1MiB")), "1048576");
        for line in ["put a.cart file", "put a.cart file --append"] {
            assert_has(&rig.cart(line).input(&big).exits(1).stderr, "limit");
            assert_eq!(rig.ok("cat a.cart file"), "old");
        }
        rig.ok(&format!("config a.cart {flag} none"));
    }
    rig.put("file", big);
    assert_eq!(
        rig.json("config a.cart --keep-commits 7 --keep-history-bytes 1KB"),
        [
            json!({"max_size": null, "max_file_size": null, "keep_commits": 7, "keep_history_bytes": 1000})
        ]
    );
}
