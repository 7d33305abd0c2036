//! What is exported is imported as it was.

use cartridge_archive::ErrorKind;
use cartridge_archive::exchange::Cause;

use super::*;
use crate::rig::assert_sound;

/// Adds what only some programs can unpack, but every format holds.
fn add_oddities(cart: &Cartridge) {
    let mut tx = cart.begin().unwrap();
    let times = [(-1, 500), (-3_000_000_000, 0), (0, 0), (3_000_000_000, 0), (1 << 34, 100)];
    for (seconds, nanos) in times {
        let attributes = Attributes::new().modified(Timestamp::new(seconds, nanos));
        tx.write_with(format!("at {seconds}"), "", &attributes.mode(0o7001)).unwrap();
    }
    let odd = Attributes::new().uid(u32::MAX).gid(3_000_000).modified(Timestamp::new(-9, 0));
    let long = [0xfe; 255];
    for name in [&b"\xff\xfe/\x80"[..], &long, b"back\\slash", b"new\nline", b"c:d"] {
        tx.write_with(path(name), name, &odd).unwrap();
    }
    tx.set_attributes(path(b"\xff\xfe"), &odd).unwrap();
    tx.commit().unwrap();
}

#[test]
fn tar_keeps_everything() {
    let cart = portable(1);
    add_oddities(&cart);
    cart.transact(|tx| {
        tx.hard_link(["d".repeat(200), "e".repeat(200)].join("/"), "second")?;
        tx.hard_link("second", "third")?;
        tx.hard_link("link", "linked link")?;
        tx.create_special("pipe", FileType::Fifo, (0, 0))?;
        tx.create_special("null", FileType::CharDevice, (1, 3))?;
        tx.create_special("disk", FileType::BlockDevice, (u32::MAX, 1 << 21))?;
        tx.set_xattr("docs", "user.a=b%3D", b"\0\n=\xff")?;
        tx.set_xattr("link", "user.empty", "")?;
        // Around where a record's length gains a digit.
        (70..90).try_for_each(|len| tx.set_xattr("second", format!("user.{len}"), vec![7; len]))?;
        for (name, seconds) in [("first", i64::MIN), ("last", i64::MAX)] {
            tx.write_with(name, "", &Attributes::new().modified(Timestamp::new(seconds, 1)))?;
        }
        Ok(())
    })
    .unwrap();
    for format in TARS {
        let copy = import(&export(&cart, format));
        assert_same(facts(&copy), facts(&cart));
        assert_sound(&copy);
    }
}

#[test]
fn zip_keeps_modes_owners_names_and_times() {
    let cart = portable(100);
    add_oddities(&cart);
    let copy = import(&export(&cart, Format::Zip));
    assert_same(facts(&copy), facts(&cart));
    assert_sound(&copy);
}

#[test]
fn what_a_format_cannot_hold_is_reported() {
    let cart = empty();
    cart.transact(|tx| {
        tx.write("file", "content")?;
        tx.set_xattr("file", "user.a", "b")?;
        tx.create_special("pipe", FileType::Fifo, (0, 0))?;
        tx.create_special("socket", FileType::Socket, (0, 0))
    })
    .unwrap();
    let losses = |format| {
        let exported = cart.view().unwrap().export(Vec::new(), format, &ExportOptions::new());
        exported.map(|exported| (exported.skipped, exported.without_xattrs)).unwrap()
    };
    assert_eq!(losses(Format::Tar), (vec!["/socket".into()], 0));
    assert_eq!(losses(Format::Zip), (vec!["/pipe".into(), "/socket".into()], 1));
}

#[test]
fn holes_stay_holes_in_a_file_of_a_terabyte() {
    let cart = empty();
    cart.transact(|tx| {
        tx.write("sparse", "")?;
        tx.write_at("sparse", noise(1, 200_000), 9 << 30)?;
        tx.write_at("sparse", "unaligned", (10 << 30) + 510)?;
        tx.set_len("sparse", 1 << 40)?;
        tx.write("void", "")?;
        tx.set_len("void", 12_345)
    })
    .unwrap();
    let bytes = export(&cart, Format::Tar);
    assert!(bytes.len() < 220_000);
    let copy = import(&bytes);
    let expected = [(9 << 30, (9 << 30) + 200_192), (10 << 30, (10 << 30) + 1024)];
    assert_eq!((runs(&copy, "sparse"), runs(&copy, "void")), (expected.into(), vec![]));
    assert_eq!(["sparse", "void"].map(|name| copy.metadata(name).unwrap().size), [1 << 40, 12_345]);
    let mut found = vec![0; 200_000];
    copy.open_file("sparse").unwrap().read_at(&mut found, 9 << 30).unwrap();
    assert_eq!(found, noise(1, 200_000));
}

#[test]
fn an_empty_archive_goes_out_and_in() {
    for format in FORMATS {
        let bytes = export(&empty(), format);
        assert_eq!(Input::from_reader(&bytes[..]).unwrap().format(), format);
        assert!(facts(&import(&bytes)).is_empty());
    }
}

#[test]
fn chosen_paths_are_exported_once_each() {
    let cart = empty();
    for name in ["a/one", "a/b/two", "a.txt", "other"] {
        cart.write(name, name).unwrap();
    }
    cart.transact(|tx| tx.hard_link("other", "z")).unwrap();
    let view = cart.view().unwrap();
    for format in FORMATS {
        let mut bytes = Vec::new();
        let options = ExportOptions::new().paths(["z", "a/b/two", "a.txt", "/a/", "a"]);
        assert_eq!(view.export(&mut bytes, format, &options).unwrap().entries, 6);
        let copy = import(&bytes);
        assert_eq!(copy.read("z").unwrap(), b"other");
        assert!(!copy.exists("other").unwrap());

        bytes.clear();
        let options = ExportOptions::new().paths(["a", "missing"]);
        let cause = view.export(&mut bytes, format, &options).unwrap_err().into_cause();
        assert!(matches!(cause, Cause::Archive(error) if error.kind() == ErrorKind::NotFound));
        assert!(bytes.is_empty());
    }
}

#[test]
fn a_writer_that_fails_at_its_last_byte_fails_the_export() {
    let cart = empty();
    cart.write("file", "content").unwrap();
    for format in FORMATS {
        let mut room = vec![0; export(&cart, format).len() - 1];
        let outcome = cart.view().unwrap().export(&mut room[..], format, &ExportOptions::new());
        assert!(matches!(outcome.unwrap_err().cause(), Cause::Io(_)));
    }
}
