//! `cart add` and `cart extract`. The library's own tests cover the rules for each kind of file.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::{Duration, SystemTime};

use cartridge_archive::{Attributes, Cartridge, Timestamp};

use crate::rig::{Cart, Rig, assert_has, noise};

fn chmod(rig: &Rig, name: &str, mode: u32) {
    fs::set_permissions(rig.path(name), fs::Permissions::from_mode(mode)).unwrap();
}

fn stored(rig: &Rig) -> String {
    let cart = Cartridge::open(rig.path("a.cart")).unwrap();
    let paths = cart.walk("/").unwrap().skip(1).map(|entry| entry.unwrap().path);
    paths.map(|path| path.display().to_string()).collect::<Vec<_>>().join(" ")
}

/// `cart`, run by someone whom permissions bind, who may write in the rig's folder.
fn as_ordinary_user(rig: &Rig, line: &str) -> Cart {
    let mut cart = rig.cart(line);
    if rustix::process::geteuid().is_root() {
        // The build folder may be closed to others. A separate process makes the copy, so that no
        // other test's child inherits it open for writing.
        if !rig.path("cart").exists() {
            let mut copy = Command::new("cp");
            assert!(
                copy.arg(cart.command.get_program())
                    .arg(rig.path("cart"))
                    .status()
                    .unwrap()
                    .success()
            );
        }
        chmod(rig, "cart", 0o755);
        chmod(rig, ".", 0o777);
        cart.command = Command::new(rig.path("cart"));
        cart.command.args(line.split_whitespace()).current_dir(rig.path(".")).env_clear();
        cart.command.uid(54321).gid(54321).stdout(Stdio::piped()).stderr(Stdio::piped());
    }
    cart
}

#[test]
fn add_creates_the_archive_and_extract_gives_the_files_back() {
    let rig = Rig::new();
    rig.write("some/folder/sub/f", "hello");
    let ran = rig.cart("add a.cart some/folder").ok();
    assert_eq!(ran.stderr, "3 added, 0 updated, 0 removed, 0 unchanged; read 5 B\n");
    assert_eq!(ran.text(), "");
    let ran = rig.cart("extract a.cart -C new/out").ok();
    assert_eq!(ran.stderr, "1 file and 2 folders extracted; wrote 5 B\n");
    assert_eq!(rig.read("new/out/folder/sub/f"), b"hello");

    assert_eq!(rig.cart("extract a.cart folder/sub -q").ok().stderr, "");
    assert_eq!(rig.read("folder/sub/f"), b"hello");
}

#[test]
fn json_tells_what_changed_and_whether_there_was_a_commit() {
    let rig = Rig::new();
    ["src/kept", "src/gone", "src/x.o"].iter().for_each(|name| rig.write(name, "abc"));
    let line = "add a.cart src/. --to in --exclude *.o --delete";
    let first = &rig.json(line)[0];
    assert_eq!((&first["added"], &first["committed"]), (&2.into(), &true.into()));
    let second = &rig.json(&format!("{line} --rehash"))[0];
    assert_eq!((&second["txn"], &second["committed"]), (&first["txn"], &false.into()));
    assert_eq!(second["bytes_read"], 6);
    fs::remove_file(rig.path("src/gone")).unwrap();
    assert_eq!(rig.json(line)[0]["removed"], 1);
    assert_eq!(stored(&rig), "/in /in/kept");
    assert_eq!(rig.json("extract a.cart -C out")[0]["bytes_written"], 3);
}

#[test]
fn a_refused_add_leaves_no_archive_and_a_refused_extract_no_folder() {
    let rig = Rig::new();
    rig.write("f", "");
    assert_has(&rig.fails(1, "add a.cart f missing"), "missing: cannot add it");
    assert_has(&rig.fails(2, "add a.cart f --exclude ["), "--exclude");
    assert_has(&rig.fails(1, "add a.cart f --to ../up"), "outside the archive");
    rig.fails(2, "add a.cart");
    rig.fails(2, "add a.cart f --at old");
    rig.fails(1, "extract a.cart -C out");
    assert!(!rig.path("a.cart").exists());

    rig.ok("add a.cart f");
    assert_has(&rig.fails(1, "extract a.cart f missing -C out"), "missing: no such file");
    assert!(!rig.path("out").exists());
    assert_has(&rig.fails(1, "extract a.cart -C f"), "f: cannot create the folder");
}

#[test]
fn the_archive_is_neither_added_to_itself_nor_extracted_over() {
    let rig = Rig::new();
    rig.write("f", "");
    assert_has(&rig.cart("add a.cart .").ok().stderr, "warning: ./a.cart: skipped");
    assert_eq!(stored(&rig), "/f");
    Cartridge::open(rig.path("a.cart")).unwrap().write("a.cart", "impostor").unwrap();
    assert_has(&rig.fails(1, "extract a.cart"), "./a.cart: not replaced");
    assert_eq!(stored(&rig), "/a.cart /f");
}

#[test]
fn extract_reads_the_snapshot_that_at_names() {
    let rig = Rig::new();
    rig.write("f", "old");
    rig.ok("add a.cart f");
    Cartridge::open(rig.path("a.cart")).unwrap().snapshots().create("before").unwrap();
    rig.write("f", "new");
    rig.ok("add a.cart f");
    rig.ok("extract a.cart --at before");
    assert_eq!(rig.read("f"), b"old");
}

