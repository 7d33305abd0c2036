use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use cartridge_archive::host::{AddOptions, ExtractOptions, Observer, Progress};
use cartridge_archive::{Attributes, ErrorKind, Timestamp};

use super::{Site, is_root, let_files_age, paths, picture};
use crate::rig::{assert_sound, noise, quiet};

fn names(folder: &Path) -> Vec<PathBuf> {
    picture(folder).into_keys().skip(1).collect()
}

#[test]
fn a_path_lands_below_the_target_with_its_folders() {
    let site = Site::new();
    site.files(&["a/b/c", "a/b/d/e", "a/b.x", "a/other"]);
    site.chmod("a", 0o750);
    site.add(&["a"]);
    let (summary, heard) = site.extract_with(&["a/b.x", "a/b/d/e", "/a/b", "a/b/"], "new/out");
    heard.assert_nothing();
    assert_eq!((summary.files, summary.folders, summary.bytes_written), (3, 3, 17));
    let expected = ["a", "a/b", "a/b/c", "a/b/d", "a/b/d/e", "a/b.x"].map(PathBuf::from);
    assert_eq!(names(&site.path("new/out")), expected);
    assert_eq!(site.stat("new/out/a").mode() & 0o7777, 0o750);
}

#[test]
fn the_target_and_existing_folders_on_the_way_keep_their_modes() {
    let site = Site::new();
    site.cart.write("etc/file", "").unwrap();
    site.files(&["out/etc/other"]);
    site.chmod("out", 0o711);
    site.chmod("out/etc", 0o510);
    site.extract_with(&["etc/file"], "out").1.assert_nothing();
    assert_eq!(site.stat("out/etc").mode() & 0o7777, 0o510);
    site.extract("out");
    assert_eq!(["out", "out/etc"].map(|name| site.stat(name).mode() & 0o7777), [0o711, 0o755]);
}

#[test]
fn a_missing_path_fails_before_anything_is_created() {
    let site = Site::new();
    site.cart.write("here", "").unwrap();
    for (path, kind) in [("missing", ErrorKind::NotFound), ("../x", ErrorKind::Escapes)] {
        let outcome =
            site.cart.extract(["here", path], site.path("out"), &ExtractOptions::new(), &mut ());
        assert_eq!(outcome.unwrap_err().kind(), kind);
    }
    assert!(!site.path("out").exists());
}

#[test]
fn a_link_to_the_parent_followed_by_a_child_creates_nothing_outside() {
    let site = Site::new();
    site.files(&["world/bystander"]);
    site.cart.transact(|tx| tx.symlink("..", "up")).unwrap();
    site.extract("world/out");
    site.cart.remove_file("up").unwrap();
    site.cart.write("up/folder/child", "inside").unwrap();
    for asked in ["/", "up/folder/child"] {
        site.extract_with(&[asked], "world/out").1.assert_nothing();
        let expected = ["bystander", "out", "out/up", "out/up/folder", "out/up/folder/child"];
        assert_eq!(names(&site.path("world")), expected.map(PathBuf::from));
        site.remove("world/out/up");
        site.symlink("..", "world/out/up");
    }
}

#[test]
fn links_in_the_target_are_replaced_and_never_written_through() {
    let site = Site::new();
    site.files(&["src/small", "src/folder/f", "outside/victim"]);
    site.write("src/large", noise(1, 2 << 20));
    site.link("src/small", "src/twin");
    site.symlink("small", "src/symlink");
    site.add(&["src"]);
    let makers: [fn(&Site, &str); 4] = [
        |site, name| site.symlink(site.path("outside/victim"), name),
        |site, name| site.symlink(site.path("outside"), name),
        |site, name| site.symlink(site.path("outside/dangling"), name),
        |site, name| site.link("outside/victim", name),
    ];
    let before = picture(&site.path("outside"));
    for make in makers {
        fs::create_dir_all(site.path("out/src")).unwrap();
        for name in ["small", "large", "folder", "twin", "symlink"] {
            make(&site, &format!("out/src/{name}"));
        }
        site.extract("out");
        assert_eq!(picture(&site.path("out/src")), picture(&site.path("src")));
        assert_eq!(picture(&site.path("outside")), before);
        site.remove("out");
    }
}

