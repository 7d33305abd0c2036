//! Opening and creating archives as the shared flags ask.

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use cartridge_archive::{
    Cartridge, Error, ErrorKind, MAIN_BRANCH, Options, Secret, Transaction, TxnId, View,
};

use crate::failure::{Exit, Failure, Result};
use crate::flags::Flags;
use crate::output::Output;
use crate::secret::{self, PASSPHRASE};

/// What every command is given.
#[derive(Debug)]
pub(crate) struct Context {
    pub(crate) flags: Flags,
    pub(crate) out: Output,
    /// The first archive that was asked for, which errors then name.
    archive: OnceLock<PathBuf>,
    /// A key file may be a pipe, so it is read once.
    key: OnceLock<Secret>,
    /// Stays open while a session's view is read, so that its audit entries are stored in batches.
    recording: OnceLock<Cartridge>,
}

impl Context {
    pub(crate) fn new(flags: Flags) -> Self {
        let out = Output::new(flags.json, flags.quiet);
        Self {
            flags,
            out,
            archive: OnceLock::new(),
            key: OnceLock::new(),
            recording: OnceLock::new(),
        }
    }

    /// Stores the last audit entries of a session that only read.
    pub(crate) fn finish(&self) -> Result {
        Ok(self.recording.get().map_or(Ok(()), Cartridge::flush)?)
    }

    /// Names the command's archive in `failure`.
    pub(crate) fn locate(&self, failure: Failure) -> Failure {
        match self.archive.get() {
            Some(archive) => failure.in_archive(archive),
            None => failure,
        }
    }

    /// The library's options for the shared flags, without any secret.
    pub(crate) fn options(&self) -> Options {
        Options::new()
            .busy_timeout(self.flags.wait)
            .cache_bytes(usize::try_from(self.flags.cache).unwrap_or(usize::MAX))
            .mmap(self.flags.mmap)
    }

    /// The same, for a handle that commits.
    pub(crate) fn write_options(&self) -> Options {
        self.options().actor(actor())
    }

    /// The files and records that `--branch` and `--at` select, from a read-only handle.
    pub(crate) fn read(&self, archive: &Path) -> Result<View> {
        self.view(&self.open_read(archive)?)
    }

    /// The snapshot that `--at` names, or else the newest commit.
    pub(crate) fn view(&self, cart: &Cartridge) -> Result<View> {
        match &self.flags.at {
            Some(snapshot) => cart.snapshots().view(snapshot).map_err(no_snapshot),
            None => Ok(cart.view()?),
        }
    }

    /// Opens an archive read-only, on `--branch`. The caller uses or refuses `--at`.
    pub(crate) fn open_read(&self, archive: &Path) -> Result<Cartridge> {
        // What a session is refused goes in the audit log, if the file can be written at all.
        let records = self.flags.session()?.is_some()
            && rustix::fs::access(archive, rustix::fs::Access::WRITE_OK).is_ok();
        let options = self.options().read_only(!records).auto_compact(false);
        let (cart, _) = self.unlock(archive, options, |options| options.open(archive))?;
        if records {
            self.recording.get_or_init(|| cart.clone());
        }
        self.on_branch(cart)
    }

    /// The same, for a command that is about the whole archive. `--at` only has to exist.
    pub(crate) fn open_whole(&self, archive: &Path) -> Result<Cartridge> {
        let cart = self.open_read(archive)?;
        self.view(&cart).map(|_| cart)
    }

    /// Opens an existing archive for writing, on `--branch`. `--at` is a usage error.
    pub(crate) fn open_write(&self, archive: &Path) -> Result<Cartridge> {
        self.refuse_at(WRITES)?;
        self.open_write_with_at(archive)
    }

    /// The same, for a command that gives `--at` a meaning.
    pub(crate) fn open_write_with_at(&self, archive: &Path) -> Result<Cartridge> {
        self.open_write_and_secret(archive).map(|(cart, _)| cart)
    }

    /// The same, with the secret that unlocked it.
    pub(crate) fn open_write_and_secret(
        &self,
        archive: &Path,
    ) -> Result<(Cartridge, Option<Secret>)> {
        let (cart, secret) =
            self.unlock(archive, self.write_options(), |options| options.open(archive))?;
        if !cart.info().encrypted {
            self.warn_if_passphrase_is_unused(archive);
        }
        Ok((self.on_branch(cart)?, secret))
    }

