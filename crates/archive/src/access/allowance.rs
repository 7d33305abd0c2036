//! A session's rate limit and byte quota.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use parking_lot::Mutex;

use crate::{Error, ErrorKind, Result};

/// A token bucket that holds one second's worth.
#[derive(Debug)]
pub(super) struct Rate {
    per_second: u32,
    bucket: Mutex<(f64, Option<SystemTime>)>,
}

impl Rate {
    pub(super) fn new(per_second: u32) -> Self {
        Self { per_second, bucket: Mutex::new((per_second.into(), None)) }
    }

    pub(super) fn take(&self, now: SystemTime) -> Result<()> {
        let (full, (tokens, filled)) = (f64::from(self.per_second), &mut *self.bucket.lock());
        let waited =
            filled.replace(now).and_then(|then| now.duration_since(then).ok()).unwrap_or_default();
        *tokens = full.min(*tokens + waited.as_secs_f64() * full);
        if *tokens < 1.0 {
            let message =
                format!("the session is over its limit of {} operations a second", self.per_second);
            return Err(Error::new(ErrorKind::RateLimited, message));
        }
        *tokens -= 1.0;
        Ok(())
    }
}

#[derive(Debug)]
pub(super) struct Quota {
    bytes_max: u64,
    used: AtomicU64,
}

impl Quota {
    pub(super) fn new(bytes_max: u64) -> Self {
        Self { bytes_max, used: AtomicU64::new(0) }
    }
}

/// What one transaction has taken from its session's quota. It goes back unless it is kept.
#[derive(Debug, Default)]
pub(crate) struct Charge {
    quota: Option<Arc<Quota>>,
    bytes: u64,
}

impl Charge {
    pub(super) fn to(quota: Option<Arc<Quota>>) -> Self {
        Self { quota, bytes: 0 }
    }

    /// Fails if `bytes` more would be over the quota. One transaction runs at a time.
    #[inline]
    pub(crate) fn check(&self, bytes: u64) -> Result<()> {
        match &self.quota {
            Some(quota)
                if quota.used.load(Ordering::SeqCst).saturating_add(bytes) > quota.bytes_max =>
            {
                let message =
                    format!("the session would exceed its quota of {} bytes", quota.bytes_max);
                Err(Error::new(ErrorKind::QuotaExceeded, message))
            }
            _ => Ok(()),
        }
    }

    #[inline]
    pub(crate) fn add(&mut self, bytes: u64) -> Result<()> {
        self.check(bytes)?;
        if let Some(quota) = &self.quota {
            quota.used.fetch_add(bytes, Ordering::SeqCst);
            self.bytes += bytes;
        }
        Ok(())
    }

    pub(crate) fn keep(&mut self) {
        self.bytes = 0;
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        if let Some(quota) = &self.quota {
            quota.used.fetch_sub(self.bytes, Ordering::SeqCst);
        }
    }
}
