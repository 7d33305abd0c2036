//! The one check.

use std::borrow::Cow;
use std::sync::Arc;

use cartridge_iam::{Context, Decision, Request};

use super::policy::Compiled;
use super::session::Session;
use super::{Action, Charge, Resource};
use crate::audit::AuditSettings;
use crate::engine::state::State;
use crate::{Cartridge, Error, ErrorKind, Result, Timestamp, View};

/// A session, on one branch or snapshot.
pub(crate) struct Guard {
    pub(crate) session: Arc<Session>,
    branch: String,
    context: Context,
}

impl std::fmt::Debug for Guard {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Guard").field(&self.session.principal).finish()
    }
}

/// A guard with the policy of one moment, so that one operation is judged by one policy.
pub(crate) struct Judge<'a> {
    guard: &'a Guard,
    policy: Option<Arc<Compiled>>,
    audit: AuditSettings,
}

impl Guard {
    pub(super) fn new(session: Arc<Session>, branch: &str, snapshot: Option<&str>) -> Arc<Self> {
        let mut context = session.context.clone();
        context.set("cart:branch", branch);
        snapshot.into_iter().for_each(|name| context.set("cart:snapshot", name));
        Arc::new(Self { session, branch: branch.into(), context })
    }

    /// The same session on another branch, or on a snapshot of one.
    pub(crate) fn on(&self, branch: &str, snapshot: Option<&str>) -> Arc<Self> {
        Self::new(self.session.clone(), branch, snapshot)
    }

    /// What a path cache entry must be marked with to serve a handle. A session with a rate limit
    /// gets a mark that nothing has, so that each of its reads is counted.
    #[inline]
    pub(crate) fn cache_pass(guard: &Option<Arc<Self>>) -> Option<u64> {
        guard
            .as_ref()
            .map(|guard| if guard.session.rate.is_some() { u64::MAX } else { guard.session.id })
    }

    /// Catches up with other processes, whose policy may have outdated the path cache.
    #[inline]
    pub(crate) fn follow(&self) -> Result<()> {
        self.session.engine.follow()
    }

    pub(crate) fn charge(&self) -> Charge {
        Charge::to(self.session.quota.clone())
    }

    /// Counts one operation against the rate limit.
    #[inline]
    pub(crate) fn tick(&self) -> Result<()> {
        self.session
            .rate
            .as_ref()
            .map_or(Ok(()), |rate| rate.take(self.session.engine.options.environment.now()))
    }

    /// Judges by the newest policy, even for an old view. A transaction's `state` may be newer still.
    pub(crate) fn judge(&self, state: Option<&State>) -> Result<Judge<'_>> {
        let engine = &self.session.engine;
        let audit = AuditSettings::of(&*engine.latest_briefly()?);
        engine.admit_session(audit)?;
        Ok(Judge { guard: self, policy: engine.policy_for(state)?, audit })
    }

    /// For questions on which nothing is done, so that nothing has to be recorded.
    pub(super) fn judge_in_theory(&self) -> Result<Judge<'_>> {
        let engine = &self.session.engine;
        let audit = AuditSettings::of(&*engine.latest_briefly()?);
        Ok(Judge { guard: self, policy: engine.policy_for(None)?, audit })
    }
}

