//! Taking JSON apart, and keeping track of what is wrong with it.

use jsonc_parser::ast::{ObjectProp, Value};
use jsonc_parser::common::Ranged;

use crate::{Diagnostic, Severity, Vocabulary};

/// Of each severity. Nobody reads further, and each may cost a search for a suggestion.
const DIAGNOSTICS_MAX: usize = 100;

pub(super) struct Reader<'a> {
    text: &'a str,
    line_starts: Vec<usize>,
    pub(super) vocabulary: &'a Vocabulary,
    /// Whether the document's version gives `${..}` a meaning.
    pub(super) has_variables: bool,
    errors: Vec<Diagnostic>,
    warnings: Vec<Diagnostic>,
}

impl<'a> Reader<'a> {
    pub(super) fn new(text: &'a str, vocabulary: &'a Vocabulary) -> Self {
        let ends =
            text.match_indices(['\n', '\r']).filter(|(at, _)| !text[*at..].starts_with("\r\n"));
        let line_starts = [0].into_iter().chain(ends.map(|(at, _)| at + 1)).collect();
        Self {
            text,
            line_starts,
            vocabulary,
            has_variables: false,
            errors: Vec::new(),
            warnings: Vec::new(),
        }
    }

    pub(super) fn finish(mut self) -> Vec<Diagnostic> {
        self.errors.append(&mut self.warnings);
        self.errors.sort_by_key(|found| (found.line, found.column));
        self.errors
    }

    pub(super) fn line(&self, at: usize) -> usize {
        self.line_starts.partition_point(|&start| start <= at)
    }

    fn report(
        &mut self,
        severity: Severity,
        at: usize,
        message: String,
        suggestion: Option<String>,
    ) {
        let line = self.line(at);
        let list = if severity == Severity::Error { &mut self.errors } else { &mut self.warnings };
        if list.len() < DIAGNOSTICS_MAX {
            let column = self
                .text
                .get(self.line_starts[line - 1]..at)
                .map_or(0, |before| before.chars().count())
                + 1;
            list.push(Diagnostic { severity, line, column, message, suggestion });
        }
    }

    pub(super) fn error(
        &mut self,
        at: usize,
        message: impl Into<String>,
        suggestion: Option<String>,
    ) {
        self.report(Severity::Error, at, message.into(), suggestion);
    }

    pub(super) fn warn(
        &mut self,
        at: usize,
        message: impl Into<String>,
        suggestion: Option<String>,
    ) {
        self.report(Severity::Warning, at, message.into(), suggestion);
    }

    /// Reports a word that is not among the `known`, with the nearest of them.
    pub(super) fn unknown<S: AsRef<str>>(
        &mut self,
        at: usize,
        what: &str,
        word: &str,
        known: impl FnOnce() -> Vec<S>,
    ) {
        if self.errors.len() >= DIAGNOSTICS_MAX {
            return;
        }
        let (lower, known) = (word.chars().take(80).collect::<String>().to_lowercase(), known());
        let known: Vec<&str> = known.iter().map(S::as_ref).collect();
        let distances = known
            .iter()
            .map(|name| (strsim::damerau_levenshtein(&lower, &name.to_lowercase()), name));
        let suggestion = match distances.min_by_key(|(distance, _)| *distance) {
            Some((distance, name)) if distance <= 2.max(lower.len() / 3) => {
                Some(format!("did you mean {name:?}?"))
            }
            _ if known.len() <= 24 => Some(format!("use one of {}", known.join(", "))),
            _ => None,
        };
        self.error(at, format!("unknown {what} {word:?}"), suggestion);
    }

    /// The members of an object. Two with the same name, in any case, are an error.
    pub(super) fn members<'v, 't>(
        &mut self,
        value: &'v Value<'t>,
        what: &str,
    ) -> Option<&'v [ObjectProp<'t>]> {
        let Value::Object(object) = value else {
            self.error(value.start(), format!("{what} must be an object"), None);
            return None;
        };
        let mut seen = foldhash::HashSet::default();
        for member in object
            .properties
            .iter()
            .filter(|member| !seen.insert(member.name.as_str().to_lowercase()))
        {
            let message = format!("{:?} appears twice", member.name.as_str());
            self.error(member.start(), message, Some("put the values of both in one place".into()));
        }
        Some(&object.properties)
    }

    /// The members called `names`. Any other is an error.
    pub(super) fn fields<'v, 't, const N: usize>(
        &mut self,
        value: &'v Value<'t>,
        what: &str,
        names: [&str; N],
    ) -> Option<[Option<&'v Value<'t>>; N]> {
        let mut fields = [None; N];
        for member in self.members(value, what)? {
            match names.iter().position(|name| *name == member.name.as_str()) {
                Some(index) => fields[index] = Some(&member.value),
                None => {
                    self.unknown(member.start(), "element", member.name.as_str(), || names.to_vec())
                }
            }
        }
        Some(fields)
    }

    /// An element or its `Not` form, and which. If it is `required` at some place, one must be there.
    pub(super) fn either<'v, 't>(
        &mut self,
        name: &str,
        plain: Option<&'v Value<'t>>,
        negated: Option<&'v Value<'t>>,
        required: Option<usize>,
    ) -> Option<(bool, &'v Value<'t>)> {
        match (plain, negated, required) {
            (Some(_), Some(second), _) => self.error(
                second.start(),
                format!("a statement cannot have both {name} and Not{name}"),
                None,
            ),
            (None, None, Some(at)) => self.error(
                at,
                format!("the statement has no {name}"),
                Some(format!("for all of them, write \"{name}\": \"*\"")),
            ),
            _ => {}
        }
        plain.map(|value| (false, value)).or(negated.map(|value| (true, value)))
    }

    pub(super) fn string<'v>(&mut self, value: &'v Value<'_>) -> Option<&'v str> {
        let text = value.as_string_lit().map(|literal| &*literal.value);
        if text.is_none() {
            self.error(value.start(), "this must be a string", None);
        }
        text
    }

    /// One value or a list of them, each with its place. With `scalars`, numbers and booleans count.
    pub(super) fn strings<'v>(
        &mut self,
        value: &'v Value<'_>,
        scalars: bool,
    ) -> Vec<(usize, &'v str)> {
        let values = value.as_array().map_or(std::slice::from_ref(value), |array| &array.elements);
        if values.is_empty() {
            self.error(value.start(), "the list is empty", None);
        }
        let text = |value: &'v Value<'_>| match value {
            Value::NumberLit(number) if scalars => Some((value.start(), number.value)),
            Value::BooleanLit(truth) if scalars => {
                Some((value.start(), if truth.value { "true" } else { "false" }))
            }
            _ => Some((value.start(), self.string(value)?)),
        };
        values.iter().filter_map(text).collect()
    }
}
