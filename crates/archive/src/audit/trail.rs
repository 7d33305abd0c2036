//! A log as of one moment: an archive's own, or one that was moved into its files.

use cartridge_audit::{
    Chain, Consistency, Entry, Head, Inclusion, Log, Query, Segment, Source, Verified,
};

use super::retention::Moved;
use super::{Entries, Stored};
use crate::{Error, Result};

#[derive(Clone, Debug)]
pub(super) enum Place {
    Stored(Stored),
    Moved(Moved),
}

impl Source for Place {
    type Error = Error;

    fn sealed(&self) -> Result<Chain> {
        match self {
            Self::Stored(stored) => stored.sealed(),
            Self::Moved(moved) => Ok(moved.end.clone()),
        }
    }

    fn segment(&self, index: u64) -> Result<Option<Segment>> {
        match self {
            Self::Stored(stored) => stored.segment(index),
            Self::Moved(moved) => moved.segment(index),
        }
    }

    fn tail(&self, visit: &mut dyn FnMut(&mut Entry)) -> Result<()> {
        if let Self::Stored(stored) = self { stored.tail(visit) } else { Ok(()) }
    }

    fn is_excerpt(&self) -> bool {
        matches!(self, Self::Moved(_))
    }
}

/// An audit log that no longer changes. Like a [`View`](crate::View), it holds space while it lives.
#[derive(Clone, Debug)]
pub struct Trail(pub(super) Log<Place>);

impl Trail {
    pub(crate) fn of(stored: Stored) -> Self {
        Self(Log::new(Place::Stored(stored)))
    }

    /// The entries that `query` matches, oldest first, each with its number.
    pub fn entries(&self, query: Query) -> Result<Entries> {
        Entries::new(self.0.source().clone(), query)
    }

    /// The token that stands for every entry so far. Keep it where the archive's writers cannot reach.
    pub fn head(&self) -> Result<Head> {
        self.0.head()
    }

    /// Hashes every entry again, and checks the chain, the index, any pruning and the checkpoints.
    ///
    /// With a `saved` head, it also checks that the log still starts with the entries that it had
    /// then. A failure has the kind [`Damaged`](crate::ErrorKind::Damaged), or
    /// [`Pruned`](crate::ErrorKind::Pruned) if the head is older than all that is left.
    pub fn verify(&self, saved: Option<&Head>) -> Result<Verified> {
        let verified = self.0.verify(saved)?;
        if let Place::Stored(stored) = self.0.source() {
            stored.check_index()?;
        }
        Ok(verified)
    }

    /// Proves that entry `index` is among those of `head`, which may be an old one.
    pub fn prove_entry(&self, index: u64, head: &Head) -> Result<Inclusion> {
        self.0.prove_entry(index, head)
    }

    /// Proves that the log was only added to between two of its heads.
    pub fn prove_consistency(&self, old: &Head, new: &Head) -> Result<Consistency> {
        self.0.prove_consistency(old, new)
    }
}
