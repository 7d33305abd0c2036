//! What the caller hears while a copy runs.

use crate::Error;

/// How far a copy has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// The files, folders and links dealt with so far.
    pub entries: u64,
    /// The bytes read from the host by an add, or written to it by an extraction.
    pub bytes: u64,
}

/// Hears of a copy as it runs, always on the calling thread. `()` hears nothing.
///
/// Each error has a [`path`](Error::path): the one in the archive for damage, and otherwise the one
/// on the host.
pub trait Observer {
    /// More has been done. It may be called for every file, so it should be quick.
    fn progress(&mut self, _progress: Progress) {}

    /// A path was left out on purpose, or was copied with something amiss.
    fn warning(&mut self, _warning: Error) {}

    /// A path could not be copied. What its destination held before is still there.
    fn failure(&mut self, _failure: Error) {}
}

impl Observer for () {}