#[test]
fn what_cannot_be_read_is_named_and_never_deleted_and_the_rest_is_committed() {
    let rig = Rig::new();
    for name in ["src/file", "src/shut/f", "src/unsearchable/f", "src/excluded/f", "src/gone"] {
        rig.write(name, "old");
        chmod(&rig, name, 0o644);
    }
    let folders = ["src", "src/shut", "src/unsearchable", "src/excluded"];
    folders.iter().for_each(|name| chmod(&rig, name, 0o755));
    as_ordinary_user(&rig, "add a.cart src").ok();
    fs::remove_file(rig.path("src/gone")).unwrap();
    rig.write("src/file", "new");
    rig.write("src/new", "new");
    for (name, mode) in
        [("new", 0o644), ("file", 0), ("shut", 0), ("unsearchable", 0o444), ("excluded", 0)]
    {
        chmod(&rig, &format!("src/{name}"), mode);
    }

    let ran = as_ordinary_user(&rig, "add a.cart src --delete --exclude excluded").exits(1);
    folders.iter().for_each(|name| chmod(&rig, name, 0o755));
    for part in
        ["src/file: cannot open", "src/shut: cannot list", "src/unsearchable/f: ", "3 paths"]
    {
        assert_has(&ran.stderr, part);
    }
    assert_eq!(
        stored(&rig),
        "/src /src/excluded /src/excluded/f /src/file /src/new /src/shut /src/shut/f \
         /src/unsearchable /src/unsearchable/f"
    );
    assert_eq!(Cartridge::open(rig.path("a.cart")).unwrap().read("src/file").unwrap(), b"old");
}

#[test]
fn nested_read_only_folders_restore_as_an_ordinary_user_and_then_over_themselves() {
    let rig = Rig::new();
    let entries =
        [("a", 0o555), ("a/b", 0o500), ("a/b/c", 0), ("a/b/c/d", 0o400), ("a/b/c/d/f", 0o444)];
    let time = Timestamp::new(1_000_000_000, 123_456_789);
    let cart = Cartridge::create(rig.path("a.cart")).unwrap();
    cart.transact(|tx| {
        tx.write("a/b/c/d/f", "content")?;
        // So many come between the two names that the folders of the first are done with by then.
        (0..8200).try_for_each(|n| tx.write(format!("many/{n}"), ""))?;
        tx.hard_link("a/b/c/d/f", "z")?;
        tx.write_with("tool", "", &Attributes::new().mode(0o6755).uid(4321).gid(4321))?;
        let attributes = |mode| Attributes::new().mode(mode).modified(time);
        entries.iter().try_for_each(|(path, mode)| tx.set_attributes(path, &attributes(*mode)))
    })
    .unwrap();
    drop(cart);
    chmod(&rig, "a.cart", 0o644);

    for asked in ["", "a/b/c/d/f", "a z"] {
        assert_eq!(
            as_ordinary_user(&rig, &format!("extract a.cart -qC out {asked}")).ok().stderr,
            ""
        );
    }
    for (path, mode) in entries {
        let stat = rig.path("out").join(path).metadata().unwrap();
        assert_eq!(stat.mode() & 0o7777, mode, "{path}");
        let expected = SystemTime::UNIX_EPOCH + Duration::new(1_000_000_000, 123_456_789);
        assert_eq!(stat.modified().unwrap(), expected, "{path}");
        chmod(&rig, &format!("out/{path}"), 0o700);
    }
    assert_eq!(rig.read("out/a/b/c/d/f"), b"content");
    assert_eq!(rig.path("out/z").metadata().unwrap().nlink(), 2);
    assert_eq!(rig.path("out/tool").metadata().unwrap().mode() & 0o7777, 0o755);
}

#[test]
fn no_same_owner_keeps_files_for_whoever_extracts_them() {
    let rig = Rig::new();
    let attributes = Attributes::new().mode(0o4755).uid(4321).gid(4321);
    let cart = Cartridge::create(rig.path("a.cart")).unwrap();
    cart.transact(|tx| tx.write_with("tool", "", &attributes)).unwrap();
    rig.ok("extract a.cart --no-same-owner");
    let stat = rig.path("tool").metadata().unwrap();
    assert_eq!((stat.uid(), stat.mode() & 0o7777), (rustix::process::geteuid().as_raw(), 0o755));
}

#[test]
fn damage_is_named_the_rest_is_extracted_and_the_exit_code_is_3() {
    let rig = Rig::new();
    let content = noise(1, 300_000);
    rig.write("src/hurt", &content);
    rig.write("src/sound", "sound");
    rig.ok("add a.cart src");
    let mut bytes = rig.read("a.cart");
    let at = bytes.windows(32).position(|window| window == &content[200_000..][..32]).unwrap();
    bytes[at] ^= 1;
    rig.write("a.cart", bytes);

    assert_has(&rig.fails(3, "extract a.cart -C out"), "/src/hurt: damaged");
    assert_eq!(rig.read("out/src/sound"), b"sound");
    assert_eq!(rig.path("out/src").read_dir().unwrap().count(), 1);
    assert_eq!(rig.cart("extract a.cart -C out --json").exits(3).rows()[0]["damaged"], 1);
}

#[test]
fn a_deep_tree_and_many_sources_need_few_descriptors() {
    let rig = Rig::new();
    (0..200).for_each(|level| rig.write(format!("deep/{}z", "d/".repeat(level)), "z"));
    (0..200).for_each(|n| rig.write(format!("many/{n}/same/{n}"), "n"));
    let script =
        r#"ulimit -n 64 && "$0" add a.cart deep many/*/same && "$0" extract a.cart -C out"#;
    let mut shell = Command::new("sh");
    shell.args(["-c", script, env!("CARGO_BIN_EXE_cart")]).current_dir(rig.path("."));
    let ran = shell.env_remove("CART_PASSPHRASE").output().unwrap();
    assert_has(&String::from_utf8_lossy(&ran.stderr), "400 files and 201 folders extracted");
    assert!(ran.status.success());
}