#[test]
fn the_archive_itself_is_never_replaced() {
    for path in ["test.cart", "test.cart/inner"] {
        let site = Site::new();
        site.cart.write(path, "impostor").unwrap();
        site.cart.write("z", "").unwrap();
        let (summary, heard) = site.extract_with(&["/"], ".");
        assert_eq!((paths(&heard.failures), summary.files), (vec![site.path("test.cart")], 1));
        assert_sound(&quiet().read_only(true).open(site.path("test.cart")).unwrap());
    }
}

#[test]
fn a_file_replaces_a_folder_only_if_it_is_empty() {
    let site = Site::new();
    site.files(&["src/empty", "src/full", "out/full/precious"]);
    fs::create_dir(site.path("out/empty")).unwrap();
    site.add(&["src/."]);
    let (summary, heard) = site.extract_with(&["/"], "out");
    assert_eq!((paths(&heard.failures), summary.damaged), (vec![site.path("out/full")], 0));
    assert_eq!(names(&site.path("out")), ["empty", "full", "full/precious"].map(PathBuf::from));
    assert_eq!(site.text("out/empty"), "src/empty");
}

struct Watcher<F>(F);

impl<F: FnMut(Progress)> Observer for Watcher<F> {
    fn progress(&mut self, progress: Progress) {
        (self.0)(progress);
    }
}

#[test]
fn while_a_private_file_is_written_it_is_private_and_the_old_one_is_whole() {
    let site = Site::new();
    site.cart
        .transact(|tx| {
            tx.write_with("d/secret", vec![1; 6 << 20], &Attributes::new().mode(0o640))?;
            tx.set_attributes("d", &Attributes::new().mode(0o750))
        })
        .unwrap();
    site.write("out/d/secret", "old");
    site.chmod("out/d", 0o755);
    let mut looks = 0;
    let mut watcher = Watcher(|progress: Progress| {
        if progress.entries == 0 && progress.bytes > 0 {
            let draft = format!("out/d/{}", names(&site.path("out/d"))[0].display());
            assert_eq!(
                ["out/d", &draft].map(|name| site.stat(name).mode() & 0o777),
                [0o750, 0o600]
            );
            assert_eq!(site.text("out/d/secret"), "old");
            looks += 1;
        }
    });
    site.cart.extract(["/"], site.path("out"), &ExtractOptions::new(), &mut watcher).unwrap();
    assert_eq!((looks, site.stat("out/d/secret").len()), (1, 6 << 20));
}

#[test]
fn set_id_bits_go_only_with_their_owner() {
    let site = Site::new();
    let mode = Attributes::new().mode(0o6755);
    site.cart
        .transact(|tx| {
            tx.write_with("mine", "", &mode)?;
            tx.write_with("theirs", "", &mode.uid(4321).gid(4321))?;
            tx.write_with("nobodys", "", &mode.uid(u32::MAX).gid(u32::MAX))
        })
        .unwrap();
    let modes = || {
        ["mine", "theirs", "nobodys"].map(|name| site.stat(&format!("out/{name}")).mode() & 0o7777)
    };
    let (summary, _) = site.extract_with(&["/"], "out");
    assert_eq!(modes(), [0o6755, if is_root() { 0o6755 } else { 0o755 }, 0o755]);
    assert_eq!((summary.warnings, summary.failed), (is_root().into(), 0));

    let options = ExtractOptions::new().same_owner(false);
    site.cart.extract(["/"], site.path("out"), &options, &mut ()).unwrap();
    assert_eq!(modes(), [0o755; 3]);
    assert_eq!(site.stat("out/theirs").uid(), site.stat("out").uid());
}

