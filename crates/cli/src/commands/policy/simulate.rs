//! `cart policy simulate`.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read};

use cartridge_archive::iam::{self, Decision, Policy, Request};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::failure::Exit;
use crate::json::Row;
use crate::{Context, Failure, Result};

const LINE_BYTES_MAX: u64 = 8 << 20;

pub(super) fn run(context: &Context, source: impl Read) -> Result {
    let mut lines = BufReader::new(
        encoding_rs_io::DecodeReaderBytesBuilder::new().strip_bom(true).build(source),
    );
    let (mut line, mut failed) = (Vec::new(), false);
    for number in 1.. {
        line.clear();
        match (&mut lines)
            .take(LINE_BYTES_MAX)
            .read_until(b'\n', &mut line)
            .map_err(|error| Failure::io("read it", error))? as u64
        {
            0 => break,
            LINE_BYTES_MAX => {
                return Err(Failure::failed(format!(
                    "line {number} is over the limit of {LINE_BYTES_MAX} bytes"
                )));
            }
            _ if line.trim_ascii().is_empty() => continue,
            _ => {}
        }
        let answer = decide(&line).map_or_else(
            |cause| {
                context.out.error(&Failure::new(
                    Exit::Failed,
                    "invalid-input",
                    format!("line {number}: {cause}"),
                ));
                failed = true;
                "error".into()
            },
            |decision| decision.to_string(),
        );
        match context.out.json {
            true => context.out.row(Row::new().value("line", number).value("decision", answer))?,
            false => context.out.line(answer)?,
        }
        // Whoever wrote the line may be waiting for its answer.
        if lines.buffer().is_empty() {
            context.out.flush()?;
        }
    }
    if failed { Err(Failure::silent(Exit::Failed)) } else { Ok(()) }
}

fn decide(line: &[u8]) -> Result<Decision, String> {
    // The policy stays as it was written, so that a duplicate key in it is still there to be refused.
    let fields: BTreeMap<String, &RawValue> =
        serde_json::from_slice(line).map_err(|error| format!("not a JSON object: {error}"))?;
    let raw = |name: &str| fields.get(name).map(|raw| raw.get()).filter(|raw| *raw != "null");
    let text = |name: &str| {
        raw(name)
            .map(|raw| {
                serde_json::from_str::<String>(raw).or(Err(format!("{name} must be a string")))
            })
            .transpose()
    };
    let needed = |name: &str| text(name)?.ok_or(format!("there is no {name}"));

    let document = raw("policy").ok_or("there is no policy")?;
    let document: String = serde_json::from_str(document).unwrap_or_else(|_| document.to_owned());
    let policy = Policy::parse(document).map_err(|error| format!("in the policy, at {error}"))?;
    let keys: BTreeMap<String, Value> = serde_json::from_str(raw("context").unwrap_or("{}"))
        .or(Err("context must be an object"))?;
    let mut context = iam::Context::new();
    for (key, values) in &keys {
        for value in values.as_array().map_or(std::slice::from_ref(values), Vec::as_slice) {
            match value {
                Value::Null => {}
                Value::String(text) => context.add(key, text),
                Value::Bool(_) | Value::Number(_) => context.add(key, &value.to_string()),
                _ => {
                    return Err(format!(
                        "the context's {key:?} must be a value or a list of values"
                    ));
                }
            }
        }
    }
    let (action, resource, principal) =
        (needed("action")?, needed("resource")?, text("principal")?);
    let request = Request::new(&action, &resource, &context);
    Ok(policy
        .decide(&principal.as_deref().map_or(request, |principal| request.principal(principal))))
}
