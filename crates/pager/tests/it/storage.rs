//! What every back end promises alike.

mod file;
#[cfg(all(target_os = "linux", target_pointer_width = "64"))]
mod kernel;
mod sim;

use std::io::ErrorKind;

use cartridge_pager::storage::{
    BELL_OFFSET, FileOptions, FileStorage, MemoryStorage, SimDisk, Storage,
};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

/// The least size that holds the bell, in whole blocks.
const SMALL: u64 = BELL_OFFSET + 4096;

/// Makes another handle on the storage under test.
type Open<'a> = &'a dyn Fn() -> Box<dyn Storage>;

fn options(edit: impl FnOnce(&mut FileOptions)) -> FileOptions {
    let mut options = FileOptions::default();
    edit(&mut options);
    options
}

/// Runs `check` on empty storage of each kind.
fn on_every_back_end(check: impl Fn(Open<'_>)) {
    println!("memory");
    let memory = MemoryStorage::new();
    check(&|| Box::new(memory.handle()));

    println!("simulated");
    let disk = SimDisk::new();
    check(&|| Box::new(disk.handle()));

    // Other systems allow only one writable handle.
    if cfg!(all(target_os = "linux", target_pointer_width = "64")) {
        for options in [FileOptions::default(), options(|o| o.mmap = true)] {
            println!("file with {options:?}");
            let file = tempfile::NamedTempFile::new().unwrap();
            check(&|| Box::new(FileStorage::open(file.path(), options).unwrap()));
        }
    }
}

#[derive(Clone, Debug)]
enum Op {
    Grow(usize),
    Shrink(usize),
    Write { seed: u64 },
    Batch { seed: u64 },
    Sync,
}

fn op() -> impl Strategy<Value = Op> {
    prop_oneof![
        (0..300_000usize).prop_map(Op::Grow),
        (SMALL as usize..300_000).prop_map(Op::Shrink),
        any::<u64>().prop_map(|seed| Op::Write { seed }),
        any::<u64>().prop_map(|seed| Op::Batch { seed }),
        Just(Op::Sync),
    ]
}

/// Rewrites pieces of `model`, some adjacent, and returns them in random order.
fn scatter(model: &mut [u8], piece_bytes_max: usize, seed: u64) -> Vec<(u64, &[u8])> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let (mut writes, mut offset, mut rest) = (Vec::new(), 0, model);
    while !rest.is_empty() {
        let (piece, after) = rest.split_at_mut(rng.usize(..=piece_bytes_max.min(rest.len())));
        let len = piece.len() as u64;
        if rng.bool() {
            rng.fill(piece);
            writes.push((offset, &*piece));
        }
        (offset, rest) = (offset + len, after);
    }
    rng.shuffle(&mut writes);
    writes
}

