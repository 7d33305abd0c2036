//! Making a confined handle.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use cartridge_iam::Context;

use super::Guard;
use super::allowance::{Quota, Rate};
use crate::audit::{AuditSettings, Identity};
use crate::engine::Engine;
use crate::{Cartridge, Error, ErrorKind, Result};

const PRINCIPAL_BYTES_MAX: usize = 255;
/// The keys that the archive itself fills in.
const RESERVED_KEYS: [&str; 4] = ["aws:username", "aws:userid", "aws:CurrentTime", "aws:EpochTime"];

/// What a session has besides its principal.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct SessionOptions {
    attributes: Vec<(String, String)>,
    operations_per_second: Option<u32>,
    bytes_max: Option<u64>,
}

impl SessionOptions {
    /// No attributes and no limits.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a value to a key that conditions can test, such as `aws:SourceIp` or `team`.
    #[must_use]
    pub fn attribute(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.attributes.push((key.into(), value.into()));
        self
    }

    /// Refuses operations beyond this rate. Each path or key that a call names counts as one.
    #[must_use]
    pub fn rate_limit(mut self, operations_per_second: u32) -> Self {
        self.operations_per_second = Some(operations_per_second);
        self
    }

    /// Refuses writes once the session has committed this many bytes of content, names and keys.
    #[must_use]
    pub fn quota(mut self, bytes: u64) -> Self {
        self.bytes_max = Some(bytes);
        self
    }
}

/// What all the handles, views and transactions of one session share.
pub(crate) struct Session {
    pub(super) engine: Arc<Engine>,
    /// No other session of this process has it, and it is not zero.
    pub(crate) id: u64,
    pub(crate) principal: String,
    pub(crate) identity: Identity,
    pub(super) context: Context,
    pub(super) rate: Option<Rate>,
    pub(super) quota: Option<Arc<Quota>>,
}

impl Session {
    pub(super) fn new(
        engine: &Arc<Engine>,
        principal: &str,
        options: SessionOptions,
    ) -> Result<Arc<Self>> {
        static IDS: AtomicU64 = AtomicU64::new(1);
        // A slash would let `home/${aws:username}/*` reach into the folder of another principal.
        let unfit = |letter: char| letter == '/' || letter.is_control();
        if matches!(principal, "" | "." | "..")
            || principal.len() > PRINCIPAL_BYTES_MAX
            || principal.contains(unfit)
        {
            let rule =
                "a principal must be a name of 1 to 255 bytes, with no slash or control character";
            return Err(Error::invalid(rule));
        }
        let mut context = Context::new();
        for (key, value) in &options.attributes {
            let own = key.get(..5).is_some_and(|start| start.eq_ignore_ascii_case("cart:"));
            if own || RESERVED_KEYS.iter().any(|reserved| reserved.eq_ignore_ascii_case(key)) {
                return Err(Error::invalid(format!("the archive sets {key} itself")));
            }
            context.add(key, value);
        }
        ["aws:username", "aws:userid"].into_iter().for_each(|key| context.set(key, principal));
        Ok(Arc::new(Self {
            engine: engine.clone(),
            id: IDS.fetch_add(1, Ordering::Relaxed),
            principal: principal.into(),
            identity: Identity::new(engine, &options.attributes),
            context,
            rate: options.operations_per_second.map(Rate::new),
            quota: options.bytes_max.map(|bytes| Arc::new(Quota::new(bytes))),
        }))
    }
}

impl Cartridge {
    /// A handle with the same interface that can do only what the [policy](Self::policy) allows
    /// `principal`. Without a policy, that is nothing.
    ///
    /// The handle must be writable, unless the [audit](Self::audit) records neither denials nor reads.
    ///
    /// It confines whoever is given only the session. It does not stop someone who can open the file.
    pub fn session(&self, principal: &str) -> Result<Self> {
        self.session_with(principal, SessionOptions::new())
    }

    /// The same, with attributes and limits.
    pub fn session_with(&self, principal: &str, options: SessionOptions) -> Result<Self> {
        if self.guard.is_some() {
            return Err(Error::new(ErrorKind::Denied, "a session cannot start another"));
        }
        self.engine().admit_session(AuditSettings::of(&*self.engine().latest()?))?;
        let mut cart = self.clone();
        cart.guard = Some(Guard::new(
            Session::new(self.engine(), principal, options)?,
            self.branch_name(),
            None,
        ));
        Ok(cart)
    }

    /// Who this handle is confined to, or `None` for the owner's.
    pub fn principal(&self) -> Option<&str> {
        self.guard.as_ref().map(|guard| &*guard.session.principal)
    }
}
