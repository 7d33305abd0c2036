//! Reaching the folders below a root one name at a time, so that no link is followed.
//!
//! Paths here are relative to the root and spelt `/a/b`. The root itself is empty.

use std::collections::VecDeque;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use rustix::io::Result;

use super::node::{Place, TO_SEARCH};

/// However deep a tree is, a trail keeps only this many of its folders open.
const OPEN_MAX: usize = 12;

/// The way to the folder that was asked for last. The next is usually the same or close by.
pub(super) struct Trail {
    root: Arc<OwnedFd>,
    path: Vec<u8>,
    /// The deepest folders along `path`, each with where its name ends.
    open: VecDeque<(usize, OwnedFd)>,
}

impl Trail {
    pub(super) fn new(root: Arc<OwnedFd>) -> Self {
        Self { root, path: Vec::new(), open: VecDeque::new() }
    }

    /// Opens the folder that holds `path`, which has no `.` or `..` in it and is not the root.
    pub(super) fn place<'a>(&'a mut self, path: &'a [u8]) -> Result<Place<'a>> {
        let (folder, name) = split_last(path);
        while self.open.back().is_some_and(|(end, _)| !is_within(folder, &self.path[..*end])) {
            self.open.pop_back();
        }
        // A closed folder is opened again from above: `..` would lead elsewhere if it had moved.
        self.path.truncate(self.open.back().map_or(0, |(end, _)| *end));
        for name in folder[self.path.len()..].split(|&byte| byte == b'/').skip(1) {
            let next = self.in_deepest(name).open(TO_SEARCH)?;
            self.path.push(b'/');
            self.path.extend_from_slice(name);
            if self.open.len() == OPEN_MAX {
                self.open.pop_front();
            }
            self.open.push_back((self.path.len(), next));
        }
        Ok(self.in_deepest(name))
    }

    fn in_deepest<'a>(&'a self, name: &'a [u8]) -> Place<'a> {
        Place { folder: self.open.back().map_or(&*self.root, |(_, fd)| fd).as_fd(), name }
    }
}

/// The folder of `path`, and its last name.
pub(super) fn split_last(path: &[u8]) -> (&[u8], &[u8]) {
    match path.iter().rposition(|&byte| byte == b'/') {
        Some(slash) => (&path[..slash], &path[slash + 1..]),
        None => (&[], path),
    }
}

/// Whether `path` is `folder` or lies below it.
pub(super) fn is_within(path: &[u8], folder: &[u8]) -> bool {
    path.strip_prefix(folder).is_some_and(|rest| matches!(rest.first(), None | Some(b'/')))
}