fn apply(op: &Op, storage: &dyn Storage, model: &mut Vec<u8>) {
    match *op {
        Op::Grow(size) => {
            storage.grow(size as u64).unwrap();
            model.resize(size.max(model.len()), 0);
        }
        Op::Shrink(size) => {
            storage.shrink(size as u64).unwrap();
            model.truncate(size);
        }
        Op::Write { seed } => {
            for (offset, bytes) in scatter(model, 20_000, seed) {
                storage.write(offset, bytes).unwrap();
                storage.start_writeback(offset, bytes.len() as u64);
            }
        }
        Op::Batch { seed } => storage.write_batch(&scatter(model, 300, seed)).unwrap(),
        Op::Sync => storage.sync().unwrap(),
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
    fn every_handle_reads_what_a_vector_would_hold(ops in prop::collection::vec(op(), 1..20)) {
        on_every_back_end(|open| {
            let (writer, reader, mut model) = (open(), open(), Vec::new());
            for op in &ops {
                apply(op, &*writer, &mut model);
                assert_eq!(reader.size().unwrap(), model.len() as u64);
                assert!(reader.read(0, model.len()).unwrap() == model);
                let middle = model.len() / 3;
                assert!(writer.read(middle as u64, middle).unwrap() == model[middle..][..middle]);
            }
        });
    }

    #[test]
    fn synced_contents_survive_every_crash(ops in prop::collection::vec(op(), 1..20)) {
        let (disk, mut model) = (SimDisk::new(), Vec::new());
        for op in &ops {
            apply(op, &disk.handle(), &mut model);
            disk.handle().sync().unwrap();
            prop_assert!((0..SimDisk::CRASH_STYLES).all(|seed| disk.crash(seed).to_bytes() == model));
        }
    }
}

#[test]
fn reading_past_the_end_is_an_error() {
    on_every_back_end(|open| {
        let (writer, reader) = (open(), open());
        writer.grow(1 << 20).unwrap();
        reader.read(500_000, 1).unwrap();
        writer.shrink(SMALL).unwrap();
        for (offset, len) in [(SMALL - 1, 2), (500_000, 1), (u64::MAX, 1), (1, usize::MAX)] {
            assert_eq!(reader.read(offset, len).unwrap_err().kind(), ErrorKind::UnexpectedEof);
        }
        assert_eq!(reader.read(u64::MAX, 0).unwrap(), b"");
    });
}

#[test]
fn batch_of_many_adjacent_writes_lands_whole() {
    on_every_back_end(|open| {
        let storage = open();
        let bytes: Vec<u8> = (0..9000u32).map(|i| (i % 251) as u8).collect();
        let writes: Vec<_> = (0..).step_by(3).zip(bytes.chunks(3)).collect();
        storage.grow(9000).unwrap();
        storage.write_batch(&writes).unwrap();
        assert_eq!(storage.read(0, 9000).unwrap(), bytes);
    });
}

#[test]
fn impossible_growth_is_storage_full_and_changes_nothing() {
    on_every_back_end(|open| {
        let storage = open();
        storage.grow(100).unwrap();
        assert_eq!(storage.grow(u64::MAX).unwrap_err().kind(), ErrorKind::StorageFull);
        assert_eq!(storage.size().unwrap(), 100);
    });
}

#[test]
fn one_handle_at_a_time_is_the_writer() {
    on_every_back_end(|open| {
        let (first, second) = (open(), open());
        assert!(first.try_lock_writer().unwrap());
        assert!(first.try_lock_writer().unwrap());
        second.unlock_writer().unwrap();
        drop(open());
        assert!(!second.try_lock_writer().unwrap());
        first.unlock_writer().unwrap();
        assert!(second.try_lock_writer().unwrap());
        drop(second);
        assert!(first.try_lock_writer().unwrap());
    });
}

#[test]
fn oldest_pin_of_the_other_handles_is_found() {
    on_every_back_end(|open| {
        let (writer, first, second) = (open(), open(), open());
        let oldest = || writer.oldest_foreign_pin().unwrap();
        writer.pin(0).unwrap();
        assert!(first.try_lock_writer().unwrap());
        assert_eq!(oldest(), None);
        for (handle, generation) in
            [(&first, 9), (&first, 7), (&second, 7), (&second, 6), (&second, 6)]
        {
            handle.pin(generation).unwrap();
        }
        assert_eq!(oldest(), Some(6));
        assert_eq!(first.oldest_foreign_pin().unwrap(), Some(0));
        second.unpin(6).unwrap();
        first.unpin(7).unwrap();
        assert_eq!(oldest(), Some(7));
        drop(second);
        assert_eq!(oldest(), Some(9));
        drop(first);
        assert_eq!(oldest(), None);
    });
}

#[test]
fn generation_that_does_not_fit_is_refused() {
    on_every_back_end(|open| {
        let (reader, last) = (open(), (1 << 62) - 2);
        for generation in [last + 1, u64::MAX] {
            assert_eq!(reader.pin(generation).unwrap_err().kind(), ErrorKind::InvalidInput);
        }
        reader.pin(last).unwrap();
        assert_eq!(open().oldest_foreign_pin().unwrap(), Some(last));
    });
}

#[test]
fn every_handle_hears_the_bell() {
    on_every_back_end(|open| {
        let (writer, reader) = (open(), open());
        assert_eq!(reader.bell(), 0);
        assert_eq!(writer.ring().unwrap_err().kind(), ErrorKind::InvalidInput);
        writer.grow(SMALL).unwrap();
        for expected in 1..4 {
            assert_eq!(writer.ring().unwrap(), expected);
            assert_eq!(reader.bell(), expected);
        }
        assert_eq!(reader.read(BELL_OFFSET, 8).unwrap(), 3u64.to_le_bytes());
        writer.write(BELL_OFFSET, &[0xff; 8]).unwrap();
        assert_eq!(reader.bell(), u64::MAX);
        assert_eq!(writer.ring().unwrap(), 0);
        assert_eq!(writer.shrink(0).unwrap_err().kind(), ErrorKind::InvalidInput);
        assert_eq!(reader.bell(), 0);
    });
}

#[test]
fn memory_round_trips_its_bytes() {
    let storage = MemoryStorage::from_bytes(vec![1; SMALL as usize]);
    assert_eq!(storage.bell(), 0x0101_0101_0101_0101);
    assert_eq!(storage.write(SMALL - 1, b"ab").unwrap_err().kind(), ErrorKind::InvalidInput);
    assert_eq!(storage.to_bytes(), vec![1; SMALL as usize]);
}

#[test]
fn a_named_lock_has_one_holder_and_ends_with_its_handle() {
    on_every_back_end(|open| {
        let (first, second) = (open(), open());
        for name in [0, u64::MAX] {
            assert!(first.try_lock_named(name).unwrap());
            second.unlock_named(name).unwrap();
            assert!(!second.try_lock_named(name).unwrap());
        }
        assert!(second.try_lock_named(1).unwrap() && second.try_lock_writer().unwrap());
        assert_eq!(second.oldest_foreign_pin().unwrap(), None);
        first.unlock_named(0).unwrap();
        assert!(second.try_lock_named(0).unwrap());
        drop(first);
        assert!(second.try_lock_named(u64::MAX).unwrap());
    });
}
