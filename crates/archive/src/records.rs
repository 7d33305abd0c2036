//! Records: a sorted space of keys and values, in the same transactions as files.

use std::fmt;
use std::ops::{Bound, RangeBounds};

use cartridge_btree::{Key, Range, Value};

use crate::access::{Action, Resource};
use crate::engine::ViewRef;
use crate::engine::store::SharedStore;
use crate::engine::trees::TreeId;
use crate::fs::Content;
use crate::history::Event;
use crate::{Cartridge, Error, Result, Transaction, View};

/// The longest key of a record.
pub const KEY_BYTES_MAX: usize = 1024;
/// The longest value of a record: one gibibyte. Anything that has to stream belongs in a file.
pub const VALUE_BYTES_MAX: usize = 1 << 30;
/// The most key and value that are kept in the tree itself.
const INLINE_BYTES_MAX: usize = 1900;

/// The records of a [`View`].
#[derive(Clone, Debug)]
pub struct Records<'a>(ViewRef<'a>);

impl View {
    /// Its records.
    pub fn records(&self) -> Records<'_> {
        Records(self.into())
    }

    fn record_value(&self, value: &[u8]) -> Result<Vec<u8>> {
        match Content::from_value(value)? {
            content if content.size() > VALUE_BYTES_MAX as u64 => {
                Err(Error::inconsistent("a record is over the limit"))
            }
            content => Ok(self.content_bytes(content)?.into()),
        }
    }
}

impl<'a> Records<'a> {
    /// The value of `key`.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        self.0.permit(Action::Read, Resource::Record(key.as_ref()))?;
        self.0
            .get(TreeId::Records, key.as_ref())?
            .map(|value| self.0.record_value(&value))
            .transpose()
    }

    /// How many there are. For a session, how many it may read, which takes a scan.
    pub fn len(&self) -> u64 {
        match self.0.guard {
            Some(_) => {
                let all = self.0.range(TreeId::Records, Bound::Unbounded, Bound::Unbounded);
                all.filter_map(|entry| show(&self.0, entry)?.ok()).count() as u64
            }
            None => self.0.tree(TreeId::Records).len(),
        }
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The records whose keys are in `range`, in byte order from either end.
    pub fn range<K: AsRef<[u8]>>(&self, range: impl RangeBounds<K>) -> RecordIter<'a> {
        let (start, end) = (range.start_bound().map(K::as_ref), range.end_bound().map(K::as_ref));
        let refusal = self.0.judge_operation().err();
        let (start, end) = match refusal {
            Some(_) => (Bound::Included(&[][..]), Bound::Excluded(&[][..])),
            None => (start, end),
        };
        RecordIter {
            range: self.0.range(TreeId::Records, start, end),
            view: self.0.clone(),
            refusal,
        }
    }

    /// The records whose keys start with `prefix`. An empty prefix gives them all.
    pub fn with_prefix(&self, prefix: impl AsRef<[u8]>) -> RecordIter<'a> {
        let start = prefix.as_ref().to_vec();
        let end = start
            .iter()
            .rposition(|&byte| byte != 0xff)
            .map(|last| [&start[..last], &[start[last] + 1]].concat());
        self.range((Bound::Included(start), end.map_or(Bound::Unbounded, Bound::Excluded)))
    }
}

/// Keys with their values. After an error it goes on with what it can still read.
///
/// A session's leaves out the records that it may not read.
pub struct RecordIter<'a> {
    range: Range<SharedStore>,
    view: ViewRef<'a>,
    /// Why the range is empty, if the session may not have it. It is the only item.
    refusal: Option<Error>,
}

/// `entry`, unless the view is a session's that may not read it.
fn show(view: &View, entry: Result<(Key, Value)>) -> Option<Result<(Key, Value)>> {
    let shown = entry.and_then(|(key, value)| {
        let hidden =
            view.judge()?.is_some_and(|judge| !judge.allows(Action::Read, Resource::Record(&key)));
        Ok((!hidden).then_some((key, value)))
    });
    shown.transpose()
}

impl<'a> RecordIter<'a> {
    /// The keys alone, without reading any long value.
    pub fn keys(self) -> impl DoubleEndedIterator<Item = Result<Vec<u8>>> + 'a {
        let Self { range, view, refusal } = self;
        range
            .filter_map(move |entry| Some(show(&view, entry)?.map(|(key, _)| key.to_vec())))
            .chain(refusal.map(Err))
    }

    fn read(&self, entry: Result<(Key, Value)>) -> Result<(Vec<u8>, Vec<u8>)> {
        let (key, value) = entry?;
        self.view.judge()?.inspect(|judge| judge.witness(Action::Read, Resource::Record(&key)));
        Ok((key.to_vec(), self.view.record_value(&value)?))
    }
}

