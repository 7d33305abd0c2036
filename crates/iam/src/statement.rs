//! One compiled statement.

use crate::condition::Condition;
use crate::pattern::Pattern;
use crate::{Context, Request, StatementRef};

/// An element, or its `Not` form.
#[derive(Clone, Debug)]
pub(crate) struct Element<T> {
    pub(crate) negated: bool,
    pub(crate) values: Vec<T>,
}

impl<T> Element<T> {
    fn covers(&self, matches: impl FnMut(&T) -> bool) -> bool {
        self.values.iter().any(matches) != self.negated
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Statement {
    pub(crate) place: StatementRef,
    pub(crate) deny: bool,
    pub(crate) principals: Option<Element<String>>,
    /// In lower case.
    pub(crate) actions: Element<Pattern>,
    pub(crate) resources: Element<Pattern>,
    pub(crate) conditions: Vec<Condition>,
}

/// Whether `name` in a policy stands for `principal`. An account stands for everyone in it.
fn names(name: &str, principal: Option<&str>) -> bool {
    let account = |arn| str::split(arn, ':').nth(4).filter(|_| str::starts_with(arn, "arn:"));
    let whole_account = if name.ends_with(":root") { account(name) } else { Some(name) };
    name == "*"
        || principal.is_some_and(|principal| {
            name == principal || account(principal).is_some_and(|own| Some(own) == whole_account)
        })
}

impl Statement {
    /// `action` is in lower case.
    pub(crate) fn covers_action(&self, action: &[u8]) -> bool {
        self.actions.covers(|pattern| pattern.matches(action, &Context::new()))
    }

    /// Whether it covers the request's principal and resource.
    pub(crate) fn covers(&self, request: &Request<'_>) -> bool {
        self.principals
            .as_ref()
            .is_none_or(|principals| principals.covers(|name| names(name, request.principal)))
            && self.resources.covers(|pattern| pattern.matches(request.resource, request.context))
    }

    /// The first condition that keeps it from applying.
    ///
    /// One that cannot be evaluated stops an `Allow` and not a `Deny`, so an error always denies.
    pub(crate) fn unmet(&self, context: &Context) -> Option<&Condition> {
        self.conditions.iter().find(|condition| !condition.holds(context).unwrap_or(self.deny))
    }

    /// The keys of the context that it reads.
    pub(crate) fn keys(&self) -> impl Iterator<Item = &str> {
        self.resources
            .values
            .iter()
            .flat_map(Pattern::keys)
            .chain(self.conditions.iter().flat_map(Condition::keys))
    }
}
