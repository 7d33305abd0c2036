//! `cart mkdir`, `mv`, `cp`, `ln` and `rm`. Each is one commit, however many paths it is given.

use std::collections::HashSet;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use cartridge_archive::{Attributes, ErrorKind, FileType, Transaction, TxnId, View};

use crate::context::{commit, hint_on};
use crate::failure::Exit;
use crate::json::Row;
use crate::{Context, Failure, Result};

/// Make folders
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  cart mkdir app.cart notes
  cart mkdir app.cart -p photos/2025/june photos/2025/july")]
pub(crate) struct Mkdir {
    /// The archive
    archive: PathBuf,
    /// The folders to make, in one commit
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Make missing folders above them too, and accept ones that exist
    #[arg(short, long)]
    parents: bool,
}

impl Mkdir {
    pub(crate) fn run(self, context: &Context) -> Result {
        let (txn, ()) = commit(context.open_write(&self.archive)?, |tx| {
            self.paths.iter().try_for_each(|path| {
                let made = if self.parents { tx.create_dir_all(path) } else { tx.create_dir(path) };
                made.map_err(|error| {
                    hint_on(error, ErrorKind::NotFound, "-p makes the folders above it")
                })
            })
        })?;
        report_paths(context, txn, &self.paths)
    }
}

/// Move or rename files and folders
///
/// If DEST is a folder, the sources go into it. A file replaces a file. It is one commit, and costs
/// the same whatever a folder holds.
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  cart mv app.cart draft.md final.md
  cart mv app.cart a.jpg b.jpg photos")]
pub(crate) struct Mv {
    /// The archive
    archive: PathBuf,
    /// What to move
    #[arg(required = true, value_name = "SOURCE")]
    sources: Vec<PathBuf>,
    /// The new name, or a folder to move into
    dest: PathBuf,
}

impl Mv {
    pub(crate) fn run(self, context: &Context) -> Result {
        let (txn, pairs) = commit(context.open_write(&self.archive)?, |tx| {
            let pairs = pair_up(tx, &self.sources, &self.dest)?;
            for (from, to) in &pairs {
                tx.symlink_metadata(from)?;
                tx.rename(from, to).map_err(|error| {
                    hint_on(
                        error,
                        ErrorKind::NotFound,
                        "make the folder above it with `cart mkdir -p`",
                    )
                })?;
            }
            Ok(pairs)
        })?;
        report_pairs(context, txn, &pairs)
    }
}

/// Copy files and folders, without copying their content
///
/// If DEST is a folder, the sources go into it. A file replaces a file, and a folder merges with a
/// folder. Modes, owners, times and extended attributes are kept. It is one commit.
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  cart cp app.cart big.db big.db.old
  cart cp app.cart notes photos backup
  cart cp app.cart defaults/. settings    (only what is in the folder)")]
pub(crate) struct Cp {
    /// The archive
    archive: PathBuf,
    /// What to copy
    #[arg(required = true, value_name = "SOURCE")]
    sources: Vec<PathBuf>,
    /// The copy's name, or a folder to copy into
    dest: PathBuf,
    /// Changes nothing: a folder is always copied whole
    #[arg(short, short_alias = 'R', long)]
    recursive: bool,
}

impl Cp {
    pub(crate) fn run(self, context: &Context) -> Result {
        let (txn, pairs) = commit(context.open_write(&self.archive)?, |tx| {
            let pairs = pair_up(tx, &self.sources, &self.dest)?;
            for (from, to) in &pairs {
                match is_folder(tx, from)? && is_folder(tx, to)? {
                    true => merge(tx, from, to)?,
                    false => tx.copy(from, to)?,
                }
            }
            Ok(pairs)
        })?;
        report_pairs(context, txn, &pairs)
    }
}

/// Copies the entries of one folder into another.
fn merge(tx: &mut Transaction, from: &Path, to: &Path) -> Result {
    let mut folders = vec![(tx.canonicalize(from)?, tx.canonicalize(to)?)];
    if folders[0].1.starts_with(&folders[0].0) {
        return Err(Failure::new(
            Exit::Failed,
            "invalid-input",
            "a folder cannot be copied into itself",
        )
        .at(to));
    }
    while let Some((from, to)) = folders.pop() {
        for entry in tx.read_dir(&from)?.collect::<Result<Vec<_>, _>>()? {
            let (from, to) = (from.join(&entry.name), to.join(&entry.name));
            let replaced = if_found(tx.symlink_metadata(&to))?.map(|metadata| metadata.file_type);
            match (entry.file_type, replaced) {
                (FileType::Directory, Some(FileType::Directory)) => {
                    folders.push((from, to));
                    continue;
                }
                (FileType::Directory, _) | (FileType::File, Some(FileType::File)) | (_, None) => {}
                // Writing through a link would change a file outside the folder.
                (_, Some(_)) => tx.remove_file(&to)?,
            }
            match entry.file_type {
                FileType::Symlink => copy_link(tx, &from, &to)?,
                _ => tx.copy(&from, &to)?,
            }
        }
    }
    Ok(())
}

fn copy_link(tx: &mut Transaction, from: &Path, to: &Path) -> Result {
    let (target, metadata, xattrs) =
        (tx.read_link(from)?, tx.symlink_metadata(from)?, tx.xattrs(from)?);
    tx.symlink(target, to)?;
    xattrs.iter().try_for_each(|(name, value)| tx.set_xattr(to, name, value))?;
    Ok(tx.set_attributes(to, &Attributes::from(&metadata))?)
}

