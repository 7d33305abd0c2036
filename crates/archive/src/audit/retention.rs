//! Dropping old months, or moving them into the files of another archive.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use cartridge_audit::{Chain, Log, Month, SEGMENT_BYTES_MAX, Segment, Source};

use super::stored::segment_key;
use super::trail::Place;
use super::{Audit, Stored, Trail, index};
use crate::access::{Action, Resource};
use crate::engine::trees::TreeId;
use crate::history::Event;
use crate::{Cartridge, Durability, Error, ErrorKind, Result, View};

/// Moved segments are files in this folder, by month, each named for the number after its last entry.
const FOLDER: &str = "/audit";

/// The segments that were moved into an archive.
#[derive(Clone, Debug)]
pub(super) struct Moved {
    view: Arc<View>,
    files: Arc<[(u64, PathBuf)]>,
    pub(super) end: Chain,
}

impl Moved {
    fn find(view: View) -> Result<Self> {
        let mut files = Vec::new();
        for entry in
            view.exists(FOLDER)?.then(|| view.walk(FOLDER)).transpose()?.into_iter().flatten()
        {
            let path = entry?.path;
            let name = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".segment"));
            if let Some(end) = name.and_then(|name| name.parse::<u64>().ok()).filter(|&end| end > 0)
            {
                files.push((end, path));
            }
        }
        files.sort_unstable();
        let last = files.last().map_or(0, |(end, _)| end - 1);
        let mut moved = Self { view: Arc::new(view), files: files.into(), end: Chain::default() };
        moved.end = moved.segment(last)?.map(|last| last.end()).transpose()?.unwrap_or_default();
        Ok(moved)
    }

    pub(super) fn segment(&self, index: u64) -> Result<Option<Segment>> {
        let at = self.files.partition_point(|(end, _)| *end <= index);
        let Some((end, path)) = self.files.get(at) else { return Ok(None) };
        let fits = self.view.metadata(path)?.size <= SEGMENT_BYTES_MAX as u64;
        let bytes = if fits { self.view.read(path)? } else { Vec::new() };
        match Segment::from_bytes(&bytes) {
            Ok(segment) if segment.indexes().end == *end => Ok(Some(segment)),
            _ => Err(Error::inconsistent("not the audit segment that its name says").at(path)),
        }
    }
}

/// Shows `visit` each of the first segments, for as long as it returns true.
fn each_segment(stored: &Stored, mut visit: impl FnMut(Segment) -> Result<bool>) -> Result<()> {
    let mut next = Some(0);
    while let Some(segment) = next.map(|index| stored.segment(index)).transpose()?.flatten() {
        let end = segment.indexes().end;
        next = visit(segment)?.then_some(end);
    }
    Ok(())
}

/// Copies the segments up to `end` in one durable commit. Doing it twice does no harm.
fn copy(stored: &Stored, end: u64, other: &Cartridge) -> Result<()> {
    let mut tx = other.begin()?;
    tx.set_durability(Durability::Immediate);
    let moved = Moved::find(other.view()?)?;
    let mut joined = moved.files.is_empty();
    each_segment(stored, |segment| {
        let indexes = segment.indexes();
        let copied = indexes.end <= moved.end.size();
        joined = match copied {
            true => moved.segment(indexes.start)?.as_ref() == Some(&segment),
            false => joined || *segment.start() == moved.end,
        };
        if !joined {
            return Err(Error::invalid(
                "the other archive holds audit entries that these do not follow; move them to a new one",
            ));
        } else if !copied {
            let month = Month::of(segment.last_micros());
            tx.write(format!("{FOLDER}/{month}/{:020}.segment", indexes.end), segment.to_bytes())?;
        }
        Ok(indexes.end < end)
    })?;
    tx.commit().map(drop)
}

impl Audit<'_> {
    /// Drops the entries of every month before `month`, and returns their numbers.
    ///
    /// An entry records it. What is left still verifies, also against any head that was taken
    /// after the last dropped entry. A [`vacuum`](Cartridge::vacuum) then removes their bytes.
    pub fn prune(self, month: Month) -> Result<Range<u64>> {
        self.prune_into(month, None)
    }

    /// The same, once the entries are durable under `/audit` in `other`, where
    /// [`moved`](Self::moved) reads them.
    pub fn prune_to(self, month: Month, other: &Cartridge) -> Result<Range<u64>> {
        self.prune_into(month, Some(other))
    }

    /// The entries that [`prune_to`](Self::prune_to) has moved into this archive from another.
    pub fn moved(self) -> Result<Trail> {
        self.0.permit(Action::ReadAudit, Resource::Archive)?;
        let moved = Moved::find(self.0.view()?)?;
        if moved.files.is_empty() {
            return Err(Error::new(ErrorKind::NotFound, "no audit entries have been moved here"));
        }
        Ok(Trail(Log::new(Place::Moved(moved))))
    }

    fn prune_into(self, month: Month, other: Option<&Cartridge>) -> Result<Range<u64>> {
        self.0.permit(Action::AdministerAudit, Resource::Archive)?;
        match self.seal() {
            // Dropping what is sealed may be the way to make room for the rest.
            Err(error) if error.is_full() => {
                tracing::warn!(%error, "unsealed entries are not pruned")
            }
            outcome => outcome?,
        }
        let stored = self.durable()?;
        let (first, mut last) = (stored.segment(0)?.map_or(0, |it| it.indexes().start), None);
        each_segment(&stored, |segment| {
            let old = Month::of(segment.last_micros()) < month;
            last = old.then_some(segment).or(last.take());
            Ok(old)
        })?;
        let Some(head) = last.map(|last| last.end()).transpose()?.map(|chain| chain.head()) else {
            return Ok(first..first);
        };
        if let Some(other) = other {
            self.0.permit(Action::ReadAudit, Resource::Archive)?;
            copy(&stored, head.size, other)?;
        }
        drop(stored);

        self.0.transact(|tx| {
            let mut first = head.size;
            each_segment(&Stored::of(tx.txn.base.clone()), |segment| {
                let indexes = segment.indexes();
                if indexes.end > head.size {
                    return Ok(false);
                }
                first = first.min(indexes.start);
                let keys = index::rows(&segment)?.into_iter().map(|(key, _)| key);
                for key in keys.chain([segment_key(indexes.end)]) {
                    tx.txn.edit.delete(TreeId::Audit, &key)?;
                }
                tx.txn.relieve().map(|()| true)
            })?;
            // Another handle may have got there first.
            if first < head.size {
                tx.record(Event::AuditPrune(&head.to_string()))?;
            }
            Ok(first..head.size)
        })
    }
}
