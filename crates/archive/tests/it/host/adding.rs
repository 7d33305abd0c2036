use std::fs;
use std::io::Write;

use cartridge_archive::host::{AddOptions, Observer, Progress};
use cartridge_archive::{Error, ErrorKind};

use super::{Heard, Site, let_files_age, paths};
use crate::rig::{assert_sound, noise};

#[test]
fn the_spelling_of_a_source_decides_where_it_lands() {
    for (source, to, expected) in [
        ("some/folder", "", "/folder /folder/f"),
        ("some/folder//", "", "/folder /folder/f"),
        ("some/folder/.", "", "/f"),
        ("some/folder/./", "/", "/f"),
        ("some/folder/..", "", "/folder /folder/f"),
        ("some/folder/f", "x/y/", "/x /x/y /x/y/f"),
        ("some/folder/.", "/x", "/x /x/f"),
        ("link", "", "/link"),
        ("link/", "", "/link /link/f"),
        ("link/.", "", "/f"),
    ] {
        let site = Site::new();
        site.files(&["some/folder/f"]);
        site.symlink("some/folder", "link");
        site.add_as(&[source], AddOptions::new().to(to));
        assert_eq!(site.listing(), expected, "{source}");
    }
}

#[test]
fn a_destination_takes_the_mode_of_the_folder_that_fills_it_but_the_root_does_not() {
    let site = Site::new();
    site.files(&["src/f"]);
    site.chmod("src", 0o700);
    site.add(&["src/."]);
    site.add_as(&["src/."], AddOptions::new().to("copy"));
    assert_eq!(["/", "copy"].map(|path| site.cart.metadata(path).unwrap().mode), [0o755, 0o700]);
}

#[test]
fn a_missing_source_changes_nothing() {
    let site = Site::new();
    site.files(&["src/f"]);
    let mut tx = site.cart.begin().unwrap();
    let sources = [site.path("src"), site.path("missing")];
    let error = tx.add(&sources, &AddOptions::new().to("new"), &mut ()).unwrap_err();
    assert_eq!((error.kind(), error.path()), (ErrorKind::NotFound, Some(&*sources[1])));
    tx.commit().unwrap();
    assert_eq!(site.listing(), "");
}

#[test]
fn a_glob_matches_a_name_anywhere_or_a_whole_path() {
    let all = ["a.o", "lib", "lib/b.o", "lib/out", "out", "out/c"];
    for (glob, left_out) in [
        ("*.o", &["a.o", "lib/b.o"][..]),
        ("out", &["lib/out", "out", "out/c"]),
        ("out/", &["out", "out/c"]),
        ("/out", &["out", "out/c"]),
        ("./*.o", &["a.o"]),
        ("lib/*.o", &["lib/b.o"]),
        ("to/src/lib/out", &["lib/out"]),
        ("/to/src/*.o", &["a.o"]),
        ("**/b.o", &["lib/b.o"]),
    ] {
        let site = Site::new();
        site.files(&["src/a.o", "src/lib/b.o", "src/lib/out", "src/out/c"]);
        site.add_as(&["src"], AddOptions::new().to("to").exclude(glob).unwrap());
        let missing =
            all.iter().filter(|name| !site.cart.exists(format!("to/src/{name}")).unwrap());
        assert_eq!(missing.copied().collect::<Vec<_>>(), left_out, "{glob}");
    }
    for glob in ["[", "a{b", "", "/"] {
        assert_eq!(AddOptions::new().exclude(glob).unwrap_err().kind(), ErrorKind::InvalidInput);
    }
}

#[test]
fn a_second_add_reads_only_what_changed() {
    let site = Site::new();
    site.write("src/big", noise(1, 100_000));
    site.files(&["src/sub/small"]);
    let_files_age();
    site.add(&["src"]);
    let before = site.txn();
    let again = site.add(&["src"]);
    assert_eq!((again.unchanged, again.bytes_read, site.txn()), (4, 0, before));

    site.write("src/sub/small", "changed");
    let third = site.add(&["src"]);
    assert_eq!((third.updated, third.bytes_read, site.txn()), (1, 7, before + 1));
    let forced = site.add_as(&["src"], AddOptions::new().rehash(true));
    assert_eq!((forced.unchanged, forced.bytes_read, site.txn()), (4, 100_007, before + 1));
}

