//! Wildcards and policy variables.
//!
//! A match tracks every position that the tokens so far can reach, so it takes at most the length of
//! the pattern times the length of the text, and never backtracks.

use smallvec::{SmallVec, smallvec};

use crate::Context;

/// What wildcards mean.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Dialect {
    /// There are none.
    Exact,
    /// They match anything.
    Text,
    /// `*` and `?` stay within one name, and `**` does not.
    Glob,
    /// Before the fifth colon, only a `*` that ends a part may pass a colon.
    ArnResource,
    /// Before the fifth colon, none may.
    ArnCondition,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Token {
    Literal(Vec<u8>),
    /// Its value is never taken for a wildcard.
    Variable {
        key: Box<str>,
        default: Option<String>,
    },
    /// One character, other than `stop`.
    One {
        stop: Option<u8>,
    },
    /// Any run of characters without `stop`.
    Run {
        stop: Option<u8>,
    },
    /// Nothing, or anything that ends in a slash.
    Folders,
}

#[derive(Clone, Debug)]
pub(crate) struct Pattern(Vec<Token>);

impl Pattern {
    pub(crate) fn parse(text: &str, dialect: Dialect) -> Result<Self, String> {
        let (mut pattern, mut rest, mut colons) = (Self(Vec::new()), text, 0);
        while let Some(letter) = rest.chars().next() {
            let before = rest;
            rest = &rest[letter.len_utf8()..];
            let stop = match dialect {
                Dialect::Glob => Some(b'/'),
                Dialect::ArnResource
                    if letter == '*' && (rest.is_empty() || rest.starts_with(':')) =>
                {
                    None
                }
                Dialect::ArnCondition if letter == '*' && rest.is_empty() => None,
                Dialect::ArnResource | Dialect::ArnCondition if colons < 5 => Some(b':'),
                _ => None,
            };
            match letter {
                '$' if rest.starts_with('{') => {
                    let (inside, after) =
                        rest[1..].split_once('}').ok_or("a `${` has no closing `}`")?;
                    pattern.variable(inside)?;
                    rest = after;
                }
                '*' if dialect == Dialect::Glob && rest.starts_with('*') => {
                    rest = rest.trim_start_matches('*');
                    let whole_name =
                        text[..text.len() - before.len()].ends_with('/') && rest.starts_with('/');
                    rest = &rest[usize::from(whole_name)..];
                    pattern.0.push(if whole_name {
                        Token::Folders
                    } else {
                        Token::Run { stop: None }
                    });
                }
                '*' if dialect != Dialect::Exact => pattern.0.push(Token::Run { stop }),
                '?' if dialect != Dialect::Exact => pattern.0.push(Token::One { stop }),
                _ => {
                    colons += usize::from(letter == ':');
                    pattern.literal(&before[..letter.len_utf8()]);
                }
            }
        }
        pattern.0.dedup_by(|a, b| a == b && matches!(a, Token::Run { .. } | Token::Folders));
        Ok(pattern)
    }

    fn literal(&mut self, text: &str) {
        match self.0.last_mut() {
            Some(Token::Literal(bytes)) => bytes.extend_from_slice(text.as_bytes()),
            _ => self.0.push(Token::Literal(text.into())),
        }
    }

    fn variable(&mut self, inside: &str) -> Result<(), String> {
        if matches!(inside, "*" | "?" | "$") {
            self.literal(inside);
            return Ok(());
        }
        let (key, default) = inside
            .split_once(',')
            .map_or((inside, None), |(key, default)| (key, Some(default.trim())));
        let unquote = |text: &str| Some(text.strip_prefix('\'')?.strip_suffix('\'')?.to_owned());
        let default = default
            .map(|text| unquote(text).ok_or("a variable's default goes in single quotes"))
            .transpose()?;
        if key.trim().is_empty() || key.contains(['$', '{', '*']) {
            return Err(format!("`${{{inside}}}` does not name a key"));
        }
        self.0.push(Token::Variable { key: key.trim().to_lowercase().into(), default });
        Ok(())
    }

