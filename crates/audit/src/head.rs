//! Heads, and the text form that all tokens share.

use std::fmt;
use std::str::FromStr;

use crate::chain::SIZE_MAX;
use crate::{Error, Hash};

/// Stands for the first `size` entries of a log. As text it is the size, a colon and the root in hex.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Head {
    /// How many entries there were.
    pub size: u64,
    /// The root of their Merkle tree.
    pub root: Hash,
}

impl fmt::Display for Head {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.size, Hex(&self.root))
    }
}

impl FromStr for Head {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        parse(text, "an audit head", Fields::head)
    }
}

pub(crate) struct Hex<'a>(pub(crate) &'a [u8]);

impl fmt::Display for Hex<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

/// The parts of a token, which colons separate.
pub(crate) struct Fields<'a>(std::str::Split<'a, char>);

/// Reads a whole token, with any white space around it.
pub(crate) fn parse<'a, T>(
    text: &'a str,
    expected: &'static str,
    read: impl FnOnce(&mut Fields<'a>) -> Option<T>,
) -> Result<T, Error> {
    let mut fields = Fields(text.trim_start_matches('\u{feff}').trim().split(':'));
    read(&mut fields).filter(|_| fields.word().is_none()).ok_or(Error::Syntax { expected })
}

impl<'a> Fields<'a> {
    pub(crate) fn word(&mut self) -> Option<&'a str> {
        self.0.next()
    }

    pub(crate) fn number<T: FromStr>(&mut self) -> Option<T> {
        self.word()?.parse().ok()
    }

    pub(crate) fn bytes(&mut self) -> Option<Vec<u8>> {
        let (pairs, []) = self.word()?.as_bytes().as_chunks() else { return None };
        let digit = |byte: u8| char::from(byte).to_digit(16).map(|digit| digit as u8);
        pairs.iter().map(|&[high, low]| Some(digit(high)? << 4 | digit(low)?)).collect()
    }

    pub(crate) fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.bytes()?.try_into().ok()
    }

    pub(crate) fn hashes(&mut self) -> Option<Vec<Hash>> {
        let bytes = self.bytes()?;
        let (hashes, rest) = bytes.as_chunks();
        rest.is_empty().then(|| hashes.to_vec())
    }

    pub(crate) fn head(&mut self) -> Option<Head> {
        Some(Head { size: self.number().filter(|&size| size <= SIZE_MAX)?, root: self.array()? })
    }
}
