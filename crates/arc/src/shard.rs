//! The replacement policy, over one share of the keys.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use smallvec::SmallVec;

use crate::Stats;
use crate::ghosts::Ghosts;
use crate::queue::{Queue, Ticket, is_oversized};

/// Indexes T1 and B1: keys used once.
const RECENT: usize = 0;
/// Indexes T2 and B2: keys used again.
const FREQUENT: usize = 1;

/// An entry's serial, list and referenced flag, in one word to keep buckets small.
#[derive(Debug)]
struct Mark(AtomicU64);

impl Mark {
    fn new(serial: u64, list: usize, referenced: bool) -> Self {
        Self(AtomicU64::new(serial << 2 | (list as u64) << 1 | u64::from(referenced)))
    }

    fn serial(&self) -> u64 {
        self.0.load(Relaxed) >> 2
    }

    fn list(&self) -> usize {
        (self.0.load(Relaxed) >> 1 & 1) as usize
    }

    fn is_referenced(&self) -> bool {
        self.0.load(Relaxed) & 1 == 1
    }

    #[inline]
    fn reference(&self) {
        // Writing only when unset keeps a hot bucket shared between cores. A plain store will do:
        // the other bits change only under the write lock, so racing readers store the same word.
        let word = self.0.load(Relaxed);
        if word & 1 == 0 {
            self.0.store(word | 1, Relaxed);
        }
    }
}

#[derive(Debug)]
pub(crate) struct Entry<K, V> {
    key: K,
    value: V,
    weight: usize,
    mark: Mark,
}

/// Entries on their way out, for the caller to drop once it has let go of the lock.
pub(crate) type Displaced<K, V> = SmallVec<[Entry<K, V>; 2]>;

#[derive(Debug)]
pub(crate) struct Shard<K, V> {
    table: HashTable<Entry<K, V>>,
    hasher: RandomState,
    queues: [Queue; 2],
    ghosts: [Ghosts; 2],
    capacity: usize,
    /// The weight that T1 should have: ARC's `p`.
    recent_target: usize,
    next_serial: u64,
    evictions: u64,
}

impl<K: Hash + Eq, V> Shard<K, V> {
    /// `hasher` must be the one that makes the hashes given to the other methods.
    pub(crate) fn new(capacity: usize, hasher: RandomState) -> Self {
        Self {
            table: HashTable::new(),
            hasher,
            queues: Default::default(),
            ghosts: Default::default(),
            // Leaves room to add two weights without overflow.
            capacity: capacity.min(usize::MAX / 2),
            recent_target: 0,
            next_serial: 0,
            evictions: 0,
        }
    }

