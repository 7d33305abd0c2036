//! Removing what the sources no longer have.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::listing::Listing;
use super::{Adder, as_path};
use crate::fs::bytes_of;
use crate::{Attributes, Result, WalkEntry};

/// Names in one folder of the archive that none of its sources listed.
pub(super) struct Stale {
    folder: PathBuf,
    names: Listing,
    sources: Vec<usize>,
}

impl Adder<'_> {
    /// Notes what the folder at `path` has besides `listing`, the whole of what `sources` have.
    pub(super) fn note_stale(
        &mut self,
        path: &[u8],
        listing: &Listing,
        sources: Vec<usize>,
    ) -> Result<()> {
        let folder = as_path(if path.is_empty() { b"/" } else { path });
        let mut names = None::<Listing>;
        for entry in self.tx.read_dir(folder)? {
            let name = entry?.name;
            if !listing.contains(name.as_bytes()) {
                names.get_or_insert_default().push(0, name.as_bytes(), false);
            }
        }
        self.stale.extend(names.map(|names| Stale { folder: folder.into(), names, sources }));
        Ok(())
    }

    pub(super) fn prune(&mut self) -> Result<()> {
        for Stale { folder, mut names, sources } in std::mem::take(&mut self.stale) {
            let modified = self.tx.symlink_metadata(&folder)?.modified;
            while let Some((name, _)) = names.take() {
                self.remove_unless_excluded(folder.join(as_path(name)), &sources)?;
            }
            // It has its source's time already, which a removal has just overwritten.
            if folder.parent().is_some() {
                self.tx.set_attributes(&folder, &Attributes::new().modified(modified))?;
            }
        }
        Ok(())
    }

    /// Removes `path`, or if something excluded is below it, everything but the way there.
    fn remove_unless_excluded(&mut self, path: PathBuf, sources: &[usize]) -> Result<()> {
        let mut pending = vec![path];
        while let Some(path) = pending.pop() {
            let (mut entries, mut excluded_at) = (0, None);
            for entry in self.tx.walk(&path)? {
                let entry = entry?;
                if self.is_excluded(&entry, sources) {
                    excluded_at = Some(entry.depth);
                    break;
                }
                entries += 1;
            }
            match excluded_at {
                None => {
                    self.tx.remove_all(&path)?;
                    self.tally.summary.removed += entries;
                }
                Some(0) => {}
                Some(_) => {
                    for child in self.tx.read_dir(&path)? {
                        pending.push(path.join(child?.name));
                    }
                }
            }
        }
        Ok(())
    }

    fn is_excluded(&self, entry: &WalkEntry<'_>, sources: &[usize]) -> bool {
        let path = bytes_of(&entry.path);
        sources.iter().any(|&source| {
            self.excludes.matches(path, self.sources.below(source, path), entry.metadata.is_dir())
        })
    }
}
