//! Making a folder ready for its entries, and giving it its metadata after them.

use std::os::fd::AsFd;
use std::path::Path;

use rustix::fs::{OFlags, mkdirat};
use rustix::io::Errno;

use super::Target;
use super::restore::restore;
use crate::fs::bytes_of;
use crate::host::Attempt;
use crate::host::node::{Node, Place, mode_of};
use crate::host::trail::Trail;
use crate::{Error, FileType, Metadata, Result, View};

const OWNER_ALL: u32 = 0o700;

/// What is left to do to a folder once its entries are written.
pub(super) enum Folder {
    /// Give it this metadata from the archive.
    Restore(Metadata),
    /// It only lies on the way, and had this mode before it was opened up.
    Reclose(u32),
    Leave,
}

impl Folder {
    /// Makes sure that `path` is a real folder, which its owner can write to.
    pub(super) fn make(
        target: &Target,
        trail: &mut Trail,
        path: &Path,
        stored: Option<Metadata>,
        asked: bool,
    ) -> Result<Self> {
        let place = trail.place(bytes_of(path)).trying_to("open its folder")?;
        let created = create(target, place)?;
        let found = place.stat().trying_to("read its metadata")?.mode;
        let stored = stored.filter(|_| created || asked);
        // Until it is complete, others get no more access than they have now or will have then.
        let mode = OWNER_ALL | found & stored.as_ref().map_or(found, |stored| stored.mode | 0o7000);
        // If this is refused, the folder is someone else's, and may well be writable as it is.
        let opened_up = mode != found && set_mode(place, mode).is_ok();
        Ok(match stored {
            Some(stored) => Self::Restore(stored),
            None if opened_up => Self::Reclose(found),
            None => Self::Leave,
        })
    }

    pub(super) fn will_be_searchable(&self) -> bool {
        match self {
            Self::Restore(Metadata { mode, .. }) | Self::Reclose(mode) => mode & 0o100 != 0,
            Self::Leave => true,
        }
    }

    /// Returns whether it now has the archive's metadata.
    pub(super) fn complete(
        &self,
        view: &View,
        target: &Target,
        trail: &mut Trail,
        path: &Path,
        warn: &mut dyn FnMut(Error),
    ) -> Result<bool> {
        let place = trail.place(bytes_of(path)).trying_to("open its folder")?;
        match self {
            Self::Restore(stored) => {
                let folder = place.open(OFlags::DIRECTORY).trying_to("open the folder")?;
                // The mode and the time are worth having even if the attributes are damaged.
                let xattrs = view.xattrs(path);
                let readable = xattrs.as_deref().unwrap_or_default();
                restore(Node::Open(folder.as_fd()), stored, readable, target.owners, warn)?;
                xattrs.map(|_| true)
            }
            Self::Reclose(mode) => set_mode(place, *mode).trying_to("set its mode").map(|()| false),
            Self::Leave => Ok(false),
        }
    }
}

/// Creates a private folder in place of anything that is not one. Returns false if one is there.
fn create(target: &Target, place: Place<'_>) -> Result<bool> {
    let create = || mkdirat(place.folder, place.name, mode_of(OWNER_ALL));
    match create() {
        Err(Errno::EXIST) => {}
        outcome => return outcome.trying_to("create the folder").map(|()| true),
    }
    let found = place.stat().trying_to("read its metadata")?;
    if found.kind == FileType::Directory {
        return Ok(false);
    }
    target.spare_archive(found.id)?;
    place.unlink().and_then(|()| create()).trying_to("replace it with a folder").map(|()| true)
}

fn set_mode(place: Place<'_>, mode: u32) -> rustix::io::Result<()> {
    match place.open(OFlags::DIRECTORY) {
        Ok(folder) => Node::Open(folder.as_fd()).set_mode(mode),
        Err(Errno::ACCESS) => Node::Named(place).set_mode(mode),
        Err(error) => Err(error),
    }
}
