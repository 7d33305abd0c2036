//! `cart import` and `cart export`.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use crate::rig::{Rig, assert_has, noise};

fn stocked() -> Rig {
    let rig = Rig::new();
    rig.cart("put a.cart docs/note").input("first").ok();
    rig.cart("put a.cart large").input(noise(1, 500_000)).ok();
    rig
}

#[test]
fn the_name_decides_an_export_and_the_bytes_an_import() {
    let rig = stocked();
    let names =
        ["x.tar", "x.tar.gz", "x.TGZ", "x.tar.zst", "x.tzst", "x.zip", "x.tar --format zip"];
    let formats = ["tar", "tar.gz", "tar.gz", "tar.zst", "tar.zst", "zip", "zip"];
    for (index, (name, format)) in names.into_iter().zip(formats).enumerate() {
        let exported = &rig.json(&format!("export a.cart {name}"))[0];
        fs::rename(rig.path(exported["file"].as_str().unwrap()), rig.path("data")).unwrap();
        let imported = &rig.json(&format!("import b.cart data --to {index}/in"))[0];
        assert_eq!((&imported["format"], &imported["entries"]), (&format.into(), &3.into()));
        assert_eq!(rig.ok(&format!("cat b.cart {index}/in/docs/note")), "first");
    }
    assert_has(&rig.fails(2, "export a.cart x.rar"), "--format");
}

#[test]
fn every_format_goes_through_pipes() {
    let rig = stocked();
    for flags in ["", "--format tar.gz", "--format tar.zst", "--format zip --json"] {
        let bytes = rig.cart(&format!("export a.cart - {flags}")).ok().stdout;
        rig.cart("import b.cart -").input(bytes).ok();
        assert_eq!(rig.cart("cat b.cart large").ok().stdout, noise(1, 500_000));
        fs::remove_file(rig.path("b.cart")).unwrap();
    }
}

#[test]
fn a_closed_pipe_ends_an_export_quietly() {
    let rig = stocked();
    for format in ["tar", "tar.gz", "tar.zst", "zip"] {
        let mut child = rig.cart(&format!("export a.cart - --format {format}")).spawn();
        drop(child.stdout.take());
        let output = child.wait_with_output().unwrap();
        assert_eq!((output.status.code(), output.stderr), (Some(0), Vec::new()));
    }
}

#[test]
fn a_wrong_input_creates_no_archive() {
    let rig = Rig::new();
    rig.write("text.tar", "just some text");
    rig.write("packed.tar", b"\xfd7zXZ\0\0");
    assert_has(&rig.fails(1, "import a.cart missing.tar"), "missing.tar: cannot open");
    assert_has(&rig.fails(1, "import a.cart text.tar"), "text.tar: not a tar");
    assert_has(&rig.fails(1, "import a.cart packed.tar"), "xz");
    assert_has(&rig.fails(1, "import a.cart ."), "directory");
    assert_has(&rig.fails(1, "import a.cart -"), "standard input");
    assert!(!rig.path("a.cart").exists());
}

#[test]
fn a_refused_import_says_why_and_commits_nothing() {
    let rig = stocked();
    rig.ok("export a.cart x.tar");
    rig.write("cut.tar", &rig.read("x.tar")[..400_000]);
    assert_has(&rig.fails(1, "import b.cart cut.tar"), "large: the input is cut short");
    assert_has(&rig.fails(1, "import b.cart x.tar --max-bytes 1K"), "1024 bytes (--max-bytes)");
    assert_has(&rig.fails(1, "import b.cart x.tar --max-entries 2"), "2 entries (--max-entries)");
    assert_eq!(rig.ok("ls b.cart"), "");
    rig.ok("import b.cart x.tar --max-bytes none --max-entries none");
}

#[test]
fn an_export_never_replaces_the_archive() {
    let rig = stocked();
    symlink("a.cart", rig.path("soft.tar")).unwrap();
    fs::hard_link(rig.path("a.cart"), rig.path("hard.tar")).unwrap();
    let before = rig.read("a.cart");
    for name in ["./a.cart --format tar", "soft.tar", "hard.tar"] {
        assert_has(&rig.fails(1, &format!("export a.cart {name}")), "the archive itself");
    }
    let mut appending = rig.cart("export a.cart -");
    appending.command.stdout(fs::File::options().append(true).open(rig.path("a.cart")).unwrap());
    appending.exits(1);
    assert!(rig.read("a.cart") == before);
}

#[test]
fn an_old_file_is_replaced_only_by_a_whole_export() {
    let rig = stocked();
    rig.write("x.zip", "old");
    fs::set_permissions(rig.path("x.zip"), fs::Permissions::from_mode(0o600)).unwrap();
    assert_has(&rig.fails(1, "export a.cart x.zip docs missing"), "missing");

    let mut damaged = rig.read("a.cart");
    let content = &noise(1, 500_000)[300_000..300_032];
    let at = damaged.windows(32).position(|window| window == content).unwrap();
    damaged[at] ^= 1;
    rig.write("damaged.cart", damaged);
    assert_has(&rig.fails(3, "export damaged.cart x.zip"), "large");
    assert_eq!(rig.read("x.zip"), b"old");
    assert_eq!(fs::read_dir(rig.path("")).unwrap().count(), 3);

    rig.ok("export a.cart x.zip");
    assert!(rig.read("x.zip").starts_with(b"PK"));
    assert_eq!(fs::metadata(rig.path("x.zip")).unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn an_export_reads_the_chosen_version_and_warns_of_records() {
    let rig = stocked();
    rig.ok("snapshot create a.cart old");
    rig.ok("branch create a.cart side");
    rig.cart("put a.cart docs/note --branch side").input("aside").ok();
    rig.cart("put a.cart docs/note").input("second").ok();
    rig.ok("kv put a.cart key value");
    for (flags, note) in [("--at old", "first"), ("--branch side", "aside"), ("", "second")] {
        let ran = rig.cart(&format!("export a.cart x.tar docs {flags}")).ok();
        assert_eq!(ran.stderr.contains("records are not exported"), flags.is_empty());
        assert_eq!(rig.json("import b.cart x.tar")[0]["entries"], 2);
        assert_eq!(rig.ok("cat b.cart docs/note"), note);
    }
}
