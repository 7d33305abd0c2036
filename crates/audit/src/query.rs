//! Choosing entries.

use crate::{Entry, Kind};

/// Which entries are wanted. Each part that is set narrows it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Query {
    /// Only this actor's.
    pub actor: Option<String>,
    /// Only those whose name or target is this or, for a file, is below this.
    pub resource: Option<(Kind, Vec<u8>)>,
    /// Only from this time on, in microseconds from the start of 1970.
    pub since_micros: Option<i64>,
    /// Only before this time.
    pub until_micros: Option<i64>,
    /// Only from the entry with this number on.
    pub from_index: u64,
    /// Only denials.
    pub denied: bool,
}

impl Query {
    /// Every entry.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets [`actor`](Self#structfield.actor).
    #[must_use]
    pub fn actor(self, actor: impl Into<String>) -> Self {
        Self { actor: Some(actor.into()), ..self }
    }

    /// Sets [`resource`](Self#structfield.resource).
    #[must_use]
    pub fn resource(self, kind: Kind, name: impl Into<Vec<u8>>) -> Self {
        Self { resource: Some((kind, name.into())), ..self }
    }

    /// Asks for a file, or a folder and all below it. Slashes and dots are tidied; links are not followed.
    #[must_use]
    pub fn path(self, path: impl AsRef<[u8]>) -> Self {
        let mut names = vec![&b""[..]];
        for name in path.as_ref().split(|&byte| byte == b'/') {
            match name {
                b"" | b"." => {}
                b".." => names.truncate((names.len() - 1).max(1)),
                _ => names.push(name),
            }
        }
        let path = if names.len() == 1 { b"/".to_vec() } else { names.join(&b'/') };
        self.resource(Kind::File, path)
    }

    /// Whether it wants `entry`, whose number is `index`.
    pub fn matches(&self, index: u64, entry: &Entry) -> bool {
        let concerns = |(kind, wanted): &(Kind, Vec<u8>)| {
            let covers = |name: &[u8]| match name.strip_prefix(&wanted[..]) {
                Some([]) => true,
                Some([next, ..]) => *kind == Kind::File && (*next == b'/' || wanted == b"/"),
                None => false,
            };
            let target = &entry.details.target;
            *kind == entry.kind && (covers(&entry.name) || !target.is_empty() && covers(target))
        };
        index >= self.from_index
            && (entry.denied || !self.denied)
            && self.matches_actor(&entry.actor)
            && self.matches_time(entry.time_micros)
            && self.resource.as_ref().is_none_or(concerns)
    }

    pub(crate) fn matches_actor(&self, actor: &str) -> bool {
        self.actor.as_ref().is_none_or(|wanted| wanted == actor)
    }

    pub(crate) fn matches_time(&self, time_micros: i64) -> bool {
        self.since_micros.is_none_or(|since| since <= time_micros)
            && self.until_micros.is_none_or(|until| time_micros < until)
    }
}
