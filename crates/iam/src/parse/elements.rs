//! A statement's principals, actions, resources and conditions.

use jsonc_parser::ast::Value;
use jsonc_parser::common::Ranged;

use super::VERSION;
use super::reader::Reader;
use crate::Context;
use crate::condition::{Condition, Operand, Operator, Quantifier};
use crate::pattern::{Dialect, Pattern};
use crate::statement::Element;

/// The actions that may be written without `cart:`. `All` stands for these five.
const SHORT_ACTIONS: [&str; 5] = ["read", "write", "create", "delete", "list"];

impl Reader<'_> {
    pub(super) fn principals(&mut self, (negated, value): (bool, &Value<'_>)) -> Element<String> {
        let kinds = ["AWS", "Service", "Federated", "CanonicalUser"];
        let lists = match value {
            Value::Object(_) => self.fields(value, "Principal", kinds).unwrap_or_default(),
            _ => [Some(value), None, None, None],
        };
        if lists.iter().all(Option::is_none) {
            self.error(value.start(), "no principal is named", None);
        }
        let mut values = Vec::new();
        for (at, name) in lists
            .into_iter()
            .flatten()
            .flat_map(|list| self.strings(list, false))
            .collect::<Vec<_>>()
        {
            if name.is_empty() || (name != "*" && (name.contains('*') || name.contains("${"))) {
                let advice = "name each one, or test aws:username with StringLike".into();
                self.error(at, "a principal is a whole name, or \"*\" for everyone", Some(advice));
            }
            values.push(name.to_owned());
        }
        Element { negated, values }
    }

    pub(super) fn actions(&mut self, (negated, value): (bool, &Value<'_>)) -> Element<Pattern> {
        let (known, mut values) = (&self.vocabulary.actions, Vec::new());
        for (at, written) in self.strings(value, false) {
            let name = written.to_ascii_lowercase();
            let names = match name.strip_prefix("cart:").unwrap_or(&name) {
                "all" => SHORT_ACTIONS.map(|short| format!("cart:{short}")).to_vec(),
                short if SHORT_ACTIONS.contains(&short) => vec![format!("cart:{short}")],
                _ => vec![name],
            };
            for name in names {
                let formed = name == "*"
                    || name
                        .split_once(':')
                        .is_some_and(|(service, verb)| !service.is_empty() && !verb.is_empty());
                let plain = name
                    .bytes()
                    .all(|byte| byte.is_ascii_alphanumeric() || b":*?-_.".contains(&byte));
                let exists = |pattern: &Pattern| {
                    known.is_empty()
                        || known.iter().any(|action| {
                            pattern.matches(action.to_ascii_lowercase().as_bytes(), &Context::new())
                        })
                };
                match Pattern::parse(&name, Dialect::Text)
                    .ok()
                    .filter(|pattern| formed && plain && exists(pattern))
                {
                    Some(pattern) => values.push(pattern),
                    None if known.is_empty() => self.error(
                        at,
                        format!("{written:?} is not an action"),
                        Some("write service:action".into()),
                    ),
                    None => self.unknown(at, "action", written, || known.clone()),
                }
            }
        }
        Element { negated, values }
    }

    pub(super) fn resources(
        &mut self,
        (negated, value): (bool, &Value<'_>),
        deny: bool,
    ) -> Element<Pattern> {
        let (mut values, prefixes) = (Vec::new(), &self.vocabulary.resource_prefixes);
        let all = self.strings(value, false);
        let written: foldhash::HashSet<&str> = all.iter().map(|(_, text)| *text).collect();
        for (at, text) in all {
            let (name, dialect) = match text.strip_prefix("cart://") {
                Some(path) => {
                    (format!("/{}", path.strip_prefix('/').unwrap_or(path)), Dialect::Text)
                }
                None if text.starts_with('/') => (text.into(), Dialect::Glob),
                None if text.starts_with("arn:") => (text.into(), Dialect::ArnResource),
                None => (text.into(), Dialect::Text),
            };
            let known = prefixes.is_empty()
                || text.starts_with(['*', '$'])
                || prefixes.iter().any(|prefix| text.starts_with(prefix));
            let is_path = name.starts_with('/');
            if text.is_empty() || !known {
                self.error(
                    at,
                    format!("no resource has a name like {text:?}"),
                    Some(format!("for a path, write \"/{text}\"")),
                );
            } else if is_path
                && (name.contains("//") || name.split('/').any(|part| matches!(part, "." | "..")))
            {
                self.error(
                    at,
                    "paths are matched without `//`, `.` or `..` in them",
                    Some("write the path from the root".into()),
                );
            } else if is_path && deny && !negated {
                self.check_reach(at, text, dialect, &written);
            }
            let pattern = Pattern::parse(&name, dialect);
            values.extend(self.compiled(at, text, pattern, |pattern| Some(pattern)));
        }
        Element { negated, values }
    }

    /// Warns of a `Deny` on a folder that leaves out what is further down.
    fn check_reach(
        &mut self,
        at: usize,
        text: &str,
        dialect: Dialect,
        beside: &foldhash::HashSet<&str>,
    ) {
        let all = if dialect == Dialect::Glob { "**" } else { "*" };
        let deep = match text.strip_suffix("/*").or(text.strip_suffix('/')) {
            Some(_) if text.ends_with('*') && (dialect != Dialect::Glob || text.contains("**")) => {
                return;
            }
            Some(folder) => format!("{folder}/{all}"),
            None => match text.rsplit_once("/*") {
                Some((folder, end))
                    if dialect == Dialect::Glob && !text.contains("**") && !end.contains('/') =>
                {
                    format!("{folder}/**/*{end}")
                }
                _ => return,
            },
        };
        if !beside.contains(&*deep) {
            self.warn(
                at,
                "this Deny does not cover what is in subfolders",
                Some(format!("write {deep:?}")),
            );
        }
    }

    /// Checks the variables of something compiled from `text`.
    fn compiled<T>(
        &mut self,
        at: usize,
        text: &str,
        outcome: Result<T, String>,
        pattern: impl Fn(&T) -> Option<&Pattern>,
    ) -> Option<T> {
        // AWS would take it for ordinary text, and a Deny that never matches fails open.
        if text.contains("${") && !self.has_variables {
            self.error(
                at,
                "policy variables need the current Version",
                Some(format!("write \"Version\": \"{VERSION}\"")),
            );
        }
        let compiled = outcome.map_err(|message| self.error(at, message, None)).ok()?;
        pattern(&compiled)
            .into_iter()
            .flat_map(Pattern::keys)
            .for_each(|key| self.check_key(at, key));
        Some(compiled)
    }

    fn check_key(&mut self, at: usize, key: &str) {
        let (keys, service) = (&self.vocabulary.keys, |key: &str| {
            key.split_once(':').map(|(service, _)| service.to_lowercase())
        });
        let governed = keys.iter().any(|known| service(known) == service(key));
        if key.is_empty() || (governed && !keys.iter().any(|known| known.eq_ignore_ascii_case(key)))
        {
            self.unknown(at, "key", key, || keys.clone());
        }
    }

    pub(super) fn conditions(&mut self, value: &Value<'_>, deny: bool) -> Vec<Condition> {
        let (mut conditions, mut places) = (Vec::new(), Vec::new());
        for block in self.members(value, "Condition").unwrap_or_default() {
            let name = block.name.as_str();
            let Some(operator) = Operator::parse(name) else {
                self.unknown(block.start(), "operator", name, Operator::names);
                continue;
            };
            let Some(tests) = self.members(&block.value, name) else { continue };
            if tests.is_empty() {
                self.error(block.start(), format!("{name} tests no key"), None);
            }
            for test in tests {
                self.check_key(test.start(), test.name.as_str());
                let operands = self.operands(operator, &test.value);
                conditions.push(Condition {
                    operator,
                    key: test.name.as_str().to_lowercase().into(),
                    operands,
                });
                places.push(test.start());
            }
        }
        let guarded: foldhash::HashSet<_> =
            conditions.iter().filter(|one| one.operator.is_null()).map(|one| &one.key).collect();
        for (condition, at) in conditions.iter().zip(places) {
            if !deny
                && condition.operator.quantifier == Quantifier::All
                && !guarded.contains(&condition.key)
            {
                let advice =
                    format!("to need the key, add \"Null\": {{{:?}: \"false\"}}", condition.key);
                self.warn(at, "ForAllValues also holds when the key is absent", Some(advice));
            }
        }
        conditions
    }

    fn operands(&mut self, operator: Operator, value: &Value<'_>) -> Vec<Operand> {
        let mut operands = Vec::new();
        for (at, text) in self.strings(value, true) {
            if operator.is_exact() && text.replace("${*}", "").contains('*') {
                self.warn(
                    at,
                    "this operator takes * as an ordinary character",
                    Some("for a wildcard, use StringLike or StringNotLike".into()),
                );
            }
            operands.extend(self.compiled(
                at,
                text,
                operator.operand(text),
                |operand| match operand {
                    Operand::Pattern(pattern) => Some(pattern),
                    _ => None,
                },
            ));
        }
        operands
    }
}
