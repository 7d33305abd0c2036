//! `cart kv`.

use std::ffi::{OsStr, OsString};
use std::io::{self, IsTerminal, Read};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use cartridge_archive::limits::VALUE_BYTES_MAX;

use super::put::Input;
use crate::context::{Setbacks, WRITES, commit};
use crate::failure::Exit;
use crate::json::Row;
use crate::{Context, Failure, Result, text};

/// Read and write records: sorted keys with values, beside the files
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  cart kv put app.cart user:1 '{\"theme\":\"dark\"}'
  cart kv get app.cart user:1
  cart kv list app.cart user:")]
pub(crate) struct Kv {
    #[command(subcommand)]
    action: Action,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Set the value of a key
    #[command(after_help = "\
Examples:
  cart kv put app.cart theme dark
  cart kv put app.cart icon < icon.png
  cart kv put app.cart flags -- --verbose")]
    Put {
        /// The archive
        archive: PathBuf,
        /// The key: any bytes, up to 1024
        key: OsString,
        /// The value. If it is absent or `-`, standard input is read
        #[arg(allow_negative_numbers = true)]
        value: Option<OsString>,
    },
    /// Print the exact value of a key, or exit with 1 if there is none
    #[command(after_help = "\
Examples:
  cart kv get app.cart theme
  cart kv get app.cart icon > icon.png")]
    Get {
        /// The archive
        archive: PathBuf,
        /// The key
        key: OsString,
    },
    /// Remove a key, or exit with 1 if there is none
    #[command(after_help = "Example:\n  cart kv del app.cart theme")]
    Del {
        /// The archive
        archive: PathBuf,
        /// The key
        key: OsString,
    },
    /// List keys in byte order
    #[command(after_help = "\
Examples:
  cart kv list app.cart
  cart kv list app.cart user: --values")]
    List {
        /// The archive
        archive: PathBuf,
        /// List only the keys that start with this
        prefix: Option<OsString>,
        /// Print a tab and the value after each key. --json always has the values
        #[arg(long)]
        values: bool,
    },
}

impl Kv {
    pub(crate) fn run(self, context: &Context) -> Result {
        match self.action {
            Action::Put { archive, key, value } => put(context, &archive, &key, value),
            Action::Get { archive, key } => get(context, &archive, &key),
            Action::Del { archive, key } => {
                let (txn, ()) = commit(context.open_write(&archive)?, |tx| {
                    tx.records().delete(key.as_bytes())?.then_some(()).ok_or_else(|| missing(&key))
                })?;
                context.out.result(Row::new().value("txn", txn.0).name("key", key))
            }
            Action::List { archive, prefix, values } => {
                list(context, &archive, &prefix.unwrap_or_default(), values)
            }
        }
    }
}

fn put(context: &Context, archive: &Path, key: &OsStr, value: Option<OsString>) -> Result {
    context.refuse_at(WRITES)?;
    let given = value.filter(|value| value != "-").map(OsString::into_vec);
    let later = given.is_none() && context.may_prompt_in_pipeline();
    let opened = if later { None } else { Some(context.open_write(archive)?) };
    let value = given.map_or_else(|| read_value(context), Ok)?;
    let cart = opened.map_or_else(|| context.open_write(archive), Ok)?;
    let (txn, ()) = commit(cart, |tx| Ok(tx.records().put(key.as_bytes(), &value)?))?;
    context.out.result(Row::new().value("txn", txn.0).name("key", key).value("bytes", value.len()))
}

fn read_value(context: &Context) -> Result<Vec<u8>> {
    if io::stdin().is_terminal() {
        context.out.note("Type the value, and end it with Ctrl-D.");
    }
    let mut value = Vec::new();
    // One byte more, so that a value over the limit is refused and not cut.
    Input.take(VALUE_BYTES_MAX as u64 + 1).read_to_end(&mut value)?;
    Ok(value)
}

fn get(context: &Context, archive: &Path, key: &OsStr) -> Result {
    let value =
        context.read(archive)?.records().get(key.as_bytes())?.ok_or_else(|| missing(key))?;
    if context.out.json {
        return context.out.row(Row::new().name("key", key).bytes("value", &value));
    }
    context.out.data(&value)?;
    match context.out.terminal && !value.ends_with(b"\n") {
        true => context.out.data(b"\n"),
        false => Ok(()),
    }
}

fn list(context: &Context, archive: &Path, prefix: &OsStr, values: bool) -> Result {
    let (view, out) = (context.read(archive)?, &context.out);
    let records = view.records().with_prefix(prefix.as_bytes());
    Setbacks::during(context, |setbacks| {
        if !values && !out.json {
            return records
                .keys()
                .filter_map(|key| setbacks.note(key))
                .try_for_each(|key| out.line(key));
        }
        records.filter_map(|record| setbacks.note(record)).try_for_each(|(key, value)| {
            if out.json {
                return out.row(Row::new().bytes("key", &key).bytes("value", &value));
            }
            match out.terminal {
                true => out.data(text::escape(&key).as_bytes())?,
                false => out.data(&key)?,
            }
            out.data(b"\t").and_then(|()| out.line(value))
        })
    })
}

fn missing(key: &OsStr) -> Failure {
    let message = format!("there is no record with the key \"{}\"", text::escape(key.as_bytes()));
    Failure::new(Exit::Failed, "not-found", message).hint("`cart kv list` shows the keys")
}
