//! `cart policy`.

mod simulate;

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use cartridge_archive::iam::{self, Decision, Diagnostic, Severity, Vocabulary};
use cartridge_archive::limits::POLICY_BYTES_MAX;
use cartridge_archive::{Action, Policies};

use crate::context::commit;
use crate::failure::Exit;
use crate::json::Row;
use crate::text::escape;
use crate::{Context, Failure, Result};

/// Say what each principal may do, in the language of AWS IAM
///
/// The policy binds any command that is given --as, and any session of the library. It never binds
/// the owner: whoever can open the file without --as can do anything.
#[derive(Debug, clap::Args)]
#[command(after_help = r#"Examples:
  echo '{"Version": "2012-10-17", "Statement": {"Effect": "Allow", "Action": "All",
         "Resource": "/home/${aws:username}/**"}}' | cart policy set app.cart -
  echo notes | cart put app.cart home/agent/notes --as agent
  cart policy explain app.cart read home/other/notes --as agent"#)]
pub(crate) struct Policy {
    #[command(subcommand)]
    task: Task,
}

#[derive(Debug, clap::Subcommand)]
enum Task {
    /// Check a policy, and store it in place of the last
    #[command(after_help = "Examples:\n  cart policy set app.cart policy.json")]
    Set {
        /// The archive
        archive: PathBuf,
        /// A JSON document, or - for standard input
        file: PathBuf,
    },
    /// Print the stored policy
    #[command(after_help = "Examples:\n  cart policy get app.cart > policy.json")]
    Get {
        /// The archive
        archive: PathBuf,
    },
    /// Remove the policy, after which no principal may do anything
    #[command(after_help = "Examples:\n  cart policy remove app.cart")]
    Remove {
        /// The archive
        archive: PathBuf,
    },
    /// List the errors and likely mistakes in a policy
    #[command(after_help = "Examples:\n  cart policy lint policy.json --strict")]
    Lint {
        /// A JSON document, or - for standard input
        file: PathBuf,
        /// Fail on warnings too
        #[arg(long)]
        strict: bool,
        /// Allow the actions and resources of any service, not only an archive's
        #[arg(long)]
        any_service: bool,
    },
    /// Say whether the principal of --as may do something, and which statement decides
    #[command(
        after_help = "Examples:\n  cart policy explain app.cart write notes/today.md --as agent"
    )]
    Explain {
        /// The archive
        archive: PathBuf,
        /// An action, such as read or cart:CreateSnapshot
        #[arg(value_parser = |text: &str| text.parse::<Action>())]
        action: Action,
        /// A path, record:KEY, snapshot:NAME or branch:NAME
        #[arg(default_value = "/")]
        path: PathBuf,
    },
    /// Decide requests that each bring their own policy, for any service
    ///
    /// Each line is a JSON object with policy, action, resource and, optionally, context and
    /// principal. Each answer is allow, explicit-deny or implicit-deny.
    #[command(after_help = "Examples:\n  cart policy simulate requests.jsonl")]
    Simulate {
        /// JSON Lines, or - for standard input
        #[arg(default_value = "-")]
        file: PathBuf,
    },
}

impl Policy {
    pub(crate) fn run(self, context: &Context) -> Result {
        match self.task {
            Task::Set { archive, file } => {
                let document = read_document(&file)?;
                let findings = iam::Policy::lint(&document, &Policies::vocabulary());
                findings
                    .iter()
                    .for_each(|found| context.out.diagnostic(&describe(context, &file, found)));
                if findings.iter().any(|found| found.severity == Severity::Error) {
                    return Err(Failure::new(
                        Exit::Failed,
                        "invalid-input",
                        "the policy has errors, and was not stored",
                    )
                    .at(file));
                }
                store(context, &archive, Some(&document))
            }
            Task::Remove { archive } => store(context, &archive, None),
            Task::Get { archive } => {
                let missing = || {
                    Failure::new(Exit::Failed, "not-found", "there is no policy")
                        .hint("store one with `cart policy set`")
                };
                let document = context.open_whole(&archive)?.policy().get()?.ok_or_else(missing)?;
                match context.out.json {
                    true => context.out.row(Row::new().bytes("policy", &document)),
                    false => context.out.data(&document),
                }
            }
            Task::Lint { file, strict, any_service } => {
                let vocabulary =
                    if any_service { Vocabulary::new() } else { Policies::vocabulary() };
                let findings = iam::Policy::lint(read_document(&file)?, &vocabulary);
                findings
                    .iter()
                    .try_for_each(|found| context.out.line(describe(context, &file, found)))?;
                match findings.iter().any(|found| strict || found.severity == Severity::Error) {
                    true => Err(Failure::silent(Exit::Failed)),
                    false => Ok(()),
                }
            }
            Task::Explain { archive, action, path } => explain(context, &archive, action, &path),
            Task::Simulate { file } => {
                simulate::run(context, open(&file)?).map_err(|failure| failure.at(file))
            }
        }
    }
}

