//! A lock that is handed on in order of arrival, and that any thread may give back.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

pub(super) struct Turn<T> {
    queue: Mutex<Queue<T>>,
    changed: Condvar,
}

struct Queue<T> {
    value: Option<Box<T>>,
    waiting: VecDeque<u64>,
    tickets: u64,
}

impl<T> Turn<T> {
    pub(super) fn new(value: T) -> Self {
        let queue = Queue { value: Some(Box::new(value)), waiting: VecDeque::new(), tickets: 0 };
        Self { queue: Mutex::new(queue), changed: Condvar::new() }
    }

    /// Waits up to `patience` for the value, and says how much of that is left.
    pub(super) fn take(&self, patience: Duration) -> Option<(Box<T>, Duration)> {
        let mut queue = self.queue.lock();
        if queue.waiting.is_empty()
            && let Some(value) = queue.value.take()
        {
            return Some((value, patience));
        }
        let since = Instant::now();
        queue.tickets += 1;
        let ticket = queue.tickets;
        queue.waiting.push_back(ticket);
        let blocked =
            |queue: &mut Queue<T>| queue.value.is_none() || queue.waiting.front() != Some(&ticket);
        self.changed.wait_while_for(&mut queue, blocked, patience);
        let value = if blocked(&mut queue) { None } else { queue.value.take() };
        queue.waiting.retain(|&waiter| waiter != ticket);
        if value.is_none() {
            // The one behind may be first now.
            self.changed.notify_all();
        }
        Some((value?, patience.saturating_sub(since.elapsed())))
    }

    pub(super) fn give(&self, value: Box<T>) {
        self.queue.lock().value = Some(value);
        self.changed.notify_all();
    }
}
