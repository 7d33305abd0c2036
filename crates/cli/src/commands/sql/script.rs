//! The text of a script, from any editor.

use crate::failure::Exit;
use crate::{Failure, Result};

/// SQL with a NUL at its end. Without one, SQLite copies the rest of the script for each statement.
pub(super) struct Script(String);

fn invalid(message: &str) -> Failure {
    Failure::new(Exit::Failed, "invalid-input", message)
}

impl Script {
    pub(super) fn new(text: String) -> Result<Self> {
        // SQLite would stop there, and report success.
        if text.contains('\0') {
            return Err(invalid("the SQL contains a NUL character"));
        }
        Ok(Self(text + "\0"))
    }

    /// Takes UTF-8 or UTF-16, with or without a byte-order mark, and either kind of line end.
    pub(super) fn decode(bytes: Vec<u8>) -> Result<Self> {
        let wide = |unit: fn([u8; 2]) -> u16| match bytes.as_chunks() {
            (pairs, []) => {
                char::decode_utf16(pairs.iter().copied().map(unit)).map(Result::ok).collect()
            }
            _ => None,
        };
        let text: Option<String> = match bytes[..] {
            [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => wide(u16::from_le_bytes),
            [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => wide(u16::from_be_bytes),
            _ => String::from_utf8(bytes).ok(),
        };
        let text = text.ok_or_else(|| invalid("standard input is not UTF-8 or UTF-16 text"))?;
        Self::new(text.trim_start_matches('\u{feff}').replace("\r\n", "\n"))
    }

    pub(super) fn text(&self) -> &str {
        &self.0
    }

    /// The line number and the text at `offset` of `tail`, which is the end of the script.
    pub(super) fn locate(&self, tail: &str, offset: usize) -> (usize, &str) {
        let position = self.0.floor_char_boundary(self.0.len().saturating_sub(tail.len()) + offset);
        let (before, rest) = self.0.split_at(position);
        (before.matches('\n').count() + 1, rest)
    }
}