#[test]
fn an_edit_that_keeps_the_size_and_the_time_is_found() {
    let site = Site::new();
    site.write("src/f", "00");
    // Without pauses, some of these edits fall within one tick of the add before them.
    for round in 10..60 {
        site.edit_in_secret("src/f", &round.to_string());
        if round % 25 == 0 {
            let_files_age();
        }
        site.add(&["src"]);
        assert_eq!(site.cart.read_to_string("src/f").unwrap(), round.to_string());
    }
}

#[test]
fn a_folder_swapped_for_one_with_the_same_sizes_and_times_is_found() {
    let site = Site::new();
    for (name, text) in [("src/f", "old"), ("other/f", "new")] {
        site.write(name, text);
        site.set_time(name, 0, 0);
        let_files_age();
    }
    site.add(&["src"]);
    site.remove("src");
    fs::rename(site.path("other"), site.path("src")).unwrap();
    // Only birth times tell the two apart.
    let rehash = site.stat("src/f").created().is_err();
    site.add_as(&["src"], AddOptions::new().rehash(rehash));
    assert_eq!(site.cart.read("src/f").unwrap(), b"new");
}

#[test]
fn a_file_that_was_only_touched_is_not_read_for_ever() {
    let site = Site::new();
    site.write("src/f", "same");
    site.add(&["src"]);
    site.edit_in_secret("src/f", "same");
    site.write("src/new", "");
    let_files_age();
    assert_eq!(site.add(&["src"]).bytes_read, 4);
    assert_eq!(site.add(&["src"]).bytes_read, 0);
}

#[test]
fn a_change_of_type_replaces_the_entry_and_follows_no_link() {
    let makers: [fn(&Site); 4] = [
        |site| site.files(&["src/x"]),
        |site| site.write("src/x", noise(1, 2 << 20)),
        |site| site.files(&["src/x/inner"]),
        |site| site.symlink("../bystander", "src/x"),
    ];
    let site = Site::new();
    site.cart.write("bystander/inner", "untouched").unwrap();
    fs::create_dir(site.path("src")).unwrap();
    for make in makers.iter().flat_map(|old| makers.iter().flat_map(move |new| [old, new])) {
        make(&site);
        site.add(&["src"]);
        site.assert_mirrors();
        site.remove("src/x");
    }
    assert_eq!(site.cart.read("bystander/inner").unwrap(), b"untouched");
    assert_sound(&site.cart);
}

#[test]
fn a_destination_that_is_not_a_real_folder_is_refused() {
    let site = Site::new();
    site.files(&["f"]);
    site.cart.write("real/file", "").unwrap();
    site.cart.transact(|tx| tx.symlink("real", "link")).unwrap();
    for to in ["link", "link/", "link/.", "real/file", "real/file/below"] {
        let error = site.cart.add([site.path("f")], &AddOptions::new().to(to), &mut ());
        assert_eq!(error.unwrap_err().kind(), ErrorKind::NotADirectory, "{to}");
    }
    assert_eq!(site.listing(), "/link /real /real/file");
}

#[test]
fn overlapping_sources_merge_and_the_last_file_wins() {
    let site = Site::new();
    site.files(&["one/d/a", "one/d/both", "two/d/b", "two/d/both"]);
    let (_, heard) = site.add_with(&["one/.", "two/d", "two/d"], &AddOptions::new());
    assert_eq!(paths(&heard.warnings), [site.path("one/d/both")]);
    assert_eq!(site.listing(), "/d /d/a /d/b /d/both");
    assert_eq!(site.cart.read("d/both").unwrap(), b"two/d/both");
    let before = site.txn();
    site.add_with(&["one/.", "two/d"], &AddOptions::new());
    assert_eq!(site.txn(), before);
}

