//! The machine that simulated processes share, and what each of them sees of it.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, SystemTime};

use cartridge_archive::storage::{BELL_OFFSET, SimDisk, SimStorage, Storage};
use cartridge_archive::{Cartridge, Environment, Options, SeededEnvironment};
use parking_lot::Mutex;

const SLOT_A_OFFSET: u64 = 4096;

/// One of the syncs that safety rests on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum SyncKind {
    /// The one after a commit's record in the log
    Log,
    /// A checkpoint's first, between its pages and its slot
    BeforeSlot,
    /// A checkpoint's second, between its slot and the mirror of it
    AfterSlot,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Event {
    Record,
    SlotA,
    OtherWrite,
    Sync,
}

#[derive(Debug)]
pub(crate) struct Machine {
    pub(crate) disk: SimDisk,
    seconds: AtomicU64,
    /// Whichever process tries this step is killed instead.
    fatal_step: Mutex<Option<u64>>,
    failed_syncs: AtomicU64,
    events: Mutex<Vec<Event>>,
}

impl Machine {
    pub(crate) fn new(disk: SimDisk, now: SystemTime) -> Arc<Self> {
        let seconds = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
        Arc::new(Self {
            disk,
            seconds: seconds.into(),
            fatal_step: Mutex::default(),
            failed_syncs: AtomicU64::default(),
            events: Mutex::default(),
        })
    }

    pub(crate) fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(self.seconds.load(Relaxed))
    }

    /// The clock stands still between ticks, so the model knows every time that is stored.
    pub(crate) fn tick(&self) -> SystemTime {
        self.seconds.fetch_add(1, Relaxed);
        self.now()
    }

    pub(crate) fn kill_at(&self, step: u64) {
        *self.fatal_step.lock() = Some(step);
    }

    pub(crate) fn has_failed_sync(&self) -> bool {
        self.failed_syncs.load(Relaxed) > 0
    }

    /// The numbers of the syncs of one kind, told by the writes around them.
    pub(crate) fn syncs(&self, kind: SyncKind) -> BTreeSet<u64> {
        let events = self.events.lock();
        let syncs = (1..events.len()).filter(|&index| events[index] == Event::Sync);
        let kinds = syncs.map(|index| match (events[index - 1], events.get(index + 1)) {
            (Event::SlotA, _) => Some(SyncKind::AfterSlot),
            (_, Some(Event::SlotA)) => Some(SyncKind::BeforeSlot),
            (Event::Record, _) => Some(SyncKind::Log),
            _ => None,
        });
        (0..).zip(kinds).filter(|(_, found)| *found == Some(kind)).map(|(sync, _)| sync).collect()
    }
}

/// One process: its handle on the disk, its clock and its random numbers.
#[derive(Clone, Debug)]
pub(crate) struct Process(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    machine: Arc<Machine>,
    storage: SimStorage,
    random: SeededEnvironment,
    failed_syncs_at_start: u64,
    changes: AtomicU64,
    /// The count of `changes` just after the first one failed, or zero.
    failed_at: AtomicU64,
    killed: AtomicBool,
}

impl Process {
    pub(crate) fn new(machine: &Arc<Machine>, seed: u64) -> Self {
        Self(Arc::new(Inner {
            machine: machine.clone(),
            storage: machine.disk.handle(),
            random: SeededEnvironment::new(seed),
            failed_syncs_at_start: machine.failed_syncs.load(Relaxed),
            changes: AtomicU64::default(),
            failed_at: AtomicU64::default(),
            killed: AtomicBool::default(),
        }))
    }

    pub(crate) fn create(&self, options: Options) -> cartridge_archive::Result<Cartridge> {
        options.environment(Arc::new(self.clone())).create_in(self.clone())
    }

    pub(crate) fn open(&self, options: Options) -> cartridge_archive::Result<Cartridge> {
        options.environment(Arc::new(self.clone())).open_in(self.clone())
    }

