//! Recording a transaction's mutations, and pruning the oldest commits.

use std::ops::Bound;

use cartridge_format::wire::{Put, Reader};

use super::mutation::Event;
use super::read::Head;
use crate::audit::AuditSettings;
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
    /// It changes the audit log itself, which is recorded whatever the settings say.
    always_audited: bool,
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

    /// Adds something for the audit log to derive the next entries with.
    pub(crate) fn note(&mut self, code: u8, first: &[u8], second: &[u8]) {
        self.buffer.push(code);
        self.buffer.put_bytes(first);
        self.buffer.put_bytes(second);
        self.last = None;
    }
}

impl Transaction {
    /// Adds a mutation to the commit. Any content stored before must be in a tree by now.
    pub(crate) fn record(&mut self, event: Event<'_>) -> Result<()> {
        let (code, first, mut second) = event.parts();
        match event {
            // The commit is stored only for the audit, which has no use for the value.
            Event::Put(..) if !Settings::of(&self.state).retains_history() => second = b"",
            Event::AuditSettings(_) | Event::AuditPrune(_) | Event::AuditCheckpoint(_) => {
                self.recorder.always_audited = true;
            }
            _ => {}
        }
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

    fn is_audited(&self) -> bool {
        self.recorder.always_audited || AuditSettings::of(&self.state).changes
    }

    fn store_history_chunk(&mut self) -> Result<()> {
        if Settings::of(&self.state).retains_history() || self.is_audited() {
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
        let audited = self.is_audited();
        if !settings.retains_history() {
            self.txn.prune_history(txn)?;
            if !audited {
                return Ok(());
            }
        }
        // Notes after the last mutation can have filled chunks too.
        while self.recorder.buffer.len() >= FRAME_BYTES {
            self.store_history_chunk()?;
        }
        let Recorder { buffer, chunks, count, .. } = std::mem::take(&mut self.recorder);
        let head = Head {
            end: self.store_content(&buffer, INLINE_BYTES_MAX)?,
            time: self.now,
            actor: self.actor[..self.actor.floor_char_boundary(ACTOR_BYTES_MAX)].to_owned(),
            branch: self.txn.branch().map_or(String::new(), |branch| branch.to_string()),
            mutations: count,
            chunks,
            audited_session: audited
                .then(|| self.guard.as_ref().map_or(0, |guard| guard.session.identity.session)),
        };
        self.txn.edit.put(TreeId::History, &KeyBuf::of(txn), &head.encode())?;
        let state = self.txn.edit.view.state_mut();
        state.adjust(Register::AuditTail, head.weight(), 0);
        if !settings.retains_history() {
            return Ok(());
        }
        state.adjust(Register::HistoryBytes, head.bytes(), 0);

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
                let kept = KeyBuf::of(self.state.register(Register::HistoryPruned) + 1);
                let oldest =
                    self.range(TreeId::History, Bound::Included(&kept), Bound::Unbounded).next();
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
        let view = &self.edit.view;
        let (pruned, mut bytes) = (view.state.register(Register::HistoryPruned), 0u64);
        if view.state.register(Register::HistoryBytes) > 0 && last > pruned {
            let (start, end) = (KeyBuf::of(pruned + 1), KeyBuf::of(last + 1));
            for entry in view.range(TreeId::History, Bound::Included(&start), Bound::Excluded(&end))
            {
                let (key, value) = entry?;
                if Head::txn_of(&key)?.is_some() {
                    bytes = bytes.saturating_add(Head::decode(&value)?.bytes());
                }
            }
        }
        let state = self.edit.view.state_mut();
        state.adjust(Register::HistoryBytes, 0, bytes);
        state.set_register(Register::HistoryPruned, last.max(pruned));
        if state.register(Register::AuditSealed) > pruned { self.sweep_history() } else { Ok(()) }
    }

    /// Deletes the commits that are pruned, and that the audit log no longer derives entries from.
    pub(crate) fn sweep_history(&mut self) -> Result<()> {
        let state = &self.edit.view.state;
        let last =
            state.register(Register::HistoryPruned).min(state.register(Register::AuditSealed));
        let end = KeyBuf::of(last + 1);
        loop {
            let entries =
                self.edit.view.range(TreeId::History, Bound::Unbounded, Bound::Excluded(&end));
            let keys: Vec<_> =
                entries.take(256).map(|entry| entry.map(|(key, _)| key)).collect::<Result<_>>()?;
            for key in &keys {
                self.edit.delete(TreeId::History, key)?;
            }
            self.relieve()?;
            if keys.len() < 256 {
                return Ok(());
            }
        }
    }
}
