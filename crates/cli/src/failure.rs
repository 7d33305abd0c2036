//! Why a command failed, what to do about it, and the exit code.

use std::fmt;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use cartridge_archive::{Error, ErrorKind};

use crate::json::Row;
use crate::text::escape;

pub(crate) type Result<T = (), E = Failure> = std::result::Result<T, E>;

/// The exit codes. Scripts depend on the numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Exit {
    Done = 0,
    Failed = 1,
    Usage = 2,
    Damaged = 3,
    Denied = 4,
    Busy = 5,
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        Self::from(exit as u8)
    }
}

/// An error on its way to the user. Its parts are escaped when they are shown.
#[derive(Debug)]
pub(crate) struct Failure(Box<Parts>);

#[derive(Debug)]
struct Parts {
    exit: Exit,
    /// The `error` field in JSON. Scripts depend on these words.
    kind: &'static str,
    archive: Option<PathBuf>,
    path: Option<PathBuf>,
    message: String,
    hint: Option<String>,
    /// Whether there is nothing left to say, and only the exit code matters.
    silent: bool,
}

impl Failure {
    pub(crate) fn new(exit: Exit, kind: &'static str, message: impl Into<String>) -> Self {
        let message = message.into();
        let (archive, path, hint) = (None, None, None);
        Self(Box::new(Parts { exit, kind, archive, path, message, hint, silent: false }))
    }

    /// Ends the command with `exit`, and prints nothing.
    pub(crate) fn silent(exit: Exit) -> Self {
        let mut failure = Self::new(exit, "failed", "");
        failure.0.silent = true;
        failure
    }

    pub(crate) fn failed(message: impl Into<String>) -> Self {
        Self::new(Exit::Failed, "failed", message)
    }

    pub(crate) fn usage(message: impl Into<String>) -> Self {
        Self::new(Exit::Usage, "usage", message)
    }

    /// `error`, met while trying to do `action`, such as "read the key file".
    pub(crate) fn io(action: &str, error: io::Error) -> Self {
        match error.downcast::<Error>() {
            Ok(error) => error.into(),
            Err(error) => Self::new(Exit::Failed, "io", format!("cannot {action}: {error}")),
        }
    }

    /// A failed write to standard output. If the reader has gone, the command ends quietly.
    pub(crate) fn stdout(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::silent(Exit::Done),
            _ => Self::io("write to standard output", error),
        }
    }

    /// Names the path concerned, in the archive or on the host, unless one is named.
    pub(crate) fn at(mut self, path: impl AsRef<Path>) -> Self {
        self.0.path.get_or_insert_with(|| path.as_ref().to_owned());
        self
    }

    /// Names the archive, unless one is named.
    pub(crate) fn in_archive(mut self, archive: &Path) -> Self {
        self.0.archive.get_or_insert_with(|| archive.to_owned());
        self
    }

    /// Says what to do about it.
    pub(crate) fn hint(mut self, hint: impl Into<String>) -> Self {
        self.0.hint = Some(hint.into());
        self
    }

    pub(crate) fn without_hint(mut self) -> Self {
        self.0.hint = None;
        self
    }

    pub(crate) fn exit(&self) -> Exit {
        self.0.exit
    }

    pub(crate) fn is_silent(&self) -> bool {
        self.0.silent
    }

    pub(crate) fn advice(&self) -> Option<&str> {
        self.0.hint.as_deref()
    }

    /// The path, unless it only repeats the archive's.
    fn path(&self) -> Option<&Path> {
        self.0.path.as_deref().filter(|path| Some(*path) != self.0.archive.as_deref())
    }

    pub(crate) fn to_row(&self) -> Row {
        Row::new()
            .value("error", self.0.kind)
            .value("code", self.0.exit as u8)
            .maybe_name("archive", self.0.archive.as_ref())
            .maybe_name("path", self.path())
            .value("message", &*self.0.message)
            .value("hint", self.advice())
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for path in self.0.archive.as_deref().into_iter().chain(self.path()) {
            write!(f, "{}: ", escape(path.as_os_str().as_bytes()))?;
        }
        f.write_str(&escape(self.0.message.as_bytes()))
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let (exit, kind, hint) = classify(error.kind());
        let mut failure = Self::new(exit, kind, error.message());
        failure.0.path = error.path().map(Path::to_owned);
        failure.0.hint = Some(hint.to_owned()).filter(|hint| !hint.is_empty());
        failure
    }
}

impl From<io::Error> for Failure {
    /// An error of the archive that travelled through `Read` or `Write` keeps its exit code.
    fn from(error: io::Error) -> Self {
        Error::from(error).into()
    }
}

pub(crate) const SALVAGE: &str =
    "`cart salvage ARCHIVE OUT` copies all that is still readable to a new archive";

fn classify(kind: ErrorKind) -> (Exit, &'static str, &'static str) {
    use {ErrorKind as K, Exit::*};
    match kind {
        K::NotFound => (Failed, "not-found", ""),
        K::AlreadyExists => (Failed, "already-exists", ""),
        K::NotADirectory => (Failed, "not-a-directory", ""),
        K::IsADirectory => (Failed, "is-a-directory", ""),
        K::DirectoryNotEmpty => (Failed, "directory-not-empty", ""),
        K::Escapes => (Failed, "escapes", "neither `..` nor a link may lead above the root"),
        K::LinkLoop => (Failed, "link-loop", "`cart ls -l` shows where each link leads"),
        K::NameTooLong => (Failed, "name-too-long", ""),
        K::TooLarge => (Failed, "too-large", ""),
        K::InvalidInput => (Failed, "invalid-input", ""),
        K::NotAnArchive => {
            (Failed, "not-an-archive", "check the path: the archive is the first argument")
        }
        K::Unsupported => (Failed, "unsupported", ""),
        K::Truncated => (Damaged, "truncated", SALVAGE),
        K::Damaged => (Damaged, "damaged", SALVAGE),
        K::KeyNeeded => {
            (Denied, "key-needed", "give --key-file, set CART_PASSPHRASE, or run in a terminal")
        }
        K::WrongKey => (Denied, "wrong-key", ""),
        K::NotEncrypted => {
            (Denied, "not-encrypted", "encryption is chosen at creation: `cart create --encrypt`")
        }
        K::Denied => (Denied, "denied", "`cart policy explain` shows which statement decides"),
        K::RateLimited => (Busy, "rate-limited", ""),
        K::QuotaExceeded => (Denied, "quota-exceeded", ""),
        K::DiskFull => (Failed, "disk-full", "free some disk space, and try again"),
        K::SizeLimit => {
            (Failed, "size-limit", "remove something, or raise it with `cart config --max-size`")
        }
        K::Busy => (Busy, "busy", "try again, or wait longer with --wait SECONDS"),
        K::ReadOnly => (Failed, "read-only", ""),
        K::Pruned => (Failed, "pruned", "without --since, `cart log` shows all that is retained"),
        K::Io => (Failed, "io", ""),
        _ => (Failed, "failed", ""),
    }
}
