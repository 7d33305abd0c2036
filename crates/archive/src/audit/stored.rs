//! The audit tree: its keys, and the log that it and the history hold.

use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;
use cartridge_audit::{Chain, Entry, Segment, Source};

use super::index;
use super::tail::Tail;
use crate::engine::Txn;
use crate::engine::state::State;
use crate::engine::trees::{KeyBuf, Register, TreeId};
use crate::fs::Content;
use crate::{Error, Result, View};

// The first byte of each key.
pub(super) const CHAIN: u8 = 0;
pub(crate) const SEGMENTS: u8 = 1;
pub(super) const TIMES: u8 = 2;
pub(super) const ACTORS: u8 = 3;
pub(super) const FOLDERS: u8 = 4;
pub(crate) const SPOOL: u8 = 5;

const INLINE_BYTES_MAX: usize = 1536;

/// A segment's key has the number after its last entry, so one seek finds it for any entry.
pub(super) fn segment_key(end: u64) -> KeyBuf {
    KeyBuf::default().bytes(&[SEGMENTS]).number(end)
}

type Rows = Box<dyn Iterator<Item = Result<(Vec<u8>, Vec<u8>)>> + Send>;
pub(super) type StoredTail = Tail<Rows, Box<dyn Fn(Content) -> Result<Bytes> + Send>>;

/// An archive's log as of one commit.
#[derive(Clone, Debug)]
pub(crate) struct Stored(pub(super) Arc<View>);

impl Stored {
    pub(crate) fn of(state: Arc<State>) -> Self {
        Self(Arc::new(View::of(state)))
    }

    fn value(&self, key: &[u8]) -> Result<Option<Bytes>> {
        let value = self.0.get(TreeId::Audit, key)?;
        value.map(|value| self.0.small_bytes(Content::from_value(&value)?)).transpose()
    }

    pub(super) fn read_tail(&self) -> StoredTail {
        let rows = |tree, start: &[u8]| -> Rows {
            let range = self.0.range(tree, Bound::Included(start), Bound::Unbounded);
            Box::new(range.map(|row| row.map(|(key, value)| (key.to_vec(), value.to_vec()))))
        };
        let (sealed, view) = (self.0.state.register(Register::AuditSealed), self.0.clone());
        Tail::new(
            rows(TreeId::History, &KeyBuf::of(sealed + 1)),
            rows(TreeId::Audit, &[SPOOL]),
            Box::new(move |content| view.small_bytes(content)),
        )
    }

    /// An entry that the index lacks would be hidden from queries, whatever its hashes say.
    pub(super) fn check_index(&self) -> Result<()> {
        let mut next = 0;
        while let Some(segment) = self.segment(next)? {
            for (key, value) in index::rows(&segment)? {
                if self.value(&key)?.is_none_or(|stored| stored != value) {
                    let first = segment.indexes().start;
                    return Err(Error::inconsistent(format_args!(
                        "the audit's index is wrong about the entries from {first} on"
                    )));
                }
            }
            next = segment.indexes().end;
        }
        Ok(())
    }
}

impl Source for Stored {
    type Error = Error;

    fn sealed(&self) -> Result<Chain> {
        let bytes = self.value(&[CHAIN])?;
        Ok(bytes.map(|bytes| Chain::from_bytes(&bytes)).transpose()?.unwrap_or_default())
    }

    fn segment(&self, index: u64) -> Result<Option<Segment>> {
        let (start, end) = (segment_key(index), [SEGMENTS + 1]);
        let mut rows = self.0.range(TreeId::Audit, Bound::Excluded(&start), Bound::Excluded(&end));
        let Some((key, value)) = rows.next().transpose()? else { return Ok(None) };
        let segment = Segment::from_bytes(&self.0.small_bytes(Content::from_value(&value)?)?)?;
        let end = segment.indexes().end;
        if *key != *segment_key(end) || end <= index {
            return Err(Error::inconsistent("an audit segment is out of its place"));
        }
        Ok(Some(segment))
    }

    fn tail(&self, visit: &mut dyn FnMut(&mut Entry)) -> Result<()> {
        let (mut tail, mut entry) = (self.read_tail(), Entry::default());
        while tail.next_entry(&mut entry)? {
            visit(&mut entry);
        }
        Ok(())
    }
}

impl Txn {
    /// Sets a key of the audit tree to at most a frame of bytes.
    pub(super) fn put_audit(&mut self, key: &[u8], bytes: &[u8]) -> Result<()> {
        let content = match bytes.len() {
            0..=INLINE_BYTES_MAX => Content::Inline(bytes.to_vec()),
            _ => Content::Slice(self.store(bytes)?),
        };
        self.edit.put(TreeId::Audit, key, &content.to_value())?;
        self.relieve()
    }

    /// Stores the chain as it is after the last segment.
    pub(crate) fn put_chain(&mut self, chain: &Chain) -> Result<()> {
        if chain.size() == 0 { Ok(()) } else { self.put_audit(&[CHAIN], &chain.to_bytes()) }
    }
}
