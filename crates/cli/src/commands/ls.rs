//! `cart ls`.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use cartridge_archive::{Metadata, View};

use super::stat::{describe, permissions};
use crate::context::Setbacks;
use crate::{Context, Result, text};

/// List a folder, or one file
///
/// Names come in byte order, hidden ones included. What is damaged is reported, and the rest is
/// still listed.
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  cart ls app.cart
  cart ls app.cart notes -l
  cart ls app.cart -R --at before-upgrade --json")]
pub(crate) struct Ls {
    /// The archive
    archive: PathBuf,
    /// The folder or file to list
    #[arg(default_value = "/")]
    path: PathBuf,
    /// Also show the mode, links, owner, group, size, time and link target
    #[arg(short, long)]
    long: bool,
    /// List everything below the folder, by its path from the root
    #[arg(short = 'R', short_alias = 'r', long)]
    recursive: bool,
}

impl Ls {
    pub(crate) fn run(self, context: &Context) -> Result {
        let view = context.read(&self.archive)?;
        // As in Unix, a link to a folder stands for that folder, except in the long form.
        let is_dir = |path| view.metadata(path).is_ok_and(|metadata| metadata.is_dir());
        let is_link =
            |path| view.symlink_metadata(path).is_ok_and(|metadata| metadata.is_symlink());
        let folder = is_dir(&self.path) && !(self.long && is_link(&self.path));
        Setbacks::during(context, |setbacks| match folder {
            true if !self.long && !self.recursive && !context.out.json => {
                self.names(context, &view, setbacks)
            }
            true => self.entries(context, &view, &view.canonicalize(&self.path)?, setbacks),
            false => self.entries(context, &view, &self.path, setbacks),
        })
    }

    /// Reads nothing but the folder itself.
    fn names(&self, context: &Context, view: &View, setbacks: &mut Setbacks<'_>) -> Result {
        view.read_dir(&self.path)?
            .filter_map(|entry| setbacks.note(entry))
            .try_for_each(|entry| context.out.line(entry.name.as_bytes()))
    }

    fn entries(
        &self,
        context: &Context,
        view: &View,
        start: &Path,
        setbacks: &mut Setbacks<'_>,
    ) -> Result {
        let mut walk = view.walk(start)?;
        while let Some(entry) = walk.next() {
            let Some(entry) = setbacks.note(entry) else { continue };
            if entry.depth > 0 && !self.recursive {
                walk.skip_children();
            }
            let shown = match entry.depth {
                0 if entry.metadata.is_dir() => continue,
                _ if self.recursive => entry.path.as_os_str(),
                0 => self.path.as_os_str(),
                1 => entry.path.file_name().unwrap_or_default(),
                // The walk enters a folder whose own metadata is lost.
                _ => continue,
            };
            if !self.long && !context.out.json {
                context.out.line(shown.as_bytes())?;
                continue;
            }
            let target = setbacks.note(entry.link_target()).flatten();
            if context.out.json {
                context.out.row(describe(&entry.path, &entry.metadata, target.as_deref()))?;
                continue;
            }
            let mut line = [columns(&entry.metadata).as_bytes(), shown.as_bytes()].concat();
            if let Some(target) = target {
                line.extend(b" -> ".iter().chain(target.as_os_str().as_bytes()));
            }
            context.out.line(line)?;
        }
        Ok(())
    }
}

/// The widths are fixed, so that a folder of any size can be printed as it is read.
fn columns(metadata: &Metadata) -> String {
    let Metadata { links, uid, gid, size, modified, device, .. } = *metadata;
    let size = device.map_or(size.to_string(), |(major, minor)| format!("{major},{minor}"));
    let (mode, time) = (permissions(metadata), text::local_time(modified));
    format!("{mode} {links:>2} {uid:>5} {gid:>5} {size:>11} {time} ")
}
