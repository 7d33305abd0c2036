use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use cartridge_archive::Timestamp;
use cartridge_archive::host::AddOptions;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rustix::fs::{CWD, FileType, Mode, OFlags, XattrFlags};

use super::{Site, is_root, let_files_age, picture};
use crate::rig::{assert_sound, noise};

#[test]
fn a_tree_comes_back_with_its_modes_owners_times_and_special_files() {
    let site = Site::new();
    for (seed, len) in [0, 1, 5000, 128 << 10, 1 << 20, (1 << 20) + 1, 3 << 20].iter().enumerate() {
        site.write(format!("src/sizes/{len}"), noise(seed as u64, *len));
    }
    site.files(&["src/tool", "src/private/key"]);
    fs::create_dir(site.path("src/empty")).unwrap();
    site.symlink("nowhere//at/all/", "src/dangling");
    site.symlink("private", "src/shortcut");
    let special = |name, kind, device| {
        rustix::fs::mknodat(CWD, site.path(name), kind, Mode::from_raw_mode(0o640), device)
    };
    special("src/pipe", FileType::Fifo, 0).unwrap();
    // Containers often forbid devices even to root.
    let device = special("src/null", FileType::CharacterDevice, rustix::fs::makedev(1, 3));
    if is_root() {
        for name in ["src/tool", "src/private", "src/dangling", "src/pipe"] {
            std::os::unix::fs::lchown(site.path(name), Some(1234), Some(5678)).unwrap();
        }
    }
    let modes = [("tool", 0o6755), ("private/key", 0o400), ("private", 0o2700), ("empty", 0o1777)];
    modes.iter().for_each(|(name, mode)| site.chmod(&format!("src/{name}"), *mode));
    for name in ["src/tool", "src/dangling", "src/pipe", "src/private", "src"] {
        site.set_time(name, 1_000_000_000, 123_456_789);
    }

    assert_eq!(site.add(&["src"]).added, 16 + u64::from(device.is_ok()));
    site.assert_mirrors();
    if let Ok(born) = site.stat("src/tool").created() {
        assert_eq!(site.cart.metadata("src/tool").unwrap().created, born.into());
    }
    let before = site.txn();
    site.add_as(&["src"], AddOptions::new().rehash(true));
    assert_eq!(site.txn(), before);
    assert_sound(&site.cart);
}

#[test]
fn any_bytes_in_names_come_back() {
    let site = Site::new();
    let names: [&[u8]; 9] =
        [b"\xff\xfe", b"Twin", b"twin", b"a\\b", b"a\nb", b"-rf", b" ", b"...", &[b'n'; 255]];
    for name in names.map(OsStr::from_bytes) {
        site.write(Path::new("src").join(name).join(name), name.as_bytes());
    }
    site.add(&["src"]);
    site.extract("out");
    // The second time, each is written under a passing name.
    site.extract("out");
    assert_eq!(picture(&site.path("out/src")), picture(&site.path("src")));
    assert_eq!(picture(&site.path("src")).len(), 19);
}

#[test]
fn holes_are_neither_read_nor_written() {
    let site = Site::new();
    site.write("src/all-hole", "");
    site.write("src/disk", "");
    let open = |name| fs::File::options().read(true).write(true).open(site.path(name)).unwrap();
    open("src/all-hole").set_len(1 << 20).unwrap();
    let (disk, data) = (open("src/disk"), noise(1, 1_500_000));
    disk.write_all_at(&data, 1 << 20).unwrap();
    disk.write_all_at(b"far", 5 << 30).unwrap();
    disk.set_len(6 << 30).unwrap();
    assert!(site.add(&["src"]).bytes_read < 8 << 20);
    assert_eq!(site.add_as(&["src"], AddOptions::new().rehash(true)).unchanged, 3);

    disk.write_all_at(b"near", 0).unwrap();
    assert_eq!(site.add(&["src"]).updated, 1);
    site.extract("out");
    for (name, len) in [("out/src/disk", 6 << 30), ("out/src/all-hole", 1 << 20)] {
        assert_eq!(site.stat(name).len(), len);
        assert!(site.stat(name).blocks() * 512 < len.min(8 << 20));
    }
    for (offset, expected) in [(0, &b"near\0"[..]), (1 << 20, &data), ((5 << 30) - 1, b"\0far\0")] {
        let mut found = vec![1; expected.len()];
        open("out/src/disk").read_exact_at(&mut found, offset).unwrap();
        assert!(found == expected, "at {offset}");
    }
    assert_sound(&site.cart);
}

