//! From many threads to one writer, without losing anything.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering};

use crossbeam_queue::ArrayQueue;
use parking_lot::Mutex;

/// A lock-free queue that spills into a backlog instead of dropping or overwriting.
///
/// A push never waits for the consumer, which may be the same thread. To bound memory, producers
/// look at the [`backlog`](Self::backlog) before they start work, and flush or wait there.
#[derive(Debug)]
pub struct Ring<T> {
    queue: ArrayQueue<T>,
    /// All of these are older than any in the queue.
    spilled: Mutex<VecDeque<T>>,
    backlog: AtomicUsize,
}

impl<T> Ring<T> {
    /// A ring with room for `capacity` items, and at least one.
    pub fn new(capacity: usize) -> Self {
        let queue = ArrayQueue::new(capacity.max(1));
        Self { queue, spilled: Mutex::default(), backlog: AtomicUsize::new(0) }
    }

    /// Adds an item. It takes a lock only if the ring is full.
    pub fn push(&self, mut item: T) {
        while let Err(refused) = self.queue.push(item) {
            item = refused;
            self.with_backlog(|_| {});
        }
    }

    fn with_backlog<R>(&self, work: impl FnOnce(&mut VecDeque<T>) -> R) -> R {
        let mut spilled = self.spilled.lock();
        // So that items on their way from the queue are never counted in neither place.
        self.backlog.fetch_add(1, Ordering::SeqCst);
        spilled.extend(std::iter::from_fn(|| self.queue.pop()).take(self.queue.capacity()));
        let outcome = work(&mut spilled);
        self.backlog.store(spilled.len(), Ordering::SeqCst);
        outcome
    }

    /// About how many items have spilled, or been put back.
    #[inline]
    pub fn backlog(&self) -> usize {
        self.backlog.load(Ordering::SeqCst)
    }

    /// Whether nothing is waiting.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.queue.is_empty() && self.backlog() == 0
    }

    /// Removes all that is waiting, oldest first.
    pub fn take(&self) -> Vec<T> {
        self.with_backlog(std::mem::take).into()
    }

    /// Undoes a [`take`](Self::take) whose items could not be written.
    pub fn put_back(&self, items: Vec<T>) {
        self.with_backlog(|spilled| {
            items.into_iter().rev().for_each(|item| spilled.push_front(item))
        });
    }
}
