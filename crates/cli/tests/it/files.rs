use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use cartridge_archive::{Attributes, Cartridge, Timestamp};
use serde_json::json;

use crate::rig::{Rig, assert_has, noise};

fn tree() -> Rig {
    let rig = Rig::new();
    rig.put("d/one", "1");
    rig.put("d/sub/two", "22");
    rig.put("top", "abc");
    rig
}

fn commits(rig: &Rig) -> usize {
    rig.json("log a.cart").len()
}

#[test]
fn what_is_put_comes_back_exactly() {
    let rig = Rig::new();
    for len in [0, 1, (1 << 20) - 1, 1 << 20, (5 << 20) + 3] {
        let bytes = noise(len as u64, len);
        let put = rig.cart("put a.cart /deep/down/file --json").input(&bytes).ok();
        assert_eq!(put.rows()[0]["bytes"], len);
        assert!(rig.cart("cat a.cart deep/down/file").ok().stdout == bytes, "{len}");
        assert!(rig.cart("cat a.cart deep/down/file --mmap --cache 0").ok().stdout == bytes);
    }
    assert_eq!(commits(&rig), 5);
    assert_eq!(std::fs::read_dir(rig.path("")).unwrap().count(), 1);
}

#[test]
fn append_creates_a_file_and_then_extends_it() {
    let rig = Rig::new();
    let parts = [b"first".to_vec(), noise(1, 3 << 20), Vec::new(), b"last".to_vec()];
    for part in &parts {
        rig.cart("put a.cart log --append").input(part).ok();
    }
    assert!(rig.cart("cat a.cart log").ok().stdout == parts.concat());
    rig.ok("verify a.cart");
}

#[test]
fn a_refused_first_put_leaves_no_archive() {
    let rig = Rig::new();
    for path in ["../out", "/", "folder/", &"n".repeat(300), "x --branch trial"] {
        rig.fails(1, &format!("put a.cart {path}"));
    }
    let mut unreadable = rig.cart("put a.cart x");
    unreadable.command.stdin(std::fs::File::open(rig.path("")).unwrap());
    assert_has(&unreadable.exits(1).stderr, "cannot read standard input");
    assert!(!rig.path("a.cart").exists());
}

#[test]
fn an_archive_is_not_put_into_itself() {
    let rig = tree();
    let mut put = rig.cart("put a.cart x");
    put.command.stdin(std::fs::File::open(rig.path("a.cart")).unwrap());
    assert_has(&put.exits(1).stderr, "the archive itself");
}

#[test]
fn cat_reports_a_bad_path_and_prints_the_others() {
    let ran = tree().cart("cat a.cart top absent d d/one").exits(1);
    assert_eq!(ran.text(), "abc1");
    assert_has(&ran.stderr, "a.cart: absent: no such file");
    assert_has(&ran.stderr, "a.cart: d: is a folder");
}

#[test]
fn cat_as_json_never_splits_a_character() {
    let rig = Rig::new();
    let text = "€".repeat(500_000);
    rig.put("text", &text);
    rig.put("empty", "");
    let rows = rig.json("cat a.cart text");
    assert_eq!(rows[1]["offset"], (1 << 20) - 1);
    assert!(rows.iter().map(|row| row["data"].as_str().unwrap()).collect::<String>() == text);
    assert_eq!(rig.json("cat a.cart empty"), [json!({"path": "/empty", "offset": 0, "data": ""})]);
}

#[test]
fn ls_lists_a_folder_a_tree_or_a_file() {
    let rig = tree();
    rig.ok("ln a.cart -s d link");
    assert_eq!(rig.ok("ls a.cart"), "d\nlink\ntop\n");
    assert_eq!(rig.ok("ls a.cart link"), "one\nsub\n");
    assert_eq!(rig.ok("ls a.cart d -R"), "/d/one\n/d/sub\n/d/sub/two\n");
    assert_eq!(rig.ok("ls a.cart d/one"), "d/one\n");
    assert!(rig.ok("ls a.cart link -l").ends_with(" link -> d\n"));
    let long = rig.ok("ls a.cart d -l");
    assert_eq!(
        long.lines().map(|line| &line[..10]).collect::<Vec<_>>(),
        ["-rw-r--r--", "drwxr-xr-x"]
    );
    let row = &rig.json("ls a.cart d/sub")[0];
    assert_eq!(
        [&row["path"], &row["type"], &row["size"]],
        [&json!("/d/sub/two"), &json!("file"), &json!(2)]
    );
    assert_has(&rig.fails(1, "ls a.cart absent"), "absent: no such file");
}

#[test]
fn stat_shows_the_digest_the_attributes_and_any_time() {
    let rig = Rig::new();
    rig.put("f", "a");
    rig.cart("put a.cart f --append").input("bc").ok();
    rig.ok("ln a.cart -s f link");
    let attributes = Attributes::new().mode(0o4750).modified(Timestamp::new(i64::MAX, 0));
    let cart = Cartridge::open(rig.path("a.cart")).unwrap();
    cart.transact(|tx| {
        tx.set_xattr("f", "user.tag", b"\xff").and(tx.set_attributes("f", &attributes))
    })
    .unwrap();
    cart.close().unwrap();

    let abc = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
    let rows = rig.json("stat a.cart f link");
    assert_eq!(rows[0]["sha256"], abc);
    assert_eq!(
        rows[0]["xattrs"],
        json!([{"name": "user.tag", "value": "\u{fffd}", "value_hex": "ff"}])
    );
    assert_eq!(rows[1]["target"], "f");
    let text = rig.ok("stat a.cart link -L");
    for part in [abc, "4750 (-rwsr-x---)", r"user.tag=\xff", "@9223372036854775807"] {
        assert_has(&text, part);
    }
    assert_has(&rig.ok("ls a.cart -l"), "@9223372036854775807");
}

