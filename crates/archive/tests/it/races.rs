//! Other threads and handles, and failures, at chosen calls to the storage.

use std::io;
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use cartridge_archive::storage::{SimDisk, SimStorage, Storage};
use cartridge_archive::{Cartridge, Durability, ErrorKind, Options, Secret, SeededEnvironment};
use cartridge_format::{HEADER_BYTES, KEYRING_OFFSET, Root};
use cartridge_pager::Pager;

use crate::rig::{assert_sound, eventually, noise, quiet};

const SLOT_A: u64 = 4096;
const SLOT_B: u64 = 8192;

enum Call<'a> {
    /// These bytes have been read, and are about to be returned.
    Read(u64, &'a mut Vec<u8>),
    Write(u64),
    Sync,
    Synced,
    Ring,
}

type Action = Box<dyn FnMut(Call<'_>) -> Option<io::Result<()>> + Send>;

/// Sees each call until it answers one. While it runs, other calls pass by.
#[derive(Clone, Default)]
struct Trap(Arc<Mutex<Option<Action>>>);

impl Trap {
    fn set(&self, action: impl FnMut(Call<'_>) -> Option<io::Result<()>> + Send + 'static) {
        *self.0.lock().unwrap() = Some(Box::new(action));
    }

    fn fail(&self, kind: io::ErrorKind, at: impl Fn(Call<'_>) -> bool + Send + 'static) {
        self.set(move |call| at(call).then(|| Err(kind.into())));
    }

    /// Runs `work` in the middle of a call.
    fn run(
        &self,
        at: impl Fn(Call<'_>) -> bool + Send + 'static,
        work: impl FnOnce() + Send + 'static,
    ) {
        let mut work = Some(work);
        self.set(move |call| work.take_if(|_| at(call)).map(|work| work()).map(Ok));
    }

    fn is_sprung(&self) -> bool {
        self.0.lock().unwrap().is_none()
    }

    fn pass(&self, call: Call<'_>) -> io::Result<()> {
        let Some(mut action) = self.0.lock().unwrap().take() else { return Ok(()) };
        action(call).unwrap_or_else(|| {
            *self.0.lock().unwrap() = Some(action);
            Ok(())
        })
    }

    fn on(&self, disk: &SimDisk) -> Trapped {
        Trapped(disk.handle(), self.clone())
    }
}

struct Trapped(SimStorage, Trap);

impl std::fmt::Debug for Trapped {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

impl Storage for Trapped {
    fn size(&self) -> io::Result<u64> {
        self.0.size()
    }

    fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = self.0.read(offset, len)?;
        self.1.pass(Call::Read(offset, &mut bytes)).map(|()| bytes)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.1.pass(Call::Write(offset))?;
        self.0.write(offset, bytes)
    }

    fn grow(&self, size: u64) -> io::Result<()> {
        self.0.grow(size)
    }

    fn shrink(&self, size: u64) -> io::Result<()> {
        self.0.shrink(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.1.pass(Call::Sync)?;
        self.0.sync()?;
        self.1.pass(Call::Synced)
    }

    fn publish(&self) -> io::Result<()> {
        self.0.publish()
    }

    fn try_lock_writer(&self) -> io::Result<bool> {
        self.0.try_lock_writer()
    }

    fn unlock_writer(&self) -> io::Result<()> {
        self.0.unlock_writer()
    }

    fn pin(&self, generation: u64) -> io::Result<()> {
        self.0.pin(generation)
    }

    fn unpin(&self, generation: u64) -> io::Result<()> {
        self.0.unpin(generation)
    }

    fn oldest_foreign_pin(&self) -> io::Result<Option<u64>> {
        self.0.oldest_foreign_pin()
    }

    fn bell(&self) -> u64 {
        self.0.bell()
    }

    fn ring(&self) -> io::Result<u64> {
        self.1.pass(Call::Ring)?;
        self.0.ring()
    }
}

/// An archive whose next small commit is a log record.
fn logging(options: &Options) -> (SimDisk, Trap, Cartridge) {
    let (disk, trap) = (SimDisk::new(), Trap::default());
    let cart = options.create_in(trap.on(&disk)).unwrap();
    (0..3).for_each(|round| cart.write("warm", [round]).unwrap());
    (disk, trap, cart)
}

fn open(disk: &SimDisk) -> Cartridge {
    quiet().open_in(disk.handle()).unwrap()
}

#[track_caller]
fn assert_durable(disk: &SimDisk, path: &str) {
    for seed in 0..128 {
        assert!(open(&disk.crash(seed)).exists(path).unwrap(), "lost with seed {seed}");
    }
}

#[test]
fn content_that_its_own_transaction_replaced_does_not_break_replay() {
    for len in [5000, 100_000, 300_000] {
        let (disk, _, cart) = logging(&quiet());
        let other = open(&disk);
        cart.transact(|tx| {
            tx.write("file", noise(1, len))?;
            tx.write("file", "short")
        })
        .unwrap();
        for cart in [other, open(&disk.crash(0))] {
            assert_eq!(cart.read("file").unwrap(), b"short");
            assert_sound(&cart);
        }
    }
}

#[test]
fn a_deferred_commit_during_one_clones_close_is_synced_by_the_last() {
    let (disk, trap, cart) = logging(&quiet().busy_timeout(Duration::ZERO));
    let mut tx = cart.begin().unwrap();
    tx.set_durability(Durability::Deferred);
    tx.write("late", "bytes").unwrap();
    trap.run(|call| matches!(call, Call::Synced), || _ = tx.commit().unwrap());
    cart.clone().close().unwrap();
    assert!(trap.is_sprung());
    cart.close().unwrap();
    assert_durable(&disk, "late");
}

#[test]
fn a_deferred_commit_does_not_wait_for_compaction_to_finish_planning() {
    let (disk, trap, cart) = logging(&Options::new().cache_bytes(0));
    cart.write("large", noise(1, 12 << 20)).unwrap();
    cart.write("after", noise(2, 2 << 20)).unwrap();
    let (mut writer, probe, (done, answer)) = (Some(cart.clone()), disk.handle(), mpsc::channel());
    trap.set(move |call| {
        let planning = std::thread::current().name() == Some("cartridge")
            && matches!(call, Call::Read(_, bytes) if bytes.starts_with(b"PAGE"))
            && probe.try_lock_writer().unwrap();
        probe.unlock_writer().unwrap();
        let writer = writer.take_if(|_| planning)?;
        for name in ["first", "second"] {
            let mut tx = writer.begin().unwrap();
            tx.set_durability(Durability::Deferred);
            tx.write(name, "bytes").unwrap();
            tx.commit().unwrap();
        }
        drop(writer);
        // Planning could go on for any length of time from here.
        done.send(disk.fork()).unwrap();
        Some(Ok(()))
    });
    cart.remove_file("large").unwrap();
    assert_durable(&answer.recv_timeout(Duration::from_secs(120)).unwrap(), "second");
}

#[test]
fn a_commit_with_nothing_to_do_shows_what_it_found() {
    let (_, trap, cart) = logging(&quiet());
    let (second, (seen, answer)) = (cart.clone(), mpsc::channel());
    trap.run(
        |call| matches!(call, Call::Sync),
        move || {
            let mut tx = second.begin().unwrap();
            tx.set_durability(Durability::Deferred);
            tx.create_dir_all("folder").unwrap();
            tx.commit().unwrap();
            seen.send(second.exists("folder").unwrap()).unwrap();
        },
    );
    cart.create_dir("folder").unwrap();
    assert!(answer.recv().unwrap());
}

#[test]
fn a_commit_with_nothing_to_do_makes_another_handles_record_durable() {
    let (disk, _, cart) = logging(&quiet().durability(Durability::Deferred));
    cart.create_dir("folder").unwrap();
    let other = open(&disk);
    other.create_dir_all("folder").unwrap();
    assert_durable(&disk, "folder");

    let syncs = disk.syncs();
    other.create_dir_all("folder").unwrap();
    assert_eq!(disk.syncs(), syncs);

    // Torn, this must not take the record before it along.
    cart.records().put(b"key", b"value").unwrap();
    assert_durable(&disk, "folder");
}

#[test]
fn a_commit_that_may_have_happened_is_not_reported_as_a_full_disk() {
    let (disk, trap, cart) = logging(&quiet());
    trap.fail(io::ErrorKind::StorageFull, |call| matches!(call, Call::Sync));
    assert_eq!(cart.write("file", "bytes").unwrap_err().kind(), ErrorKind::Io);
    assert!(open(&disk).exists("file").unwrap());

    let (disk, trap, cart) = logging(&quiet());
    trap.fail(io::ErrorKind::StorageFull, |call| matches!(call, Call::Write(SLOT_B)));
    assert_eq!(cart.snapshots().create("saved").unwrap_err().kind(), ErrorKind::Io);
    assert_eq!(open(&disk).snapshots().list().unwrap().len(), 1);
}

#[test]
fn a_commit_that_nobody_announced_reaches_idle_handles() {
    let (disk, trap, cart) = logging(&quiet());
    let idle = Options::new().read_only(true).open_in(disk.handle()).unwrap();
    trap.fail(io::ErrorKind::Other, |call| matches!(call, Call::Ring));
    cart.write("file", "bytes").unwrap();
    assert!(trap.is_sprung());
    eventually(|| idle.exists("file").unwrap());
}

#[test]
fn reads_and_reports_go_on_while_a_checkpoint_waits_for_the_disk() {
    let (_, trap, cart) = logging(&quiet());
    let (reader, (done, answer)) = (cart.clone(), mpsc::channel());
    trap.run(
        |call| matches!(call, Call::Write(SLOT_B)),
        move || {
            std::thread::spawn(move || {
                assert_eq!(reader.read("warm").unwrap(), [2]);
                assert_eq!(reader.snapshots().list().unwrap(), []);
                assert_eq!(reader.stats().unwrap().inodes, 1);
                assert_sound(&reader);
                done.send(()).unwrap();
            });
            answer.recv_timeout(Duration::from_secs(120)).unwrap();
        },
    );
    cart.snapshots().create("saved").unwrap();
    assert!(trap.is_sprung());
}

/// A disk whose writer stopped between the two slots, in a commit that made the file `half`.
fn half_mirrored() -> SimDisk {
    let (disk, trap, cart) = logging(&quiet());
    trap.fail(io::ErrorKind::Other, |call| matches!(call, Call::Write(SLOT_B)));
    cart.write("half", noise(1, 2 << 20)).unwrap_err();
    disk
}

#[test]
fn a_slot_that_was_read_while_it_was_written_is_not_mended_away() {
    let (disk, trap) = (half_mirrored(), Trap::default());
    trap.set(|call| match call {
        Call::Read(0, bytes) if bytes.len() == 3 * 4096 => {
            bytes[SLOT_A as usize + 1024..SLOT_B as usize].fill(1);
            Some(Ok(()))
        }
        _ => None,
    });
    let torn = quiet().open_in(trap.on(&disk)).unwrap();
    assert!(trap.is_sprung() && open(&disk).exists("half").unwrap());
    torn.write("next", "bytes").unwrap();
    assert!(open(&disk).exists("half").unwrap());
}

#[test]
fn a_checkpoint_that_the_disk_took_back_is_not_confused_with_its_successor() {
    let disk = half_mirrored();
    let (witness, raw) = (open(&disk), disk.handle());
    raw.write(SLOT_A, &raw.read(SLOT_B, 4096).unwrap()).unwrap();
    let writer = open(&disk);
    writer.write("next", "bytes").unwrap();
    assert_eq!(witness.exists("next").unwrap_err().kind(), ErrorKind::Damaged);
    assert_eq!(witness.write("more", "bytes").unwrap_err().kind(), ErrorKind::Damaged);
    assert_eq!(open(&disk).read("next").unwrap(), b"bytes");
}

#[test]
fn finishing_an_interrupted_change_of_keys_leaves_no_old_key_slot() {
    let (old, new) = (Secret::key(&[1; 32]), Secret::key(&[2; 32]));
    let (disk, trap, cart) = logging(&quiet().secret(old));
    trap.fail(
        io::ErrorKind::Other,
        |call| matches!(call, Call::Write(at) if at == KEYRING_OFFSET as u64),
    );
    cart.keys().replace(&new).unwrap_err();

    let next = quiet().secret(new).open_in(disk.handle()).unwrap();
    disk.record(true);
    drop(next.begin().unwrap());
    let mut mended = 0;
    for (moment, seed) in disk.take_recorded().iter().flat_map(|at| (0..32).map(move |n| (at, n))) {
        let bytes = moment.crash(seed).to_bytes();
        let [a, b] = [SLOT_A, SLOT_B].map(|at| &bytes[at as usize..][..4096]);
        // Once the slots agree, no writer looks at the copy in block 0 again.
        if a == b {
            assert!(bytes[KEYRING_OFFSET..].starts_with(&a[HEADER_BYTES..KEYRING_OFFSET]));
            mended += 1;
        }
    }
    assert!(mended > 0);
}

#[test]
fn vacuum_does_not_free_the_trees_of_a_later_version() {
    let (disk, _, cart) = logging(&quiet());
    drop(cart);
    let pager =
        Pager::open(Arc::new(disk.handle()), Arc::new(SeededEnvironment::new(0)), None).unwrap();
    let checkpoint = pager.read_checkpoint().unwrap();
    let mut slot = checkpoint.slot().clone();
    slot.generation = slot.generation.next();
    let root = slot.roots.iter_mut().find(|root| root.name == "history").unwrap();
    *root = Root { name: "later".into(), ..root.clone() };
    pager.write_checkpoint(&checkpoint, slot).unwrap();
    drop((checkpoint, pager));

    let before = disk.to_bytes();
    assert_eq!(open(&disk).vacuum().unwrap_err().kind(), ErrorKind::Unsupported);
    assert!(disk.to_bytes() == before);
}
