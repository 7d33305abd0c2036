//! `cart sql`.

mod rows;
mod script;

use std::io::{self, IsTerminal, Read};
use std::path::PathBuf;

use cartridge_archive::rusqlite::fallible_iterator::FallibleIterator;
use cartridge_archive::rusqlite::{self, Batch, Connection};
use cartridge_archive::sqlite::{SqliteOptions, explain};
use cartridge_archive::{Cartridge, ErrorKind};
use rustix::fs::Access;
use rustix::io::Errno;

use self::rows::{Format, Printer};
use self::script::Script;
use super::put::Input;
use crate::context::close;
use crate::failure::Exit;
use crate::{Context, Failure, Result};

/// Run SQL on a database in the archive
///
/// Rows are printed as the sqlite3 shell prints them. The statements run in order, and the first
/// error ends the command. Each is a commit of its own, unless it is between BEGIN and COMMIT. The
/// archive and the database are created if they are missing and a statement writes.
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  cart sql app.cart app.db 'CREATE TABLE notes (id INTEGER PRIMARY KEY, text)'
  cart sql app.cart app.db 'SELECT * FROM notes' --csv --header
  cart sql app.cart app.db 'SELECT count(*) FROM notes' --at before-upgrade
  cart sql app.cart app.db < schema.sql")]
pub(crate) struct Sql {
    /// The archive
    archive: PathBuf,
    /// The database's path in the archive
    database: PathBuf,
    /// The SQL [default: standard input]
    statements: Option<String>,
    /// Print rows as comma-separated values
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    /// Print the columns' names above the rows of each statement
    #[arg(long)]
    header: bool,
}

impl Sql {
    pub(crate) fn run(self, context: &Context) -> Result {
        self.sql(context).map_err(|failure| failure.in_archive(&self.archive))
    }

    fn sql(&self, context: &Context) -> Result {
        // A wrong path or key is reported before anyone types a script.
        let early = !context.would_create(&self.archive) && !context.may_prompt_in_pipeline();
        let opened = early.then(|| self.open(context)).transpose()?;
        let script = self.script(context)?;
        let cart = match opened {
            Some(cart) => cart,
            None if context.would_create(&self.archive) && self.writes(&script)? => {
                context.open_or_create(&self.archive)?
            }
            None => self.open(context)?,
        };
        context.view(&cart)?;
        let options = context.flags.at.iter().fold(SqliteOptions::new(), SqliteOptions::at);
        let connection = options.open(&cart, &self.database)?;
        self.execute(context, &connection, &script).map_err(|failure| {
            match cart.exists(&self.database) {
                Ok(false) if failure.advice().is_none() && context.flags.at.is_none() => {
                    failure.hint("there is no database at this path; `cart ls -R` shows the files")
                }
                _ => failure,
            }
        })?;
        if !connection.is_autocommit() {
            context.out.warn("a transaction was still open at the end, and was rolled back");
        }
        drop(connection);
        close(cart)
    }

    fn open(&self, context: &Context) -> Result<Cartridge> {
        let access = rustix::fs::access(&self.archive, Access::WRITE_OK);
        match context.flags.at.is_some() || matches!(access, Err(Errno::ACCESS | Errno::ROFS)) {
            true => context.open_read(&self.archive),
            false => context.open_write(&self.archive),
        }
    }

    fn script(&self, context: &Context) -> Result<Script> {
        if let Some(statements) = &self.statements {
            return Script::new(statements.clone());
        }
        if io::stdin().is_terminal() {
            context.out.note("Type the SQL, and end it with Ctrl-D.");
        }
        let mut bytes = Vec::new();
        Input.read_to_end(&mut bytes)?;
        Script::decode(bytes)
    }

    /// Whether the script gets as far as a statement that writes, tried on an empty stand-in.
    fn writes(&self, script: &Script) -> Result<bool> {
        let connection = Cartridge::in_memory()?.sqlite(&self.database)?;
        let mut batch = Batch::new(&connection, script.text());
        let mut reaches_a_write = || {
            while let Some(mut statement) = batch.next()? {
                if !statement.readonly() && statement.is_explain() == 0 {
                    return Ok(true);
                }
                // Later statements may depend on it, as they do on an ATTACH.
                if statement.column_count() == 0 {
                    statement.raw_execute()?;
                }
            }
            Ok(false)
        };
        reaches_a_write().map_err(|error| {
            self.failure(&connection, script, error)
                .hint("there is no archive at this path, and none was created")
        })
    }

    fn execute(&self, context: &Context, connection: &Connection, script: &Script) -> Result {
        let failure = |error| self.failure(connection, script, error);
        let format = match (context.out.json, self.csv) {
            (true, _) => Format::Json,
            (_, true) => Format::Csv,
            _ => Format::List,
        };
        let mut printer = Printer::new(&context.out, format, self.header);
        // The bundled library turns them on, and the sqlite3 shell does not.
        connection.pragma_update(None, "foreign_keys", false).map_err(failure)?;
        let (mut batch, mut unread) = (Batch::new(connection, script.text()), None);
        while let Some(mut statement) = batch.next().map_err(failure)? {
            if unread.is_some() && statement.readonly() && statement.column_count() > 0 {
                continue;
            }
            printer.begin();
            let only_reads = statement.readonly();
            let mut rows = statement.raw_query();
            while let Some(row) = rows.next().map_err(failure)? {
                match if unread.is_none() { printer.print(row) } else { Ok(()) } {
                    // A closed pipe ends with success, so the script's changes must still be made.
                    Err(closed) if closed.is_silent() => unread = Some(closed),
                    printed => printed?,
                }
                if unread.is_some() && only_reads {
                    break;
                }
            }
        }
        Ok(())
    }

    fn failure(&self, connection: &Connection, script: &Script, error: rusqlite::Error) -> Failure {
        let failure = match error {
            rusqlite::Error::SqlInputError { msg, sql, offset, .. } => {
                let (line, rest) = script.locate(&sql, offset as usize);
                let failure = Failure::new(Exit::Failed, "sql", format!("line {line}: {msg}"));
                match rest.starts_with('.') {
                    true => failure.hint("the sqlite3 shell's dot commands are not SQL"),
                    false => failure,
                }
            }
            error => match explain(connection, error) {
                error if error.kind() == ErrorKind::Sql => {
                    Failure::new(Exit::Failed, "sql", error.message())
                }
                // The archive's own bytes are sound, so salvaging it would not help.
                error if error.kind() == ErrorKind::Damaged && error.sqlite_error().is_some() => {
                    Failure::from(error)
                        .hint("`PRAGMA integrity_check` says what SQLite finds wrong")
                }
                error => error.into(),
            },
        };
        failure.at(&self.database)
    }
}