impl Judge<'_> {
    /// Whether the same read may be repeated without asking: it is not recorded, and the decision
    /// would be the same at any later time, under this policy.
    pub(crate) fn is_timeless(&self) -> bool {
        !self.audit.reads && self.policy.as_ref().is_none_or(|policy| !policy.reads_time)
    }

    /// Whether the same path may be readable on one branch or snapshot, and not on another.
    pub(super) fn depends_on_volume(&self) -> bool {
        self.policy.as_ref().is_some_and(|policy| policy.reading_depends_on_volume)
    }

    /// Puts the question to `answer` once for each of the resource's names.
    pub(super) fn ask<T>(
        &self,
        action: Action,
        resource: Resource<'_>,
        size: Option<u64>,
        answer: impl Fn(&Compiled, &Request<'_>) -> T,
    ) -> Option<(T, Option<T>)> {
        let (policy, session) = (self.policy.as_deref()?, &self.guard.session);
        let mut context = Cow::Borrowed(&self.guard.context);
        if policy.reads_time {
            let now = Timestamp::from(session.engine.options.environment.now());
            context.to_mut().set_time(now.seconds());
        }
        if let Some(size) = size.filter(|_| policy.reads_size) {
            context.to_mut().set("cart:size", &size.to_string());
        }
        let ask = |name: &[u8]| {
            answer(
                policy,
                &Request::new(action.name(), name, &context).principal(&session.principal),
            )
        };
        Some((ask(&resource.name()), resource.name_with_slash().map(|name| ask(&name))))
    }

    pub(super) fn decide(
        &self,
        action: Action,
        resource: Resource<'_>,
        size: Option<u64>,
    ) -> Decision {
        match self.ask(action, resource, size, |policy, request| policy.evaluator.decide(request)) {
            Some((Decision::ExplicitDeny, _) | (_, Some(Decision::ExplicitDeny))) => {
                Decision::ExplicitDeny
            }
            Some((Decision::Allow, _) | (_, Some(Decision::Allow))) => Decision::Allow,
            _ => Decision::ImplicitDeny,
        }
    }

    pub(crate) fn allows(&self, action: Action, resource: Resource<'_>) -> bool {
        self.decide(action, resource, None) == Decision::Allow
    }

    /// Whether the session may know of a path or record: it may list or read it, and is denied neither.
    pub(crate) fn sees(&self, resource: Resource<'_>) -> bool {
        let decisions =
            [Action::List, Action::Read].map(|action| self.decide(action, resource, None));
        decisions.contains(&Decision::Allow) && !decisions.contains(&Decision::ExplicitDeny)
    }

    pub(crate) fn require(
        &self,
        action: Action,
        resource: Resource<'_>,
        size: Option<u64>,
    ) -> Result<()> {
        match self.decide(action, resource, size) {
            Decision::Allow => {
                self.witness(action, resource);
                Ok(())
            }
            _ => Err(self.refuse(action, resource)),
        }
    }

    /// Records an action that was allowed, if it is a read and those are recorded.
    #[inline]
    pub(crate) fn witness(&self, action: Action, resource: Resource<'_>) {
        use Action::*;
        if self.audit.reads && matches!(action, Read | List | ReadHistory | GetPolicy | ReadAudit) {
            self.journal(action, resource, false);
        }
    }

    fn journal(&self, action: Action, resource: Resource<'_>, denied: bool) {
        let Guard { session, branch, .. } = self.guard;
        let who = (&*session.principal, &session.identity, &**branch);
        session.engine.journal(who, (action, resource), denied);
    }

    /// Every denial comes from here. Its words never name a path, which the session may not know of.
    pub(crate) fn refuse(&self, action: Action, resource: Resource<'_>) -> Error {
        let principal = &self.guard.session.principal;
        tracing::debug!(principal, %action, resource = %resource.name().escape_ascii(), "denied");
        if self.audit.denials {
            self.journal(action, resource, true);
        }
        let on = match resource {
            // Which action was refused can depend on whether it exists, and on what it is.
            Resource::File(_) | Resource::Folder(_) | Resource::Record(_)
                if !self.sees(resource) =>
            {
                let message = format!("denied: the policy does not allow {principal} to do this");
                return Error::new(ErrorKind::Denied, message);
            }
            Resource::File(_) | Resource::Folder(_) => " here".into(),
            Resource::Record(_) => " on this record".into(),
            Resource::Snapshot(name) => format!(" on the snapshot {name:?}"),
            Resource::Branch(name) => format!(" on the branch {name:?}"),
            Resource::Archive => String::new(),
        };
        Error::new(
            ErrorKind::Denied,
            format!("denied: the policy does not allow {principal} {action}{on}"),
        )
    }
}

/// What let a session into a branch or a snapshot.
pub(crate) struct Entrance {
    from: Arc<Guard>,
    action: Action,
    name: String,
}

impl View {
    /// `None` for the owner, who may do anything.
    #[inline]
    pub(crate) fn judge(&self) -> Result<Option<Judge<'_>>> {
        let Some(guard) = &self.guard else { return Ok(None) };
        // The right to be on a branch or a snapshot may have ended since the view was made.
        if let Some(Entrance { from, action, name }) = self.entrance.as_deref() {
            let resource = match action {
                Action::UseBranch => Resource::Branch(name),
                _ => Resource::Snapshot(name),
            };
            from.judge(Some(&self.state))?.require(*action, resource, None)?;
        }
        guard.judge(Some(&self.state)).map(Some)
    }

    /// The same, for the start of an operation, which counts against the rate limit.
    #[inline]
    pub(crate) fn judge_operation(&self) -> Result<Option<Judge<'_>>> {
        self.guard.as_ref().map(|guard| guard.tick()).transpose()?;
        self.judge()
    }

    #[inline]
    pub(crate) fn permit(&self, action: Action, resource: Resource<'_>) -> Result<()> {
        self.judge_operation()?.map_or(Ok(()), |judge| judge.require(action, resource, None))
    }
}

impl Cartridge {
    /// What a view has to go on being allowed, if this is a session.
    pub(crate) fn entrance(&self, action: Action, name: Option<&str>) -> Option<Box<Entrance>> {
        let (name, from) = (name?, self.guard.clone()?);
        Some(Box::new(Entrance { from, action, name: name.into() }))
    }

    pub(crate) fn judge(&self) -> Result<Option<Judge<'_>>> {
        self.guard.as_ref().map(|guard| guard.tick().and_then(|()| guard.judge(None))).transpose()
    }

    pub(crate) fn permit(&self, action: Action, resource: Resource<'_>) -> Result<()> {
        self.judge()?.map_or(Ok(()), |judge| judge.require(action, resource, None))
    }
}
