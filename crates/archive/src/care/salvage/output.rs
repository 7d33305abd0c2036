//! The new archive while it is filled: one transaction, in which frames keep their numbers.
//!
//! So values are copied as they are, and whatever shared a frame before shares it again.

use std::iter::Peekable;
use std::ops::Bound;

use bytes::Bytes;
use cartridge_btree::Range;
use cartridge_format::{Damage, Sequence};
use foldhash::{HashMap, HashSet};

use super::remains::Remains;
use crate::engine::frame::{Frame, FrameId, Packed, Slice};
use crate::engine::store::SharedStore;
use crate::engine::trees::{KeyBuf, TreeId};
use crate::fs::Content;
use crate::{Error, Result, Transaction};

/// Higher numbers of inodes, bodies and frames were never reached by counting.
pub(super) const NUMBER_MAX: u64 = 1 << 59;

/// Whether some content is certainly the right content, or else why it cannot be read.
///
/// Errors of the new archive, which end the salvage, travel in a `Result` around this.
pub(super) type Verdict = Result<bool, String>;

/// The frames of the damaged archive.
pub(super) struct Frames<'a> {
    pub(super) entries: Remains<'a>,
    pub(super) tails: Remains<'a>,
    pub(super) logged: HashMap<FrameId, &'a [u8]>,
}

impl Frames<'_> {
    fn find(remains: &Remains<'_>, id: FrameId) -> Result<(Vec<u8>, bool)> {
        let key = KeyBuf::of(id.0);
        let item = remains.get(&key)?.filter(|_| id.0 <= NUMBER_MAX).ok_or_else(|| {
            let cause =
                remains.gap_at(&key).map(|gap| format!(", in a node that is {}", gap.cause));
            Error::inconsistent(format_args!(
                "frame {} is missing{}",
                id.0,
                cause.unwrap_or_default()
            ))
        })?;
        Ok((item.value, item.sure))
    }

    fn entry(&self, slice: Slice) -> Result<(Frame, bool)> {
        let (value, sure) = Self::find(&self.entries, slice.frame)?;
        let frame = Frame::decode(&value, self.entries.nodes.store.pager.header())?;
        // Trimmed bytes read as zeroes, and an outdated leaf may still refer to them.
        let counts = frame.references().take(slice.units().end).skip(slice.units().start);
        let trimmed = counts.min() == Some(0) && frame.trimmed_at != Sequence(0);
        if trimmed || slice.range().end > frame.raw_len as usize {
            return Err(slice.outside_frame());
        }
        Ok((frame, sure))
    }

    fn raw(&self, id: FrameId, frame: &Frame) -> Result<Bytes> {
        let store = &self.entries.nodes.store;
        if let Some(raw) = store.pool.with_frame(id.0, Sequence(0), Bytes::clone) {
            return Ok(raw);
        }
        let mut stored = match self.logged.get(&id) {
            Some(head) => head.to_vec(),
            None => frame.read_head(&store.pager)?,
        };
        if frame.tail_len > 0 {
            stored.append(&mut Self::find(&self.tails, id)?.0);
        }
        frame.verify(&stored)?;
        let raw = frame.expand(&store.pager, id, stored)?;
        Ok(store.pool.insert_frame(id.0, raw, Sequence(0)))
    }

    /// Content that is not a body.
    pub(super) fn bytes(&self, content: &Content) -> Result<Bytes> {
        match *content {
            Content::Inline(ref bytes) => Ok(Bytes::copy_from_slice(bytes)),
            Content::Slice(slice) => {
                Ok(self.raw(slice.frame, &self.entry(slice)?.0)?.slice(slice.range()))
            }
            Content::Body { .. } => Err(Damage::Malformed { what: "a short value" }.into()),
        }
    }
}

pub(super) struct Output<'a> {
    pub(super) tx: Transaction,
    pub(super) frames: Frames<'a>,
    /// Called with the stored size of each frame that is copied.
    pub(super) progress: &'a mut dyn FnMut(u64),
    pub(super) bad_frames: HashMap<FrameId, String>,
    /// Frames that were copied for content which was then refused.
    pub(super) maybe_unused: HashSet<FrameId>,
    pub(super) last_frame: u64,
    /// The highest number that an inode or a body has.
    pub(super) last_number: u64,
}