#[test]
fn mkdir_needs_p_for_parents_and_for_what_exists() {
    let rig = tree();
    assert_has(&rig.fails(1, "mkdir a.cart x/y"), "-p");
    rig.fails(1, "mkdir a.cart new d");
    rig.ok("mkdir a.cart -p x/y d");
    rig.fails(1, "mkdir a.cart -p top");
    assert_eq!(rig.ok("ls a.cart"), "d\ntop\nx\n");
}

#[test]
fn mv_renames_or_moves_into_a_folder() {
    let rig = tree();
    rig.ok("mv a.cart top renamed");
    assert_eq!(rig.json("mv a.cart renamed d/one d/sub")[1]["to"], "d/sub/one");
    assert_eq!(rig.ok("ls a.cart d/sub"), "one\nrenamed\ntwo\n");
    assert_has(&rig.fails(1, "mv a.cart d d/sub"), "into itself");
    assert_has(&rig.fails(1, "mv a.cart d/sub/one d/sub/two absent"), "several sources");
    rig.ok("mv a.cart d/sub/one d/sub/two");
    assert_eq!(rig.ok("cat a.cart d/sub/two"), "1");
}

#[test]
fn mv_never_lets_one_source_replace_another() {
    let rig = tree();
    rig.put("one", "other");
    assert_has(&rig.fails(1, "mv a.cart one d/one d/sub"), "two sources");
    assert_eq!(rig.ok("cat a.cart one d/one"), "other1");
}

#[test]
fn cp_copies_folders_and_merges_them() {
    let rig = tree();
    rig.ok("cp a.cart d copy");
    rig.put("d/sub/two", "new");
    rig.put("copy/sub/own", "kept");
    rig.ok("ln a.cart -s one d/link");
    rig.ok("cp a.cart -r d/. top copy");
    assert_eq!(rig.ok("cat a.cart copy/sub/two copy/sub/own copy/top"), "newkeptabc");
    assert_eq!(rig.json("stat a.cart copy/link")[0]["target"], "one");
    rig.ok("cp a.cart d copy");
    assert_eq!(rig.ok("cat a.cart copy/d/one"), "1");
    for onto_itself in ["d d/sub", "d/. d/sub", "d /", "top top"] {
        assert_has(&rig.fails(1, &format!("cp a.cart {onto_itself}")), "itself");
    }
    rig.ok("verify a.cart");
}

#[test]
fn a_hard_link_shares_its_file() {
    let rig = tree();
    rig.ok("ln a.cart top d");
    rig.cart("put a.cart d/top --append").input("d").ok();
    assert_eq!(rig.ok("cat a.cart top"), "abcd");
    assert_eq!(rig.json("stat a.cart top")[0]["links"], 2);
    rig.fails(1, "ln a.cart d folder-link");
}

#[test]
fn rm_removes_all_of_its_paths_in_one_commit_or_none() {
    let rig = tree();
    assert_has(&rig.fails(1, "rm a.cart top absent"), "nothing was removed");
    assert_has(&rig.fails(1, "rm a.cart top d"), "-r");
    rig.fails(1, "rm a.cart -rf /");
    assert_eq!((rig.ok("ls a.cart").as_str(), commits(&rig)), ("d\ntop\n", 3));
    assert_eq!(rig.json("rm a.cart -rf top absent d").len(), 2);
    assert_eq!((rig.ok("ls a.cart").as_str(), commits(&rig)), ("", 4));
}

#[test]
fn no_path_leads_outside_the_archive() {
    let rig = tree();
    rig.write("host", "secret");
    rig.ok("ln a.cart -s ../host up");
    rig.cart("ln a.cart -s").arg(rig.path("host")).arg("absolute").ok();
    let before = rig.read("a.cart");
    for line in [
        "cat a.cart ../host",
        "cat a.cart up",
        "ls a.cart d/../..",
        "stat a.cart ..",
        "put a.cart ../host",
        "put a.cart up",
        "mkdir a.cart -p ../new",
        "mv a.cart top ../host",
        "cp a.cart ../host in",
        "ln a.cart top ../link",
        "rm a.cart -rf ../host",
    ] {
        assert_has(&rig.fails(1, line), "outside the archive");
    }
    assert_has(&rig.fails(1, "cat a.cart absolute"), "no such file");
    assert!(rig.read("a.cart") == before && rig.read("host") == b"secret");
}

#[test]
fn names_need_not_be_utf8() {
    let rig = Rig::new();
    let (archive, name) = (OsStr::from_bytes(b"\xfe.cart"), OsStr::from_bytes(b"caf\xe9"));
    rig.cart("put").arg(archive).arg(name).input("x").ok();
    assert_eq!(rig.cart("cat").arg(archive).arg(name).ok().stdout, b"x");
    assert_eq!(rig.cart("ls").arg(archive).ok().stdout, b"caf\xe9\n");
    assert_eq!(rig.cart("ls --json").arg(archive).ok().rows()[0]["path_hex"], "2f636166e9");
    assert_has(&rig.cart("mkdir").arg(archive).arg(name).exits(1).stderr, r"\xfe.cart: caf\xe9: ");
}
