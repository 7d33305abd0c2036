//! Many threads and many processes on one archive.

use std::io::{BufRead, BufReader, Lines};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use cartridge_archive::{Cartridge, Options, Result, Transaction, View};

use crate::rig::{assert_sound, eventually, noise, place, quiet};

/// Adds one to a counter that is kept in a record, and in a file whose size and content follow from it.
fn count_up(tx: &mut Transaction) -> Result<u64> {
    let next = count(tx) + 1;
    tx.records().put("count", next.to_le_bytes())?;
    tx.write("file", payload(next)).map(|()| next)
}

fn payload(count: u64) -> Vec<u8> {
    let size =
        if count.is_multiple_of(97) { 1_500_000 } else { [100, 3000, 70_000][count as usize % 3] };
    [&count.to_le_bytes()[..], &noise(count, size)].concat()
}

/// The counter, which must be whole.
fn count(view: &View) -> u64 {
    let Some(bytes) = view.records().get("count").unwrap() else { return 0 };
    let count = u64::from_le_bytes(bytes.try_into().unwrap());
    assert!(view.read("file").unwrap() == payload(count));
    count
}

#[test]
fn readers_see_whole_commits_in_order_beside_writers_and_compaction() {
    let (_folder, path) = place();
    let first = Cartridge::create(&path).unwrap();
    let (handles, done) =
        ([first.clone(), first, Cartridge::open(&path).unwrap()], AtomicBool::new(false));
    handles[0].transact(count_up).unwrap();
    thread::scope(|scope| {
        for cart in &handles[1..] {
            scope.spawn(|| {
                let mut last = 0;
                while !done.load(Ordering::Relaxed) {
                    let (viewed, file) = (count(&cart.view().unwrap()), cart.read("file").unwrap());
                    let read = u64::from_le_bytes(file[..8].try_into().unwrap());
                    assert!(last <= viewed && viewed <= read && file == payload(read));
                    last = read;
                    thread::yield_now();
                }
            });
        }
        let write = |cart: &Cartridge| {
            for round in 0..200 {
                let committed = cart.transact(count_up).unwrap();
                assert!(handles.iter().all(|other| count(&other.view().unwrap()) >= committed));
                if round % 70 == 0 {
                    cart.compact().unwrap();
                }
            }
        };
        let outcomes = handles
            .each_ref()
            .map(|cart| scope.spawn(move || write(cart)))
            .map(|writer| writer.join());
        done.store(true, Ordering::Relaxed);
        assert!(outcomes.iter().all(|outcome| outcome.is_ok()));
    });
    assert_eq!(count(&handles[2].view().unwrap()), 601);
    assert_sound(&handles[2]);
}

#[test]
fn a_view_is_unchanged_by_later_commits_and_outlives_its_handle() {
    let (_folder, path) = place();
    let writer = quiet().create(&path).unwrap();
    while writer.transact(count_up).unwrap() < 5 {}
    let view = quiet().cache_bytes(0).read_only(true).open(&path).unwrap().view().unwrap();
    while writer.transact(count_up).unwrap() < 400 {}
    writer.compact().unwrap();
    drop(writer);
    assert_eq!(count(&view), 5);
}

#[test]
fn writing_from_the_thread_pool_that_compresses_does_not_deadlock() {
    use rayon::prelude::*;
    let cart = Cartridge::in_memory().unwrap();
    (0..8).into_par_iter().for_each(|n| cart.write(n.to_string(), noise(n, 10 << 20)).unwrap());
    assert!((0..8).all(|n| cart.read(n.to_string()).unwrap() == noise(n, 10 << 20)));
}

const CHILD_ARCHIVE: &str = "CARTRIDGE_TEST_ARCHIVE";

/// This test binary again, running one test, which then plays its other part.
struct Process(Child, Lines<BufReader<ChildStdout>>);

impl Process {
    /// The archive to work on, in a child.
    fn archive() -> Option<PathBuf> {
        std::env::var_os(CHILD_ARCHIVE).map(PathBuf::from)
    }

    fn start(path: &Path) -> Self {
        let mut child = Command::new(std::env::current_exe().unwrap())
            .args(["--exact", thread::current().name().unwrap(), "--nocapture"])
            .env(CHILD_ARCHIVE, path)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        Self(child, lines)
    }

    /// The next number that it prints as `at N.`, or `None` once it is dead.
    fn report(&mut self) -> Option<u64> {
        self.1.find_map(|line| line.ok()?.rsplit_once("at ")?.1.strip_suffix('.')?.parse().ok())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

#[test]
fn kill_9_loses_no_acknowledged_commit_and_holds_no_lock() {
    if let Some(path) = Process::archive() {
        let cart = Cartridge::open(path).unwrap();
        loop {
            println!("at {}.", cart.transact(count_up).unwrap());
        }
    }
    let (_folder, path) = place();
    let survivor = Cartridge::create(&path).unwrap();
    let mut random = fastrand::Rng::with_seed(9);
    for round in 0..30 {
        let mut writers = [Process::start(&path), Process::start(&path)];
        let mut acknowledged =
            (0..random.u32(1..60)).map(|_| writers[0].report().unwrap()).max().unwrap();
        thread::sleep(std::time::Duration::from_micros(random.u64(..3000)));
        for writer in &mut writers {
            writer.0.kill().unwrap();
            acknowledged = std::iter::from_fn(|| writer.report()).fold(acknowledged, u64::max);
        }
        drop(writers);
        let reopened = quiet().read_only(true).open(&path).unwrap();
        let found = count(&reopened.view().unwrap());
        assert!((acknowledged..=acknowledged + 2).contains(&found), "{found} after {acknowledged}");
        assert_sound(&reopened);
        if round % 2 == 0 {
            assert_eq!(survivor.transact(count_up).unwrap(), found + 1);
        }
    }
}

#[test]
fn space_is_reused_after_200_readers_are_killed() {
    if let Some(path) = Process::archive() {
        let view = quiet().read_only(true).open(path).unwrap().view().unwrap();
        println!("at {}.", view.read("file").unwrap().len());
        // Until it is killed, or its parent is.
        std::io::stdin().read_line(&mut String::new()).unwrap();
        return;
    }
    let (_folder, path) = place();
    let cart = quiet().create(&path).unwrap();
    let overwrite = |seed| cart.write("file", noise(seed, 1_400_000)).unwrap();
    let size = || cart.stats().unwrap().file_bytes;
    overwrite(0);
    for batch in 0..10 {
        let mut readers: Vec<_> = (0..20).map(|_| Process::start(&path)).collect();
        assert!(readers.iter_mut().all(|reader| reader.report() == Some(1_400_000)));
        (1..=8).for_each(|n| overwrite(batch * 8 + n));
        assert!(size() > 9 * 1_400_000, "a live reader's space is not reused");
    }
    (100..140).for_each(overwrite);
    assert!(size() < 12 * 1_400_000, "{}", size());
    cart.compact().unwrap();
    assert!(size() < 2_000_000, "{}", size());
}

#[test]
fn an_idle_handle_does_not_hold_space_or_block_a_vacuum() {
    let (_folder, path) = place();
    let writer = quiet().create(&path).unwrap();
    writer.write("large", noise(1, 5 << 20)).unwrap();
    writer.write("small", noise(2, 50_000)).unwrap();
    let idle = Options::new().read_only(true).open(&path).unwrap();
    writer.remove_file("large").unwrap();
    eventually(|| writer.compact().unwrap().bytes_after < 1 << 20);
    writer.vacuum().unwrap();
    assert_eq!(idle.read("small").unwrap(), noise(2, 50_000));
    assert_sound(&idle);
}
