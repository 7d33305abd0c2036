//! Time and randomness, behind a trait so that a simulation can replay them.

use std::fmt::Debug;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

/// Where an archive gets the time and random bytes.
pub trait Environment: Debug + Send + Sync {
    /// The time now.
    fn now(&self) -> SystemTime;

    /// Fills `bytes`. Keys and nonces come from here.
    fn fill_random(&self, bytes: &mut [u8]);
}

impl dyn Environment {
    /// `N` random bytes.
    pub fn random<const N: usize>(&self) -> [u8; N] {
        let mut bytes = [0; N];
        self.fill_random(&mut bytes);
        bytes
    }
}

/// The operating system's clock and random source.
#[derive(Clone, Copy, Debug, Default)]
pub struct SystemEnvironment;

impl Environment for SystemEnvironment {
    fn now(&self) -> SystemTime {
        SystemTime::now()
    }

    fn fill_random(&self, bytes: &mut [u8]) {
        getrandom::fill(bytes).expect("the operating system has a random source");
    }
}

/// A clock that gains a millisecond at each look, and predictable "random" bytes.
///
/// For tests only: what is encrypted under it is not secret.
#[derive(Debug)]
pub struct SeededEnvironment(Mutex<(SystemTime, fastrand::Rng)>);

impl SeededEnvironment {
    /// The environment that `seed` stands for.
    pub fn new(seed: u64) -> Self {
        let start = SystemTime::UNIX_EPOCH + Duration::from_secs(1_700_000_000);
        Self(Mutex::new((start, fastrand::Rng::with_seed(seed))))
    }
}

impl Environment for SeededEnvironment {
    fn now(&self) -> SystemTime {
        let mut state = self.0.lock();
        state.0 += Duration::from_millis(1);
        state.0
    }

    fn fill_random(&self, bytes: &mut [u8]) {
        self.0.lock().1.fill(bytes);
    }
}
