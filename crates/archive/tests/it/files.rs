//! Files and folders.

use std::ffi::OsStr;
use std::io::{self, BufRead, Read, Seek, SeekFrom, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use cartridge_archive::storage::MemoryStorage;
use cartridge_archive::{
    Attributes, Cartridge, Compression, ErrorKind, FileType, NodeSize, Result, Timestamp, limits,
};
use sha2::{Digest, Sha256};

use crate::rig::{assert_sound, noise, place, quiet};

fn kind<T: std::fmt::Debug>(outcome: Result<T>) -> ErrorKind {
    outcome.unwrap_err().kind()
}

#[test]
fn files_of_every_size_come_back_under_every_option() {
    let sizes =
        [0, 1, 16, 17, 1536, 1537, 4096, 65_537, 98_304, 131_072, 131_073, 1 << 20, (3 << 20) + 5];
    let variants = [
        quiet(),
        quiet().compression(Compression::Lz4).node_size(NodeSize::Large),
        quiet().compression(Compression::None).page_sha256(true).mmap(true).io_uring(false),
        quiet().cache_bytes(0),
    ];
    let content = |size: usize, text: bool| match text {
        true => noise(size as u64, size).iter().map(|byte| b'a' + byte % 4).collect(),
        false => noise(size as u64, size),
    };
    for options in variants {
        let (_folder, path) = place();
        let cart = options.create(&path).unwrap();
        for size in sizes {
            cart.write(format!("noise/{size}"), content(size, false)).unwrap();
            assert_eq!(
                cart.write_from(format!("text/{size}"), &content(size, true)[..]).unwrap(),
                size as u64
            );
        }
        for cart in [cart, options.clone().read_only(true).open(&path).unwrap()] {
            for (size, (folder, text)) in sizes
                .into_iter()
                .flat_map(|size| [(size, ("noise", false)), (size, ("text", true))])
            {
                let (path, expected) = (format!("/{folder}/{size}"), content(size, text));
                // Twice each, since the second comes from the path cache.
                for _ in 0..2 {
                    assert!(
                        cart.read(&path).unwrap() == expected
                            && cart.read_bytes(&path).unwrap() == expected
                    );
                }
                assert_eq!(
                    cart.metadata(&path).unwrap().sha256,
                    Some(Sha256::digest(&expected).into())
                );
            }
            assert_sound(&cart);
        }
    }
}

#[test]
fn compression_shrinks_text_and_can_be_turned_off_for_one_transaction() {
    let text: Vec<u8> =
        (0..100_000).flat_map(|line| format!("line {line}\n").into_bytes()).collect();
    let stored = |archive, transaction: Option<Compression>| {
        let cart = quiet().compression(archive).create_in(MemoryStorage::new()).unwrap();
        let mut tx = cart.begin().unwrap();
        transaction.into_iter().for_each(|compression| tx.set_compression(compression));
        tx.write("text", &text).unwrap();
        tx.commit().unwrap();
        cart.stats().unwrap().content_bytes as usize
    };
    let (zstd, lz4) = (stored(Compression::Zstd, None), stored(Compression::Lz4, None));
    assert!(zstd < lz4 && lz4 < text.len() / 2, "{zstd} {lz4}");
    assert!(stored(Compression::Zstd, Some(Compression::None)) > text.len() - 4096);
}

#[test]
fn a_file_reads_writes_and_seeks_like_a_cursor() {
    fn exercise(file: &mut (impl Read + Write + Seek)) -> Vec<u8> {
        let mut seen = vec![0; 300];
        file.write_all(&noise(1, 300_000)).unwrap();
        file.seek(SeekFrom::Start(131_000)).unwrap();
        file.write_all(&[7; 200]).unwrap();
        file.seek(SeekFrom::Current(-250)).unwrap();
        file.read_exact(&mut seen).unwrap();
        file.seek(SeekFrom::End(5000)).unwrap();
        file.write_all(b"end").unwrap();
        assert!(file.seek(SeekFrom::Current(-400_000)).is_err());
        seen
    }
    let (cart, mut model) = (Cartridge::in_memory().unwrap(), io::Cursor::new(Vec::new()));
    let seen = cart.transact(|tx| Ok(exercise(&mut tx.create_file("f")?))).unwrap();
    assert_eq!(seen, exercise(&mut model));

    let (mut file, mut bytes) = (cart.open_file("f").unwrap(), Vec::new());
    cart.write("f", "a later commit does not show").unwrap();
    file.read_to_end(&mut bytes).unwrap();
    assert!(bytes == *model.get_ref());
    file.seek(SeekFrom::End(-3)).unwrap();
    assert_eq!(file.fill_buf().unwrap(), b"end");
    assert_eq!(file.read_at(&mut [0; 10], 305_001).unwrap(), 2);
}

#[test]
fn zero_copy_reads_share_the_cache() {
    let cart = Cartridge::in_memory().unwrap();
    cart.write("small", noise(1, 10_000)).unwrap();
    cart.write("large", noise(2, 1 << 20)).unwrap();
    let (first, second) = (cart.read_bytes("small").unwrap(), cart.read_bytes("small").unwrap());
    assert_eq!(first.as_ptr(), second.as_ptr());
    let file = cart.open_file("large").unwrap();
    let chunk = file.chunk_at(500_000).unwrap();
    assert_eq!(chunk[1..].as_ptr(), file.chunk_at(500_001).unwrap().as_ptr());
    assert_eq!(chunk, noise(2, 1 << 20)[500_000..][..chunk.len()]);
}

#[test]
fn holes_take_no_space_and_read_as_zeroes() {
    let cart = Cartridge::in_memory().unwrap();
    cart.write("sparse", "start").unwrap();
    cart.write_at("sparse", "middle", 1 << 40).unwrap();
    cart.set_len("sparse", limits::FILE_BYTES_MAX).unwrap();
    let (file, mut bytes) = (cart.open_file("sparse").unwrap(), [1; 8]);
    file.read_at(&mut bytes, (1 << 40) - 1).unwrap();
    assert_eq!(&bytes, b"\0middle\0");
    assert_eq!(file.data_after(5).unwrap(), Some(1 << 40..(1 << 40) + 6));
    assert_eq!(file.data_after((1 << 40) + 6).unwrap(), None);
    assert!(cart.stats().unwrap().used_bytes < 256 << 10);
    assert_eq!(kind(cart.read("sparse")), ErrorKind::TooLarge);
    assert_eq!(kind(cart.append("sparse", "x")), ErrorKind::TooLarge);
    assert_eq!(kind(cart.write_at("sparse", "x", u64::MAX)), ErrorKind::TooLarge);
    assert_sound(&cart);
}

#[test]
fn a_patched_file_has_its_digest_computed_on_demand() {
    let (cart, mut model) = (Cartridge::in_memory().unwrap(), noise(1, 200_000));
    cart.write("f", &model).unwrap();
    cart.write_at("f", "patch", 7).unwrap();
    cart.transact(|tx| tx.punch_hole("f", 1000, 150_000)).unwrap();
    model[7..12].copy_from_slice(b"patch");
    model[1000..151_000].fill(0);
    assert_eq!(cart.metadata("f").unwrap().sha256, None);
    assert_eq!(cart.digest("f").unwrap()[..], Sha256::digest(&model)[..]);
}

#[test]
fn a_log_that_grows_by_lines_ends_up_compressed() {
    let (cart, mut model) = (quiet().create_in(MemoryStorage::new()).unwrap(), Vec::new());
    cart.configure(|settings| settings.history_commits_max = 0).unwrap();
    for line in (0..8000).map(|n| format!("{n:08} the quick brown fox jumps over the lazy dog\n")) {
        cart.append("log", &line).unwrap();
        model.extend(line.bytes());
    }
    assert!(cart.read("log").unwrap() == model);
    // Each line also has an audit entry, which is not what is measured here.
    cart.audit().prune("9999-01".parse().unwrap()).unwrap();
    let stats = cart.stats().unwrap();
    assert!(stats.used_bytes - stats.log_bytes < model.len() as u64 / 3, "{stats:?}");
}

#[test]
fn any_bytes_make_a_name() {
    let cart = Cartridge::in_memory().unwrap();
    let mut names: Vec<&[u8]> =
        vec![b"\xff\xfe", b"Twin", b"twin", b"back\\slash", b"new\nline", b"...", &[b'n'; 255]];
    for name in &names {
        cart.write(OsStr::from_bytes(name), name).unwrap();
    }
    names.sort();
    let listed: Vec<_> = cart.read_dir("/").unwrap().map(|entry| entry.unwrap().name).collect();
    assert_eq!(listed.iter().map(|name| name.as_bytes()).collect::<Vec<_>>(), names);
    assert!(listed.iter().all(|name| cart.read(name).unwrap() == name.as_bytes()));
    assert_eq!(kind(cart.write("n".repeat(256), "")), ErrorKind::NameTooLong);
    assert_eq!(kind(cart.write("d/".repeat(20_000), "")), ErrorKind::NameTooLong);
    assert_eq!(kind(cart.write("nul\0", "")), ErrorKind::InvalidInput);
}

#[test]
fn no_path_or_link_leads_outside_the_archive() {
    let cart = Cartridge::in_memory().unwrap();
    cart.transact(|tx| {
        tx.write("etc/passwd", "inside")?;
        tx.symlink("/etc/passwd", "a/absolute")?;
        tx.symlink("../../etc/passwd", "a/above")?;
        tx.symlink("loop", "loop")
    })
    .unwrap();
    for path in ["..", "../x", "/../x", "a/../../x", "missing/../../x", "a/above"] {
        assert_eq!(kind(cart.write(path, "x")), ErrorKind::Escapes, "{path}");
        assert_eq!(kind(cart.read(path)), ErrorKind::Escapes, "{path}");
    }
    assert_eq!(cart.read("a/../a/./absolute").unwrap(), b"inside");
    assert_eq!(kind(cart.read("loop")), ErrorKind::LinkLoop);
    assert_eq!(cart.view().unwrap().canonicalize("a/absolute").unwrap(), Path::new("/etc/passwd"));
}

#[test]
fn a_refused_operation_names_its_path_and_the_transaction_goes_on() {
    let cart = Cartridge::in_memory().unwrap();
    let mut tx = cart.begin().unwrap();
    tx.write("dir/sub/file", "x").unwrap();
    tx.symlink("dir", "link").unwrap();
    let refusals = [
        (tx.write("dir", "x"), ErrorKind::IsADirectory, "dir"),
        (tx.write("new/", "x"), ErrorKind::IsADirectory, "new/"),
        (tx.write("dir/sub/file/x", "x"), ErrorKind::NotADirectory, "dir/sub/file/x"),
        (tx.create_dir("dir"), ErrorKind::AlreadyExists, "dir"),
        (tx.create_dir("no/parent"), ErrorKind::NotFound, "no/parent"),
        (tx.remove_dir("dir"), ErrorKind::DirectoryNotEmpty, "dir"),
        (tx.remove_file("dir"), ErrorKind::IsADirectory, "dir"),
        (tx.remove_all("/"), ErrorKind::InvalidInput, "/"),
        (tx.remove_all("link/"), ErrorKind::NotADirectory, "link/"),
        (tx.remove_all("dir/sub/.."), ErrorKind::InvalidInput, "dir/sub/.."),
        (tx.rename("dir", "link/sub/inside"), ErrorKind::InvalidInput, "link/sub/inside"),
        (tx.rename("gone", "x"), ErrorKind::NotFound, "gone"),
        (tx.copy("dir", "dir/sub/copy"), ErrorKind::InvalidInput, "dir/sub/copy"),
        (tx.hard_link("dir", "twin"), ErrorKind::IsADirectory, "dir"),
    ];
    for (outcome, kind, path) in refusals {
        let error = outcome.unwrap_err();
        assert_eq!((error.kind(), error.path()), (kind, Some(Path::new(path))));
    }
    tx.commit().unwrap();
    assert_eq!(cart.walk("/").unwrap().count(), 5);
}

#[test]
fn a_source_that_fails_midway_leaves_the_old_file_and_a_usable_transaction() {
    struct Broken;
    impl Read for Broken {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(io::Error::other("the tape snapped"))
        }
    }
    let cart = Cartridge::in_memory().unwrap();
    cart.write("f", "old").unwrap();
    let (mut tx, start) = (cart.begin().unwrap(), noise(1, 12 << 20));
    let error = tx.write_from("f", start.chain(Broken), &Attributes::new()).unwrap_err();
    assert_eq!(error.to_string(), "f: the tape snapped");
    tx.write("g", "new").unwrap();
    tx.commit().unwrap();
    assert_eq!(cart.read("f").unwrap(), b"old");
    assert_eq!(cart.stats().unwrap().content_bytes, 0);
    assert_sound(&cart);
}

