//! Inputs that try to get out, or to use up memory, space or time.

use cartridge_archive::exchange::Cause;

use super::forge::{Tar, Zipped, gzip, tar, zip, zipped, zstd};
use super::*;

#[track_caller]
fn assert_unsafe(error: &Error, member: &str) {
    assert!(matches!(error.cause(), Cause::Unsafe(_)), "{member}: {error}");
    assert_eq!(error.member(), Some(Path::new(member)));
}

/// An input that does not say how long it is.
fn stream_refusal(bytes: &[u8], options: &ImportOptions) -> Error {
    empty().begin().unwrap().import(Input::from_reader(bytes).unwrap(), options).unwrap_err()
}

#[test]
fn names_that_leave_are_refused() {
    for name in ["/etc/a", "../a", "a/../../b", "a/../b", "..", "a\0b", "."] {
        let pax = tar().file("good", "").pax(b'x', &[&format!("path={name}")]);
        let gnu = tar().member(b'L', "long", format!("{name}\0"));
        for bytes in [pax.file("x", "").end(), gnu.file("x", "").end(), zip(&[zipped(name, "")])] {
            assert_unsafe(&refusal(&bytes), name);
        }
    }
    for name in ["C:\\a", "c:/a", "\\a", "\\\\host\\share", "a\\..\\..\\b"] {
        for mode in [0, 0o100_644] {
            assert_unsafe(&refusal(&zip(&[Zipped { mode, ..zipped(name, "") }])), name);
        }
    }
    assert_unsafe(&refusal(&zip(&[zipped("C:a", "")])), "C:a");
}

#[test]
fn nothing_is_stored_through_a_symbolic_link() {
    let replaced = tar().folder("real").folder("s").symlink("s", "real");
    assert_unsafe(&refusal(&replaced.file("s/a", "").end()), "s/a");
    let link = Zipped { mode: 0o120_777, ..zipped("s", "/") };
    assert_unsafe(&refusal(&zip(&[link, zipped("s/b/a", "")])), "s/b/a");

    let cart = empty();
    cart.write("private/key", "secret").unwrap();
    cart.transact(|tx| tx.symlink("/private", "in/s")).unwrap();
    let before = facts(&cart);
    let into = |to: &str, tar: Tar| import_into(&cart, &tar.end(), &ImportOptions::new().to(to));
    assert_unsafe(&into("in", tar().file("s/key", "")).unwrap_err(), "s/key");
    assert_says(
        &into("in/s", tar().file("key", "")).unwrap_err(),
        "/in/s, which is a symbolic link",
    );
    assert_says(&into("in/../private", tar().file("key", "")).unwrap_err(), "`..`");
    assert_same(facts(&cart), before);

    into("in", tar().folder("s").file("s/key", "other")).unwrap();
    assert_eq!(cart.read("private/key").unwrap(), b"secret");
}

#[test]
fn a_hard_link_reaches_only_earlier_members() {
    let cart = empty();
    cart.write("outside", "secret").unwrap();
    cart.write("in/old", "the newest inode before the import").unwrap();
    for original in ["old", "../outside", "/outside", "up/outside", "later", "folder", ".", "h"] {
        let start = tar().symlink("up", "/").folder("folder");
        let bytes = start.hard_link("h", original).file("later", "").end();
        assert_unsafe(
            &import_into(&cart, &bytes, &ImportOptions::new().to("in")).unwrap_err(),
            "h",
        );
    }
    let first_inode = tar().file("a", "x").hard_link("b", "./a").end();
    import_into(&cart, &first_inode, &ImportOptions::new().to("in")).unwrap();
    assert_eq!(cart.metadata("in/b").unwrap().links, 2);
}

#[test]
fn huge_headers_are_refused_unread() {
    for kind in *b"xgLK" {
        assert_unsafe(&refusal(&tar().header(kind, "huge", "", 1 << 40).end()), "huge");
    }
    let value = "v".repeat(1 << 20);
    let piled =
        (0..20).fold(tar(), |tar, n| tar.pax(b'g', &[&format!("SCHILY.xattr.{n}={value}")]));
    assert_unsafe(&refusal(&piled.end()), "pax");
}

