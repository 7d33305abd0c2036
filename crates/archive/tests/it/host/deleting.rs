use cartridge_archive::host::AddOptions;

use super::Site;
use crate::rig::noise;

fn deleting() -> AddOptions {
    AddOptions::new().delete(true)
}

#[test]
fn delete_removes_only_below_the_added_folders() {
    let site = Site::new();
    site.files(&["src/kept", "src/gone", "src/old/deep/f", "single"]);
    site.add(&["src", "single"]);
    site.cart.write("neighbour", "").unwrap();
    site.remove("src/gone");
    site.remove("src/old");
    assert_eq!(site.add(&["src"]).removed, 0);
    assert_eq!(site.add_as(&["src", "single"], deleting()).removed, 4);
    assert_eq!(site.listing(), "/neighbour /single /src /src/kept");
    site.assert_mirrors();

    site.add_as(&["src/."], deleting());
    assert_eq!(site.listing(), "/kept");
}

#[test]
fn delete_spares_what_is_excluded_even_in_a_folder_that_has_gone() {
    let site = Site::new();
    site.files(&[
        "src/a.log",
        "src/old/deep/b.log",
        "src/old/deep/c",
        "src/old/d/e",
        "src/cache/f",
    ]);
    site.add(&["src"]);
    ["src/a.log", "src/old", "src/cache/f"].iter().for_each(|name| site.remove(name));
    let options = deleting().exclude("*.log").unwrap().exclude("./cache/").unwrap();
    assert_eq!(site.add_as(&["src"], options.clone()).removed, 3);
    assert_eq!(
        site.listing(),
        "/src /src/a.log /src/cache /src/cache/f /src/old /src/old/deep /src/old/deep/b.log"
    );
    let before = site.txn();
    site.add_as(&["src"], options);
    assert_eq!(site.txn(), before);
}

#[test]
fn delete_spares_what_another_source_supplies() {
    let site = Site::new();
    site.files(&["one/a", "one/d/a", "two/b", "two/d/b", "three/d/c", "file"]);
    for sources in [["one/.", "two/.", "three/d", "file"], ["file", "three/d", "two/.", "one/."]] {
        site.cart.write("d/stale", "").unwrap();
        assert_eq!(site.add_as(&sources, deleting()).removed, 1);
        assert_eq!(site.listing(), "/a /b /d /d/a /d/b /d/c /file");
    }
}

#[test]
fn delete_removes_a_link_and_not_what_it_leads_to() {
    let site = Site::new();
    site.files(&["src/f"]);
    site.cart.write("elsewhere/precious", "").unwrap();
    site.cart.transact(|tx| tx.symlink("/elsewhere", "src/link")).unwrap();
    site.add_as(&["src"], deleting());
    assert_eq!(site.listing(), "/elsewhere /elsewhere/precious /src /src/f");
}

#[test]
fn a_file_that_moved_is_not_stored_again() {
    let site = Site::new();
    site.write("src/a", noise(1, 900_000));
    site.files(&["src/z/f"]);
    site.add(&["src"]);
    site.cart.snapshots().create("before").unwrap();
    let before = site.cart.verify().unwrap().live_blocks;
    std::fs::rename(site.path("src/a"), site.path("src/z/a")).unwrap();
    site.add_as(&["src"], deleting());
    assert!(site.cart.verify().unwrap().live_blocks < before + 100);
}
