//! A policy that remembers its decisions.

use std::fmt;

use cartridge_arc::Cache;

use crate::{Decision, Policy, Request};

const CACHE_BYTES: usize = 4 << 20;

/// A request's parts, each with its length before it so that no two requests make the same key.
struct Key {
    bytes: [u8; 254],
    len: usize,
}

impl Key {
    /// `None` if it does not fit.
    #[inline]
    fn put(&mut self, part: &[u8]) -> Option<()> {
        let (len, room) =
            self.bytes.get_mut(self.len..self.len + 1 + part.len())?.split_first_mut()?;
        *len = part.len() as u8;
        room.copy_from_slice(part);
        self.len += 1 + part.len();
        Some(())
    }

    /// Ends a list, with a byte that no length can be.
    #[inline]
    fn end(&mut self) -> Option<()> {
        *self.bytes.get_mut(self.len)? = u8::MAX;
        self.len += 1;
        Some(())
    }

    #[inline]
    fn describe(&mut self, policy: &Policy, request: &Request<'_>) -> Option<()> {
        self.put(request.action.as_bytes())?;
        self.put(request.resource)?;
        match request.principal.filter(|_| policy.reads_principal) {
            Some(principal) => self.put(principal.as_bytes())?,
            None => self.end()?,
        }
        for name in &policy.keys {
            request.context.get(name).iter().try_for_each(|value| self.put(value.as_bytes()))?;
            self.end()?;
        }
        Some(())
    }
}

/// A [`Policy`] with a cache, for any number of threads.
///
/// A decision is remembered under everything that the policy can read: the action, the resource,
/// the principal, and the values of the keys that it mentions. If those come to over 250 bytes, it is
/// made afresh each time.
pub struct Evaluator {
    policy: Policy,
    cache: Cache<Box<[u8]>, Decision>,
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
        let mut key = Key { bytes: [0; _], len: 0 };
        if key.describe(&self.policy, request).is_none() {
            return self.policy.decide(request);
        }
        let key = &key.bytes[..key.len];
        self.cache.get(key).unwrap_or_else(|| {
            let decision = self.policy.decide(request);
            self.cache.insert(
                key.into(),
                decision,
                Cache::<Box<[u8]>, Decision>::ENTRY_OVERHEAD + key.len(),
            );
            decision
        })
    }
}

impl fmt::Debug for Evaluator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Evaluator").field("policy", &self.policy).finish_non_exhaustive()
    }
}