#[test]
fn impossible_sparse_maps_are_refused() {
    assert_unsafe(&refusal(&tar().sparse("s", 9, "999999999999\n", b"").end()), "s");
    let overflowing = format!("1\n{}\n2\n", u64::MAX);
    for map in
        ["2\n4\n1\n0\n1\n", "2\n0\n1\n0\n1\n", "1\n8\n2\n", "1\n0\n3\n", "2\n0\n2\n", &overflowing]
    {
        let error = refusal(&tar().sparse("s", 9, map, b"ab").end());
        assert_says(&error, "s: the input is corrupt: its sparse map");
    }
    assert_says(&refusal(&tar().sparse("s", u64::MAX, "0\n", b"").end()), "over the limit");
    let vast = import(&tar().sparse("s", 1 << 60, "1\n5\n2\n", b"ab").end());
    assert_eq!(runs(&vast, "s"), [(5, 7)]);
}

#[test]
fn overlapping_zip_members_are_refused() {
    let kernel = zipped("a", [0; 1000]).deflated();
    for name in ["a", "b"] {
        let again = Zipped { name: name.into(), listed_at: Some(0), ..kernel.clone() };
        assert_unsafe(&refusal(&zip(&[kernel.clone(), again])), name);
    }
    let inner = Zipped { listed_at: Some(35), ..zipped("inner", "x") };
    let outer = zipped("outer", zip(&[zipped("inner", "x")]));
    assert_unsafe(&refusal(&zip(&[outer.clone(), inner.clone()])), "inner");
    assert_unsafe(&refusal(&zip(&[inner, outer])), "outer");
}

#[test]
fn sizes_that_lie_are_refused() {
    for honest in [zipped("a", [7; 1000]), zipped("a", [7; 1000]).deflated()] {
        for size in [0, 999, 1001, 1 << 29] {
            let error = refusal(&zip(&[Zipped { size, ..honest.clone() }]));
            assert_says(&error, "a: the input is corrupt");
        }
    }
    let error = refusal(&tar().header(b'0', "a", "", 1 << 50).data("short").end());
    assert_says(&error, "a: the input is cut short");
}

#[test]
fn a_bomb_is_refused() {
    let start = tar().header(b'0', "zeroes", "", 10 << 30).0;
    let bomb = [gzip(&start), gzip(&vec![0; 1 << 20]).repeat(10 << 10), gzip(&[0; 1024])].concat();
    let declared = zip(&[Zipped { size: 4_000_000_000, ..zipped("zeroes", [0; 99]).deflated() }]);
    for error in [refusal(&bomb), refusal(&declared), stream_refusal(&bomb, &ImportOptions::new())]
    {
        assert!(matches!(error.cause(), Cause::TooManyBytes { limit } if *limit < 4 << 30));
        assert_eq!(error.member(), Some(Path::new("zeroes")));
    }
    let endless_padding = zstd(&vec![0; 1 << 24]).repeat(1000);
    assert!(matches!(refusal(&endless_padding).cause(), Cause::TooManyBytes { .. }));
}

#[test]
fn a_flood_of_members_is_refused() {
    let flood = zstd(&tar().folder("d").0.repeat(1000)).repeat(10_000);
    let error = refusal(&flood);
    assert!(
        matches!(error.cause(), Cause::TooManyEntries { limit } if *limit < 300_000),
        "{error}"
    );
}

#[test]
fn a_few_hundred_megabytes_of_zeroes_pass() {
    let start = tar().header(b'0', "zeroes", "", 300 << 20).0;
    let bytes = [zstd(&start), zstd(&vec![0; 1 << 20]).repeat(301)].concat();
    assert_eq!(import(&bytes).metadata("zeroes").unwrap().size, 300 << 20);
}

#[test]
fn given_limits_are_exact() {
    let tarred = tar().file("a", "12345").file("b", "67890").end();
    for bytes in [tarred, zip(&[zipped("a", "12345"), zipped("b", "67890")])] {
        let limits = |bytes, entries| ImportOptions::new().max_bytes(bytes).max_entries(entries);
        import_into(&empty(), &bytes, &limits(10, 2)).unwrap();
        assert_says(&stream_refusal(&bytes, &limits(9, 2)), "limit of 9 bytes");
        assert_says(&stream_refusal(&bytes, &limits(10, 1)), "limit of 1 entries");
    }
    let deep = tar().file("a/b/c/d", "").end();
    assert_says(&stream_refusal(&deep, &ImportOptions::new().max_entries(2)), "limit of 2 entries");
}

#[test]
fn a_huge_zstd_window_is_refused() {
    // A frame that asks for 1 GiB, and then has one empty block.
    assert_says(&refusal(b"\x28\xb5\x2f\xfd\x00\xa0\x01\x00\x00"), "window is over the limit");
}
