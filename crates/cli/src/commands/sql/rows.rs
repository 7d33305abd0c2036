//! Printing the rows of a statement.

use std::borrow::Cow;

use cartridge_archive::Error;
use cartridge_archive::rusqlite::types::ValueRef;
use cartridge_archive::rusqlite::{self, Connection};

use crate::Result;
use crate::json::Row;
use crate::output::Output;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Format {
    List,
    Csv,
    Json,
}

pub(super) struct Printer<'a> {
    out: &'a Output,
    format: Format,
    header: bool,
    /// The current statement's columns, from its first row on.
    names: Vec<String>,
    line: Vec<u8>,
    /// Spells real numbers, so that they come out as SQLite's own tools have them.
    speller: Option<Connection>,
}

impl<'a> Printer<'a> {
    pub(super) fn new(out: &'a Output, format: Format, header: bool) -> Self {
        Self { out, format, header, names: Vec::new(), line: Vec::new(), speller: None }
    }

    /// Starts the rows of another statement.
    pub(super) fn begin(&mut self) {
        self.names.clear();
    }

    pub(super) fn print(&mut self, row: &rusqlite::Row<'_>) -> Result {
        if self.names.is_empty() {
            self.names = row.as_ref().column_names().map(str::to_owned).collect();
            if self.header && self.format != Format::Json {
                self.line.clear();
                for (index, name) in self.names.clone().iter().enumerate() {
                    self.push(index, Some(name.as_bytes()));
                }
                self.out.line(&self.line)?;
            }
        }
        let values = (0..self.names.len()).map(|index| row.get_ref_unwrap(index));
        if self.format == Format::Json {
            return self.out.row(self.names.iter().zip(values).fold(Row::new(), field));
        }
        self.line.clear();
        for (index, value) in values.enumerate() {
            let text: Option<Cow<[u8]>> = match value {
                ValueRef::Null => None,
                ValueRef::Integer(number) => Some(number.to_string().into_bytes().into()),
                ValueRef::Real(number) => Some(self.spell(number)?.into_bytes().into()),
                ValueRef::Text(bytes) | ValueRef::Blob(bytes) => Some(bytes.into()),
            };
            self.push(index, text.as_deref());
        }
        self.out.line(&self.line)
    }

    fn spell(&mut self, number: f64) -> Result<String, Error> {
        let speller = match &mut self.speller {
            Some(speller) => speller,
            none => none.insert(Connection::open_in_memory()?),
        };
        let mut statement = speller.prepare_cached("SELECT format('%!.15g', ?1)")?;
        Ok(statement.query_row([number], |row| row.get(0))?)
    }

    fn push(&mut self, index: usize, text: Option<&[u8]>) {
        let csv = self.format == Format::Csv;
        if index > 0 {
            self.line.push(if csv { b',' } else { b'|' });
        }
        let Some(text) = text else { return };
        // An empty string is quoted, which tells it from NULL.
        let plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"',".contains(byte);
        if !csv || (!text.is_empty() && text.iter().all(plain)) {
            return self.line.extend_from_slice(text);
        }
        self.line.push(b'"');
        for &byte in text {
            self.line.extend((byte == b'"').then_some(byte).into_iter().chain([byte]));
        }
        self.line.push(b'"');
    }
}

fn field(row: Row, (name, value): (&String, ValueRef<'_>)) -> Row {
    match value {
        ValueRef::Null => row.value(name, ()),
        ValueRef::Integer(number) => row.value(name, number),
        ValueRef::Real(f64::INFINITY) => row.value(name, "Inf"),
        ValueRef::Real(f64::NEG_INFINITY) => row.value(name, "-Inf"),
        ValueRef::Real(number) => row.value(name, number),
        ValueRef::Text(bytes) | ValueRef::Blob(bytes) => row.bytes(name, bytes),
    }
}