fn open(file: &Path) -> Result<Box<dyn Read>> {
    if file == Path::new("-") {
        return Ok(Box::new(io::stdin()));
    }
    Ok(Box::new(File::open(file).map_err(|error| Failure::io("open it", error).at(file))?))
}

fn read_document(file: &Path) -> Result<Vec<u8>> {
    let mut document = Vec::new();
    let read = open(file)?.take(POLICY_BYTES_MAX as u64 + 1).read_to_end(&mut document);
    match read.map_err(|error| Failure::io("read it", error).at(file))? {
        ..=POLICY_BYTES_MAX => Ok(document),
        _ => Err(Failure::new(
            Exit::Failed,
            "too-large",
            format!("a policy may have up to {POLICY_BYTES_MAX} bytes"),
        )
        .at(file)),
    }
}

/// One finding, as a line of text or of JSON.
fn describe(context: &Context, file: &Path, found: &Diagnostic) -> String {
    let Diagnostic { severity, line, column, message, suggestion, .. } = found;
    if context.out.json {
        let row = Row::new().name("file", file).value("line", *line).value("column", *column);
        return row
            .value("severity", severity.to_string())
            .value("message", &**message)
            .value("suggestion", suggestion.as_deref())
            .finish();
    }
    let advice = suggestion.as_ref().map_or(String::new(), |suggestion| format!("; {suggestion}"));
    escape(format!("{}:{line}:{column}: {severity}: {message}{advice}", file.display()).as_bytes())
}

fn store(context: &Context, archive: &Path, document: Option<&[u8]>) -> Result {
    let (txn, ()) = commit(context.open_write(archive)?, |tx| Ok(tx.set_policy(document)?))?;
    context.out.result(Row::new().value("txn", txn.0))
}

fn explain(context: &Context, archive: &Path, action: Action, path: &Path) -> Result {
    context.refuse_at("there is one policy, and snapshots do not keep it")?;
    let (principal, options) =
        context.flags.session()?.ok_or_else(|| Failure::usage("name a principal with --as"))?;
    let explanation =
        context.open_as_owner(archive)?.policy().explain(principal, options, action, path)?;
    let decision =
        explanation.as_ref().map_or(Decision::ImplicitDeny, |explanation| explanation.decision);
    let statement = explanation.as_ref().and_then(|explanation| explanation.statement.as_ref());
    let unmet = explanation.iter().flat_map(|explanation| &explanation.unmet);
    if context.out.json {
        let place = |row: Row, statement: Option<&iam::StatementRef>| {
            let row = row.value("statement", statement.map(|one| one.number));
            row.value("sid", statement.and_then(|one| one.sid.as_deref()))
                .value("line", statement.map(|one| one.line))
        };
        let unmet =
            unmet.map(|(statement, key)| place(Row::new(), Some(statement)).value("key", &**key));
        context.out.row(
            place(Row::new().value("decision", decision.to_string()), statement)
                .list("unmet", unmet),
        )?;
    } else {
        let reason = match (&explanation, statement) {
            (_, Some(statement)) => statement.to_string(),
            (Some(_), None) => format!("no statement allows {action}"),
            (None, _) => "the archive has no policy".into(),
        };
        context.out.line(escape(format!("{decision}: {reason}").as_bytes()))?;
        for (statement, key) in unmet {
            context.out.line(escape(
                format!("  {statement} would apply, but for its condition on {key}").as_bytes(),
            ))?;
        }
    }
    if decision == Decision::Allow { Ok(()) } else { Err(Failure::silent(Exit::Denied)) }
}
