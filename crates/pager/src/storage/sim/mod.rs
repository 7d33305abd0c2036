//! A simulated disk that loses power, fills up and fails, the same way for the same seed.

mod handle;
mod image;
mod medium;

use std::sync::Arc;
use std::{fmt, io};

use fastrand::Rng;
use parking_lot::Mutex;

pub use handle::SimStorage;
use image::Image;
use medium::{Medium, STYLES};

use super::lock_table::LockTable;

/// A disk that knows which writes are durable. Clones are the same disk.
///
/// A *step* is one write, member of a batch, grow, shrink, sync or publish. Steps and syncs are
/// numbered from 0. Ringing the bell leaves an unsynced write, but is not a step.
///
/// ```
/// use cartridge_pager::storage::{SimDisk, Storage};
///
/// let disk = SimDisk::from_bytes(vec![0; 1024]);
/// let storage = disk.handle();
/// storage.write(0, b"synced")?;
/// storage.sync()?;
/// storage.write(512, b"at risk")?;
/// for seed in 0..100 {
///     assert!(disk.crash(seed).to_bytes().starts_with(b"synced"));
/// }
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Default)]
pub struct SimDisk {
    state: Arc<Mutex<State>>,
    locks: LockTable,
}

#[derive(Default)]
struct State {
    medium: Medium,
    published: bool,
    seed: u64,
    steps: u64,
    syncs: u64,
    bytes_read: u64,
    recording: bool,
    recorded: Vec<SimDisk>,
    failing_steps: Vec<u64>,
    capacity: Option<u64>,
    ignores_sync: Option<Box<dyn Fn(u64) -> bool + Send>>,
}

impl SimDisk {
    /// How many styles of power cut there are. That many consecutive seeds try each once.
    pub const CRASH_STYLES: u64 = STYLES.len() as u64;

    /// An empty disk that is not yet published.
    pub fn new() -> Self {
        Self::default()
    }

    /// A published disk on which `bytes` are durable.
    pub fn from_bytes(bytes: impl AsRef<[u8]>) -> Self {
        let bytes = bytes.as_ref();
        let mut image = Image::default();
        image.resize(bytes.len() as u64);
        image.write(0, bytes);
        State { medium: Medium::at_rest(image), published: true, ..State::default() }.into_disk()
    }

    /// The contents as a read would see them, synced or not.
    pub fn to_bytes(&self) -> Vec<u8> {
        let image = self.state.lock().medium.cached().clone();
        image.read(0, image.size() as usize)
    }

    /// Whether reads would see the same on both disks. It is quick for disks with a common past.
    pub fn reads_as(&self, other: &SimDisk) -> bool {
        let image = self.state.lock().medium.cached().clone();
        image.reads_as(other.state.lock().medium.cached())
    }

    /// A new handle, with locks and pins of its own.
    pub fn handle(&self) -> SimStorage {
        SimStorage::new(self.clone())
    }

    /// Whether the storage has its name. If not, a crash would leave no file at all.
    pub fn is_published(&self) -> bool {
        self.state.lock().published
    }

    /// How many steps have been tried, which is also the number of the next.
    pub fn steps(&self) -> u64 {
        self.state.lock().steps
    }

    /// How many syncs have been tried, which is also the number of the next.
    pub fn syncs(&self) -> u64 {
        self.state.lock().syncs
    }

    /// How many bytes have been read through handles.
    pub fn bytes_read(&self) -> u64 {
        self.state.lock().bytes_read
    }

