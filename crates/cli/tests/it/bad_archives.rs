use std::fs::{Permissions, set_permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use crate::rig::{Rig, assert_has, noise};

const READS: [&str; 12] = [
    "ls a.cart -lR",
    "cat a.cart file",
    "stat a.cart file",
    "kv get a.cart key",
    "kv list a.cart",
    "info a.cart",
    "verify a.cart",
    "log a.cart",
    "config a.cart",
    "snapshot list a.cart",
    "branch list a.cart",
    "diff a.cart v1",
];

const WRITES: [&str; 17] = [
    "put a.cart file",
    "mkdir a.cart folder",
    "mv a.cart file other",
    "cp a.cart file other",
    "ln a.cart file other",
    "rm a.cart file",
    "kv put a.cart key value",
    "kv del a.cart key",
    "vacuum a.cart",
    "compact a.cart",
    "config a.cart --keep-commits 1",
    "rekey a.cart",
    "snapshot create a.cart v2",
    "snapshot restore a.cart v1",
    "snapshot delete a.cart v1",
    "snapshot prune a.cart --keep 0",
    "branch delete a.cart trial",
];

fn sound() -> (Rig, Vec<u8>) {
    let rig = Rig::new();
    rig.put("file", noise(1, 200_000));
    rig.ok("kv put a.cart key value");
    rig.ok("snapshot create a.cart v1");
    let bytes = rig.read("a.cart");
    (rig, bytes)
}

#[track_caller]
fn assert_refused_untouched(code: i32, cause: &str, spoil: impl FnOnce(&mut Vec<u8>)) {
    let (rig, mut bytes) = sound();
    spoil(&mut bytes);
    rig.write("a.cart", &bytes);
    for line in READS.iter().chain(&WRITES) {
        let error = rig.fails(code, line);
        assert_has(&error, "a.cart: ");
        assert_has(&error, cause);
        assert!(rig.read("a.cart") == bytes, "{line}");
    }
}

#[test]
fn an_empty_file_is_left_alone() {
    assert_refused_untouched(1, "empty", Vec::clear);
}

#[test]
fn a_foreign_file_is_left_alone() {
    assert_refused_untouched(1, "not a Cartridge archive", |bytes| *bytes = noise(2, 50_000));
}

#[test]
fn a_newer_archive_is_left_alone() {
    assert_refused_untouched(1, "newer", |bytes| bytes[8] = 3);
}

#[test]
fn a_truncated_archive_is_left_alone() {
    assert_refused_untouched(3, "truncated", |bytes| bytes.truncate(bytes.len() / 2));
    assert_refused_untouched(3, "truncated", |bytes| bytes.truncate(100));
}

#[test]
fn a_damaged_archive_is_left_alone() {
    assert_refused_untouched(3, "cart salvage", |bytes| bytes[4096..3 * 4096].fill(0xa5));
}

#[test]
fn only_put_creates_a_missing_archive() {
    let rig = Rig::new();
    for line in READS.iter().chain(&WRITES[1..]) {
        assert_has(&rig.fails(1, line), "cart create");
        assert!(!rig.path("a.cart").exists(), "{line}");
    }
}

#[test]
fn a_link_to_a_missing_archive_is_not_replaced() {
    let rig = Rig::new();
    std::os::unix::fs::symlink("unmounted.cart", rig.path("a.cart")).unwrap();
    rig.fails(1, "put a.cart file");
    assert!(rig.path("a.cart").is_symlink() && !rig.path("unmounted.cart").exists());
}

#[test]
fn at_is_for_reading_and_reading_changes_nothing() {
    let (rig, bytes) = sound();
    for line in READS {
        rig.cart(line).ok();
        rig.cart(&format!("{line} --at v1")).ok();
        rig.fails(1, &format!("{line} --at absent"));
    }
    for line in WRITES {
        assert_has(&rig.fails(2, &format!("{line} --at v1")), "--at");
    }
    assert!(rig.read("a.cart") == bytes);
}

#[test]
fn reading_needs_no_write_access() {
    let (rig, bytes) = sound();
    // Root ignores permissions, so it tests as another user, who may not reach the build folder.
    let root = rustix::process::geteuid().is_root();
    let binary = if root { rig.path("cart") } else { env!("CARGO_BIN_EXE_cart").into() };
    if root {
        // Copied by a child: a file that this process had open for writing could not be run yet.
        assert!(
            Command::new("cp")
                .arg(env!("CARGO_BIN_EXE_cart"))
                .arg(&binary)
                .status()
                .unwrap()
                .success()
        );
    }
    let run = |line: &str| {
        let mut command = Command::new(&binary);
        if root {
            command.uid(65534).gid(65534);
        }
        let output =
            command.args(line.split(' ')).env_clear().current_dir(rig.path("")).output().unwrap();
        (output.status.code(), String::from_utf8(output.stderr).unwrap())
    };
    let chmod = |name, mode| set_permissions(rig.path(name), Permissions::from_mode(mode)).unwrap();
    chmod("a.cart", 0o444);
    chmod("", 0o555);
    for line in READS {
        assert_eq!(run(line).0, Some(0), "{line}");
    }
    for line in WRITES.into_iter().chain(["create new.cart", "put new.cart file"]) {
        let (code, error) = run(line);
        assert_eq!(code, Some(1), "{line}");
        assert_has(&error, "Permission denied");
    }
    assert!(rig.read("a.cart") == bytes);

    // There is only the one file, so a folder that cannot be written to is no obstacle.
    chmod("a.cart", 0o666);
    for line in ["rm a.cart file", "vacuum a.cart --quiet"] {
        assert_eq!(run(line), (Some(0), String::new()), "{line}");
    }
    chmod("", 0o755);
}
