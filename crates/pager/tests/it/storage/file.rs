//! What only a real file promises.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;

use cartridge_pager::storage::{FileOptions, FileStorage, Storage};

use super::{SMALL, options};

#[test]
fn new_file_appears_only_when_published() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("new");
    let storage = FileStorage::create(&path, FileOptions::default()).unwrap();
    storage.grow(5).unwrap();
    storage.write(0, b"whole").unwrap();
    storage.sync().unwrap();
    assert!(!path.exists());
    storage.publish().unwrap();
    storage.publish().unwrap();
    assert_eq!(fs::read(&path).unwrap(), b"whole");
    let metadata = fs::metadata(&path).unwrap();
    assert_eq!(storage.file_id(), Some((metadata.dev(), metadata.ino())));
}

#[test]
fn publishing_never_replaces_and_leaves_nothing_behind() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("taken");
    let storage = FileStorage::create(&path, FileOptions::default()).unwrap();
    fs::write(&path, b"theirs").unwrap();
    assert_eq!(storage.publish().unwrap_err().kind(), ErrorKind::AlreadyExists);
    drop(storage);
    assert_eq!(fs::read(&path).unwrap(), b"theirs");
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
}

#[test]
fn creating_needs_a_file_name_in_an_existing_folder() {
    let folder = tempfile::tempdir().unwrap();
    let refusal = |name| FileStorage::create(folder.path().join(name), FileOptions::default());
    assert_eq!(refusal("missing/new").unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(refusal("new/").unwrap_err().kind(), ErrorKind::InvalidInput);
    assert_eq!(refusal("..").unwrap_err().kind(), ErrorKind::InvalidInput);
}

#[test]
fn read_only_handle_changes_nothing() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, vec![1; SMALL as usize]).unwrap();
    let storage = FileStorage::open(&file, options(|o| o.read_only = true)).unwrap();
    storage.pin(1).unwrap();
    assert_eq!(storage.oldest_foreign_pin().unwrap(), None);
    assert_eq!(storage.read(0, 1).unwrap(), [1]);
    for outcome in [
        storage.write(0, b"x"),
        storage.write_batch(&[(0, b"x")]),
        storage.grow(SMALL + 1),
        storage.shrink(SMALL - 1),
        storage.ring().map(drop),
        storage.try_lock_writer().map(drop),
    ] {
        assert_eq!(outcome.unwrap_err().kind(), ErrorKind::PermissionDenied);
    }
    assert_eq!(fs::read(&file).unwrap(), vec![1; SMALL as usize]);
}

#[cfg(all(target_os = "linux", target_pointer_width = "64"))]
mod linux {
    use rustix::fs::{CWD, FlockOperation, Mode, fcntl_lock, mkfifoat};

    use super::*;

    #[test]
    fn only_regular_files_open() {
        let folder = tempfile::tempdir().unwrap();
        let fifo = folder.path().join("fifo");
        mkfifoat(CWD, &fifo, Mode::RWXU).unwrap();
        for read_only in [false, true] {
            let options = options(|o| o.read_only = read_only);
            let refusal = |path| FileStorage::open(path, options).unwrap_err().kind();
            assert_eq!(refusal(folder.path().to_owned()), ErrorKind::IsADirectory);
            assert_eq!(refusal(fifo.clone()), ErrorKind::InvalidInput);
            assert_eq!(refusal("/dev/null".into()), ErrorKind::InvalidInput);
            assert_eq!(refusal(folder.path().join("missing")), ErrorKind::NotFound);
        }
    }

    #[test]
    fn locks_taken_before_publishing_hold_after_it() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("new");
        let creator = FileStorage::create(&path, FileOptions::default()).unwrap();
        assert!(creator.try_lock_writer().unwrap());
        creator.pin(3).unwrap();
        creator.publish().unwrap();
        let other = FileStorage::open(&path, FileOptions::default()).unwrap();
        assert!(!other.try_lock_writer().unwrap());
        assert_eq!(other.oldest_foreign_pin().unwrap(), Some(3));
    }

    #[test]
    fn lock_on_the_whole_file_pins_everything() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let storage = FileStorage::open(&file, FileOptions::default()).unwrap();
        fcntl_lock(&file, FlockOperation::NonBlockingLockShared).unwrap();
        assert_eq!(storage.oldest_foreign_pin().unwrap(), Some(0));
    }
}
