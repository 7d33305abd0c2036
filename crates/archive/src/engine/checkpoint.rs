//! Checkpoints: all changed nodes go to fresh blocks, and then a slot names them.

use std::sync::atomic::Ordering;

use cartridge_alloc::Extent;
use cartridge_format::{BLOCK_BYTES, BlockId, LogPlace, blocks_for};
use cartridge_pager::Log;
use foldhash::HashSet;

use super::state::State;
use super::trees::{Register, TreeId};
use super::view::Selected;
use super::volume::{Saved, VolumeKind};
use super::{Head, Txn};
use crate::Result;

/// What becomes of the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LogPlan {
    /// It starts again in the same blocks, if there is one.
    Keep,
    /// It starts again with this many blocks.
    Resize(u32),
    /// Its blocks are freed.
    Drop,
}

impl State {
    /// The most blocks that a node takes.
    pub(crate) fn node_blocks(&self) -> u64 {
        blocks_for(self.store().pager.header().node_size.bytes()).into()
    }

    /// Free blocks that are kept in the file, so that deleting works when the disk is full.
    pub(crate) fn reserve_blocks(&self) -> u64 {
        // Deleting leaves the audit tree alone.
        let audit = u64::from(!self.global(TreeId::Audit).is_empty());
        let nodes = self.register(Register::NodeBlocks).saturating_sub(audit);
        (nodes + 5).min(64 * self.node_blocks()).max((nodes / 16).min(1024))
    }

    /// The reserve, and the blocks that a checkpoint now would take.
    pub(super) fn room_needed(&self) -> u64 {
        let nodes = self.dirty_nodes() + 4 * self.branches.len();
        nodes as u64 * self.node_blocks() + 4 + self.reserve_blocks()
    }
}

impl Txn {
    /// Writes the dirty nodes of every volume, and brings the volumes tree up to date.
    pub(crate) fn flush_volumes(&mut self) -> Result<()> {
        let selected = self.edit.view.volume.clone();
        for index in 0..self.edit.view.state.branches.len() {
            self.edit.view.volume = Selected::Branch(index);
            self.flush_trees(TreeId::of_volume())?;
            let name = self.edit.view.state.branches[index].0.clone();
            let saved = self.edit.view.state.saved(VolumeKind::Branch, &name)?;
            let saved: Saved = saved.ok_or_else(|| VolumeKind::Branch.missing(&name))?;
            self.edit.set(
                TreeId::Volumes,
                &VolumeKind::Branch.key(&name),
                Some(&saved.encode()),
            )?;
        }
        self.edit.view.volume = Selected::Main;
        self.flush_trees(TreeId::of_volume())?;
        self.edit.view.volume = selected;
        self.write_now()
    }

    /// Makes everything so far durable. The transaction goes on from there, on the main volume.
    pub(crate) fn checkpoint(&mut self, plan: LogPlan) -> Result<()> {
        let _span = tracing::debug_span!("checkpoint", ?plan).entered();
        let engine = self.engine().clone();
        let pager = engine.pager();
        engine.wrote.store(true, Ordering::Relaxed);
        self.place_all()?;
        self.reclaim()?;
        self.flush_volumes()?;
        self.edit.view.volume = Selected::Main;
        self.edit.view.state_mut().branches.clear();
        self.flush_trees(TreeId::global())?;

        let (mut slot, mut freed) = {
            let head = engine.head.lock();
            (head.checkpoint.slot().clone(), head.freed.clone())
        };
        freed.append(&mut self.edit.freed);
        freed.append(&mut self.edit.discarded);
        self.stage_logged_frames(&freed);
        slot.log = self.next_log(slot.log, plan, &mut freed)?;
        slot.generation = slot.generation.next();
        slot.sequence = self.base.sequence.next();
        slot.keyring = self.keyring.take().unwrap_or(slot.keyring);
        self.edit.view.state.describe(&mut slot)?;
        let mut batch = std::mem::take(&mut self.batch);
        self.with_space(|space, pager| {
            freed.into_iter().try_for_each(|extent| space.retire(pager, extent))?;
            space.save(pager, &mut slot, &mut batch)?;
            space.ensure_room(pager, 0)?;
            pager.write_batch(&mut batch)
        })?;

        // The head is free during the syncs, for those who only report on it.
        let previous = engine.head.lock().checkpoint.clone();
        let checkpoint = pager.write_checkpoint(&previous, slot)?;
        drop(previous);
        let mut head = engine.head.lock();
        engine.store.stamps.record(&self.edit.touched, checkpoint.slot().sequence);
        *head = Head::at(&engine.store, checkpoint);
        let state = head.state.clone();
        drop(head);
        engine.publish(&state);
        engine.announce();
        self.baton.writer().claimed = 0;
        self.space_in_use = false;
        self.restart(state);
        Ok(())
    }

