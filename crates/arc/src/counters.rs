//! Hit and miss counts that threads can raise without sharing a cache line.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

use crossbeam_utils::CachePadded;

const STRIPES: usize = 8;

/// The number of running threads on each stripe.
static THREADS: Mutex<[usize; STRIPES]> = Mutex::new([0; STRIPES]);

thread_local! {
    static LEASE: Lease = Lease::take();
}

/// A thread's hold on a stripe. Dealing stripes out in turn would be simpler, but after some
/// threads had come and gone, two busy ones could share a stripe while others stood idle.
struct Lease(usize);

impl Lease {
    fn take() -> Self {
        let mut threads = THREADS.lock().unwrap_or_else(PoisonError::into_inner);
        let stripe = (0..STRIPES).min_by_key(|&stripe| threads[stripe]).unwrap_or(0);
        threads[stripe] += 1;
        Self(stripe)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        THREADS.lock().unwrap_or_else(PoisonError::into_inner)[self.0] -= 1;
    }
}

#[derive(Debug, Default)]
struct Stripe {
    hits: AtomicU64,
    misses: AtomicU64,
}

#[derive(Debug, Default)]
pub(crate) struct Counters {
    // Boxed so that the padding's alignment does not spread to whatever holds a cache.
    stripes: Box<[CachePadded<Stripe>; STRIPES]>,
}

impl Counters {
    #[inline]
    pub(crate) fn record(&self, hit: bool) {
        // The lease is gone if the cache is used from another thread-local's destructor.
        let stripe = &self.stripes[LEASE.try_with(|lease| lease.0).unwrap_or(0)];
        let counter = if hit { &stripe.hits } else { &stripe.misses };
        counter.fetch_add(1, Relaxed);
    }

    pub(crate) fn hits(&self) -> u64 {
        self.stripes.iter().map(|stripe| stripe.hits.load(Relaxed)).sum()
    }

    pub(crate) fn misses(&self) -> u64 {
        self.stripes.iter().map(|stripe| stripe.misses.load(Relaxed)).sum()
    }
}