#[test]
fn times_before_1970_and_after_2262_come_back_as_far_as_the_host_holds_them() {
    let folders = [tempfile::tempdir(), tempfile::tempdir_in("/dev/shm")];
    for site in folders.into_iter().flatten().map(Site::within) {
        for seconds in [-1, -2_000_000_000, -20_000_000_000, 10_000_000_000, 400_000_000_000] {
            let (folder, file) = (format!("src/{seconds}"), format!("src/{seconds}/file"));
            site.files(&[&file]);
            site.symlink("file", &format!("{folder}/link"));
            for name in [&file, &format!("{folder}/link"), &folder] {
                site.set_time(name, seconds, 999_999_999);
            }
            site.add(&["src"]);
            let held = Timestamp::from(site.stat(&file).modified().unwrap());
            assert_eq!(site.cart.metadata(&file).unwrap().modified, held);
        }
        site.assert_mirrors();
    }
}

#[test]
fn extended_attributes_come_back_and_follow_changes() {
    let site = Site::new();
    site.files(&["src/file"]);
    let set = |name, key: &str, value: &[u8]| {
        rustix::fs::lsetxattr(site.path(name), key, value, XattrFlags::empty())
    };
    let get = |name, key: &str| {
        let mut value = vec![0; 4096];
        rustix::fs::lgetxattr(site.path(name), key, &mut value[..])
            .ok()
            .map(|len| value[..len].to_vec())
    };
    if set("src/file", "user.long", &noise(1, 2000)) == Err(rustix::io::Errno::NOTSUP) {
        return eprintln!("skipped: this filesystem has no extended attributes");
    }
    set("src/file", "user.gone", b"").unwrap();
    set("src", "user.folder", b"one").unwrap();
    site.symlink("file", "src/link");
    let on_link = set("src/link", "trusted.link", b"own").is_ok();
    site.add(&["src"]);
    assert_eq!(site.cart.view().unwrap().xattr("src/file", "user.gone").unwrap(), Some(vec![]));

    rustix::fs::removexattr(site.path("src/file"), "user.gone").unwrap();
    set("src", "user.folder", b"two").unwrap();
    site.chmod("src/file", 0o444);
    assert_eq!(site.add(&["src"]).updated, 2);
    site.extract("out");
    assert_eq!(get("out/src/file", "user.long"), Some(noise(1, 2000)));
    assert_eq!(get("out/src/file", "user.gone"), None);
    assert_eq!(get("out/src", "user.folder"), Some(b"two".to_vec()));
    assert_eq!(get("out/src/link", "trusted.link"), on_link.then(|| b"own".to_vec()));
    assert_eq!(get("out/src/file", "trusted.link"), None);
}

#[test]
fn a_tree_deeper_than_the_longest_host_path_comes_back() {
    const DEPTH: usize = 300;
    const NAME: &str = "twenty-bytes-of-name";
    let site = Site::new();
    fs::create_dir(site.path("src")).unwrap();
    let mut folder = fs::File::open(site.path("src")).unwrap();
    let open = |folder: &fs::File, name, flags| {
        fs::File::from(rustix::fs::openat(folder, name, flags, Mode::RUSR).unwrap())
    };
    for level in 0..DEPTH {
        // Its name comes after the folder's, so the walk needs each folder again on its way up.
        open(&folder, "z", OFlags::CREATE | OFlags::WRONLY).set_len(level as u64).unwrap();
        rustix::fs::mkdirat(&folder, NAME, Mode::RWXU).unwrap();
        folder = open(&folder, NAME, OFlags::DIRECTORY);
    }
    assert_eq!(site.add(&["src"]).added, 2 * DEPTH as u64 + 1);
    site.extract("out");
    let mut folder = fs::File::open(site.path("out/src")).unwrap();
    for level in 0..DEPTH {
        assert_eq!(open(&folder, "z", OFlags::RDONLY).metadata().unwrap().len(), level as u64);
        folder = open(&folder, NAME, OFlags::DIRECTORY);
    }
}