    /// Adds to the batch the frames that are only in the log, unless they have been freed since.
    fn stage_logged_frames(&mut self, freed: &[Extent]) {
        let epoch = self.base.epoch.clone();
        let logged = epoch.unwritten.read();
        let own = std::mem::take(&mut self.edit.unwritten);
        let mut frames: Vec<_> =
            logged.values().cloned().chain(own.into_iter().map(|(_, frame)| frame)).collect();
        if !frames.is_empty() {
            let freed: HashSet<&Extent> = freed.iter().collect();
            frames.retain(|frame| !freed.contains(&frame.runs[0]));
            frames.sort_unstable_by_key(|frame| frame.runs[0]);
            frames.into_iter().for_each(|frame| frame.stage(&mut self.batch));
        }
    }

    fn next_log(
        &mut self,
        old: Option<LogPlace>,
        plan: LogPlan,
        freed: &mut Vec<Extent>,
    ) -> Result<Option<LogPlace>> {
        let mut place = old.map(|log| Extent { start: log.start.0, blocks: log.blocks });
        match plan {
            LogPlan::Drop => freed.extend(place.take()),
            LogPlan::Resize(blocks) if old.is_none_or(|log| log.blocks != blocks) => {
                let room = self.edit.view.state.room_needed();
                let larger = self.with_space(|space, pager| {
                    let extent = space.allocate(pager, blocks)?;
                    match space.ensure_room(pager, room) {
                        Ok(()) => Ok(extent),
                        Err(error) => space.cancel(pager, extent).and(Err(error)),
                    }
                });
                match larger {
                    Ok(extent) => {
                        Log::prepare(&self.edit.store.pager, BlockId(extent.start), blocks)?;
                        freed.extend(place.replace(extent));
                    }
                    // A log only makes commits quicker.
                    Err(error) if error.is_full() => {}
                    Err(error) => return Err(error),
                }
            }
            LogPlan::Keep | LogPlan::Resize(_) => {}
        }
        let salt = u64::from_le_bytes(self.edit.store.pager.environment().random());
        Ok(place.map(|extent| LogPlace {
            start: BlockId(extent.start),
            blocks: extent.blocks,
            salt,
        }))
    }

    /// Gives the file's free end back, if it is over `slack` blocks. Only just after a checkpoint.
    pub(crate) fn trim(&mut self, slack: u64) -> Result<()> {
        self.trim_to(slack, u64::MAX, false).map(drop)
    }

    /// The same in part, and returns whether more is left.
    pub(crate) fn trim_gently(&mut self, slack: u64) -> Result<bool> {
        self.trim_to(slack, u64::MAX, true)
    }

    /// Drops any changes, and cuts the file to at most `bytes` if nothing in use lies beyond.
    pub(crate) fn give_back_end(&mut self, bytes: u64) -> Result<()> {
        if self.space_in_use {
            self.restart(self.base.clone());
            self.checkpoint(LogPlan::Keep)?;
        }
        self.trim_to(0, bytes / BLOCK_BYTES as u64, false).map(drop)
    }

    fn trim_to(&mut self, slack: u64, blocks_max: u64, gently: bool) -> Result<bool> {
        let reserve = self.base.reserve_blocks();
        let more = self.with_space(|space, pager| {
            space.release(pager)?;
            let spare = blocks_max.saturating_sub(space.live_end());
            space.trim(pager, reserve.min(spare), slack, gently)
        })?;
        self.space_in_use = false;
        Ok(more)
    }
}
