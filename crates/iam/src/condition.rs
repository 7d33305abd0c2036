//! The condition operators.

use std::cmp::Ordering::{self, Equal, Greater, Less};

use ipnet::IpNet;

use crate::pattern::{Dialect, Pattern};
use crate::{Context, value};

/// How a request's value is compared with one of the policy's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Comparison {
    Text(Dialect),
    TextInAnyCase,
    Number(&'static [Ordering]),
    Date(&'static [Ordering]),
    Bool,
    Binary,
    Address,
    Null,
}

/// Each operator's name, its comparison, and whether it holds when that fails.
const OPERATORS: [(&str, Comparison, bool); 27] = {
    use Comparison::*;
    [
        ("StringEquals", Text(Dialect::Exact), false),
        ("StringNotEquals", Text(Dialect::Exact), true),
        ("StringEqualsIgnoreCase", TextInAnyCase, false),
        ("StringNotEqualsIgnoreCase", TextInAnyCase, true),
        ("StringLike", Text(Dialect::Text), false),
        ("StringNotLike", Text(Dialect::Text), true),
        ("NumericEquals", Number(&[Equal]), false),
        ("NumericNotEquals", Number(&[Equal]), true),
        ("NumericLessThan", Number(&[Less]), false),
        ("NumericLessThanEquals", Number(&[Less, Equal]), false),
        ("NumericGreaterThan", Number(&[Greater]), false),
        ("NumericGreaterThanEquals", Number(&[Greater, Equal]), false),
        ("DateEquals", Date(&[Equal]), false),
        ("DateNotEquals", Date(&[Equal]), true),
        ("DateLessThan", Date(&[Less]), false),
        ("DateLessThanEquals", Date(&[Less, Equal]), false),
        ("DateGreaterThan", Date(&[Greater]), false),
        ("DateGreaterThanEquals", Date(&[Greater, Equal]), false),
        ("Bool", Bool, false),
        ("BinaryEquals", Binary, false),
        ("IpAddress", Address, false),
        ("NotIpAddress", Address, true),
        ("ArnEquals", Text(Dialect::ArnCondition), false),
        ("ArnLike", Text(Dialect::ArnCondition), false),
        ("ArnNotEquals", Text(Dialect::ArnCondition), true),
        ("ArnNotLike", Text(Dialect::ArnCondition), true),
        ("Null", Null, false),
    ]
};

/// How many of a key's values must pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Quantifier {
    Unsaid,
    All,
    Any,
}

const QUANTIFIERS: [(&str, Quantifier); 3] = [
    ("ForAllValues:", Quantifier::All),
    ("ForAnyValue:", Quantifier::Any),
    ("", Quantifier::Unsaid),
];

#[derive(Clone, Copy, Debug)]
pub(crate) struct Operator {
    comparison: Comparison,
    negated: bool,
    pub(crate) quantifier: Quantifier,
    if_exists: bool,
}

impl Operator {
    pub(crate) fn parse(name: &str) -> Option<Self> {
        let (name, quantifier) = QUANTIFIERS
            .iter()
            .find_map(|(prefix, kind)| Some((name.strip_prefix(prefix)?, *kind)))?;
        let (name, if_exists) =
            name.strip_suffix("IfExists").map_or((name, false), |name| (name, true));
        let &(_, comparison, negated) = OPERATORS.iter().find(|operator| operator.0 == name)?;
        let plain = !if_exists && quantifier == Quantifier::Unsaid;
        (plain || comparison != Comparison::Null).then_some(Self {
            comparison,
            negated,
            quantifier,
            if_exists,
        })
    }

    /// Every way to write an operator.
    pub(crate) fn names() -> Vec<String> {
        let forms = |name| {
            QUANTIFIERS.iter().flat_map(move |(prefix, _)| {
                ["", "IfExists"].map(|end| format!("{prefix}{name}{end}"))
            })
        };
        OPERATORS
            .iter()
            .flat_map(|operator| forms(operator.0))
            .filter(|name| Self::parse(name).is_some())
            .collect()
    }

    pub(crate) fn is_null(self) -> bool {
        self.comparison == Comparison::Null
    }

    /// Whether a `*` in its values is an ordinary character.
    pub(crate) fn is_exact(self) -> bool {
        matches!(self.comparison, Comparison::Text(Dialect::Exact) | Comparison::TextInAnyCase)
    }