#[test]
fn a_folder_too_wide_for_one_pass_comes_back() {
    let site = Site::new();
    fs::create_dir_all(site.path("src/wide")).unwrap();
    (0..9000).for_each(|n| fs::write(site.path(format!("src/wide/{n}")), n.to_string()).unwrap());
    site.link("src/wide/0", "src/wide/last");
    site.set_time("src/wide", 1, 2);
    site.add(&["src"]);
    site.assert_mirrors();
}

#[derive(Clone, Debug)]
enum Change {
    Write(&'static str, u8),
    WriteInSecret(&'static str, u8),
    Folder(&'static str),
    Symlink(&'static str, &'static str),
    Link(&'static str, &'static str),
    Rename(&'static str, &'static str),
    Mode(&'static str, u32),
    Remove(&'static str),
}

impl Change {
    fn any() -> impl Strategy<Value = Self> {
        let name = || prop::sample::select(&["a", "b", "c", "d", "d/a", "d/b", "a/a"][..]);
        prop_oneof![
            3 => (name(), 0..3u8).prop_map(|(name, byte)| Self::Write(name, byte)),
            2 => (name(), 0..3u8).prop_map(|(name, byte)| Self::WriteInSecret(name, byte)),
            2 => name().prop_map(Self::Folder),
            1 => (name(), name()).prop_map(|(from, to)| Self::Symlink(from, to)),
            4 => (name(), name()).prop_map(|(from, to)| Self::Link(from, to)),
            2 => (name(), name()).prop_map(|(from, to)| Self::Rename(from, to)),
            1 => (name(), 0o700..0o704u32).prop_map(|(name, mode)| Self::Mode(name, mode)),
            2 => name().prop_map(Self::Remove),
        ]
    }

    /// Does nothing where it does not apply.
    fn apply(&self, site: &Site) {
        let src = |name: &str| format!("src/{name}");
        let path = |name| site.path(src(name));
        let _ = match *self {
            Self::Write(name, byte) => fs::write(path(name), [byte]),
            Self::WriteInSecret(name, byte) if path(name).is_file() => {
                return site.edit_in_secret(&src(name), &byte.to_string());
            }
            Self::Folder(name) => fs::create_dir(path(name)),
            Self::Symlink(from, to) => std::os::unix::fs::symlink(from, path(to)),
            Self::Link(from, to) => fs::hard_link(path(from), path("new"))
                .and_then(|()| fs::rename(path("new"), path(to))),
            Self::Rename(from, to) => fs::rename(path(from), path(to)),
            Self::Mode(name, mode) if path(name).exists() => return site.chmod(&src(name), mode),
            Self::Remove(name) => {
                fs::remove_file(path(name)).or_else(|_| fs::remove_dir_all(path(name)))
            }
            _ => Ok(()),
        };
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 48,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn after_any_changes_an_add_with_delete_mirrors_the_source(
        rounds in prop::collection::vec((prop::collection::vec(Change::any(), 1..12), any::<bool>()), 4),
    ) {
        let site = Site::new();
        site.files(&["src/a", "src/b", "src/d/a"]);
        for (changes, aged) in rounds {
            changes.iter().for_each(|change| change.apply(&site));
            aged.then(let_files_age);
            site.add_as(&["src"], AddOptions::new().delete(true));
            site.assert_mirrors();
            let before = site.txn();
            site.add_as(&["src"], AddOptions::new().delete(true));
            prop_assert_eq!(site.txn(), before);
        }
        assert_sound(&site.cart);
    }
}