    /// An independent disk, as a power cut now could leave this one.
    ///
    /// `seed` modulo [`CRASH_STYLES`](Self::CRASH_STYLES) picks what remains of the unsynced writes:
    ///
    /// | style | what remains |
    /// |---|---|
    /// | 0 | nothing, and no change of size |
    /// | 1 | everything, and every change of size |
    /// | 2 | the writes up to some sector of one of them |
    /// | 3 | all writes but one |
    /// | 4 | only the last write |
    /// | 5 | random whole writes |
    /// | 6 | in each 512-byte sector, any one of its versions since the last sync |
    /// | 7 | random whole writes, and garbage in a sector that was being written |
    ///
    /// In styles 2 to 7, changes of size happen up to a random one. Otherwise, a sector that no
    /// unsynced write touched never changes. The new disk has no faults, and counts from 0.
    pub fn crash(&self, seed: u64) -> SimDisk {
        let state = self.state.lock();
        let style = STYLES[(seed % Self::CRASH_STYLES) as usize];
        let medium = Medium::at_rest(state.medium.crash(style, &mut state.rng(seed)));
        State { medium, published: state.published, seed, ..State::default() }.into_disk()
    }

    /// An independent disk, as killing every process now would leave this one.
    ///
    /// Unsynced writes are readable, and still unsynced. The new disk has no locks or faults, and
    /// carries on this one's counts of steps and syncs.
    pub fn fork(&self) -> SimDisk {
        self.state.lock().fork()
    }

    /// Starts or stops keeping a [`fork`](Self::fork) after every step.
    pub fn record(&self, on: bool) {
        self.state.lock().recording = on;
    }

    /// Hands over the forks kept so far, oldest first.
    pub fn take_recorded(&self) -> Vec<SimDisk> {
        std::mem::take(&mut self.state.lock().recorded)
    }

    /// Makes step number `step` fail with an I/O error: `fail_step(disk.steps())` fails the next.
    ///
    /// A failed write may be applied in part. A failed sync loses a random part of the unsynced
    /// writes: they stay readable, but later syncs do not store them.
    pub fn fail_step(&self, step: u64) {
        self.state.lock().failing_steps.push(step);
    }

    /// Drops the clean pages of the cache, so that what a failed sync lost can no longer be read.
    pub fn evict(&self) {
        self.state.lock().medium.evict();
    }

    /// Varies how much a failed step applies or loses.
    pub fn set_seed(&self, seed: u64) {
        self.state.lock().seed = seed;
    }

    /// Makes growing past `bytes` fail with [`io::ErrorKind::StorageFull`], or lifts the limit.
    pub fn set_capacity(&self, bytes: Option<u64>) {
        self.state.lock().capacity = bytes;
    }

    /// Makes each sync whose number `ignored` accepts report success and do nothing.
    ///
    /// This shows that a test would notice a missing sync. `ignored` must not use this disk.
    pub fn ignore_syncs(&self, ignored: impl Fn(u64) -> bool + Send + 'static) {
        self.state.lock().ignores_sync = Some(Box::new(ignored));
    }

    /// Counts and records a step. If it is due to fail, `act` gets a source of chance to fail with.
    fn step(&self, act: impl FnOnce(&mut State, Option<Rng>) -> io::Result<()>) -> io::Result<()> {
        let mut state = self.state.lock();
        let step = state.steps;
        let fails = state.failing_steps.contains(&step);
        let fault = fails.then(|| state.rng(state.seed));
        let outcome = act(&mut state, fault);
        state.steps += 1;
        if state.recording {
            let fork = state.fork();
            state.recorded.push(fork);
        }
        outcome?;
        if fails {
            return Err(io::Error::other(format!("simulated I/O error at step {step}")));
        }
        Ok(())
    }
}

impl State {
    fn into_disk(self) -> SimDisk {
        SimDisk { state: Arc::new(Mutex::new(self)), locks: LockTable::default() }
    }

    fn fork(&self) -> SimDisk {
        let Self { published, seed, steps, syncs, .. } = *self;
        Self { medium: self.medium.clone(), published, seed, steps, syncs, ..Self::default() }
            .into_disk()
    }

    /// Mixes in the step, so that one seed used at every step does not repeat its choices.
    fn rng(&self, seed: u64) -> Rng {
        Rng::with_seed(Rng::with_seed(seed).u64(..) ^ self.steps)
    }
}

impl fmt::Debug for SimDisk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let state = self.state.lock();
        f.debug_struct("SimDisk")
            .field("size", &state.medium.cached().size())
            .field("steps", &state.steps)
            .field("published", &state.published)
            .finish_non_exhaustive()
    }
}