    /// Opens an archive for writing, or creates it if nothing has its name.
    ///
    /// A new one is encrypted if there is a key file or `CART_PASSPHRASE` is set.
    pub(crate) fn open_or_create(&self, archive: &Path) -> Result<Cartridge> {
        self.refuse_at(WRITES)?;
        if !self.would_create(archive) {
            return self.open_write(archive);
        }
        self.archive.get_or_init(|| archive.to_owned());
        let mut options = self.write_options();
        let secret = self.given_secret()?;
        if let Some(secret) = &secret {
            options = options.secret(secret.clone());
        }
        match options.create(archive) {
            // Another process got there first.
            Err(error) if error.kind() == ErrorKind::AlreadyExists => self.open_write(archive),
            created => {
                let cart = created?;
                if secret.is_some() && self.flags.key_file.is_none() {
                    self.out.note(format!("{} is encrypted with {PASSPHRASE}", archive.display()));
                }
                Ok(cart)
            }
        }
    }

    /// Whether [`open_or_create`](Self::open_or_create) would make a new archive, as things stand.
    pub(crate) fn would_create(&self, archive: &Path) -> bool {
        // A new archive would not have the branch, or a policy that allows anything.
        matches!(self.flags.session(), Ok(None))
            && self.flags.branch.as_deref().is_none_or(|branch| branch == MAIN_BRANCH)
            && archive
                .symlink_metadata()
                .is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
    }

    /// Runs `open`, with a secret if `archive` needs one, and returns that secret too.
    pub(crate) fn unlock<T>(
        &self,
        archive: &Path,
        options: Options,
        open: impl Fn(&Options) -> Result<T, Error>,
    ) -> Result<(T, Option<Secret>)> {
        self.archive.get_or_init(|| archive.to_owned());
        let secret = match self.key_file()? {
            Some(key) => key,
            None => match open(&options) {
                Err(error) if error.kind() == ErrorKind::KeyNeeded => {
                    match secret::from_variable(PASSPHRASE)? {
                        Some(passphrase) => passphrase,
                        None if secret::can_prompt() => secret::prompt("Passphrase", archive)?,
                        None => return Err(error.into()),
                    }
                }
                opened => return Ok((opened.map_err(|error| self.unopened(error))?, None)),
            },
        };
        let opened = open(&options.secret(secret.clone())).map_err(|error| self.unopened(error))?;
        Ok((opened, Some(secret)))
    }

    fn unopened(&self, error: Error) -> Failure {
        use io::ErrorKind::{PermissionDenied, ReadOnlyFilesystem};
        let hint = match (error.kind(), error.io_error().map(io::Error::kind)) {
            (ErrorKind::NotFound, _) => "check the path, or make an archive with `cart create`",
            (ErrorKind::IsADirectory, _) => "the archive is the first argument, and is a file",
            (ErrorKind::NotEncrypted, _) => "leave out --key-file to use it unencrypted",
            (ErrorKind::WrongKey, _) if self.flags.key_file.is_some() => {
                "check --key-file, or leave it out to give a passphrase"
            }
            (ErrorKind::WrongKey, _) => {
                "check the passphrase (CART_PASSPHRASE, if set), or give --key-file"
            }
            (_, Some(PermissionDenied | ReadOnlyFilesystem)) => {
                "check the file's permissions; commands that only read need no write access"
            }
            _ => return error.into(),
        };
        Failure::from(error).hint(hint)
    }

    /// The session that `--as` asks for, or else the owner's handle.
    pub(crate) fn confine(&self, cart: Cartridge) -> Result<Cartridge> {
        match self.flags.session()? {
            Some((principal, options)) => Ok(cart.session_with(principal, options)?),
            None => Ok(cart),
        }
    }

    /// Makes `--as` a usage error, for a command that no policy governs.
    pub(crate) fn refuse_as(&self) -> Result {
        match self.flags.session()? {
            Some(_) => {
                Err(Failure::usage("--as does not apply: only the owner can make a new archive"))
            }
            None => Ok(()),
        }
    }

    /// Opens an archive read-only on `--branch`, as its owner whatever `--as` says.
    pub(crate) fn open_as_owner(&self, archive: &Path) -> Result<Cartridge> {
        let options = self.options().read_only(true);
        self.select_branch(self.unlock(archive, options, |options| options.open(archive))?.0)
    }

    fn on_branch(&self, cart: Cartridge) -> Result<Cartridge> {
        self.select_branch(self.confine(cart)?)
    }

    fn select_branch(&self, cart: Cartridge) -> Result<Cartridge> {
        match &self.flags.branch {
            Some(branch) => cart.branches().open(branch).map_err(no_branch),
            None => Ok(cart),
        }
    }

    fn key_file(&self) -> Result<Option<Secret>> {
        if let (Some(path), None) = (&self.flags.key_file, self.key.get()) {
            let _ = self.key.set(secret::from_key_file(path)?);
        }
        Ok(self.key.get().cloned())
    }

