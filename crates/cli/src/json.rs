//! The objects that `--json` prints.

use std::ffi::OsStr;
use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;

use cartridge_archive::Timestamp;
use serde_json::Value;

use crate::text;

/// A JSON object whose fields keep their order.
#[derive(Debug, Default)]
#[must_use]
pub(crate) struct Row {
    fields: String,
}

impl Row {
    pub(crate) fn new() -> Self {
        Self::default()
    }

    fn key(mut self, key: &str) -> Self {
        if !self.fields.is_empty() {
            self.fields.push(',');
        }
        // The name of an SQL column can be any text.
        self.push(&key.into());
        self.fields.push(':');
        self
    }

    fn push(&mut self, value: &Value) {
        // JSON allows some characters that a terminal acts on.
        for c in value.to_string().chars() {
            match text::is_unprintable(c) {
                true => drop(write!(self.fields, "\\u{:04x}", c as u32)),
                false => self.fields.push(c),
            }
        }
    }

    /// A number, a boolean, a string, or an `Option` of one.
    pub(crate) fn value(self, key: &str, value: impl Into<Value>) -> Self {
        let mut row = self.key(key);
        row.push(&value.into());
        row
    }

    /// Bytes as a string. If they are not UTF-8, `KEY_hex` has them exactly.
    pub(crate) fn bytes(self, key: &str, bytes: &[u8]) -> Self {
        match str::from_utf8(bytes) {
            Ok(text) => self.value(key, text),
            Err(_) => self
                .value(key, String::from_utf8_lossy(bytes))
                .value(&format!("{key}_hex"), text::hex(bytes)),
        }
    }

    /// A name or a path, as [`bytes`](Self::bytes).
    pub(crate) fn name(self, key: &str, name: impl AsRef<OsStr>) -> Self {
        self.bytes(key, name.as_ref().as_bytes())
    }

    /// The same, or `null`.
    pub(crate) fn maybe_name(self, key: &str, name: Option<impl AsRef<OsStr>>) -> Self {
        match name {
            Some(name) => self.name(key, name),
            None => self.value(key, Value::Null),
        }
    }

    pub(crate) fn time(self, key: &str, time: Timestamp) -> Self {
        self.value(key, text::exact_time(time))
    }

    pub(crate) fn list(self, key: &str, rows: impl IntoIterator<Item = Row>) -> Self {
        let rows: Vec<_> = rows.into_iter().map(Self::finish).collect();
        let mut row = self.key(key);
        let _ = write!(row.fields, "[{}]", rows.join(","));
        row
    }

    /// The object up to the `[` of a last list that is too long to hold. `]}` ends it.
    pub(crate) fn begin_list(self, key: &str) -> String {
        format!("{{{}[", self.key(key).fields)
    }

    pub(crate) fn finish(self) -> String {
        format!("{{{}}}", self.fields)
    }
}
