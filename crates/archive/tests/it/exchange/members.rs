//! What unusual but honest inputs mean.

use super::forge::{Zipped, gzip, tar, zip, zipped, zstd};
use super::*;

fn text(cart: &Cartridge, path: &str) -> String {
    cart.read_to_string(path).unwrap()
}

#[test]
fn the_last_of_a_name_wins_and_other_links_keep_their_content() {
    let first = tar().file("a", "old").hard_link("b", "a").hard_link("a", "a").symlink("s", "b");
    let cart =
        import(&first.file("a", "new").file("s", "plain").folder("d").file("d", "file").end());
    assert_eq!(["a", "b", "s", "d"].map(|name| text(&cart, name)), ["new", "old", "plain", "file"]);

    cart.transact(|tx| tx.hard_link("a", "c")).unwrap();
    let twice = zip(&[zipped("a", "first"), zipped("a", "second")]);
    import_into(&cart, &twice, &ImportOptions::new()).unwrap();
    assert_eq!(["a", "c"].map(|name| text(&cart, name)), ["second", "new"]);
}

#[test]
fn a_folder_with_entries_is_not_replaced() {
    assert_says(&refusal(&tar().file("d/a", "").file("d", "").end()), "d: the folder is not empty");
}

#[test]
fn folders_keep_their_times_in_any_order_of_members() {
    let cart = empty();
    cart.create_dir_all("to/old").unwrap();
    cart.create_dir_all("to/unnamed").unwrap();
    let before = cart.metadata("to/unnamed").unwrap().modified;
    let folders = tar().folder("./").folder("./new/").folder("old/").file("late/a", "");
    let files = folders.folder("late").file("new/x/a", "").file("old/a", "").file("unnamed/a", "");
    let bytes = files.file("new/b", "").file("late/b", "").file("c", "").end();
    import_into(&cart, &bytes, &ImportOptions::new().to("/to/")).unwrap();
    for name in ["to", "to/new", "to/old", "to/late"] {
        assert_eq!(cart.metadata(name).unwrap().modified, Timestamp::new(1000, 0), "{name}");
    }
    assert!(cart.metadata("to/unnamed").unwrap().modified > before);
}

#[test]
fn a_global_header_applies_until_a_member_says_otherwise() {
    let global = tar().pax(b'g', &["uid=77", "mtime=-1.25", "comment=abc"]).file("a", "");
    let local = global.pax(b'x', &["uid=5", "mtime=", "size=3"]).header(b'0', "b", "", 0);
    let cart = import(&local.data("abc").file("c", "").end());
    let found = ["a", "b", "c"].map(|name| cart.metadata(name).unwrap());
    let early = Timestamp::new(-2, 750_000_000);
    let expected = [(77, early, 0), (5, Timestamp::new(1000, 0), 3), (77, early, 0)];
    assert_eq!(found.map(|found| (found.uid, found.modified, found.size)), expected);
    assert_eq!(facts(&cart).len(), 3);
}

#[test]
fn a_stream_of_several_parts_is_read_to_its_end() {
    let (one, two) = (tar().file("a", "first").end(), tar().file("b", "second").end());
    let both = tar().file("a", "first").file("b", "second").end();
    let skippable = b"\x50\x2a\x4d\x18\x02\0\0\0ab".to_vec();
    for parts in [
        [gzip(&both[..100]), gzip(&both[100..]), vec![0; 5000]],
        [gzip(&one), gzip(b""), gzip(&two)],
        [skippable, zstd(&both[..700]), zstd(&both[700..])],
    ] {
        let cart = import(&parts.concat());
        assert_eq!(["a", "b"].map(|name| text(&cart, name)), ["first", "second"]);
    }
    assert_says(&refusal(&[one, two].concat()), "data follows the end marker");
}

#[test]
fn a_first_name_that_looks_like_magic_is_still_a_tar_file() {
    for name in ["BZh9", "PK\x03\x04"] {
        assert_eq!(text(&import(&tar().file(name, "content").end()), name), "content");
    }
}

#[test]
fn names_from_windows_are_translated() {
    let cart = import(&zip(&[
        zipped(b"caf\x82\\men\x81.txt", "code page").deflated(),
        Zipped { flags: 1 << 11, ..zipped("é\\☕", "flagged") },
        zipped("empty\\", ""),
    ]));
    assert_eq!(["café/menü.txt", "é/☕"].map(|name| text(&cart, name)), ["code page", "flagged"]);
    assert!(cart.metadata("empty").unwrap().is_dir());
    let metadata = cart.metadata("é/☕").unwrap();
    let local = jiff::civil::date(2001, 2, 3).at(4, 5, 6, 0);
    let time = jiff::tz::TimeZone::system().to_timestamp(local).unwrap();
    assert_eq!((metadata.mode, metadata.modified.seconds()), (0o644, time.as_second()));
}

#[test]
fn what_cannot_be_read_is_named() {
    for (bytes, words) in [
        (b"\xfd7zXZ\0\0".to_vec(), "xz files"),
        (b"BZh91AY".to_vec(), "bzip2 files"),
        (b"7z\xbc\xaf\x27\x1c".to_vec(), "7z files"),
        (Vec::new(), "not a tar"),
        (gzip(&noise(1, 2000)), "not a tar"),
        (zip(&[Zipped { flags: 1, ..zipped("a", "x") }]), "a: it is encrypted"),
        (zip(&[Zipped { method: 14, ..zipped("a", "x") }]), "a: the compression method LZMA"),
        (tar().member(b'M', "a", "x").end(), "a: members of type 'M'"),
    ] {
        assert_says(&refusal(&bytes), words);
    }
}
