//! What the caller named, and the way from a path of the archive back to the host.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::CWD;

use super::as_path;
use crate::Result;
use crate::fs::bytes_of;
use crate::host::Attempt;
use crate::host::node::{Place, TO_SEARCH};
use crate::host::trail::{Trail, split_last};

struct Source {
    spelt: PathBuf,
    /// The name that it gets in the archive, or `None` if its contents are added.
    name: Option<Vec<u8>>,
    /// The length of its own path in the archive.
    root_len: usize,
}

impl Source {
    /// The kernel follows a last name that has a slash after it, which is the wanted rule.
    fn place(&self) -> Place<'_> {
        Place { folder: CWD, name: bytes_of(&self.spelt) }
    }
}

/// The sources, by their place in the caller's list.
pub(super) struct Sources {
    list: Vec<Source>,
    /// Only the source in use is open, since there may be more of them than descriptors.
    trail: Option<(usize, Trail)>,
}

impl Sources {
    pub(super) fn find(paths: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<Self> {
        let find = |path: &Path| {
            let mut bytes = bytes_of(path);
            while let Some(shorter) = bytes.strip_suffix(b"/") {
                bytes = shorter;
            }
            let name =
                Some(split_last(bytes).1).filter(|name| !matches!(*name, b"" | b"." | b".."));
            let source = Source { spelt: path.into(), name: name.map(Vec::from), root_len: 0 };
            source.place().stat().trying_to("add it").map_err(|error| error.at(path))?;
            Ok(source)
        };
        let list = paths.into_iter().map(|path| find(path.as_ref())).collect::<Result<_>>()?;
        Ok(Self { list, trail: None })
    }

    pub(super) fn aim_at(&mut self, destination: &[u8]) {
        for source in &mut self.list {
            let name_len = source.name.as_ref().map_or(0, |name| name.len() + 1);
            source.root_len = destination.len() + name_len;
        }
    }

    /// Each source, with the name that it gets unless its contents are added.
    pub(super) fn names(&self) -> impl Iterator<Item = (usize, Option<&[u8]>)> {
        self.list.iter().map(|source| source.name.as_deref()).enumerate()
    }

    /// The part of the archive's `path` that lies below `source`.
    pub(super) fn below<'a>(&self, source: usize, path: &'a [u8]) -> &'a [u8] {
        &path[self.list[source].root_len..]
    }

    /// Where `source` has the archive's `path`, for a message.
    pub(super) fn host_path(&self, source: usize, path: &[u8]) -> PathBuf {
        let root = &self.list[source].spelt;
        match self.below(source, path).strip_prefix(b"/") {
            Some(below) => root.join(as_path(below)),
            None => root.clone(),
        }
    }

    /// Where `source` has the archive's `path`.
    pub(super) fn place<'a>(
        &'a mut self,
        source: usize,
        path: &'a [u8],
    ) -> rustix::io::Result<Place<'a>> {
        let (below, root) = (self.below(source, path), self.list[source].place());
        if below.is_empty() {
            return Ok(root);
        }
        let trail = match self.trail.take().filter(|(open, _)| *open == source) {
            Some((_, trail)) => trail,
            None => Trail::new(Arc::new(root.open(TO_SEARCH)?)),
        };
        self.trail.insert((source, trail)).1.place(below)
    }
}