/// Give a file another name, or make a symbolic link
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  cart ln app.cart report.pdf outbox/report.pdf
  cart ln app.cart -s releases/2.1 current")]
pub(crate) struct Ln {
    /// The archive
    archive: PathBuf,
    /// What to link to
    #[arg(required = true, value_name = "TARGET")]
    targets: Vec<PathBuf>,
    /// The link's name, or a folder to make it in
    link: PathBuf,
    /// Make a symbolic link. TARGET is then relative to the link's folder, and need not exist
    #[arg(short, long)]
    symbolic: bool,
}

impl Ln {
    pub(crate) fn run(self, context: &Context) -> Result {
        let (txn, pairs) = commit(context.open_write(&self.archive)?, |tx| {
            let pairs = pair_up(tx, &self.targets, &self.link)?;
            pairs.iter().try_for_each(|(target, link)| match self.symbolic {
                true => tx.symlink(target, link),
                false => tx.hard_link(target, link),
            })?;
            Ok(pairs)
        })?;
        report_pairs(context, txn, &pairs)
    }
}

/// Remove files and folders
///
/// It is one commit: if any path fails, nothing is removed. Snapshots keep what they saved, and
/// `cart vacuum` wipes the rest from the archive's file.
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  cart rm app.cart draft.md old.md
  cart rm app.cart -rf cache")]
pub(crate) struct Rm {
    /// The archive
    archive: PathBuf,
    /// What to remove. A symbolic link is removed itself
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Remove folders, with everything in them
    #[arg(short, short_alias = 'R', long)]
    recursive: bool,
    /// Accept paths that do not exist
    #[arg(short, long)]
    force: bool,
}

impl Rm {
    pub(crate) fn run(self, context: &Context) -> Result {
        let (txn, removed) = commit(context.open_write(&self.archive)?, |tx| {
            let mut removed = Vec::new();
            for path in &self.paths {
                match if self.recursive { tx.remove_all(path) } else { tx.remove_file(path) } {
                    Ok(()) => removed.push(path.clone()),
                    Err(error) => match error.kind() {
                        ErrorKind::NotFound | ErrorKind::NotADirectory if self.force => {}
                        ErrorKind::NotFound if self.paths.len() > 1 => {
                            return Err(Failure::from(error)
                                .hint("nothing was removed; -f skips missing paths"));
                        }
                        _ => {
                            return Err(hint_on(
                                error,
                                ErrorKind::IsADirectory,
                                "-r removes folders",
                            ));
                        }
                    },
                }
            }
            Ok(removed)
        })?;
        report_paths(context, txn, &removed)
    }
}

/// Where each source goes: into `dest` if that is a folder, and otherwise to `dest` itself.
fn pair_up(view: &View, sources: &[PathBuf], dest: &Path) -> Result<Vec<(PathBuf, PathBuf)>> {
    if !is_folder(view, dest)? {
        if sources.len() > 1
            && let Err(error) = view.metadata(dest)
            && error.kind() == ErrorKind::Denied
        {
            return Err(error.into());
        }
        return match sources {
            [source] => Ok(vec![(source.clone(), dest.to_owned())]),
            _ => Err(Failure::from(cartridge_archive::Error::from(ErrorKind::NotADirectory))
                .at(dest)
                .hint("several sources need a folder that exists to go into")),
        };
    }
    let mut taken = HashSet::new();
    let pairs = sources.iter().map(|source| {
        // `Path::file_name` would skip a final dot, which stands for the folder's contents.
        let mut names = source.as_os_str().as_bytes().rsplit(|&byte| byte == b'/');
        let Some(name) =
            source.file_name().filter(|_| names.find(|name| !name.is_empty()) != Some(b"."))
        else {
            return Ok((source.clone(), dest.to_owned()));
        };
        match taken.insert(name) {
            true => Ok((source.clone(), dest.join(name))),
            false => {
                Err(Failure::new(Exit::Failed, "already-exists", "two sources would get this name")
                    .at(dest.join(name)))
            }
        }
    });
    pairs.collect()
}

fn is_folder(view: &View, path: &Path) -> Result<bool> {
    match view.metadata(path) {
        Ok(metadata) => Ok(metadata.is_dir()),
        Err(error) => match error.kind() {
            // It may be a link that leads nowhere. If not, the operation itself will refuse it.
            ErrorKind::NotFound
            | ErrorKind::NotADirectory
            | ErrorKind::Escapes
            | ErrorKind::LinkLoop => Ok(false),
            // A session may be allowed to create what it cannot see.
            ErrorKind::Denied => Ok(false),
            _ => Err(error.into()),
        },
    }
}

fn if_found<T>(outcome: cartridge_archive::Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        outcome => Ok(Some(outcome?)),
    }
}

fn report_paths(context: &Context, txn: TxnId, paths: &[PathBuf]) -> Result {
    paths
        .iter()
        .try_for_each(|path| context.out.result(Row::new().value("txn", txn.0).name("path", path)))
}

fn report_pairs(context: &Context, txn: TxnId, pairs: &[(PathBuf, PathBuf)]) -> Result {
    pairs.iter().try_for_each(|(from, to)| {
        context.out.result(Row::new().value("txn", txn.0).name("from", from).name("to", to))
    })
}
