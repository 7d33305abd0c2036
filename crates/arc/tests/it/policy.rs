//! What the cache keeps under known workloads.

use std::hash::{Hash, Hasher};
use std::ops::Range;

use cartridge_arc::Cache;

/// Reads each key, filling misses, and returns the number of hits.
fn read(cache: &Cache<u32, ()>, keys: Range<u32>) -> usize {
    keys.filter(|key| cache.get(key).ok_or_else(|| cache.insert(*key, (), 1)).is_ok()).count()
}

#[test]
fn a_scan_does_not_displace_keys_used_twice() {
    let cache = Cache::new(100);
    assert_eq!(read(&cache, 0..80) + read(&cache, 0..80), 80);
    assert_eq!(read(&cache, 1000..11_000), 0);
    assert_eq!(read(&cache, 0..80), 80);
}

#[test]
fn the_target_moves_towards_the_list_that_evicted_too_soon() {
    let cache = Cache::new(100);
    read(&cache, 0..80);
    read(&cache, 0..80);
    read(&cache, 100..160);
    assert_eq!(cache.stats().recent_target, 0);

    read(&cache, 100..140);
    let raised = cache.stats().recent_target;
    assert!(raised >= 40, "{raised}");

    read(&cache, 0..20);
    assert!(cache.stats().recent_target < raised);
}

#[test]
fn a_new_working_set_displaces_an_old_one() {
    let cache = Cache::new(100);
    for keys in [0..80, 100..150, 200..250] {
        (0..4).for_each(|_| _ = read(&cache, keys.clone()));
        assert_eq!(read(&cache, keys.clone()), keys.len());
    }
}

#[test]
fn a_small_cache_is_one_shard() {
    let cache = Cache::new(1 << 20);
    (0..8).for_each(|key| cache.insert(key, (), 128 << 10));
    assert_eq!(cache.stats().entries, 8);
}

#[test]
fn an_entry_heavier_than_a_shard_only_removes_the_old_value() {
    let cache = Cache::new(64 << 20);
    cache.insert("kept".to_owned(), 1, 4 << 20);
    assert_eq!(cache.get("kept"), Some(1));
    for weight in [(4 << 20) + 1, usize::MAX] {
        cache.insert("kept".to_owned(), 2, weight);
        assert_eq!(cache.get("kept"), None);
    }
}

#[test]
fn keys_spread_over_all_shards() {
    let cache = Cache::new(64 << 20);
    (0..12_000u64).for_each(|key| cache.insert(key * 4096, (), 4096));
    assert_eq!(cache.stats().evictions, 0);
}

#[test]
fn capacity_zero_caches_nothing() {
    let cache = Cache::new(0);
    cache.insert(1, 1, 0);
    assert_eq!((cache.get(&1), cache.stats().hit_ratio()), (None, 0.0));
}

#[test]
fn keys_with_one_hash_keep_their_own_values() {
    #[derive(PartialEq, Eq)]
    struct Colliding(u32);

    impl Hash for Colliding {
        fn hash<H: Hasher>(&self, _: &mut H) {}
    }

    let cache = Cache::new(10);
    (0..100).for_each(|key| cache.insert(Colliding(key), key, 1));
    let kept = (0..100).filter_map(|key| Some((key, cache.get(&Colliding(key))?)));
    assert_eq!(kept.inspect(|(key, value)| assert_eq!(key, value)).count(), 10);
}