    /// Compiles one of the policy's values.
    pub(crate) fn operand(self, text: &str) -> Result<Operand, String> {
        let (operand, expected) = match self.comparison {
            Comparison::Text(Dialect::ArnCondition)
                if !text.starts_with("arn:") && !text.starts_with(['*', '$']) =>
            {
                (None, "an ARN")
            }
            Comparison::Text(dialect) => {
                return Pattern::parse(text, dialect).map(Operand::Pattern);
            }
            Comparison::TextInAnyCase => {
                return Pattern::parse(text, Dialect::Exact).map(Operand::Pattern);
            }
            Comparison::Bool if text.contains("${") => {
                return Pattern::parse(text, Dialect::Exact).map(Operand::Pattern);
            }
            Comparison::Number(_) => (value::number(text).map(Operand::Number), "a decimal number"),
            Comparison::Date(_) => {
                (value::date(text).map(Operand::Number), "a date such as 2030-01-31T12:00:00Z")
            }
            Comparison::Bool | Comparison::Null => {
                (value::boolean(text).map(Operand::Bool), "true or false")
            }
            Comparison::Binary => (value::binary(text).map(Operand::Binary), "base64"),
            Comparison::Address => (
                value::network(text).map(Operand::Network),
                "an IP address or a range such as 192.0.2.0/24",
            ),
        };
        operand.ok_or_else(|| format!("{text:?} is not {expected}"))
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Operand {
    Pattern(Pattern),
    Number(i128),
    Bool(bool),
    Binary(Vec<u8>),
    Network(IpNet),
}

/// One operator, applied to one key.
#[derive(Clone, Debug)]
pub(crate) struct Condition {
    pub(crate) operator: Operator,
    /// In lower case.
    pub(crate) key: Box<str>,
    pub(crate) operands: Vec<Operand>,
}

impl Condition {
    /// The keys that it reads.
    pub(crate) fn keys(&self) -> impl Iterator<Item = &str> {
        let variables = self.operands.iter().filter_map(|operand| match operand {
            Operand::Pattern(pattern) => Some(pattern.keys()),
            _ => None,
        });
        variables.flatten().chain([&*self.key])
    }

    /// Whether it holds, or `None` if the request's value is not of the operator's type.
    pub(crate) fn holds(&self, context: &Context) -> Option<bool> {
        let (Operator { negated, quantifier, if_exists, .. }, values) =
            (self.operator, context.get(&self.key));
        if self.operator.is_null() {
            return Some(self.operands.iter().any(
                |operand| matches!(operand, Operand::Bool(null) if *null == values.is_empty()),
            ));
        }
        if values.is_empty() && if_exists {
            return Some(true);
        }
        let passed = values.iter().try_fold(0, |passed, value| {
            Some(passed + usize::from(self.matches(value, context)? != negated))
        })?;
        let all = quantifier == Quantifier::All || (quantifier == Quantifier::Unsaid && negated);
        Some(if all { passed == values.len() } else { passed > 0 })
    }

    /// Whether one value of the request matches any of the policy's.
    fn matches(&self, text: &str, context: &Context) -> Option<bool> {
        let any = |test: &dyn Fn(&Operand) -> bool| Some(self.operands.iter().any(test));
        let ordered = |found: i128, wanted: &[Ordering]| {
            any(
                &|operand| matches!(operand, Operand::Number(limit) if wanted.contains(&found.cmp(limit))),
            )
        };
        let filled = |operand: &Operand| match operand {
            Operand::Pattern(pattern) => pattern.fill_in(context),
            _ => None,
        };
        match self.operator.comparison {
            Comparison::Text(_) => any(
                &|operand| matches!(operand, Operand::Pattern(pattern) if pattern.matches(text.as_bytes(), context)),
            ),
            Comparison::TextInAnyCase => any(&|operand| {
                filled(operand).is_some_and(|wanted| wanted.to_lowercase() == text.to_lowercase())
            }),
            Comparison::Number(wanted) => ordered(value::number(text)?, wanted),
            Comparison::Date(wanted) => ordered(value::date(text)?, wanted),
            Comparison::Bool | Comparison::Null => {
                let found = value::boolean(text)?;
                any(&|operand| match operand {
                    Operand::Bool(wanted) => *wanted == found,
                    _ => filled(operand).and_then(|wanted| value::boolean(&wanted)) == Some(found),
                })
            }
            Comparison::Binary => {
                let found = value::binary(text)?;
                any(&|operand| matches!(operand, Operand::Binary(wanted) if *wanted == found))
            }
            Comparison::Address => {
                let found = value::address(text)?;
                any(
                    &|operand| matches!(operand, Operand::Network(network) if network.contains(&found)),
                )
            }
        }
    }
}