impl Output<'_> {
    /// Makes sure that the new archive has the bytes of `content`, which is not a body.
    pub(super) fn bring(&mut self, content: &Content) -> Result<Verdict> {
        let slice = match *content {
            Content::Inline(_) => return Ok(Ok(true)),
            Content::Slice(slice) => slice,
            Content::Body { .. } => return Ok(Err("a short value is malformed".into())),
        };
        let id = slice.frame;
        if let Some(cause) = self.bad_frames.get(&id) {
            return Ok(Err(cause.clone()));
        }
        let (old, sure) = match self.frames.entry(slice) {
            Ok(entry) => entry,
            Err(error) => return Ok(Err(error.to_string())),
        };
        if self.tx.state.frame(id)?.is_none() {
            (self.progress)(old.stored_len());
            let raw = match self.frames.raw(id, &old) {
                Ok(raw) => raw,
                Err(error) => {
                    return Ok(Err(self.bad_frames.entry(id).or_insert(error.to_string()).clone()));
                }
            };
            let pager = &self.tx.store().pager;
            let packed =
                Packed::new(pager, id, &raw, old.codec, pager.sealer().map(|(_, nonce)| nonce));
            self.tx.txn.store_frame(id, None, Frame::new(&packed, raw.len()), packed.stored)?;
            self.last_frame = self.last_frame.max(id.0);
        }
        Ok(Ok(sure))
    }

    /// Notes that content which was brought will not be put in a tree after all.
    pub(super) fn refuse(&mut self, content: &Content) {
        if let Content::Slice(slice) = content {
            self.maybe_unused.insert(slice.frame);
        }
    }

    /// Frees the frames that nothing came to refer to.
    pub(super) fn sweep(&mut self) -> Result<()> {
        let edit = &mut self.tx.txn.edit;
        edit.settle()?;
        for id in self.maybe_unused.drain() {
            if let Some(frame) = edit.view.state.frame(id)?.filter(Frame::is_dead) {
                edit.set_frame(id, Some(&frame), None)?;
                edit.set_tail(id, Some(&frame), &[])?;
            }
        }
        Ok(())
    }
}

/// Gives a tree new entries, in key order, and changes only what differs from those that it has.
///
/// The tree starts as a volume that was saved before, so the nodes that stay are shared with it.
pub(super) struct Rewrite {
    id: TreeId,
    old: Peekable<Range<SharedStore>>,
}

impl Rewrite {
    pub(super) fn start(out: &Output<'_>, id: TreeId) -> Self {
        Self { id, old: out.tx.range(id, Bound::Unbounded, Bound::Unbounded).peekable() }
    }

    /// Deletes the old entries before `key`, or all that are left. Returns whether there were any.
    pub(super) fn skip_to(&mut self, out: &mut Output<'_>, key: Option<&[u8]>) -> Result<bool> {
        let mut changed = false;
        while let Some(old) = self
            .old
            .next_if(|old| old.as_ref().ok().zip(key).is_none_or(|(old, key)| *old.0 < *key))
        {
            out.tx.txn.edit.delete(self.id, &old?.0)?;
            out.tx.txn.relieve()?;
            changed = true;
        }
        Ok(changed)
    }

    /// Returns whether the tree changed.
    pub(super) fn put(&mut self, out: &mut Output<'_>, key: &[u8], value: &[u8]) -> Result<bool> {
        let skipped = self.skip_to(out, Some(key))?;
        let old =
            self.old.next_if(|old| old.as_ref().is_ok_and(|old| *old.0 == *key)).transpose()?;
        if old.is_some_and(|old| *old.1 == *value) {
            return Ok(skipped);
        }
        out.tx.txn.edit.put(self.id, key, value)?;
        out.tx.txn.relieve().map(|()| true)
    }

    pub(super) fn finish(mut self, out: &mut Output<'_>) -> Result<()> {
        self.skip_to(out, None).map(drop)
    }
}
