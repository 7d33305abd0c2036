//! Recording a transaction's mutations, and pruning the oldest commits.

use std::ops::Bound;

use cartridge_format::wire::{Put, Reader};

use super::mutation::Event;
use super::read::Head;
use crate::engine::Txn;
use crate::engine::frame::FRAME_BYTES;
use crate::engine::trees::{KeyBuf, Register, TreeId};
use crate::fs::Content;
use crate::{Result, Settings, Transaction};

const ACTOR_BYTES_MAX: usize = 255;
/// What fits in a commit's entry beside the longest actor and branch.
const INLINE_BYTES_MAX: usize = 1300;
/// Counted against the retention for each commit, beside its mutations.
pub(super) const COMMIT_BYTES: u64 = 32;

/// The mutations of one transaction that have not been stored yet.
#[derive(Debug, Default)]
pub(crate) struct Recorder {
    buffer: Vec<u8>,
    chunks: u64,
    count: u64,
    /// The last mutation, if repeating it would add nothing.
    last: Option<std::ops::Range<usize>>,
}

impl Recorder {
    pub(crate) fn count(&self) -> u64 {
        self.count
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.count == 0
    }
}

impl Transaction {
    /// Adds a mutation to the commit. Any content stored before must be in a tree by now.
    pub(crate) fn record(&mut self, event: Event<'_>) -> Result<()> {
        let (code, first, mut second) = event.parts();
        let recorder = &mut self.recorder;
        let start = recorder.buffer.len();
        recorder.buffer.push(code);
        recorder.buffer.put_bytes(first);
        recorder.buffer.put_varint(second.len() as u64);
        if recorder
            .last
            .clone()
            .is_some_and(|last| recorder.buffer[last] == recorder.buffer[start..])
        {
            recorder.buffer.truncate(start);
            return Ok(());
        }
        recorder.count += 1;
        recorder.last = matches!(event, Event::Write(_) | Event::Metadata(_))
            .then_some(start..recorder.buffer.len());
        loop {
            let (now, later) = second.split_at(second.len().min(FRAME_BYTES));
            self.recorder.buffer.extend_from_slice(now);
            while self.recorder.buffer.len() >= FRAME_BYTES {
                self.store_history_chunk()?;
            }
            second = later;
            if second.is_empty() {
                return Ok(());
            }
        }
    }

    fn store_history_chunk(&mut self) -> Result<()> {
        if Settings::of(&self.state).retains_history() {
            let content = Content::Slice(self.txn.store(&self.recorder.buffer[..FRAME_BYTES])?);
            let key = KeyBuf::of(self.txn().next().0).number(self.recorder.chunks);
            self.txn.edit.put(TreeId::History, &key, &content.to_value())?;
        }
        self.recorder.buffer.drain(..FRAME_BYTES);
        self.recorder.chunks += 1;
        self.recorder.last = None;
        Ok(())
    }

    /// Stores the commit's own entry, and prunes what the retention no longer covers.
    pub(crate) fn finish_history(&mut self) -> Result<()> {
        let (txn, settings) = (self.txn().next().0, Settings::of(&self.state));
        if !settings.retains_history() {
            return self.txn.prune_history(txn);
        }
        let Recorder { buffer, chunks, count, .. } = std::mem::take(&mut self.recorder);
        let head = Head {
            end: self.store_content(&buffer, INLINE_BYTES_MAX)?,
            time: self.now,
            actor: self.actor[..self.actor.floor_char_boundary(ACTOR_BYTES_MAX)].to_owned(),
            branch: self.txn.branch().map_or(String::new(), |branch| branch.to_string()),
            mutations: count,
            chunks,
        };
        self.txn.edit.put(TreeId::History, &KeyBuf::of(txn), &head.encode())?;
        self.txn.edit.view.state_mut().adjust(Register::HistoryBytes, head.bytes(), 0);

        // A long history is pruned in batches, so that most commits leave its far end alone.
        let over = |tx: &Self, slack: u64| {
            let kept = txn.saturating_sub(tx.state.register(Register::HistoryPruned));
            let (commits, bytes) = (settings.history_commits_max, settings.history_bytes_max);
            kept > commits + slack * (commits / 1024)
                || (kept > 1
                    && tx.state.register(Register::HistoryBytes) > bytes + slack * (bytes / 1024))
        };
        if over(self, 1) {
            while over(self, 0) {
                // Going by the tree, because wrong counters could make this loop for ever.
                let oldest = self.range(TreeId::History, Bound::Unbounded, Bound::Unbounded).next();
                let oldest = match oldest.transpose()? {
                    Some((key, _)) => Reader::new(&key, "a commit's key").ordered()?.min(txn),
                    None => txn,
                };
                self.txn
                    .prune_history(oldest.max(self.state.register(Register::HistoryPruned) + 1))?;
            }
        }
        Ok(())
    }
}

impl Txn {
    /// Removes every commit up to and including `last` from the stream.
    pub(crate) fn prune_history(&mut self, last: u64) -> Result<()> {
        let end = KeyBuf::of(last + 1);
        loop {
            let entries =
                self.edit.view.range(TreeId::History, Bound::Unbounded, Bound::Excluded(&end));
            let keys: Vec<_> =
                entries.take(256).map(|entry| entry.map(|(key, _)| key)).collect::<Result<_>>()?;
            for key in &keys {
                if let Some(value) = self.edit.delete(TreeId::History, key)?
                    && Head::txn_of(key)?.is_some()
                {
                    self.edit.view.state_mut().adjust(
                        Register::HistoryBytes,
                        0,
                        Head::decode(&value)?.bytes(),
                    );
                }
            }
            self.relieve()?;
            if keys.len() < 256 {
                break;
            }
        }
        let state = self.edit.view.state_mut();
        state.set_register(
            Register::HistoryPruned,
            last.max(state.register(Register::HistoryPruned)),
        );
        Ok(())
    }
}
