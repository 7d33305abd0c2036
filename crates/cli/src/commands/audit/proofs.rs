//! `cart audit head`, `verify`, `prove` and `check`.

use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;

use cartridge_archive::audit::{Checkpoint, Head, Proof, ProofError, VerifyingKey};
use cartridge_archive::{Error, ErrorKind};

use super::{Source, list, timestamp};
use crate::commands::keygen::verifying_key;
use crate::context::hint_on;
use crate::failure::Exit;
use crate::json::Row;
use crate::{Context, Failure, Result, text};

/// More than the longest proof, and an end to reading a device that has none.
const TOKEN_BYTES_MAX: u64 = 1 << 20;

/// A token that is given as itself, in a file, or on standard input as `-`.
fn token(given: &str) -> Result<String> {
    let mut bytes = Vec::new();
    let read = match File::open(given) {
        _ if given == "-" => io::stdin().take(TOKEN_BYTES_MAX).read_to_end(&mut bytes),
        Ok(file) => file.take(TOKEN_BYTES_MAX).read_to_end(&mut bytes),
        Err(_) if given.contains(':') => return Ok(given.into()),
        Err(error) => Err(error),
    };
    read.map_err(|error| Failure::io("read it as a file", error).at(given))?;
    // Tokens are ASCII, so this undoes a byte order mark and UTF-16.
    Ok(bytes.into_iter().filter(|byte| (1..0x80).contains(byte)).map(char::from).collect())
}

fn not_authentic(message: impl ToString) -> Failure {
    Failure::new(Exit::Damaged, "not-authentic", message.to_string())
}

fn failure(error: ProofError) -> Failure {
    match error {
        ProofError::Syntax { .. } => Failure::usage(error.to_string()),
        _ => not_authentic(error),
    }
}

fn mismatch(error: Error) -> Failure {
    match error.kind() {
        ErrorKind::Pruned => hint_on(
            error,
            ErrorKind::Pruned,
            "use a later head, or --moved on the archive that those entries were moved to",
        ),
        _ => hint_on(
            error,
            ErrorKind::Damaged,
            "`cart verify` says whether the file itself is damaged",
        ),
    }
}

/// A head, or a checkpoint's. With a `trusted` key, a checkpoint must be signed by it.
fn saved_head(given: &str, trusted: Option<&VerifyingKey>) -> Result<(Head, Option<Checkpoint>)> {
    let token = token(given)?;
    if !token.trim_start().starts_with("checkpoint") {
        return Ok((token.parse().map_err(failure)?, None));
    }
    let checkpoint: Checkpoint = token.parse().map_err(failure)?;
    let head = trusted.map_or_else(|| checkpoint.verify_untrusted(), |key| checkpoint.verify(key));
    Ok((head.map_err(failure)?, Some(checkpoint)))
}

fn head_row(head: &Head) -> Row {
    Row::new()
        .value("head", head.to_string())
        .value("size", head.size)
        .value("root", text::hex(&head.root))
}

/// Print one token that stands for every entry so far
///
/// Keep it where whoever writes the archive cannot reach it.
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  cart audit head app.cart > /elsewhere/app.head")]
pub(super) struct ShowHead {
    #[command(flatten)]
    source: Source,
}

impl ShowHead {
    pub(super) fn run(self, context: &Context) -> Result {
        let head = self.source.open(context)?.head()?;
        if context.out.json {
            context.out.row(head_row(&head))
        } else {
            context.out.line(head.to_string())
        }
    }
}

/// Hash every entry again, and exit with 3 if the log has been altered
///
/// Whoever can write the archive can also redo its hashes, or put an older copy in its place. Only
/// --head shows that.
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  cart audit verify app.cart --head /elsewhere/app.head
  cart audit verify app.cart --trust audit.key.pub")]
pub(super) struct Verify {
    #[command(flatten)]
    source: Source,
    /// A head or checkpoint from earlier, or a file with one, that the log must go on from
    #[arg(long)]
    head: Option<String>,
    /// Require a checkpoint that this key signed: the one given as --head, or one in the log
    #[arg(long, value_name = "KEY.pub")]
    trust: Option<PathBuf>,
}

