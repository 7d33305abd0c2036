//! A policy that remembers its decisions.

use std::fmt;

use cartridge_arc::Cache;
use smallvec::SmallVec;

use crate::{Decision, Policy, Request};

const CACHE_BYTES: usize = 4 << 20;

type Key = SmallVec<[u8; 96]>;

/// A [`Policy`] with a cache, for any number of threads.
///
/// A decision is remembered under everything that the policy can read: the action, the resource,
/// the principal, and the values of the keys that it mentions.
pub struct Evaluator {
    policy: Policy,
    cache: Cache<Key, Decision>,
}

/// Each part has its length before it, so that no two requests make the same key.
#[inline]
fn put(key: &mut Key, part: &[u8]) {
    match u8::try_from(part.len()) {
        Ok(len @ ..0xfe) => key.push(len),
        _ => key.extend([0xfe].into_iter().chain(part.len().to_le_bytes())),
    }
    key.extend_from_slice(part);
}

impl Evaluator {
    /// Starts with nothing remembered. It uses up to 4 MiB.
    pub fn new(policy: Policy) -> Self {
        Self { policy, cache: Cache::new(CACHE_BYTES) }
    }

    /// The policy.
    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    /// What [`Policy::decide`] says.
    pub fn decide(&self, request: &Request<'_>) -> Decision {
        const END: u8 = 0xff;
        let mut key = Key::new();
        put(&mut key, request.action.as_bytes());
        put(&mut key, request.resource);
        match request.principal.filter(|_| self.policy.reads_principal) {
            Some(principal) => put(&mut key, principal.as_bytes()),
            None => key.push(END),
        }
        for name in &self.policy.keys {
            request.context.get(name).iter().for_each(|value| put(&mut key, value.as_bytes()));
            key.push(END);
        }
        self.cache.get(&key[..]).unwrap_or_else(|| {
            let decision = self.policy.decide(request);
            let weight = Cache::<Key, Decision>::ENTRY_OVERHEAD
                + if key.spilled() { key.capacity() } else { 0 };
            self.cache.insert(key, decision, weight);
            decision
        })
    }
}

impl fmt::Debug for Evaluator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Evaluator").field("policy", &self.policy).finish_non_exhaustive()
    }
}