#[test]
fn metadata_and_hard_links_survive_a_reopen() {
    let (_folder, path) = place();
    let (ancient, distant) = (Timestamp::new(-(1 << 40), 1), Timestamp::new(1 << 40, 999_999_999));
    let attributes =
        Attributes::new().mode(0o4750).uid(u32::MAX).gid(7).modified(ancient).created(distant);
    let fill = |tx: &mut cartridge_archive::Transaction| {
        tx.write_with("a/one", "shared", &attributes)?;
        tx.hard_link("a/one", "b/two")?;
        tx.set_xattr("a/one", "user.big", noise(1, limits::XATTR_VALUE_BYTES_MAX))?;
        tx.create_special("dev/null", FileType::CharDevice, (1, 3))?;
        tx.remove_all("a")
    };
    quiet().create(&path).unwrap().transact(fill).unwrap();
    let cart = quiet().open(&path).unwrap();
    let (view, two) = (cart.view().unwrap(), cart.metadata("b/two").unwrap());
    assert_eq!((Attributes::from(&two), two.links), (attributes, 1));
    assert_eq!(view.xattr("b/two", "user.big").unwrap(), Some(noise(1, 65_536)));
    assert_eq!(view.metadata("dev/null").unwrap().device, Some((1, 3)));
    assert_eq!(Timestamp::from(ancient.to_system_time().unwrap()), ancient);
    assert_sound(&cart);
}