    /// What every match starts with.
    pub(crate) fn prefix(&self) -> &[u8] {
        match self.0.first() {
            Some(Token::Literal(bytes)) => bytes,
            _ => &[],
        }
    }

    /// The one text that it matches, if it has no wildcard or variable.
    pub(crate) fn constant(&self) -> Option<&[u8]> {
        matches!(self.0[..], [] | [Token::Literal(_)]).then(|| self.prefix())
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter_map(|token| match token {
            Token::Variable { key, .. } => Some(&**key),
            _ => None,
        })
    }

    /// The text of a pattern without wildcards, unless a variable has no single value.
    pub(crate) fn fill_in(&self, context: &Context) -> Option<String> {
        let parts: Option<Vec<_>> = self.0.iter().map(|token| token.text(context)).collect();
        String::from_utf8(parts?.concat()).ok()
    }

    /// A variable with no single value matches nothing.
    pub(crate) fn matches(&self, mut text: &[u8], context: &Context) -> bool {
        let mut tokens = &self.0[..];
        // Most patterns are fixed text and then, at most, one wildcard.
        while let [token @ (Token::Literal(_) | Token::Variable { .. }), rest @ ..] = tokens {
            let Some(after) = token.text(context).and_then(|start| text.strip_prefix(start)) else {
                return false;
            };
            (tokens, text) = (rest, after);
        }
        match tokens {
            [] => text.is_empty(),
            [Token::Run { stop }] => stop.is_none_or(|stop| !text.contains(&stop)),
            _ => Self::search(tokens, text, context),
        }
    }

    fn search(tokens: &[Token], text: &[u8], context: &Context) -> bool {
        let mut reached: SmallVec<[bool; 256]> = smallvec![false; text.len() + 1];
        reached[0] = true;
        for token in tokens {
            match token {
                Token::Run { stop } => (0..text.len())
                    .for_each(|at| reached[at + 1] |= reached[at] && Some(text[at]) != *stop),
                Token::Folders => {
                    let first = reached.iter().position(|reached| *reached).unwrap_or(text.len());
                    (first..text.len()).for_each(|at| reached[at + 1] |= text[at] == b'/');
                }
                // From the end, so that what this token reaches is not taken for where it may start.
                _ => (0..=text.len()).rev().for_each(|at| {
                    if std::mem::take(&mut reached[at])
                        && let Some(len) = token.length_at(text, at, context)
                    {
                        reached[at + len] = true;
                    }
                }),
            }
            if !reached.contains(&true) {
                return false;
            }
        }
        reached[text.len()]
    }
}

impl Token {
    fn text<'a>(&'a self, context: &'a Context) -> Option<&'a [u8]> {
        match self {
            Self::Literal(bytes) => Some(bytes),
            Self::Variable { key, default } => match context.get(key) {
                [] => default.as_ref().map(String::as_bytes),
                [value] => Some(value.as_bytes()),
                _ => None,
            },
            _ => None,
        }
    }

    /// How many bytes a token of fixed length takes at `at`.
    fn length_at(&self, text: &[u8], at: usize, context: &Context) -> Option<usize> {
        let Self::One { stop } = self else {
            return self
                .text(context)
                .filter(|start| text[at..].starts_with(start))
                .map(<[u8]>::len);
        };
        // A byte that is not part of a character counts as one.
        let letter = |at: usize| {
            text[at..text.len().min(at + 4)].utf8_chunks().next()?.valid().chars().next()
        };
        let inside_letter = (1..=at.min(3))
            .any(|back| letter(at - back).is_some_and(|letter| letter.len_utf8() > back));
        let first = *text.get(at)?;
        (!inside_letter && Some(first) != *stop).then(|| letter(at).map_or(1, char::len_utf8))
    }
}
