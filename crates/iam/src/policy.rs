//! A compiled policy, and its decisions.

use std::fmt;

use smallvec::SmallVec;

use crate::index::Index;
use crate::statement::Statement;
use crate::{Diagnostic, Invalid, Request, Severity, Vocabulary, parse};

/// A policy's answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Decision {
    /// An `Allow` applies, and no `Deny` does.
    Allow,
    /// A `Deny` applies.
    ExplicitDeny,
    /// Nothing applies.
    ImplicitDeny,
}

impl fmt::Display for Decision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Allow => "allow",
            Self::ExplicitDeny => "explicit-deny",
            Self::ImplicitDeny => "implicit-deny",
        })
    }
}

/// Which statement of a document.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct StatementRef {
    /// Its position, from 1.
    pub number: usize,
    /// Its `Sid`.
    pub sid: Option<String>,
    /// The line that it starts on, from 1.
    pub line: usize,
}

impl fmt::Display for StatementRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "statement {}", self.number)?;
        self.sid.iter().try_for_each(|sid| write!(f, " {sid:?}"))?;
        write!(f, " on line {}", self.line)
    }
}

/// A decision, with its reason.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Explanation {
    /// The decision.
    pub decision: Decision,
    /// The first statement that brings it about. An implicit deny has none.
    pub statement: Option<StatementRef>,
    /// The statements that would have applied but for a condition, each with that condition's key.
    pub unmet: Vec<(StatementRef, String)>,
}

/// A policy document, checked and compiled.
#[derive(Clone, Debug)]
pub struct Policy {
    statements: Vec<Statement>,
    index: Index,
    /// Every key of the context that a decision can depend on, in lower case and in order.
    pub(crate) keys: Vec<Box<str>>,
    pub(crate) reads_principal: bool,
}

fn lower_case(action: &str) -> SmallVec<[u8; 64]> {
    let mut bytes = SmallVec::<[u8; 64]>::from_slice(action.as_bytes());
    bytes.make_ascii_lowercase();
    bytes
}

impl Policy {
    /// Reads a JSON document in UTF-8 or UTF-16, for any actions and resources.
    pub fn parse(document: impl AsRef<[u8]>) -> Result<Self, Invalid> {
        Self::parse_with(document, &Vocabulary::new())
    }

    /// The same, and refuses whatever could never match anything in `vocabulary`.
    pub fn parse_with(
        document: impl AsRef<[u8]>,
        vocabulary: &Vocabulary,
    ) -> Result<Self, Invalid> {
        let (statements, mut errors) = parse::document(document.as_ref(), vocabulary);
        errors.retain(|diagnostic| diagnostic.severity == Severity::Error);
        if !errors.is_empty() {
            return Err(Invalid(errors));
        }
        let mut keys: Vec<Box<str>> =
            statements.iter().flat_map(Statement::keys).map(Into::into).collect();
        keys.sort();
        keys.dedup();
        let reads_principal = statements.iter().any(|statement| statement.principals.is_some());
        Ok(Self { index: Index::new(&statements), statements, keys, reads_principal })
    }

    /// Every error in a document, and everything in it that is probably a mistake, in order.
    pub fn lint(document: impl AsRef<[u8]>, vocabulary: &Vocabulary) -> Vec<Diagnostic> {
        parse::document(document.as_ref(), vocabulary).1
    }

    /// Whether any decision can depend on this key of the context.
    pub fn reads(&self, key: &str) -> bool {
        self.keys.contains(&key.to_lowercase().into())
    }

    /// Whether a decision on `action` can.
    pub fn reads_for(&self, action: &str, key: &str) -> bool {
        let (action, key) = (lower_case(action), key.to_lowercase());
        self.statements.iter().any(|statement| {
            statement.covers_action(&action) && statement.keys().any(|read| read == key)
        })
    }

    /// Whether any decision can depend on what [`Context::set_time`](crate::Context::set_time) sets.
    pub fn reads_time(&self) -> bool {
        self.reads("aws:CurrentTime") || self.reads("aws:EpochTime")
    }

    /// An explicit deny wins, and the default is to deny.
    pub fn decide(&self, request: &Request<'_>) -> Decision {
        with_path(request, |request| {
            let (action, mut decision) = (lower_case(request.action), Decision::ImplicitDeny);
            for (number, covers_action) in self.index.candidates(&action, request.resource) {
                let statement = &self.statements[number];
                if (statement.deny || decision != Decision::Allow)
                    && (covers_action || statement.covers_action(&action))
                    && statement.covers(request)
                    && statement.unmet(request.context).is_none()
                {
                    if statement.deny {
                        return Decision::ExplicitDeny;
                    }
                    decision = Decision::Allow;
                }
            }
            decision
        })
    }

    /// Decides by reading every statement in turn, and says why.
    pub fn explain(&self, request: &Request<'_>) -> Explanation {
        with_path(request, |request| {
            let (action, mut applying, mut unmet) =
                (lower_case(request.action), Vec::new(), Vec::new());
            for statement in self
                .statements
                .iter()
                .filter(|one| one.covers_action(&action) && one.covers(request))
            {
                match statement.unmet(request.context) {
                    Some(condition) => {
                        unmet.push((statement.place.clone(), condition.key.to_string()))
                    }
                    None => applying.push(statement),
                }
            }
            let deciding = applying.into_iter().min_by_key(|statement| !statement.deny);
            let decision = match deciding {
                Some(statement) if statement.deny => Decision::ExplicitDeny,
                Some(_) => Decision::Allow,
                None => Decision::ImplicitDeny,
            };
            Explanation {
                decision,
                statement: deciding.map(|statement| statement.place.clone()),
                unmet,
            }
        })
    }
}

/// `cart://a/b` is another way to write the path `/a/b`.
fn with_path<T>(request: &Request<'_>, answer: impl FnOnce(&Request<'_>) -> T) -> T {
    let path = request.resource.strip_prefix(b"cart:/").filter(|path| path.starts_with(b"/"));
    let resource = path
        .map_or(request.resource, |path| if path.starts_with(b"//") { &path[1..] } else { path });
    answer(&Request { resource, ..*request })
}
