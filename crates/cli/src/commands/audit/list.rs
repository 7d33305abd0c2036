//! `cart audit list`.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use cartridge_archive::MAIN_BRANCH;
use cartridge_archive::audit::{Entry, Kind, Query, Value};

use super::{Source, timestamp};
use crate::json::Row;
use crate::{Context, Result, text};

/// List entries, oldest first
///
/// Each line has the entry's number, time, actor, operation and resource. --json has the details
/// too. A TIME is like 2026-03-01, "2026-03-01 14:30", 2026-03-01T14:30:00Z or @SECONDS, or is a
/// span before now, like 90m or 7d. Without a zone it is local. --branch narrows the list.
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  cart audit list app.cart --path reports --since 7d
  cart audit list app.cart --actor agent --denied --json")]
pub(super) struct List {
    #[command(flatten)]
    source: Source,
    /// Only what this actor did
    #[arg(long, value_name = "NAME")]
    actor: Option<String>,
    /// Only entries that name this path, or one below it
    #[arg(long)]
    path: Option<OsString>,
    /// Only entries that name this record
    #[arg(long, value_name = "KEY", conflicts_with = "path")]
    record: Option<OsString>,
    /// Only from this time on
    #[arg(long, value_name = "TIME", value_parser = micros)]
    since: Option<i64>,
    /// Only before this time
    #[arg(long, value_name = "TIME", value_parser = micros)]
    until: Option<i64>,
    /// Only what was refused
    #[arg(long)]
    denied: bool,
    /// Start at the entry with this number
    #[arg(long, value_name = "NUMBER", default_value = "0")]
    from: u64,
    /// Stop after this many
    #[arg(short = 'n', long, value_name = "N")]
    limit: Option<usize>,
}

fn micros(text: &str) -> Result<i64, &'static str> {
    let local = |time: jiff::civil::DateTime| time.to_zoned_datetime(jiff::tz::TimeZone::system());
    let ago = |span: jiff::Span| jiff::ZonedDateTime::now().checked_sub(span.abs());
    let time = match text.strip_prefix('@') {
        Some(seconds) => seconds.parse().ok().and_then(|it| jiff::Timestamp::from_second(it).ok()),
        None => text.parse().ok().or_else(|| {
            let zoned = text.parse().and_then(local).or_else(|_| text.parse().and_then(ago));
            zoned.ok().map(|zoned| zoned.timestamp())
        }),
    };
    time.map(|time| time.as_microsecond())
        .ok_or("expected a time, such as 2026-03-01, 2026-03-01T14:30:00Z, @1772375400 or 7d")
}

impl List {
    pub(super) fn run(self, context: &Context) -> Result {
        let mut query = self.path.map_or(Query::new(), |path| Query::new().path(path.as_bytes()));
        if let Some(key) = self.record {
            query = query.resource(Kind::Record, key.into_vec());
        }
        (query.since_micros, query.until_micros) = (self.since, self.until);
        (query.actor, query.denied, query.from_index) = (self.actor, self.denied, self.from);
        let on_branch = |(_, entry): &(u64, Entry)| {
            context.flags.branch.as_ref().is_none_or(|name| name == branch_of(entry))
        };
        let entries = self.source.open(context)?.entries(query)?;
        let entries = entries.filter(|found| found.as_ref().ok().is_none_or(on_branch));
        entries.take(self.limit.unwrap_or(usize::MAX)).try_for_each(|found| {
            let (index, entry) = found?;
            print(context, index, &entry)
        })
    }
}

fn branch_of(entry: &Entry) -> &str {
    if entry.details.branch.is_empty() { MAIN_BRANCH } else { &entry.details.branch }
}

pub(super) fn print(context: &Context, index: u64, entry: &Entry) -> Result {
    if context.out.json {
        return context.out.row(row(index, entry));
    }
    // Escaped in a pipe too: a name with a line break in it must not pass for another entry.
    let (name, details) = (text::escape(&entry.name), &entry.details);
    let mut line = format!(
        "{index:<6} {}  {}  {}{}  ",
        text::local_time(timestamp(entry.time_micros)),
        if entry.actor.is_empty() { "-".into() } else { text::escape(entry.actor.as_bytes()) },
        if entry.denied { "denied " } else { "" },
        entry.operation,
    );
    line += &match entry.kind {
        Kind::File => name,
        kind if name.is_empty() => kind.to_string(),
        kind => format!("{kind} {name}"),
    };
    for (label, part) in [(" -> ", &details.target[..]), ("  on ", details.branch.as_bytes())] {
        if !part.is_empty() {
            line = line + label + &text::escape(part);
        }
    }
    context.out.line(line)
}

fn row(index: u64, entry: &Entry) -> Row {
    let details = &entry.details;
    let mut row = Row::new()
        .value("index", index)
        .time("time", timestamp(entry.time_micros))
        .value("txn", Some(entry.txn).filter(|&txn| txn > 0))
        .value("actor", &*entry.actor)
        .value("session", Some(entry.session).filter(|&session| session > 0))
        .value("operation", entry.operation.name())
        .value("denied", entry.denied)
        .value("kind", entry.kind.name())
        .value("branch", branch_of(entry));
    let name = match entry.kind {
        Kind::File => "path",
        Kind::Record => "key",
        _ => "name",
    };
    for (key, bytes) in [
        (name, &entry.name[..]),
        ("to", &details.target),
        ("address", details.address.as_bytes()),
        ("note", details.note.as_bytes()),
    ] {
        row = if bytes.is_empty() { row } else { row.bytes(key, bytes) };
    }
    for (key, value) in [("before", &details.before), ("after", &details.after)] {
        row = match value {
            Some(Value::Digest(digest)) => row.value(&format!("{key}_sha256"), text::hex(digest)),
            Some(Value::Bytes(bytes)) => row.bytes(key, bytes),
            None => row,
        };
    }
    row
}