    /// How many times it has tried to change the disk.
    pub(crate) fn changes(&self) -> u64 {
        self.0.changes.load(Relaxed)
    }

    pub(crate) fn was_killed(&self) -> bool {
        self.0.killed.load(Relaxed)
    }

    /// How many times it has tried again since one failed, if one has.
    pub(crate) fn changes_since_failure(&self) -> Option<u64> {
        Some(self.0.failed_at.load(Relaxed)).filter(|&at| at > 0).map(|at| self.changes() - at)
    }

    fn change<T>(&self, change: impl FnOnce(&SimStorage) -> io::Result<T>) -> io::Result<T> {
        let Inner { machine, storage, changes, failed_at, killed, .. } = &*self.0;
        let count = changes.fetch_add(1, Relaxed) + 1;
        if machine.fatal_step.lock().take_if(|step| *step == machine.disk.steps()).is_some() {
            killed.store(true, Relaxed);
        }
        let outcome = match killed.load(Relaxed) {
            true => Err(io::Error::other("the process was killed")),
            false => change(storage),
        };
        if outcome.as_ref().is_err_and(|error| error.kind() != io::ErrorKind::StorageFull) {
            _ = failed_at.compare_exchange(0, count, Relaxed, Relaxed);
        }
        outcome
    }

    fn write_as(&self, event: Event, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.0.machine.events.lock().push(event);
        self.change(|storage| storage.write(offset, bytes))
    }
}

impl Environment for Process {
    fn now(&self) -> SystemTime {
        self.0.machine.now()
    }

    fn fill_random(&self, bytes: &mut [u8]) {
        self.0.random.fill_random(bytes);
    }
}

impl Storage for Process {
    fn size(&self) -> io::Result<u64> {
        self.0.storage.size()
    }

    fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        self.0.storage.read(offset, len)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        // Pages and frames go in batches, and blocks are wiped with zeroes.
        let event = match offset {
            SLOT_A_OFFSET => Event::SlotA,
            BELL_OFFSET.. if bytes.iter().any(|&byte| byte != 0) => Event::Record,
            _ => Event::OtherWrite,
        };
        self.write_as(event, offset, bytes)
    }

    fn write_batch(&self, writes: &[(u64, &[u8])]) -> io::Result<()> {
        writes.iter().try_for_each(|(at, bytes)| self.write_as(Event::OtherWrite, *at, bytes))
    }

    fn grow(&self, size: u64) -> io::Result<()> {
        self.change(|storage| storage.grow(size))
    }

    fn shrink(&self, size: u64) -> io::Result<()> {
        self.change(|storage| storage.shrink(size))
    }

    fn sync(&self) -> io::Result<()> {
        let machine = &self.0.machine;
        machine.events.lock().push(Event::Sync);
        self.change(|storage| {
            // Linux reports lost writes through every descriptor that was open at the time.
            if machine.failed_syncs.load(Relaxed) > self.0.failed_syncs_at_start {
                return Err(io::Error::other("another process's sync lost writes"));
            }
            storage.sync().inspect_err(|_| {
                machine.failed_syncs.fetch_add(1, Relaxed);
                // As the storage for real files does.
                machine.disk.evict();
            })
        })
    }

    fn publish(&self) -> io::Result<()> {
        self.change(Storage::publish)
    }

    fn try_lock_writer(&self) -> io::Result<bool> {
        self.0.storage.try_lock_writer()
    }

    fn unlock_writer(&self) -> io::Result<()> {
        self.0.storage.unlock_writer()
    }

    fn pin(&self, generation: u64) -> io::Result<()> {
        self.0.storage.pin(generation)
    }

    fn unpin(&self, generation: u64) -> io::Result<()> {
        self.0.storage.unpin(generation)
    }

    fn oldest_foreign_pin(&self) -> io::Result<Option<u64>> {
        self.0.storage.oldest_foreign_pin()
    }

    fn bell(&self) -> u64 {
        self.0.storage.bell()
    }

    fn ring(&self) -> io::Result<u64> {
        self.change(Storage::ring)
    }
}