impl Iterator for RecordIter<'_> {
    type Item = Result<(Vec<u8>, Vec<u8>)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.range
            .find_map(|entry| show(&self.view, entry))
            .map(|entry| self.read(entry))
            .or_else(|| self.refusal.take().map(Err))
    }
}

impl DoubleEndedIterator for RecordIter<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        (&mut self.range)
            .rev()
            .find_map(|entry| show(&self.view, entry))
            .map(|entry| self.read(entry))
            .or_else(|| self.refusal.take().map(Err))
    }
}

impl fmt::Debug for RecordIter<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RecordIter").finish_non_exhaustive()
    }
}

/// The records of a [`Transaction`].
#[derive(Debug)]
pub struct RecordsMut<'a>(&'a mut Transaction);

impl Transaction {
    /// Its records.
    pub fn records(&mut self) -> RecordsMut<'_> {
        RecordsMut(self)
    }
}

impl<'a> RecordsMut<'a> {
    /// The value of `key`.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        View::records(self.0).get(key)
    }

    /// See [`Records::range`].
    pub fn range<K: AsRef<[u8]>>(self, range: impl RangeBounds<K>) -> RecordIter<'a> {
        View::records(self.0).range(range)
    }

    /// See [`Records::with_prefix`].
    pub fn with_prefix(self, prefix: impl AsRef<[u8]>) -> RecordIter<'a> {
        View::records(self.0).with_prefix(prefix)
    }

    /// Sets the value of `key`.
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        let (key, value) = (key.as_ref(), value.as_ref());
        self.0.operate(|tx| {
            if key.len() > KEY_BYTES_MAX {
                return Err(Error::too_large("the key", KEY_BYTES_MAX));
            } else if value.len() > VALUE_BYTES_MAX {
                return Err(Error::too_large("the value", VALUE_BYTES_MAX));
            }
            if let Some(judge) = tx.judge_operation()? {
                let action = if tx.get(TreeId::Records, key)?.is_some() {
                    Action::Write
                } else {
                    Action::Create
                };
                judge.require(action, Resource::Record(key), Some(value.len() as u64))?;
            }
            tx.charge.add((key.len() + value.len()) as u64)?;
            let content = tx.store_content(value, INLINE_BYTES_MAX - key.len())?;
            tx.scratch.clear();
            content.encode(&mut tx.scratch);
            let mut before = Vec::new();
            if let Some(old) = tx.txn.edit.put(TreeId::Records, key, &tx.scratch)? {
                let old = Content::from_value(&old)?;
                before = tx.describe_record(&old);
                tx.release_content(&old)?;
            }
            let after = tx.describe_record(&content);
            tx.note_values(&before, &after);
            tx.record(Event::Put(key, value))
        })
    }

    /// Removes `key`, and returns whether it was there.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) -> Result<bool> {
        let key = key.as_ref();
        self.0.operate(|tx| {
            tx.permit(Action::Delete, Resource::Record(key))?;
            let Some(old) = tx.get(TreeId::Records, key)?.map(|old| Content::from_value(&old))
            else {
                return Ok(false);
            };
            tx.txn.edit.delete(TreeId::Records, key)?;
            let old = old?;
            let before = tx.describe_record(&old);
            tx.release_content(&old)?;
            tx.note_values(&before, b"");
            tx.record(Event::Delete(key)).map(|()| true)
        })
    }
}

/// The records of a [`Cartridge`]. Each read is of the newest commit, and each change is a commit.
#[derive(Clone, Copy, Debug)]
pub struct RecordStore<'a>(&'a Cartridge);

impl Cartridge {
    /// Its records.
    pub fn records(&self) -> RecordStore<'_> {
        RecordStore(self)
    }
}

impl RecordStore<'_> {
    /// The value of `key`.
    pub fn get(self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        self.0.view()?.records().get(key)
    }

    /// See [`Records::range`].
    pub fn range<K: AsRef<[u8]>>(self, range: impl RangeBounds<K>) -> Result<RecordIter<'static>> {
        Ok(Records(self.0.view()?.into()).range(range))
    }

    /// See [`Records::with_prefix`].
    pub fn with_prefix(self, prefix: impl AsRef<[u8]>) -> Result<RecordIter<'static>> {
        Ok(Records(self.0.view()?.into()).with_prefix(prefix))
    }

    /// Sets the value of `key`.
    pub fn put(self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.0.transact(|tx| tx.records().put(key, value))
    }

    /// Removes `key`, and returns whether it was there.
    pub fn delete(self, key: impl AsRef<[u8]>) -> Result<bool> {
        self.0.transact(|tx| tx.records().delete(key))
    }
}