#[test]
fn metadata_that_the_host_refuses_is_a_warning() {
    let site = Site::new();
    let far = Timestamp::new(1 << 50, 0);
    site.cart
        .transact(|tx| {
            tx.write_with("far", "content", &Attributes::new().modified(far))?;
            tx.write("odd", "content")?;
            tx.set_xattr("odd", "no-such-namespace.key", "value")
        })
        .unwrap();
    let (summary, heard) = site.extract_with(&["/"], "out");
    let held = site.stat("out/far").mtime() == far.seconds();
    let expected = ["out/far", "out/odd"].map(|name| site.path(name));
    assert_eq!(paths(&heard.warnings), expected[held.into()..]);
    assert_eq!((summary.files, summary.failed), (2, 0));
}

#[test]
fn a_damaged_file_is_named_leaves_nothing_and_is_mended_by_a_rehash() {
    let Site { cart, folder } = {
        let site = Site::new();
        site.write("src/large", noise(1, 2 << 20));
        site.write("src/medium", noise(2, 500_000));
        site.link("src/medium", "src/twin");
        site.files(&["src/sound"]);
        site.write("out/src/large", "old");
        let_files_age();
        site.add(&["src"]);
        site
    };
    drop(cart);
    let path = folder.path().join("test.cart");
    let mut bytes = fs::read(&path).unwrap();
    for content in [noise(1, 2 << 20), noise(2, 500_000)] {
        let at = bytes.windows(32).position(|window| window == &content[400_000..][..32]).unwrap();
        bytes[at] ^= 1;
    }
    fs::write(&path, bytes).unwrap();

    let site = Site { cart: quiet().open(path).unwrap(), folder };
    let (summary, heard) = site.extract_with(&["/"], "out");
    assert_eq!(
        paths(&heard.failures),
        ["/src/large", "/src/medium", "/src/twin"].map(PathBuf::from)
    );
    assert_eq!((summary.damaged, summary.files), (3, 1));
    assert_eq!(names(&site.path("out/src")), ["large", "sound"].map(PathBuf::from));
    assert_eq!(site.text("out/src/large"), "old");

    assert_eq!(site.add_as(&["src"], AddOptions::new().rehash(true)).updated, 3);
    site.assert_mirrors();
}

#[test]
fn whichever_block_is_damaged_each_file_is_right_or_reported() {
    let site = Site::new();
    let files: Vec<_> = (0..90).map(|n| (format!("d{}/{n:0>60}", n % 9), noise(n, 1700))).collect();
    site.cart
        .transact(|tx| files.iter().try_for_each(|(path, bytes)| tx.write(path, bytes)))
        .unwrap();
    let Site { cart, mut folder } = site;
    cart.close().unwrap();
    let path = folder.path().join("test.cart");
    let file = fs::File::options().write(true).open(&path).unwrap();
    let mut partial = 0;
    for (block, bytes) in fs::read(&path).unwrap().chunks(4096).enumerate() {
        let at = block as u64 * 4096 + 100;
        file.write_all_at(&[bytes[100] ^ 1], at).unwrap();
        if let Ok(cart) = quiet().read_only(true).open(&path) {
            let site = Site { cart, folder };
            let (summary, heard) = site.extract_with(&["/"], "out");
            let named = paths(&heard.failures);
            for (name, bytes) in &files {
                match fs::read(site.path("out").join(name)) {
                    Ok(found) => assert!(found == *bytes),
                    Err(_) => assert!(
                        named.iter().any(|path| Path::new("/").join(name).starts_with(path))
                    ),
                }
            }
            assert_eq!(summary.failed, summary.damaged);
            partial += u32::from(summary.damaged > 0 && summary.files > 0);
            site.remove("out");
            folder = site.folder;
        }
        file.write_all_at(&[bytes[100]], at).unwrap();
    }
    assert!(partial > 30, "{partial}");
}
