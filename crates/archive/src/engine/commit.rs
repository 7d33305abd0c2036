//! Committing: one record in the log if the transaction is small, and a checkpoint if not.

use std::sync::atomic::Ordering;

use cartridge_format::{BLOCK_BYTES, TxnId};

use super::ops::Op;
use super::trees::{LOGGED_REGISTERS, Register};
use super::{Head, LogPlan, Txn};
use crate::{Durability, Result};

// These three bound what a recovery reads, whatever the archive's size, at about 9 MiB.
/// The log at its largest.
pub(super) const LOG_BLOCKS_MAX: u32 = 1024;
/// Nodes changed since the checkpoint.
const REPLAY_NODE_BYTES_MAX: usize = 3 << 20;
/// Records that no sync covers. Frames beside them count twice.
const UNSYNCED_BYTES_MAX: u64 = 4 << 20;

const BESIDE_BYTES_MAX: u64 = 1280 << 10;
const LOG_BLOCKS_MIN: u32 = 16;

impl Txn {
    /// Commits as the next transaction.
    pub(crate) fn commit(self, durability: Durability) -> Result<TxnId> {
        let txn = self.base.txn.next();
        self.commit_as(txn, durability)
    }

    /// Commits what [`begin_housekeeping`](Self::begin_housekeeping) began.
    pub(crate) fn commit_housekeeping(mut self, durability: Durability) -> Result<()> {
        // The reserve is for deleting.
        self.edit.growth = 1;
        let txn = self.base.txn;
        self.commit_as(txn, durability).map(drop)
    }

    fn commit_as(mut self, txn: TxnId, durability: Durability) -> Result<TxnId> {
        let _span = tracing::debug_span!("commit", txn = txn.0).entered();
        self.edit.view.state_mut().txn = txn;
        self.place_all()?;
        self.edit.settle()?;
        for index in 0..LOGGED_REGISTERS {
            let value = self.edit.view.state.registers[index];
            if value != self.base.registers[index] {
                self.edit.log(Op::Register { index, value });
            }
        }
        let engine = self.engine().clone();
        engine.wrote.store(true, Ordering::Relaxed);

        // Room for the checkpoint is set aside now, so that what is acknowledged can always be
        // checkpointed. Only a transaction that frees space may eat into the reserve.
        let room = self.edit.view.state.room_needed();
        let plan = match self.with_space(|space, pager| space.ensure_room(pager, room)) {
            Ok(()) => self.plan(&engine.head.lock()),
            Err(error) if error.is_full() && self.edit.growth <= 0 => Some(LogPlan::Drop),
            Err(error) => return Err(error),
        };
        let writer = self.baton.writer();
        writer.commits += 1;
        writer.tight_commits = writer.tight_commits.saturating_sub(1);
        match plan {
            Some(plan) => {
                self.checkpoint(plan)?;
                // More than the next commits would grow the file by again. The commit stands either way.
                let slack = (self.base.register(Register::FrameBlocks) / 8)
                    .max(4 * u64::from(LOG_BLOCKS_MAX));
                if let Err(error) = self.trim(slack) {
                    tracing::warn!(%error, "could not give back the end of the file");
                }
            }
            None => self.append(durability)?,
        }
        engine.signals.committed();
        Ok(txn)
    }

    /// Ends a transaction that changed nothing. What it read may not have been durable yet.
    pub(crate) fn commit_nothing(self, durability: Durability) -> Result<TxnId> {
        let (engine, base) = (self.engine().clone(), self.base.clone());
        let is_record = base.sequence > engine.head.lock().checkpoint.slot().sequence;
        let vouches = durability == Durability::Immediate && is_record;
        if vouches && engine.pager().is_foreign_and_unsynced(base.sequence) {
            // Its writer must not add to its block, which a torn write would then take back.
            engine.announce();
        }
        drop(self);
        if vouches {
            engine.pager().sync_through_read(base.sequence)?;
        }
        engine.publish(&base);
        Ok(base.txn)
    }

    /// The checkpoint that this commit has to be, if it cannot be a record.
    fn plan(&mut self, head: &Head) -> Option<LogPlan> {
        let slot = head.checkpoint.slot();
        let writer = self.baton.writer();
        let (first, inherited) = (writer.commits == 0, slot.generation == writer.opened_at);
        if writer.tight_commits > 0 {
            return Some(LogPlan::Drop);
        }
        let record = self.edit.ops.as_ref().filter(|_| self.bytes_beside <= BESIDE_BYTES_MAX);
        // A handle that commits once, as a command does, is better off without a log.
        let Some(record) = record.filter(|_| !(first && inherited)) else {
            return Some(LogPlan::Keep);
        };
        if !head.log.is_some_and(|log| log.fits(record.len())) {
            // It grows with use, so that a small archive stays small.
            let limit = self.edit.view.state.limit(Register::ArchiveBytesMax).unwrap_or(u64::MAX);
            let blocks_max = (limit / 16 / BLOCK_BYTES as u64).min(LOG_BLOCKS_MAX.into()) as u32;
            let blocks =
                slot.log.map_or(LOG_BLOCKS_MIN, |log| log.blocks.saturating_mul(8)).min(blocks_max);
            return Some(if blocks < LOG_BLOCKS_MIN {
                LogPlan::Drop
            } else {
                LogPlan::Resize(blocks)
            });
        }
        let nodes =
            self.edit.view.state.dirty_nodes().max(head.nodes_replaced + self.edit.nodes_replaced);
        let freed = head.freed_blocks
            + self.edit.freed.iter().map(|extent| u64::from(extent.blocks)).sum::<u64>();
        // Freed blocks return only at a checkpoint.
        let due = nodes * self.edit.store.limits.node_bytes() > REPLAY_NODE_BYTES_MAX
            || freed > (slot.blocks / 16).max(LOG_BLOCKS_MAX.into());
        (due || inherited).then_some(LogPlan::Keep)
    }

    fn append(mut self, durability: Durability) -> Result<()> {
        let engine = self.engine().clone();
        let pager = engine.pager();
        let record = self.edit.ops.take().expect("the plan found a record");
        let weight = record.len() as u64 + 2 * self.bytes_beside;
        if pager.unsynced_bytes() + weight > UNSYNCED_BYTES_MAX {
            pager.sync()?;
        }
        let mut head = engine.head.lock();
        let mut log = head.log.expect("the plan found a log");
        log.append(pager, record, weight)?;
        head.advance(&mut self.edit, log);
        let state = head.state.clone();
        self.baton.writer().claimed = head.taken.len();
        self.space_in_use = false;
        drop(head);
        engine.announce();

        // The next writer goes ahead now, so that its record can share this one's sync.
        drop(self);
        if durability == Durability::Immediate || !engine.signals.deferred() {
            pager.sync_through(state.sequence)?;
        }
        engine.publish(&state);
        Ok(())
    }
}
