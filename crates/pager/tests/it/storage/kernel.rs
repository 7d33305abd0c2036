//! Files behave the same whether the kernel grants or refuses its optional calls.

#![allow(unsafe_code)]

use std::io::ErrorKind;
use std::{env, thread};

use cartridge_pager::storage::{FileOptions, FileStorage, Storage};

use super::options;

/// Runs `test` on a thread of its own for which `syscall` fails, as it would in a strict container.
fn with_refused(syscall: libc::c_long, errno: libc::c_int, test: impl FnOnce() + Send) {
    let rule = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let mut rules = [
        rule(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        rule(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, 1, syscall as u32),
        rule(libc::BPF_RET | libc::BPF_K, 0, libc::SECCOMP_RET_ERRNO | errno as u32),
        rule(libc::BPF_RET | libc::BPF_K, 0, libc::SECCOMP_RET_ALLOW),
    ];
    thread::scope(|scope| {
        scope.spawn(|| {
            let program = libc::sock_fprog { len: rules.len() as u16, filter: rules.as_mut_ptr() };
            let mode = libc::c_ulong::from(libc::SECCOMP_MODE_FILTER);
            // SAFETY: the kernel copies `program` during the call, and both settings end with this
            // thread.
            let installed = unsafe {
                libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1u64, 0u64, 0u64, 0u64) == 0
                    && libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const program) == 0
            };
            if installed { test() } else { skip("seccomp filters are unavailable") }
        });
    });
}

fn skip(reason: &str) {
    assert!(env::var_os("CARTRIDGE_NO_SKIPS").is_none_or(|value| value != "1"), "{reason}");
    eprintln!("skipped: {reason}");
}

/// A file that is never published, beside the build because `/tmp` is often tmpfs.
fn scratch(options: FileOptions) -> FileStorage {
    FileStorage::create(concat!(env!("CARGO_TARGET_TMPDIR"), "/scratch"), options).unwrap()
}

/// Writes `runs` separate runs, each long enough for the ring, and reads them back.
fn check_long_runs(storage: &FileStorage, runs: usize, seed: u64) {
    const HALF: usize = 40_000;
    let mut model = vec![0; runs * (2 * HALF + 1)];
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut writes = Vec::new();
    for (offset, run) in (0..).step_by(2 * HALF + 1).zip(model.chunks_mut(2 * HALF + 1)) {
        rng.fill(&mut run[..2 * HALF]);
        writes.extend([(offset + HALF as u64, &run[HALF..2 * HALF]), (offset, &run[..HALF])]);
    }
    storage.grow((runs * (2 * HALF + 1)) as u64).unwrap();
    storage.write_batch(&writes).unwrap();
    assert!(storage.read(0, model.len()).unwrap() == model);
}

#[test]
fn batch_larger_than_the_ring_lands_whole_through_it() {
    let storage = scratch(FileOptions::default());
    let folder = rustix::fs::statfs(env!("CARGO_TARGET_TMPDIR")).unwrap();
    if io_uring::IoUring::new(1).is_err() || folder.f_type as u64 == libc::TMPFS_MAGIC as u64 {
        return skip("io_uring is not usable here");
    }
    // With the fallback refused, only the ring can have written the bytes.
    with_refused(libc::SYS_pwritev, libc::EIO, || check_long_runs(&storage, 300, 1));
    assert!(storage.uses_io_uring());
}

#[test]
fn ring_is_not_used_when_switched_off_or_slower() {
    let storage = scratch(options(|o| o.io_uring = false));
    check_long_runs(&storage, 20, 1);
    assert!(!storage.uses_io_uring());

    let storage = scratch(FileOptions::default());
    check_long_runs(&storage, 2, 1);
    storage.write_batch(&(0..700).map(|i| (2 * i, &b"x"[..])).collect::<Vec<_>>()).unwrap();
    assert!(!storage.uses_io_uring());
}

#[test]
fn refused_ring_is_given_up_for_good() {
    for syscall in [libc::SYS_io_uring_setup, libc::SYS_io_uring_enter] {
        let storage = scratch(FileOptions::default());
        with_refused(syscall, libc::EPERM, || check_long_runs(&storage, 20, 1));
        check_long_runs(&storage, 20, 2);
        assert!(!storage.uses_io_uring());
    }
}

#[test]
fn file_grows_without_fallocate() {
    let storage = scratch(FileOptions::default());
    with_refused(libc::SYS_fallocate, libc::EOPNOTSUPP, || {
        storage.grow(5000).unwrap();
        assert_eq!(storage.read(0, 5000).unwrap(), [0; 5000]);
    });
}

#[test]
fn every_lack_of_space_is_storage_full() {
    let storage = scratch(FileOptions::default());
    storage.grow(100).unwrap();
    for errno in [libc::ENOSPC, libc::EDQUOT, libc::EFBIG] {
        with_refused(libc::SYS_fallocate, errno, || {
            assert_eq!(storage.grow(5000).unwrap_err().kind(), ErrorKind::StorageFull);
            assert_eq!(storage.size().unwrap(), 100);
        });
    }
}