#[test]
fn a_socket_is_skipped_with_a_warning() {
    let site = Site::new();
    site.files(&["src/f"]);
    let _listener = std::os::unix::net::UnixListener::bind(site.path("src/socket")).unwrap();
    let (summary, heard) = site.add_with(&["src"], &AddOptions::new());
    assert_eq!((summary.warnings, summary.failed), (1, 0));
    assert_eq!(paths(&heard.warnings), [site.path("src/socket")]);
    assert_eq!(site.listing(), "/src /src/f");
}

/// Does something to the host at every report of progress.
struct Meddler<F>(F, Heard);

impl<F: FnMut(Progress)> Observer for Meddler<F> {
    fn progress(&mut self, progress: Progress) {
        (self.0)(progress);
    }

    fn warning(&mut self, warning: Error) {
        self.1.warning(warning);
    }
}

#[test]
fn adding_the_folder_that_holds_the_archive_while_a_file_grows_ends_warns_and_verifies() {
    let site = Site::new();
    let first = noise(1, 3 << 20);
    site.write("growing", &first);
    site.link("test.cart", "twin.cart");
    let mut file = fs::File::options().append(true).open(site.path("growing")).unwrap();
    let mut meddler = Meddler(|_| file.write_all(&[7; 100_000]).unwrap(), Heard::default());
    let summary = site.cart.add([site.path(".")], &AddOptions::new(), &mut meddler).unwrap();

    let expected = ["growing", "test.cart", "twin.cart"].map(|name| site.path(name));
    assert_eq!((paths(&meddler.1.warnings), summary.failed), (expected.to_vec(), 0));
    assert_eq!(site.listing(), "/growing");
    assert!(site.cart.read("growing").unwrap() == first);
    assert_sound(&site.cart);

    site.add(&["growing"]);
    assert_eq!(site.cart.metadata("growing").unwrap().size, site.stat("growing").len());
}

#[test]
fn a_file_that_shrinks_or_vanishes_is_a_warning() {
    let site = Site::new();
    site.write("src/a", noise(1, 3 << 20));
    site.files(&["src/b", "src/c"]);
    let meddle = |_| {
        if fs::remove_file(site.path("src/b")).is_ok() {
            let file = fs::File::options().write(true).open(site.path("src/a")).unwrap();
            file.set_len(2 << 20).unwrap();
        }
    };
    let mut meddler = Meddler(meddle, Heard::default());
    let summary = site.cart.add([site.path("src")], &AddOptions::new(), &mut meddler).unwrap();
    assert_eq!(paths(&meddler.1.warnings), [site.path("src/a"), site.path("src/b")]);
    assert_eq!((summary.failed, &*site.listing()), (0, "/src /src/a /src/c"));
    assert_eq!(site.cart.metadata("src/a").unwrap().size, 2 << 20);
}

#[test]
fn a_file_over_the_limit_fails_alone_and_keeps_the_old_entry() {
    let site = Site::new();
    site.cart.write("src/big/old", "kept").unwrap();
    site.cart.configure(|settings| settings.file_bytes_max = Some(1000)).unwrap();
    site.write("src/big", [0; 1001]);
    site.files(&["src/small"]);
    let (summary, heard) = site.add_with(&["src"], &AddOptions::new().delete(true));
    assert_eq!((summary.failed, heard.failures[0].kind()), (1, ErrorKind::TooLarge));
    assert_eq!(site.listing(), "/src /src/big /src/big/old /src/small");
}

#[test]
fn an_add_that_fills_the_archive_cannot_be_committed() {
    let site = Site::new();
    site.cart.configure(|settings| settings.archive_bytes_max = Some(2 << 20)).unwrap();
    site.files(&["src/a"]);
    site.write("src/big", noise(1, 12 << 20));
    let mut tx = site.cart.begin().unwrap();
    let error = tx.add([site.path("src")], &AddOptions::new(), &mut ()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::SizeLimit);
    assert_eq!(tx.commit().unwrap_err().kind(), ErrorKind::Aborted);
    assert_eq!(site.listing(), "");
}
