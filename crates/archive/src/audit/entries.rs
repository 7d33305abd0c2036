//! Queries: the segments that the index names, and then the tail.

use std::fmt;

use cartridge_audit::{Entry, Query, Source};

use super::stored::StoredTail;
use super::trail::Place;
use crate::Result;

/// The iterator of [`Trail::entries`](super::Trail::entries). It ends at the first error.
pub struct Entries {
    place: Place,
    query: Query,
    found: std::vec::IntoIter<(u64, Entry)>,
    stage: Stage,
}

enum Stage {
    /// The segments from the one with this entry on.
    Sealed(u64),
    Tail {
        tail: Box<StoredTail>,
        index: u64,
        time_micros: i64,
    },
    Done,
}

impl Entries {
    pub(super) fn new(place: Place, query: Query) -> Result<Self> {
        let mut start = query.from_index;
        if let (Place::Stored(stored), Some(since)) = (&place, query.since_micros) {
            start = start.max(stored.first_end_since(since)?.unwrap_or(u64::MAX).saturating_sub(1));
        }
        Ok(Self { place, query, found: Vec::new().into_iter(), stage: Stage::Sealed(start) })
    }

    fn after_segment(&mut self, index: u64) -> Result<Stage> {
        let candidate = match &self.place {
            Place::Stored(stored) => stored.next_candidate(&self.query, index)?,
            Place::Moved(_) => Some(index),
        };
        let segment = candidate.map(|index| self.place.segment(index)).transpose()?.flatten();
        Ok(match (segment, &self.place) {
            (Some(segment), _) => {
                self.found = segment.select(&self.query)?.into_iter();
                match self.query.until_micros {
                    Some(until) if segment.last_micros() >= until => Stage::Done,
                    _ => Stage::Sealed(segment.indexes().end),
                }
            }
            (None, Place::Stored(stored)) => {
                let (chain, tail) = (stored.sealed()?, Box::new(stored.read_tail()));
                Stage::Tail { tail, index: chain.size(), time_micros: chain.time_micros() }
            }
            (None, Place::Moved(_)) => Stage::Done,
        })
    }

    fn read(&mut self) -> Result<Option<(u64, Entry)>> {
        let mut entry = Entry::default();
        loop {
            if let Some(found) = self.found.next() {
                return Ok(Some(found));
            }
            match &mut self.stage {
                &mut Stage::Sealed(index) => self.stage = self.after_segment(index)?,
                Stage::Tail { tail, index, time_micros } => {
                    if !tail.next_entry(&mut entry)? {
                        return Ok(None);
                    }
                    *time_micros = entry.time_micros.max(*time_micros);
                    (entry.time_micros, *index) = (*time_micros, *index + 1);
                    if self.query.matches(*index - 1, &entry) {
                        return Ok(Some((*index - 1, entry)));
                    }
                }
                Stage::Done => return Ok(None),
            }
        }
    }
}

impl Iterator for Entries {
    type Item = Result<(u64, Entry)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read().inspect_err(|_| self.stage = Stage::Done).transpose()
    }
}

impl fmt::Debug for Entries {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Entries").field("query", &self.query).finish_non_exhaustive()
    }
}