    /// The secret from `--key-file`, or else from `CART_PASSPHRASE`.
    pub(crate) fn given_secret(&self) -> Result<Option<Secret>> {
        match self.key_file()? {
            Some(key) => Ok(Some(key)),
            None => secret::from_variable(PASSPHRASE),
        }
    }

    /// Whether opening might prompt while another command in the same pipeline does.
    pub(crate) fn may_prompt_in_pipeline(&self) -> bool {
        self.flags.key_file.is_none()
            && std::env::var_os(PASSPHRASE).is_none()
            && !io::stdin().is_terminal()
            && secret::can_prompt()
    }

    pub(crate) fn warn_if_passphrase_is_unused(&self, archive: &Path) {
        if std::env::var_os(PASSPHRASE).is_some() {
            let archive = archive.display();
            self.out.warn(format!("{PASSPHRASE} is set, but {archive} is not encrypted"));
        }
    }

    /// Makes `--at` a usage error, because of `reason`.
    pub(crate) fn refuse_at(&self, reason: &str) -> Result {
        match self.flags.at {
            Some(_) => {
                Err(Failure::new(Exit::Usage, "usage", format!("--at does not apply: {reason}")))
            }
            None => Ok(()),
        }
    }
}

/// The errors of a command that carries on after them, such as a listing with a damaged entry.
#[derive(Debug)]
pub(crate) struct Setbacks<'a> {
    context: &'a Context,
    worst: Option<Exit>,
}

impl<'a> Setbacks<'a> {
    /// Runs `work`, and then fails if it noted any error: as damage, if any was that.
    pub(crate) fn during(context: &'a Context, work: impl FnOnce(&mut Self) -> Result) -> Result {
        let mut setbacks = Self { context, worst: None };
        match (work(&mut setbacks), setbacks.worst) {
            (Err(failure), _) if !failure.is_silent() => Err(failure),
            (_, Some(exit)) => Err(Failure::silent(exit)),
            (outcome, None) => outcome,
        }
    }

    /// The value of `outcome`, or else shows its error.
    pub(crate) fn note<T>(&mut self, outcome: Result<T, Error>) -> Option<T> {
        let failure = match outcome {
            Ok(value) => return Some(value),
            Err(error) => self.context.locate(error.into()),
        };
        // Keeps the two streams in order. A stream that fails here fails again later.
        let _ = self.context.out.flush();
        self.context.out.error(&failure);
        self.worst = self.worst.filter(|exit| *exit == Exit::Damaged).or(Some(failure.exit()));
        None
    }
}

pub(crate) const WRITES: &str = "this command writes, and a snapshot never changes";

/// Makes one commit of `work`, and closes the archive.
pub(crate) fn commit<T>(
    cart: Cartridge,
    work: impl FnOnce(&mut Transaction) -> Result<T>,
) -> Result<(TxnId, T)> {
    let mut tx = cart.begin()?;
    let value = work(&mut tx)?;
    let txn = tx.commit()?;
    close(cart).map(|()| (txn, value))
}

/// Closes an archive after writing to it.
pub(crate) fn close(cart: Cartridge) -> Result {
    cart.close().map_err(|error| {
        Failure::from(error).hint("the change was committed, but closing failed; run `cart verify`")
    })
}

pub(crate) fn no_snapshot(error: Error) -> Failure {
    hint_on(error, ErrorKind::NotFound, "`cart snapshot list` shows the snapshots")
}

pub(crate) fn no_branch(error: Error) -> Failure {
    hint_on(error, ErrorKind::NotFound, "`cart branch list` shows the branches")
}

/// `error`, with `hint` if it is of that `kind`.
pub(crate) fn hint_on(error: Error, kind: ErrorKind, hint: &str) -> Failure {
    if error.kind() == kind { Failure::from(error).hint(hint) } else { error.into() }
}

/// Who the history says made a commit.
fn actor() -> String {
    let named = ["CART_ACTOR", "USER", "LOGNAME"]
        .into_iter()
        .filter_map(std::env::var_os)
        .find(|name| !name.is_empty());
    named.map(|name| name.to_string_lossy().into_owned()).unwrap_or_else(|| {
        // Containers and services often set none of the variables.
        let uid = rustix::process::getuid().as_raw().to_string();
        let users = std::fs::read_to_string("/etc/passwd").unwrap_or_default();
        let user = users.lines().find(|line| line.split(':').nth(2) == Some(&uid));
        user.and_then(|line| line.split(':').next()).map_or(format!("uid {uid}"), str::to_owned)
    })
}
