//! Walking the sources' folders, in the archive's order and without recursion.

use std::os::fd::AsFd;

use rustix::fs::OFlags;

use super::content::HostFile;
use super::leaf::Leaf;
use super::listing::{Item, Listing};
use super::{Adder, Outcome, Step, Stop, as_path};
use crate::host::node::{Node, Xattrs};
use crate::host::stat::Stat;
use crate::{ErrorKind, FileType, Metadata, Result};

/// A folder of the archive whose entries are being added.
struct Frame {
    path_len: usize,
    listing: Listing,
    /// The metadata to give it after its entries, and what that will count as.
    own: Option<(Stat, Outcome)>,
    /// This add created it, so there is nothing in it to look up.
    is_new: bool,
}

/// What the sources that have a folder say of it.
#[derive(Default)]
struct Survey {
    listing: Listing,
    /// The sources that could be listed.
    sources: Vec<usize>,
    /// Some source may have more in it than the listing shows.
    partial: bool,
    xattrs: Option<Xattrs>,
}

impl Adder<'_> {
    pub(super) fn walk(&mut self, mut path: Vec<u8>) -> Result<()> {
        let mut stack = vec![self.enter_destination(&path)?];
        while let Some(frame) = stack.last_mut() {
            path.truncate(frame.path_len);
            if let Some((name, claims)) = frame.listing.take() {
                path.push(b'/');
                path.extend_from_slice(name);
                let entered = self.visit(&path, claims, frame.is_new)?;
                stack.extend(entered);
            } else if let Some((stat, outcome)) = stack.pop().and_then(|frame| frame.own) {
                self.tx.set_attributes(as_path(&path), &stat.attributes())?;
                self.tally.count(outcome);
            }
        }
        Ok(())
    }

    fn enter_destination(&mut self, path: &[u8]) -> Result<Frame> {
        let (mut survey, mut contents) = (Survey::default(), Vec::new());
        for (source, name) in self.sources.names() {
            match name {
                Some(name) => survey.listing.push(source, name, false),
                None => contents.push(source),
            }
        }
        let mut own = None;
        for source in contents.into_iter().rev() {
            own = own.or(self.list(source, path, &mut survey)?);
        }
        // The root belongs to no source. Another destination stands for the folder that fills it.
        let own = own.filter(|_| !path.is_empty());
        let stored = self.tx.symlink_metadata(as_path(path))?;
        self.enter(path, survey, own, Some(&stored))
    }

    /// Adds one name. If it is a folder, its entries are next.
    fn visit(&mut self, path: &[u8], claims: &[Item], is_new: bool) -> Result<Option<Frame>> {
        let mut winner: Option<(Leaf, Option<Metadata>)> = None;
        let mut survey = Survey::default();
        for claim in claims {
            let source = claim.source();
            let found = self.examine(*claim, path, is_new);
            let found = self.settle(source, path, found)?;
            let (leaf, stored) = match found {
                Some(Some(found)) => found,
                // An earlier source must not stand in for one that failed.
                None if winner.is_none() => return Ok(None),
                _ => {
                    survey.partial = true;
                    continue;
                }
            };
            let winning = winner.as_ref().map_or(&leaf.stat, |(winner, _)| &winner.stat);
            if [winning.kind, leaf.stat.kind] == [FileType::Directory; 2] {
                self.list(source, path, &mut survey)?;
            } else if winning.id != leaf.stat.id {
                self.warn(source, path, "skipped: a later source has the same name");
            }
            winner.get_or_insert((leaf, stored));
        }
        let Some((leaf, stored)) = winner else { return Ok(None) };
        if leaf.stat.kind != FileType::Directory {
            let source = leaf.source;
            let outcome = self.add_leaf(path, leaf, stored.as_ref());
            if let Some(Some(outcome)) = self.settle(source, path, outcome)? {
                self.tally.count(outcome);
            }
            return Ok(None);
        }
        if survey.sources.is_empty() && stored.is_some() {
            return Ok(None);
        }
        let frame = self.enter(path, survey, Some(leaf.stat), stored.as_ref());
        self.settle(leaf.source, path, frame.map_err(Stop::from))
    }

    /// What one source has at `path` and what the archive has, unless it is excluded.
    fn examine(
        &mut self,
        claim: Item,
        path: &[u8],
        is_new: bool,
    ) -> Step<Option<(Leaf, Option<Metadata>)>> {
        let source = claim.source();
        let below = self.sources.below(source, path);
        if self.excludes.matches(path, below, false) {
            return Ok(None);
        }
        let stored = match (!is_new).then(|| self.tx.symlink_metadata(as_path(path))) {
            Some(Err(error)) if error.kind() == ErrorKind::NotFound => None,
            stored => stored.transpose()?,
        };
        let place = self.sources.place(source, path).map_err(Stop::host("open its folder"))?;
        // A new file will be read in any case, so its name need not be resolved twice.
        let file =
            (claim.is_plain && stored.is_none()).then(|| HostFile::open(place)).transpose()?;
        let stat = match &file {
            Some(file) => file.stat,
            None => place.stat().map_err(Stop::host("read its metadata"))?,
        };
        if stat.kind == FileType::Directory && self.excludes.matches(path, below, true) {
            return Ok(None);
        }
        Ok(Some((Leaf { source, stat, file }, stored)))
    }

    /// Lists the folder that `source` has at `path`, and returns its metadata if that worked.
    fn list(&mut self, source: usize, path: &[u8], survey: &mut Survey) -> Result<Option<Stat>> {
        let mut read = || {
            let folder = self.sources.place(source, path)?.open(OFlags::DIRECTORY)?;
            let node = Node::Open(folder.as_fd());
            let (stat, xattrs) = (node.stat()?, node.xattrs());
            survey.listing.read(source, folder, self.archive_file)?;
            Ok::<_, rustix::io::Errno>((stat, xattrs))
        };
        let read = read().map_err(Stop::host("list the folder"));
        let Some((stat, xattrs)) = self.settle(source, path, read)? else {
            survey.partial = true;
            return Ok(None);
        };
        if survey.sources.is_empty() {
            survey.xattrs = self.readable_xattrs(source, path, xattrs);
        }
        survey.sources.push(source);
        Ok(Some(stat))
    }

    /// Makes `path` a folder, ready for the entries of `survey`.
    fn enter(
        &mut self,
        path: &[u8],
        survey: Survey,
        own: Option<Stat>,
        stored: Option<&Metadata>,
    ) -> Result<Frame> {
        let Survey { mut listing, sources, partial, xattrs } = survey;
        listing.sort();
        let kept = stored.filter(|stored| stored.is_dir());
        if kept.is_none() {
            stored.map(|_| self.tx.remove_file(as_path(path))).transpose()?;
            self.tx.create_dir(as_path(path))?;
        } else if self.options.delete && !partial && !sources.is_empty() {
            self.note_stale(path, &listing, sources)?;
        }
        let mut same = kept.zip(own).is_some_and(|(kept, own)| own.has_attributes_of(kept));
        if let Some(new) = xattrs.filter(|_| own.is_some()) {
            let old = kept.map(|_| self.tx.xattrs(as_path(path))).transpose()?.unwrap_or_default();
            same &= old == new;
            self.change_xattrs(as_path(path), &old, &new)?;
        }
        let outcome = match stored {
            None => Outcome::Added,
            Some(_) if same => Outcome::Unchanged,
            Some(_) => Outcome::Updated,
        };
        let own = own.map(|stat| (stat, outcome));
        Ok(Frame { path_len: path.len(), listing, own, is_new: kept.is_none() })
    }
}