impl Verify {
    pub(super) fn run(self, context: &Context) -> Result {
        let trusted = self.trust.as_deref().map(verifying_key).transpose()?;
        let saved = self.head.map(|given| saved_head(&given, trusted.as_ref())).transpose()?;
        let trail = self.source.open(context)?;
        let spinner = context.out.spinner("verifying");
        let verified = trail.verify(saved.as_ref().map(|(head, _)| head)).map_err(mismatch)?;
        drop(spinner);
        let signed = trusted.map(|key| {
            let all =
                verified.signed_by(&key).copied().into_iter().chain(saved.and_then(|it| it.1));
            all.max_by_key(|checkpoint| checkpoint.head.size)
                .ok_or_else(|| not_authentic("the audit log has no checkpoint signed by that key"))
        });
        let signed = signed.transpose()?;
        if let Some(index) = verified.salvaged_at {
            context.out.warn(format!("some entries before entry {index} were lost in a salvage"));
        }

        let mut summary = format!("the audit log verifies: {} in all", entries(verified.head.size));
        if verified.first > 0 {
            summary += &format!(", {} pruned", verified.first);
        }
        if let Some((head, _)) = saved {
            summary += &format!(", the first {} as in the head", head.size);
        }
        if let Some(Checkpoint { head, time_micros, .. }) = signed {
            let time = text::local_time(timestamp(time_micros));
            summary += &format!(", the first {} signed at {time}", head.size);
        }
        let row = head_row(&verified.head).value("ok", true).value("first", verified.first);
        context.out.summary(row.value("signed", signed.map(|it| it.head.size)), summary)
    }
}

fn entries(count: u64) -> String {
    format!("{count} {}", if count == 1 { "entry" } else { "entries" })
}

/// Print a proof that `cart audit check` accepts without the archive
///
/// With NUMBER, it proves that this entry is in the log, and shows no other. With --from, it proves
/// that the log has only been added to since an older head.
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  cart audit prove app.cart 42 --head monday.head > entry.proof
  cart audit prove app.cart --from monday.head > week.proof")]
pub(super) struct Prove {
    #[command(flatten)]
    source: Source,
    /// The entry, as `cart audit list` numbers it
    #[arg(required_unless_present = "from", conflicts_with = "from")]
    number: Option<u64>,
    /// The older head or checkpoint, or a file with one
    #[arg(long, value_name = "HEAD")]
    from: Option<String>,
    /// Make the proof for this head or checkpoint, and not for the newest
    #[arg(long)]
    head: Option<String>,
}

impl Prove {
    pub(super) fn run(self, context: &Context) -> Result {
        let read = |given: Option<String>| given.map(|given| saved_head(&given, None)).transpose();
        let (from, head) = (read(self.from)?, read(self.head)?);
        let trail = self.source.open(context)?;
        let head = head.map_or_else(|| trail.head(), |(head, _)| Ok(head))?;
        let proof = match from {
            Some((old, _)) => trail.prove_consistency(&old, &head).map(Proof::Consistency),
            None => trail.prove_entry(self.number.unwrap_or(0), &head).map(Proof::Inclusion),
        };
        let proof = proof.map_err(mismatch)?.to_string();
        match context.out.json {
            true => context.out.row(head_row(&head).value("proof", proof)),
            false => context.out.line(proof),
        }
    }
}

/// Check a proof against a head that you trust, without any archive
///
/// It prints the entry that the proof is of, or else the newer of its two heads. It exits with 3 if
/// the proof does not hold.
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  cart audit check entry.proof --head monday.head
  cart audit check week.proof --head monday.checkpoint --trust audit.key.pub")]
pub(super) struct Check {
    /// The proof, or a file with it, or - for standard input
    proof: String,
    /// The head or checkpoint that you trust, or a file with one
    #[arg(long)]
    head: String,
    /// Require --head to be a checkpoint that this key signed
    #[arg(long, value_name = "KEY.pub")]
    trust: Option<PathBuf>,
}

impl Check {
    pub(super) fn run(self, context: &Context) -> Result {
        let trusted = self.trust.as_deref().map(verifying_key).transpose()?;
        let (head, checkpoint) = saved_head(&self.head, trusted.as_ref())?;
        if trusted.is_some() && checkpoint.is_none() {
            return Err(
                not_authentic("a plain head has no signature").hint("give a checkpoint as --head")
            );
        }
        let proof: Proof = token(&self.proof)?.parse().map_err(not_authentic)?;
        proof.verify(&head).map_err(|error| match error {
            ProofError::OtherHead => failure(error)
                .hint("`cart audit prove --head HEAD` makes one for the head that you have"),
            _ => failure(error),
        })?;
        context.out.note("the proof holds");
        match proof {
            Proof::Inclusion(proof) => list::print(context, proof.index, &proof.entry),
            Proof::Consistency(proof) if context.out.json => context.out.row(head_row(&proof.new)),
            Proof::Consistency(proof) => context.out.line(proof.new.to_string()),
        }
    }
}
