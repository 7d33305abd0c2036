//! Turning the tail into segments.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use cartridge_audit::{Entry, Segment, Sink, Source, Writer};
use cartridge_format::Compression;

use super::index;
use super::stored::{Stored, StoredTail, segment_key};
use super::tail::Batch;
use crate::engine::state::State;
use crate::engine::trees::{KeyBuf, Register, TreeId};
use crate::engine::{Engine, Txn};
use crate::{Durability, Error, Result};

/// A shorter tail takes a query a millisecond or two, and would make small segments.
const DUE_WEIGHT: u64 = 4096;
/// One step takes whole commits, until it has this many entries.
const STEP_WEIGHT: u64 = 16 << 10;
/// More than any real tail takes, and an end to one whose stored length is wrong.
const STEPS_MAX: u64 = 1 << 16;
/// How much is prepared before the writer's turn is taken, and between writes after that.
const READY_BYTES_MAX: usize = 4 << 20;

/// Segments and their index rows, waiting to be stored.
#[derive(Default)]
pub(crate) struct Ready {
    rows: Vec<(KeyBuf, Vec<u8>)>,
    bytes: usize,
}

impl Sink for Ready {
    type Error = Error;

    fn store(&mut self, segment: Segment) -> Result<()> {
        let own = (segment_key(segment.indexes().end), segment.to_bytes());
        for row in index::rows(&segment)?.into_iter().chain([own]) {
            self.bytes += size_of_val(&row) + row.1.len();
            self.rows.push(row);
        }
        Ok(())
    }
}

impl Ready {
    pub(crate) fn write(&mut self, txn: &mut Txn) -> Result<()> {
        let usual = std::mem::replace(&mut txn.compression, Compression::Zstd);
        let outcome = self.rows.drain(..).try_for_each(|(key, bytes)| txn.put_audit(&key, &bytes));
        (txn.compression, self.bytes) = (usual, 0);
        outcome
    }
}

/// One step of sealing.
struct Sealing {
    tail: StoredTail,
    writer: Writer,
    ready: Ready,
    spooled: Vec<Vec<u8>>,
    weight_max: u64,
    done: bool,
}

impl Sealing {
    fn new(stored: &Stored, weight_max: u64) -> Result<Self> {
        let (tail, writer) = (stored.read_tail(), Writer::resume(stored.sealed()?));
        Ok(Self {
            tail,
            writer,
            ready: Ready::default(),
            spooled: Vec::new(),
            weight_max,
            done: false,
        })
    }

    /// Makes segments until the step is done or enough are waiting.
    fn prepare(&mut self) -> Result<()> {
        let mut entry = Entry::default();
        while !self.done && self.ready.bytes < READY_BYTES_MAX {
            if self.tail.next_in_batch(&mut entry)? {
                self.writer.push(&entry, &mut self.ready)?;
                continue;
            }
            let next =
                if self.tail.weight < self.weight_max { self.tail.next_batch()? } else { None };
            match next {
                Some(Batch::Spooled(key)) => self.spooled.push(key),
                Some(Batch::Commit) => {}
                None => {
                    self.writer.flush(&mut self.ready)?;
                    self.done = true;
                }
            }
        }
        Ok(())
    }

    /// Stores the segments, and removes what they replace.
    fn finish(mut self, txn: &mut Txn) -> Result<()> {
        while !self.done || !self.ready.rows.is_empty() {
            self.ready.write(txn)?;
            self.prepare()?;
        }
        txn.put_chain(self.writer.chain())?;
        for key in &self.spooled {
            txn.edit.delete(TreeId::Audit, key)?;
            txn.relieve()?;
        }
        let state = txn.edit.view.state_mut();
        let through = self.tail.through.max(state.register(Register::AuditSealed));
        state.set_register(Register::AuditSealed, through);
        state.adjust(Register::AuditTail, 0, self.tail.weight);
        txn.sweep_history()
    }
}

impl Txn {
    /// Seals the whole tail. The transaction must not have changed the audit or the history.
    pub(crate) fn seal_audit(&mut self) -> Result<()> {
        Sealing::new(&Stored::of(self.base.clone()), u64::MAX)?.finish(self)
    }
}

impl Engine {
    /// Whether the tail is `times` as long as is worth sealing.
    pub(crate) fn seal_is_due(&self, state: &State, times: u64) -> bool {
        let failed_at = self.journal.seal_failed_at.load(Ordering::Relaxed);
        state.register(Register::AuditTail) >= (times * DUE_WEIGHT).max(2 * failed_at)
    }

    /// Takes one step if that is due, and says whether it did. After a full disk or damage, the tail
    /// has to double before the next try: it is as safe where it is.
    pub(crate) fn seal_if_due(self: &Arc<Self>, patience: Duration) -> Result<bool> {
        let (due, weight) = {
            let state = self.latest()?;
            (self.seal_is_due(&state, 1), state.register(Register::AuditTail))
        };
        let failed_at = &self.journal.seal_failed_at;
        match due.then(|| self.seal_step(patience)) {
            None => Ok(false),
            Some(Err(error)) if error.is_full() || error.damage().is_some() => {
                tracing::warn!(%error, "the audit's newest entries stay unsealed");
                failed_at.store(weight, Ordering::Relaxed);
                Ok(false)
            }
            Some(outcome) => {
                failed_at.store(0, Ordering::Relaxed);
                outcome
            }
        }
    }

    /// Seals every entry so far, however few.
    pub(crate) fn seal_tail(self: &Arc<Self>) -> Result<()> {
        let patience = self.options.busy_timeout;
        self.flush_journal(patience)?;
        // Counted beforehand, since others may add entries for ever. One more is for a step that
        // another thread gets to first.
        let steps = self.latest()?.register(Register::AuditTail) / STEP_WEIGHT + 2;
        for _ in 0..steps.min(STEPS_MAX) {
            if !self.seal_step(patience)? {
                break;
            }
        }
        Ok(())
    }

    /// Seals the start of the tail. Returns whether there was any.
    fn seal_step(self: &Arc<Self>, patience: Duration) -> Result<bool> {
        let _span = tracing::debug_span!("seal").entered();
        // The hashing comes first, so that writers wait only for the storing.
        let stored = Stored::of(self.latest()?);
        let mut sealing = Sealing::new(&stored, STEP_WEIGHT)?;
        sealing.prepare()?;
        if sealing.tail.weight == 0 {
            return Ok(false);
        }
        let mut txn = Txn::begin_housekeeping(self, patience)?;
        let through = |state: &State| state.register(Register::AuditSealed);
        let overtaken = through(&txn.base) != through(&stored.0.state)
            || Stored::of(txn.base.clone()).sealed()? != stored.sealed()?;
        drop(stored);
        if overtaken {
            return txn.commit_nothing(Durability::Deferred).map(|_| true);
        }
        sealing.finish(&mut txn)?;
        // If a crash loses this, the tail is still there.
        txn.commit_housekeeping(Durability::Deferred).map(|()| true)
    }
}