#[test]
fn the_path_cache_never_serves_what_a_commit_has_changed() {
    let cart = Cartridge::in_memory().unwrap();
    let read = |path| {
        [(); 2].map(|()| cart.read_to_string(path).ok().zip(cart.read(path).ok()))[1].clone().map(
            |both| {
                assert_eq!(both.0.as_bytes(), both.1);
                both.0
            },
        )
    };
    cart.transact(|tx| {
        tx.write("dir/file", "1")?;
        tx.hard_link("dir/file", "twin")?;
        tx.symlink("dir", "link")
    })
    .unwrap();
    let before = cart.view().unwrap();
    assert_eq!(
        [read("dir/file"), read("twin"), read("link/file")],
        [(); 3].map(|()| Some("1".into()))
    );
    cart.write("twin", "2").unwrap();
    assert_eq!([read("dir/file"), read("link/file")], [(); 2].map(|()| Some("2".into())));
    cart.remove_file("link").unwrap();
    assert_eq!((read("link/file"), read("dir/file")), (None, Some("2".into())));
    cart.rename("dir", "moved").unwrap();
    assert_eq!((read("dir/file"), read("moved/file")), (None, Some("2".into())));
    assert_eq!(before.read("twin").unwrap(), b"1");
    assert!(before.read("moved/file").is_err());
    assert!(cart.stats().unwrap().paths.hit_ratio() > 0.2);
}

