//! Random histories against the policy written with four plain vectors.

use cartridge_arc::Cache;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

#[derive(Clone, Copy)]
struct Item {
    key: u8,
    value: usize,
    weight: usize,
    referenced: bool,
}

/// Each list has its oldest item first.
#[derive(Default)]
struct Model {
    t1: Vec<Item>,
    t2: Vec<Item>,
    b1: Vec<Item>,
    b2: Vec<Item>,
    p: usize,
    capacity: usize,
}

fn weigh(list: &[Item]) -> usize {
    list.iter().map(|item| item.weight).sum()
}

fn take(list: &mut Vec<Item>, key: u8) -> Option<Item> {
    let position = list.iter().position(|item| item.key == key)?;
    Some(list.remove(position))
}

impl Model {
    fn get(&mut self, key: u8) -> Option<usize> {
        let item = self.t1.iter_mut().chain(&mut self.t2).find(|item| item.key == key)?;
        item.referenced = true;
        Some(item.value)
    }

    /// Returns the number of evictions.
    fn insert(&mut self, key: u8, value: usize, weight: usize) -> u64 {
        let (in_t1, in_t2) = (take(&mut self.t1, key), take(&mut self.t2, key));
        if weight > self.capacity {
            return 0;
        }
        let (b1, b2) = (weigh(&self.b1), weigh(&self.b2));
        let (in_b1, in_b2) = (take(&mut self.b1, key), take(&mut self.b2, key));
        if in_b1.is_some() {
            self.p = self.capacity.min(self.p + weight * (b2 / b1).max(1));
        } else if in_b2.is_some() {
            self.p = self.p.saturating_sub(weight * (b1 / b2).max(1));
        }
        let mut evictions = 0;
        while weigh(&self.t1) + weigh(&self.t2) + weight > self.capacity {
            let from_t1 = self.t2.is_empty() || weigh(&self.t1) >= self.p.max(1);
            let head = if from_t1 { self.t1.remove(0) } else { self.t2.remove(0) };
            if head.referenced {
                self.t2.push(Item { referenced: false, ..head });
            } else {
                if from_t1 { &mut self.b1 } else { &mut self.b2 }.push(head);
                evictions += 1;
            }
        }
        let referenced = in_t1.or(in_t2).is_some_and(|old| old.referenced);
        let list = if in_t2.or(in_b1).or(in_b2).is_some() { &mut self.t2 } else { &mut self.t1 };
        list.push(Item { key, value, weight, referenced });
        while weigh(&self.t1) + weigh(&self.b1) > self.capacity {
            self.b1.remove(0);
        }
        while weigh(&self.b1) + weigh(&self.b2) > self.capacity {
            self.b2.remove(0);
        }
        evictions
    }
}

#[derive(Clone, Debug)]
enum Step {
    Get(u8),
    Insert(u8, usize),
    Remove(u8),
    Clear,
}

fn step() -> impl Strategy<Value = Step> {
    let key = || prop_oneof![0..8u8, 0..48u8];
    let weight = prop_oneof![30 => 0..8usize, 1 => 8..150usize];
    prop_oneof![
        200 => key().prop_map(Step::Get),
        300 => (key(), weight).prop_map(|(key, weight)| Step::Insert(key, weight)),
        30 => key().prop_map(Step::Remove),
        1 => Just(Step::Clear),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(2),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_history_matches_the_plain_policy(
        capacity in 0..128usize,
        steps in prop::collection::vec(step(), 0..1000),
    ) {
        let cache = Cache::new(capacity);
        let mut model = Model { capacity, ..Model::default() };
        let (mut hits, mut misses, mut evictions) = (0, 0, 0);
        for (value, step) in steps.into_iter().enumerate() {
            match step {
                Step::Get(key) => {
                    let expected = model.get(key);
                    prop_assert_eq!(cache.get(&key), expected);
                    if expected.is_some() { hits += 1 } else { misses += 1 }
                }
                Step::Insert(key, weight) => {
                    cache.insert(key, value, weight);
                    evictions += model.insert(key, value, weight.max(1));
                }
                Step::Remove(key) => {
                    cache.remove(&key);
                    take(&mut model.t1, key);
                    take(&mut model.t2, key);
                }
                Step::Clear => {
                    cache.clear();
                    model = Model { capacity, ..Model::default() };
                }
            }
            let stats = cache.stats();
            prop_assert!(stats.weight <= capacity);
            prop_assert_eq!(stats.weight, weigh(&model.t1) + weigh(&model.t2));
            prop_assert_eq!(stats.entries, model.t1.len() + model.t2.len());
            prop_assert_eq!(stats.recent_target, model.p);
            prop_assert_eq!((stats.hits, stats.misses, stats.evictions), (hits, misses, evictions));
        }
    }
}