    #[inline]
    pub(crate) fn get<Q>(&self, hash: u64, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
        Q: ?Sized + Eq,
    {
        let entry = self.table.find(hash, |entry| entry.key.borrow() == key)?;
        entry.mark.reference();
        Some(&entry.value)
    }

    pub(crate) fn insert(&mut self, hash: u64, key: K, value: V, weight: usize) -> Displaced<K, V> {
        let mut displaced: Displaced<K, V> = self.remove(hash, &key).into_iter().collect();
        let (list, referenced) = match displaced.first() {
            Some(old) => (old.mark.list(), old.mark.is_referenced()),
            None if weight <= self.capacity => (self.adapt(hash, weight), false),
            None => (RECENT, false),
        };
        let ticket = Ticket { hash, serial: self.next_serial };
        self.next_serial += 1;
        let entry = Entry { key, value, weight, mark: Mark::new(ticket.serial, list, referenced) };
        if weight > self.capacity {
            displaced.push(entry);
            return displaced;
        }
        while self.weight() + weight > self.capacity {
            displaced.extend(self.advance_clock());
        }
        self.table.insert_unique(hash, entry, |entry| self.hasher.hash_one(&entry.key));
        self.queues[list].join(ticket, weight);
        self.trim_ghosts();
        self.tidy();
        displaced
    }

    pub(crate) fn remove<Q>(&mut self, hash: u64, key: &Q) -> Option<Entry<K, V>>
    where
        K: Borrow<Q>,
        Q: ?Sized + Eq,
    {
        let (entry, _) = self.table.find_entry(hash, |e| e.key.borrow() == key).ok()?.remove();
        self.queues[entry.mark.list()].leave(entry.weight);
        self.tidy();
        Some(entry)
    }

    /// Starts afresh but for the count of evictions, and returns what was held.
    pub(crate) fn clear(&mut self) -> Self {
        let empty = Self::new(self.capacity, self.hasher.clone());
        std::mem::replace(self, Self { evictions: self.evictions, ..empty })
    }

    pub(crate) fn add_to(&self, stats: &mut Stats) {
        stats.evictions += self.evictions;
        stats.entries += self.table.len();
        stats.weight += self.weight();
        stats.recent_target += self.recent_target;
    }

    fn weight(&self) -> usize {
        self.queues[RECENT].weight() + self.queues[FREQUENT].weight()
    }

    /// Picks the list for a key that is not cached. A ghost of the key shows that the list it was
    /// evicted from was too short, and moves the target in that list's favour.
    fn adapt(&mut self, hash: u64, weight: usize) -> usize {
        let [recent, frequent] = self.ghosts.each_ref().map(Ghosts::weight);
        let step = |own: usize, other: usize| weight.saturating_mul((other / own).max(1));
        if self.ghosts[RECENT].remove(hash) {
            let raised = self.recent_target.saturating_add(step(recent, frequent));
            self.recent_target = raised.min(self.capacity);
        } else if self.ghosts[FREQUENT].remove(hash) {
            self.recent_target = self.recent_target.saturating_sub(step(frequent, recent));
        } else {
            return RECENT;
        }
        FREQUENT
    }

    /// Looks at the oldest ticket of the list that is over its target, and evicts its entry unless
    /// that was referenced. A step that evicts nothing is paid for by an earlier hit or removal.
    fn advance_clock(&mut self) -> Option<Entry<K, V>> {
        let [recent, frequent] = self.queues.each_ref().map(Queue::weight);
        let from_recent = frequent == 0 || recent >= self.recent_target.max(1);
        let list = if from_recent { RECENT } else { FREQUENT };
        let ticket = self.queues[list].pop().expect("every entry has a ticket");
        let mut found = self
            .table
            .find_entry(ticket.hash, |entry| entry.mark.serial() == ticket.serial)
            .ok()?;
        let entry = found.get_mut();
        self.queues[list].leave(entry.weight);
        if entry.mark.is_referenced() {
            entry.mark = Mark::new(ticket.serial, FREQUENT, false);
            self.queues[FREQUENT].join(ticket, entry.weight);
            return None;
        }
        self.ghosts[list].push(ticket, entry.weight);
        self.evictions += 1;
        Some(found.remove().0)
    }

    /// Restores T1 + B1 <= capacity and B1 + B2 <= capacity.
    fn trim_ghosts(&mut self) {
        self.ghosts[RECENT].trim(self.capacity - self.queues[RECENT].weight());
        self.ghosts[FREQUENT].trim(self.capacity - self.ghosts[RECENT].weight());
    }

    fn tidy(&mut self) {
        let table = &mut self.table;
        for queue in &mut self.queues {
            queue.tidy(|ticket| {
                table.find(ticket.hash, |entry| entry.mark.serial() == ticket.serial).is_some()
            });
        }
        if is_oversized(table.len(), table.capacity()) {
            table.shrink_to(2 * table.len(), |entry| self.hasher.hash_one(&entry.key));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn insert(shard: &mut Shard<u64, ()>, key: u64, weight: usize) {
        shard.insert(shard.hasher.hash_one(key), key, (), weight);
    }

    fn tickets(shard: &Shard<u64, ()>) -> usize {
        shard
            .queues
            .iter()
            .map(Queue::tickets)
            .chain(shard.ghosts.iter().map(Ghosts::tickets))
            .sum()
    }

    #[test]
    fn replacing_and_removing_leave_few_stale_tickets() {
        let mut shard = Shard::new(usize::MAX, RandomState::default());
        for round in 0..10_000 {
            insert(&mut shard, round % 10, 1);
            insert(&mut shard, 100 + round, 1);
            shard.remove(shard.hasher.hash_one(100 + round), &(100 + round));
            assert!(tickets(&shard) <= 60);
        }
    }

    #[test]
    fn ghost_hits_leave_few_stale_tickets() {
        let mut shard = Shard::new(10, RandomState::default());
        for round in 0..10_000 {
            insert(&mut shard, round % 13, 1);
            shard.get(shard.hasher.hash_one(round % 5), &(round % 5));
            assert!(tickets(&shard) <= 2 * 20 + 4 * 32);
        }
    }

    #[test]
    fn the_table_shrinks_when_a_heavy_entry_displaces_light_ones() {
        let mut shard = Shard::new(10_000, RandomState::default());
        (0..10_000).for_each(|key| insert(&mut shard, key, 1));
        insert(&mut shard, u64::MAX, 10_000);
        assert_eq!(shard.table.len(), 1);
        assert!(shard.table.allocation_size() < 16 << 10);
    }
}
