//! The cache's locking.

use std::sync::Arc;
use std::thread;

use cartridge_arc::Cache;

#[test]
fn racing_threads_see_their_latest_values_and_leak_none() {
    const THREADS: u64 = 10;
    const ROUNDS: u64 = 10_000;
    const KEYS: u64 = 97;
    let cache = Cache::new(16 << 20);
    let alive = Arc::new(());
    thread::scope(|scope| {
        for thread in 0..THREADS {
            let (cache, alive) = (&cache, &alive);
            scope.spawn(move || {
                let mut latest = [None; KEYS as usize];
                for round in 0..ROUNDS {
                    // Every thread writes keys of its own, and reads the others' as well.
                    let slot = round * round % KEYS;
                    let key = (thread, slot);
                    if let Some((_, value, _)) = cache.get(&key) {
                        assert_eq!(Some(value), latest[slot as usize]);
                    }
                    let other = (round % THREADS, slot);
                    cache.with(&other, |(key, ..)| assert_eq!(*key, other));
                    if round % 7 == 0 {
                        cache.remove(&key);
                        latest[slot as usize] = None;
                    } else if round % 2 == 0 {
                        cache.insert(key, (key, round, alive.clone()), (slot as usize) << 13);
                        latest[slot as usize] = Some(round);
                    } else if round % 1001 == 1 {
                        cache.clear();
                    }
                    assert!(cache.stats().weight <= 16 << 20);
                }
            });
        }
    });
    let stats = cache.stats();
    assert_eq!(stats.hits + stats.misses, 2 * THREADS * ROUNDS);
    assert!(stats.hits > 0 && stats.evictions > 0);
    assert_eq!(Arc::strong_count(&alive), 1 + stats.entries);
}

#[test]
fn a_reader_may_consult_another_cache() {
    let (names, sizes) = (Cache::new(10), Cache::new(10));
    names.insert("a", 1, 1);
    sizes.insert(1, 42, 1);
    assert_eq!(names.with("a", |id| sizes.get(id)), Some(Some(42)));
}

#[test]
fn values_are_dropped_outside_the_lock() {
    struct Nosy<'a>(&'a Cache<u8, Nosy<'a>>);

    impl Drop for Nosy<'_> {
        fn drop(&mut self) {
            self.0.with(&0, |_| ());
        }
    }

    let cache = &*Box::leak(Box::new(Cache::new(1)));
    for (key, weight) in [(1, 1), (1, 1), (2, 1), (3, 2)] {
        cache.insert(key, Nosy(cache), weight);
    }
    cache.remove(&2);
    cache.insert(4, Nosy(cache), 1);
    cache.clear();
    assert_eq!(cache.stats().misses, 5);
}

#[test]
fn a_panic_in_a_reader_leaves_the_cache_usable() {
    let cache = Cache::new(10);
    cache.insert(1, 1, 1);
    thread::scope(|scope| {
        assert!(scope.spawn(|| cache.with(&1, |_| panic!("in a reader"))).join().is_err());
    });
    cache.insert(1, 2, 1);
    assert_eq!(cache.get(&1), Some(2));
}
