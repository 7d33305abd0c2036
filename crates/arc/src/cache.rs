//! The public cache: hashing, sharding and locking around the policy.

use std::borrow::Borrow;
use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::sync::PoisonError;

use crossbeam_utils::sync::ShardedLock;
use foldhash::fast::RandomState;

use crate::counters::Counters;
use crate::ghosts::Ghosts;
use crate::queue::Ticket;
use crate::shard::{Entry, Shard};

const SHARDS_MAX: usize = 16;

/// A cache is split only into shards at least this large, since no entry can outweigh its shard.
const SHARD_CAPACITY_MIN: usize = 4 << 20;

/// A cache's counts. Shards are read one by one, so under load they are not of a single instant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Lookups that found their key.
    pub hits: u64,
    /// Lookups that did not.
    pub misses: u64,
    /// Entries dropped to make room for others.
    pub evictions: u64,
    /// Entries held now.
    pub entries: usize,
    /// Their total weight.
    pub weight: usize,
    /// The limit on `weight`.
    pub capacity: usize,
    /// The weight that the policy at present wants to give to keys used only once: ARC's `p`.
    pub recent_target: usize,
}

impl Stats {
    /// The share of lookups that were hits, or 0 before the first lookup.
    pub fn hit_ratio(&self) -> f64 {
        self.hits as f64 / (self.hits + self.misses).max(1) as f64
    }
}

/// A concurrent Adaptive Replacement Cache whose entries have weights.
pub struct Cache<K, V> {
    /// A power of two of them.
    shards: Box<[ShardedLock<Shard<K, V>>]>,
    hasher: RandomState,
    counters: Counters,
    capacity: usize,
}

impl<K: Hash + Eq, V> Cache<K, V> {
    /// An estimate of the bytes that the cache spends on an entry, for callers to add to weights.
    ///
    /// It covers the inline sizes of `K` and `V`, the bookkeeping and one ghost, all doubled
    /// because tables and queues run about half full. It leaves out what `K` and `V` point to.
    pub const ENTRY_OVERHEAD: usize =
        2 * (size_of::<Entry<K, V>>() + 1 + size_of::<Ticket>() + Ghosts::BYTES_EACH);

    /// An empty cache for a total weight of `capacity`. Its tables grow as it fills.
    pub fn new(capacity: usize) -> Self {
        let count = 1 << (capacity / SHARD_CAPACITY_MIN).clamp(1, SHARDS_MAX).ilog2();
        let hasher = RandomState::default();
        let shard = |_| ShardedLock::new(Shard::new(capacity / count, hasher.clone()));
        let shards = (0..count).map(shard).collect();
        Self { shards, hasher, counters: Counters::default(), capacity }
    }

    /// Calls `f` on the key's value, if it is cached.
    ///
    /// `f` runs under a read lock. It may use another cache, provided that caches always nest in
    /// the same order, but using this one can deadlock.
    #[inline]
    pub fn with<Q, R>(&self, key: &Q, f: impl FnOnce(&V) -> R) -> Option<R>
    where
        K: Borrow<Q>,
        Q: ?Sized + Hash + Eq,
    {
        let hash = self.hasher.hash_one(key);
        let shard = self.shard(hash).read().unwrap_or_else(PoisonError::into_inner);
        let value = shard.get(hash, key);
        self.counters.record(value.is_some());
        value.map(f)
    }

    /// A clone of the key's value, if it is cached.
    #[inline]
    pub fn get<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: ?Sized + Hash + Eq,
        V: Clone,
    {
        self.with(key, V::clone)
    }

    /// Caches a value in place of any that the key had, evicting others to make room.
    ///
    /// A weight of 0 counts as 1. An entry heavier than a shard is not kept, and the key's old
    /// value goes all the same. Replacing a value does not count as a use of the key.
    pub fn insert(&self, key: K, value: V, weight: usize) {
        let hash = self.hasher.hash_one(&key);
        write(self.shard(hash), |shard| shard.insert(hash, key, value, weight.max(1)));
    }

    /// Drops the key's entry, if there is one.
    pub fn remove<Q>(&self, key: &Q)
    where
        K: Borrow<Q>,
        Q: ?Sized + Hash + Eq,
    {
        let hash = self.hasher.hash_one(key);
        write(self.shard(hash), |shard| shard.remove(hash, key));
    }

    /// Drops every entry and all that the policy has learnt, shard by shard. The counts of hits,
    /// misses and evictions go on.
    pub fn clear(&self) {
        self.shards.iter().for_each(|shard| write(shard, Shard::clear));
    }

    /// The counts so far.
    pub fn stats(&self) -> Stats {
        let mut stats = Stats {
            hits: self.counters.hits(),
            misses: self.counters.misses(),
            capacity: self.capacity,
            ..Stats::default()
        };
        for shard in &self.shards {
            shard.read().unwrap_or_else(PoisonError::into_inner).add_to(&mut stats);
        }
        stats
    }

    #[inline]
    fn shard(&self, hash: u64) -> &ShardedLock<Shard<K, V>> {
        // The tables use the low bits and the top seven, so the shard must come from others.
        &self.shards[(hash >> 48) as usize & (self.shards.len() - 1)]
    }
}

/// Changes a shard, and drops what the change displaced only after unlocking: a destructor may be
/// slow, panic or use the cache.
fn write<T, D>(lock: &ShardedLock<T>, change: impl FnOnce(&mut T) -> D) {
    let mut guard = lock.write().unwrap_or_else(PoisonError::into_inner);
    let displaced = change(&mut guard);
    drop(guard);
    drop(displaced);
}

impl<K, V> fmt::Debug for Cache<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache")
            .field("capacity", &self.capacity)
            .field("shards", &self.shards.len())
            .finish_non_exhaustive()
    }
}