#[test]
fn a_folder_of_65536_entries_is_nothing_special_and_absent_names_need_no_read() {
    let (_folder, path) = place();
    let name = |n: u32| format!("big/{:08x}", n.wrapping_mul(0x9e37_79b9));
    quiet()
        .create(&path)
        .unwrap()
        .transact(|tx| (0..65_536).try_for_each(|n| tx.write(name(n), n.to_string())))
        .unwrap();

    let cart = quiet().cache_bytes(4 << 20).open(&path).unwrap();
    assert_eq!(cart.read_dir("big").unwrap().count(), 65_536);
    assert!((65_536..70_000).all(|n| !cart.exists(name(n)).unwrap()));
    assert!((0..65_536).all(|n| cart.read(name(n)).unwrap() == n.to_string().as_bytes()));
    cart.rename("big", "moved").unwrap();
    cart.remove_all("moved").unwrap();
    assert_eq!(cart.stats().unwrap().inodes, 0);
    assert_sound(&cart);
}

#[test]
fn bloom_filters_answer_for_leaves_that_have_left_the_cache() {
    let storage = MemoryStorage::new();
    let key = |n: u32| format!("{n:08}");
    let fill = |tx: &mut cartridge_archive::Transaction| {
        (0..40_000).try_for_each(|n| tx.records().put(key(2 * n), [0; 200]))
    };
    quiet().create_in(storage.handle()).unwrap().transact(fill).unwrap();
    // The leaves take 9 MB, so half of them are out of the cache at any time.
    let cart = quiet().cache_bytes(6 << 20).open_in(storage).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..20_000 {
        let n = random.u32(..80_000);
        assert_eq!(cart.records().get(key(n)).unwrap().is_some(), n.is_multiple_of(2));
    }
    assert!(cart.stats().unwrap().reads_filtered > 200, "{:?}", cart.stats());
}

