//! From bytes to statements, with every error and warning on the way.

mod elements;
mod reader;

use jsonc_parser::ast::Value;
use jsonc_parser::common::Ranged;
use jsonc_parser::{CollectOptions, ParseOptions};

use self::reader::Reader;
use crate::statement::Statement;
use crate::{Diagnostic, StatementRef, Vocabulary};

const DOCUMENT_BYTES_MAX: usize = 4 << 20;
const VERSION: &str = "2012-10-17";

const STRICT: ParseOptions = ParseOptions {
    allow_comments: false,
    allow_loose_object_property_names: false,
    allow_trailing_commas: false,
    allow_missing_commas: false,
    allow_single_quoted_strings: false,
    allow_hexadecimal_numbers: false,
    allow_unary_plus_numbers: false,
    allow_bare_decimal_point_numbers: false,
    allow_non_finite_numbers: false,
    allow_extended_string_escapes: false,
};

/// The text of a document, or as much of it as comes before an encoding error.
fn decode(bytes: &[u8]) -> Result<String, String> {
    // JSON starts with an ASCII character, so UTF-16 shows even without a byte order mark.
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => u16::from_be_bytes,
        _ => {
            let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
            return if valid.len() == bytes.len() { Ok(valid.into()) } else { Err(valid.into()) };
        }
    };
    let (units, odd) = bytes.as_chunks();
    let mut text = String::new();
    for letter in char::decode_utf16(units.iter().copied().map(unit)) {
        text.push(letter.map_err(|_| text.clone())?);
    }
    if odd.is_empty() { Ok(text) } else { Err(text) }
}

/// The statements mean nothing if any diagnostic is an error.
pub(crate) fn document(bytes: &[u8], vocabulary: &Vocabulary) -> (Vec<Statement>, Vec<Diagnostic>) {
    let decoded = if bytes.len() > DOCUMENT_BYTES_MAX { Ok(String::new()) } else { decode(bytes) };
    let (Ok(text) | Err(text)) = &decoded;
    let text = text.trim_start_matches('\u{feff}');
    let (mut reader, mut statements) = (Reader::new(text, vocabulary), Vec::new());
    if bytes.len() > DOCUMENT_BYTES_MAX {
        reader.error(
            0,
            format!("the document is over the limit of {DOCUMENT_BYTES_MAX} bytes"),
            None,
        );
    } else if decoded.is_err() {
        reader.error(
            text.len(),
            "this is not UTF-8 or UTF-16",
            Some("save the file as UTF-8".into()),
        );
    } else {
        match jsonc_parser::parse_to_ast(text, &CollectOptions::default(), &STRICT) {
            Ok(parsed) => match &parsed.value {
                Some(value) => statements = reader.policy(value),
                None => reader.error(0, "the document is empty", None),
            },
            Err(error) => {
                reader.error(error.range().start, format!("not JSON: {}", error.kind()), None)
            }
        }
    }
    (statements, reader.finish())
}

impl Reader<'_> {
    fn policy(&mut self, value: &Value<'_>) -> Vec<Statement> {
        let Some([version, id, statements]) =
            self.fields(value, "a policy", ["Version", "Id", "Statement"])
        else {
            return Vec::new();
        };
        let advice = Some(format!("write \"Version\": \"{VERSION}\""));
        match version.map(|version| (version.start(), self.string(version))) {
            Some((_, Some(VERSION))) => self.has_variables = true,
            Some((_, Some("2008-10-17") | None)) => {}
            Some((at, Some(other))) => {
                self.error(at, format!("there is no version {other:?}"), advice)
            }
            None => {
                self.warn(value.start(), "without a Version there are no policy variables", advice)
            }
        }
        id.map(|id| self.string(id));
        let Some(statements) = statements else {
            self.error(value.start(), "the policy has no Statement", None);
            return Vec::new();
        };
        let mut sids = foldhash::HashSet::default();
        let statements = match statements {
            Value::Array(array) => &array.elements[..],
            one => std::slice::from_ref(one),
        };
        let read = |(index, value): (usize, &Value<'_>)| {
            let statement = self.statement(index + 1, value)?;
            if let Some(sid) = statement
                .place
                .sid
                .clone()
                .filter(|sid| !sid.is_empty() && !sids.insert(sid.clone()))
            {
                self.error(value.start(), format!("two statements have the Sid {sid:?}"), None);
            }
            Some(statement)
        };
        statements.iter().enumerate().filter_map(read).collect()
    }

    fn statement(&mut self, number: usize, value: &Value<'_>) -> Option<Statement> {
        let names = [
            "Sid",
            "Effect",
            "Principal",
            "NotPrincipal",
            "Action",
            "NotAction",
            "Resource",
            "NotResource",
            "Condition",
        ];
        let [
            sid,
            effect,
            principal,
            not_principal,
            action,
            not_action,
            resource,
            not_resource,
            condition,
        ] = self.fields(value, "a statement", names)?;
        let at = value.start();
        let place = StatementRef {
            number,
            sid: sid.and_then(|sid| self.string(sid)).map(Into::into),
            line: self.line(at),
        };
        let deny = match effect.map(|effect| (effect.start(), self.string(effect))) {
            Some((_, Some("Allow"))) => false,
            Some((_, Some("Deny") | None)) => true,
            other => {
                let advice = Some("write \"Effect\": \"Allow\" or \"Effect\": \"Deny\"".into());
                self.error(
                    other.map_or(at, |(at, _)| at),
                    "the statement needs an Effect of Allow or Deny",
                    advice,
                );
                true
            }
        };
        let principals = self
            .either("Principal", principal, not_principal, None)
            .map(|found| self.principals(found));
        let actions =
            self.either("Action", action, not_action, Some(at)).map(|found| self.actions(found));
        let resources = self
            .either("Resource", resource, not_resource, Some(at))
            .map(|found| self.resources(found, deny));
        let conditions =
            condition.map(|condition| self.conditions(condition, deny)).unwrap_or_default();
        Some(Statement {
            place,
            deny,
            principals,
            actions: actions?,
            resources: resources?,
            conditions,
        })
    }
}
