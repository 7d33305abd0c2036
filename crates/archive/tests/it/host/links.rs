use std::os::unix::fs::MetadataExt;

use cartridge_archive::host::AddOptions;

use super::{Site, let_files_age, paths};
use crate::rig::{assert_sound, noise};

/// `src/a`, `src/b` and `src/sub/c` are one file, and have been added.
fn linked() -> Site {
    let site = Site::new();
    site.write("src/a", "first");
    site.files(&["src/sub/other"]);
    site.link("src/a", "src/b");
    site.link("src/a", "src/sub/c");
    let_files_age();
    site.add(&["src"]);
    site
}

#[test]
fn hard_links_survive_and_are_read_once() {
    let site = linked();
    assert_eq!(site.cart.metadata("src/b").unwrap().links, 3);
    site.assert_mirrors();
    let before = site.txn();
    assert_eq!((site.add(&["src"]).bytes_read, site.txn()), (0, before));

    site.write("src/b", noise(1, 5000));
    assert_eq!(site.add(&["src"]).bytes_read, 5000);
    site.assert_mirrors();
    assert_sound(&site.cart);
}

#[test]
fn a_link_that_was_broken_is_broken_in_the_archive() {
    for name in ["src/a", "src/b", "src/sub/c"] {
        for text in ["first", "other"] {
            let site = linked();
            let before = site.stat(name);
            site.remove(name);
            site.write(name, text);
            site.set_time(name, before.mtime(), before.mtime_nsec());
            site.add(&["src"]);
            site.assert_mirrors();
        }
    }
}

#[test]
fn a_link_that_was_made_is_made_in_the_archive() {
    let site = linked();
    site.remove("src/sub/other");
    site.link("src/a", "src/sub/other");
    site.link("src/a", "src/0");
    site.add(&["src"]);
    assert_eq!(site.cart.metadata("src/a").unwrap().links, 5);
    site.assert_mirrors();
}

#[test]
fn a_name_that_is_not_being_added_keeps_its_content_and_mode() {
    let site = linked();
    let mode = site.cart.metadata("src/a").unwrap().mode;
    site.remove("src/b");
    site.chmod("src/a", 0o711);
    site.add(&["src"]);
    site.write("src/a", "second");
    site.add_as(&["src"], AddOptions::new().exclude("sub").unwrap());
    let texts = ["src/a", "src/b", "src/sub/c"].map(|path| site.cart.read_to_string(path).unwrap());
    assert_eq!(texts, ["second", "first", "first"]);
    assert_eq!(site.cart.metadata("src/b").unwrap().mode, mode);
}

#[test]
fn an_edit_in_secret_is_found_under_a_files_last_name() {
    let site = linked();
    site.remove("src/a");
    site.files(&["src/a"]);
    site.edit_in_secret("src/b", "later");
    site.add(&["src"]);
    site.assert_mirrors();
}

#[test]
fn one_name_of_several_extracts_alone() {
    let site = linked();
    site.extract_with(&["src/sub/c", "src/b"], "out").1.assert_nothing();
    assert_eq!((site.text("out/src/b"), site.stat("out/src/sub/c").nlink()), ("first".into(), 2));
    assert!(!site.path("out/src/a").exists());
}

#[test]
fn a_first_name_that_fails_does_not_take_the_others_with_it() {
    let site = linked();
    site.files(&["out/src/a/in-the-way"]);
    let (_, heard) = site.extract_with(&["/"], "out");
    assert_eq!(paths(&heard.failures), [site.path("out/src/a")]);
    assert_eq!((site.text("out/src/b"), site.stat("out/src/sub/c").nlink()), ("first".into(), 2));
}