#[test]
fn copies_and_identical_files_are_stored_once_until_one_changes() {
    let (cart, bytes) = (quiet().create_in(MemoryStorage::new()).unwrap(), noise(1, 10 << 20));
    cart.write("a/original", &bytes).unwrap();
    let stored = || cart.stats().unwrap().content_bytes;
    let once = stored();
    cart.copy("a", "b").unwrap();
    cart.write("written", &bytes).unwrap();
    cart.write_from("streamed", &bytes[..]).unwrap();
    cart.transact(|tx| Ok(tx.create_file("opened")?.write_all(&bytes)?)).unwrap();
    assert_eq!(stored(), once);

    cart.write_at("b/original", noise(2, 8192), 5 << 20).unwrap();
    assert_eq!(stored(), once + 8192);
    for path in ["a/original", "written", "streamed", "opened"] {
        assert!(cart.read(path).unwrap() == bytes);
        cart.remove_file(path).unwrap();
    }
    assert_sound(&cart);
    cart.remove_all("b").unwrap();
    assert_eq!(stored(), 0);
}

#[test]
fn a_positioned_read_of_a_database_costs_its_own_blocks() {
    let disk = cartridge_archive::storage::SimDisk::new();
    let cart = quiet().create_in(disk.handle()).unwrap();
    let mut model: Vec<u8> = noise(1, 3 << 20).iter().map(|byte| byte % 4).collect();
    model[..16].copy_from_slice(b"SQLite format 3\0");
    cart.write_from("app.db", &model[..]).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    let mut check = |model: &[u8]| {
        let (file, mut offset) = (cart.open_file("app.db").unwrap(), 0);
        for round in 0..3000 {
            let len = [100, 4096, 9000][round / 1000];
            offset =
                if round % 50 < 20 { random.usize(..model.len()) } else { offset.min(model.len()) };
            let mut bytes = vec![9; len];
            let read = file.read_at(&mut bytes, offset as u64).unwrap();
            assert!(bytes[..read] == model[offset..model.len().min(offset + len)]);
            offset += len;
        }
    };
    let (file, before) = (cart.open_file("app.db").unwrap(), disk.bytes_read());
    file.read_at(&mut [0; 4096], 500 * 4096).unwrap();
    assert_eq!(disk.bytes_read() - before, 4096);
    drop(file);
    check(&model);

    // Patches, holes, frames that are only in the log, and then frames with parts cut out.
    for n in 0..300 {
        let (offset, len) = (n * 10_007, [50, 5000, 4096][n % 3]);
        cart.write_at("app.db", noise(n as u64, len), offset as u64).unwrap();
        model[offset..][..len].copy_from_slice(&noise(n as u64, len));
    }
    cart.transact(|tx| tx.punch_hole("app.db", 70_000, 400_000)).unwrap();
    model[70_000..470_000].fill(0);
    check(&model);
    cart.compact().unwrap();
    check(&model);
}
