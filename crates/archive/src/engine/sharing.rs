//! Lazy reference counts, after Rodeh's "B-trees, shadowing, and clones".
//!
//! A snapshot adds one to the count of each root, and nothing else. Only when a shared node is
//! changed does the copy take references of its own to the node's children or frames.

use std::collections::BTreeMap;

use cartridge_btree::{Node, Retired};
use cartridge_format::wire::{Put, Reader};
use cartridge_format::{BlockId, Pointer};
use smallvec::SmallVec;

use super::edit::Edit;
use super::frame::{FrameId, Slice};
use super::state::State;
use super::store::extent_of;
use super::trees::{KeyBuf, Register, TreeId};
use crate::{Error, Result};

/// A change to the reference counts of the units from `.0` up to `.1`.
#[derive(Clone, Copy, Debug)]
struct Delta(u16, u16, i8);

/// Changes to frames' reference counts that have not reached the frames tree.
#[derive(Debug, Default)]
pub(super) struct Deltas {
    frames: BTreeMap<FrameId, SmallVec<[Delta; 2]>>,
    len: usize,
}

impl Deltas {
    pub(super) fn add(&mut self, slice: Slice, change: i8) {
        let units = slice.units();
        self.frames.entry(slice.frame).or_default().push(Delta(
            units.start as u16,
            units.end as u16,
            change,
        ));
        self.len += 1;
    }

    /// Makes sure that the next settling looks at `frame`, and frees it if nothing refers to it.
    pub(super) fn mention(&mut self, frame: FrameId) {
        self.frames.entry(frame).or_default();
    }

    /// Forgets a frame that is not in the tree yet, if all references to it are gone again.
    pub(super) fn drop_if_unused(&mut self, frame: FrameId) -> bool {
        let deltas = self.frames.get(&frame).map_or(&[][..], |deltas| deltas);
        let unused = deltas.iter().map(|delta| i64::from(delta.2)).sum::<i64>() == 0;
        if unused {
            self.frames.remove(&frame);
        }
        unused
    }

    /// Does the same for every frame from `first` on that is not among `added`.
    pub(super) fn drop_unused_from(&mut self, first: FrameId, added: &[FrameId]) {
        let frames: Vec<_> = self.frames.range(first..).map(|(frame, _)| *frame).collect();
        for frame in frames.into_iter().filter(|frame| !added.contains(frame)) {
            self.drop_if_unused(frame);
        }
    }

    /// How many changes have been added since the last settling.
    pub(super) fn len(&self) -> usize {
        self.len
    }
}

impl State {
    /// How many parents and volumes point to the node at `block`.
    pub(crate) fn shares(&self, block: BlockId) -> Result<u64> {
        match self.global(TreeId::Shares).get(self.store(), &KeyBuf::of(block.0))? {
            Some(count) => Ok(Reader::new(&count, "a reference count").varint()?),
            None => Ok(1),
        }
    }
}

impl Edit {
    pub(crate) fn set_shares(&mut self, block: BlockId, count: u64) -> Result<()> {
        let mut value = KeyBuf::default();
        value.put_varint(count);
        self.set(TreeId::Shares, &KeyBuf::of(block.0), (count > 1).then_some(&value)).map(drop)
    }

    /// Takes one more reference to a stored node.
    pub(crate) fn share(&mut self, page: &[u8]) -> Result<()> {
        let block = self.store.pointer(page)?.block;
        self.set_shares(block, self.view.state.shares(block)?.saturating_add(1))
    }

    /// Gives up a reference to a node, unless it is the last. Returns whether others remain.
    pub(super) fn unshare(&mut self, block: BlockId) -> Result<bool> {
        let count = self.view.state.shares(block)?;
        if count > 1 {
            self.set_shares(block, count - 1)?;
        }
        Ok(count > 1)
    }

    /// Accounts for stored nodes that a tree has replaced with copies, parents first.
    pub(crate) fn release_nodes(&mut self, tree: TreeId, retired: Vec<Retired>) -> Result<()> {
        for Retired { page, node } in retired {
            self.nodes_replaced += 1;
            let pointer = self.store.pointer(page.as_bytes())?;
            if !(tree.in_volume() && self.unshare(pointer.block)?) {
                // The copy inherits the references that the node held.
                self.free_node(&pointer);
            } else if node.level() > 0 {
                (0..node.len()).try_for_each(|index| self.share(node.value(index)))?;
            } else {
                self.count_leaf(tree, &node, 1)?;
            }
        }
        Ok(())
    }

    pub(super) fn count_leaf(&mut self, tree: TreeId, leaf: &Node, change: i8) -> Result<()> {
        for index in (0..leaf.len()).filter(|_| tree.refers_to_frames()) {
            if let Some(slice) = Slice::of_value(leaf.value(index))? {
                self.deltas.add(slice, change);
            }
        }
        Ok(())
    }

    pub(crate) fn free_node(&mut self, pointer: &Pointer) {
        let state = self.view.state_mut();
        state.adjust(Register::NodeBlocks, 0, pointer.blocks().into());
        state.adjust(Register::NodeBytes, 0, pointer.len.into());
        let uncommitted = pointer.generation > state.epoch.generation;
        // Only readers of older commits could want it, and the pool is better spent on the new.
        self.store.pool.remove_page(pointer.into());
        if uncommitted { &mut self.discarded } else { &mut self.freed }.push(extent_of(pointer));
    }

    /// Brings the frames tree up to date, and frees the frames that nothing refers to.
    ///
    /// Every reference that is still wanted must be in a tree by now.
    pub(crate) fn settle(&mut self) -> Result<()> {
        for (id, deltas) in std::mem::take(&mut self.deltas).frames {
            if self.view.staged.as_ref().is_some_and(|staged| staged.holds(id)) {
                self.deltas.frames.insert(id, deltas);
                continue;
            }
            let old = self.view.state.needed_frame(id)?;
            let mut frame = old.clone();
            frame
                .count(
                    deltas.iter().map(|&Delta(start, end, change)| {
                        (start.into()..end.into(), change.into())
                    }),
                )
                .ok_or_else(|| {
                    Error::inconsistent(format_args!("frame {} has wrong reference counts", id.0))
                })?;
            if frame.is_dead() {
                self.set_frame(id, Some(&old), None)?;
                self.set_tail(id, Some(&old), &[])?;
            } else if frame != old {
                self.set_frame(id, Some(&old), Some(&frame))?;
            }
        }
        Ok(())
    }
}
