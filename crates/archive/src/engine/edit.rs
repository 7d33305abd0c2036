//! Changes to the trees, with all that follows from them. A transaction and a replay both use it.

use std::sync::Arc;

use bytes::Bytes;
use cartridge_alloc::Extent;
use cartridge_btree::Retired;
use cartridge_format::TxnId;
use cartridge_format::wire::Reader;

use super::frame::{Frame, FrameId, Slice, Unwritten};
use super::ops::Op;
use super::sharing::Deltas;
use super::stamps::Touched;
use super::state::State;
use super::store::Store;
use super::trees::{KeyBuf, REGISTER_MAX, Register, TreeId};
use super::view::{Selected, View};
use super::volume::VolumeKind;
use crate::Result;

/// A larger transaction is committed as a checkpoint, rather than written twice.
const RECORD_BYTES_MAX: usize = 512 << 10;

/// A state that is being changed.
pub(crate) struct Edit {
    pub(crate) view: View,
    pub(crate) store: Arc<Store>,
    /// The log record so far. `None` once the changes can only be committed as a checkpoint.
    pub(crate) ops: Option<Vec<u8>>,
    pub(super) deltas: Deltas,
    /// Frames from this number on belong to this edit.
    pub(super) first_frame: FrameId,
    /// The blocks of its new frames, for as long as there is a record.
    pub(super) taken: Vec<Extent>,
    /// Blocks that earlier commits use and this one does not.
    pub(crate) freed: Vec<Extent>,
    /// Blocks that it took and then stopped using.
    pub(super) discarded: Vec<Extent>,
    /// Frames whose blocks are not written, because the record holds their bytes.
    pub(super) unwritten: Vec<(FrameId, Unwritten)>,
    pub(crate) touched: Touched,
    /// The stored nodes that it changed, which a replay would have to read.
    pub(super) nodes_replaced: usize,
    /// Bytes put less bytes removed, the commit stream and the audit aside.
    pub(crate) growth: i64,
    /// How many operations it has made.
    pub(crate) changes: u64,
    retired: Vec<Retired>,
}

impl Edit {
    pub(crate) fn new(state: Arc<State>, ops: Option<Vec<u8>>) -> Self {
        Self {
            store: state.epoch.store.clone(),
            first_frame: FrameId(state.register(Register::LastFrame) + 1),
            view: View::of(state),
            ops,
            deltas: Deltas::default(),
            taken: Vec::new(),
            freed: Vec::new(),
            discarded: Vec::new(),
            unwritten: Vec::new(),
            touched: Touched::default(),
            nodes_replaced: 0,
            growth: 0,
            changes: 0,
            retired: Vec::new(),
        }
    }

    #[inline]
    pub(super) fn log(&mut self, op: Op<'_>) {
        if let Some(ops) = &mut self.ops {
            op.encode(ops);
            if ops.len() > RECORD_BYTES_MAX {
                self.ops = None;
            }
        }
    }

    /// Directs the changes that follow to a branch.
    pub(crate) fn select_branch(&mut self, name: &str) -> Result<()> {
        let state = &self.view.state;
        let index = state.open_branch(name).unwrap_or(state.branches.len());
        if index == state.branches.len() {
            let saved = state
                .saved(VolumeKind::Branch, name)?
                .ok_or_else(|| VolumeKind::Branch.missing(name))?;
            self.view.state_mut().branches.push((name.into(), saved.volume));
        }
        self.view.volume = Selected::Branch(index);
        self.log(Op::Branch { name });
        Ok(())
    }

    /// Sets a key, and returns its old value.
    pub(crate) fn put(
        &mut self,
        tree: TreeId,
        key: &[u8],
        value: &[u8],
    ) -> Result<Option<Vec<u8>>> {
        self.log(Op::Put { tree, key, value });
        let old = self.set(tree, key, Some(value))?;
        self.count_value(tree, key, value, 1)?;
        self.forget(tree, key, old)
    }

    /// Removes a key, and returns its old value.
    pub(crate) fn delete(&mut self, tree: TreeId, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.log(Op::Delete { tree, key });
        let old = self.set(tree, key, None)?;
        self.forget(tree, key, old)
    }

    fn forget(
        &mut self,
        tree: TreeId,
        key: &[u8],
        old: Option<Vec<u8>>,
    ) -> Result<Option<Vec<u8>>> {
        if let Some(old) = &old {
            self.touched.note(tree, key, old);
            self.count_value(tree, key, old, -1)?;
        }
        Ok(old)
    }

    fn count_value(&mut self, tree: TreeId, key: &[u8], value: &[u8], change: i8) -> Result<()> {
        let slice = if tree.refers_to_frames() { Slice::of_value(value)? } else { None };
        if let Some(slice) = slice {
            self.deltas.add(slice, change);
        }
        if !matches!(tree, TreeId::History | TreeId::Audit) {
            let bytes = key.len() + value.len() + slice.map_or(0, |slice| slice.len as usize);
            self.growth += i64::from(change) * bytes as i64;
        }
        Ok(())
    }

    /// Changes a tree without logging the change or counting the value's references.
    pub(crate) fn set(
        &mut self,
        id: TreeId,
        key: &[u8],
        value: Option<&[u8]>,
    ) -> Result<Option<Vec<u8>>> {
        self.changes += 1;
        let (tree, store) = (self.view.tree_mut(id), &*self.store);
        let old = match value {
            Some(value) => tree.insert(store, key, value, &mut self.retired),
            None => tree.remove(store, key, &mut self.retired),
        };
        if !self.retired.is_empty() {
            let retired = std::mem::take(&mut self.retired);
            self.release_nodes(id, retired)?;
        }
        old
    }

    /// Enters a new frame. `head` is given if the frame's blocks have not been written.
    pub(super) fn add_frame(
        &mut self,
        id: FrameId,
        frame: &Frame,
        head: Option<Bytes>,
        tail: &[u8],
    ) -> Result<()> {
        if self.ops.is_some() {
            self.log(Op::Frame {
                id,
                entry: &frame.encode(),
                head: head.as_deref().unwrap_or_default(),
                tail,
            });
            self.taken.extend_from_slice(&frame.runs);
        }
        self.set_frame(id, None, Some(frame))?;
        self.set_tail(id, None, tail)?;
        self.deltas.mention(id);
        if let Some(head) = head.filter(|head| !head.is_empty()) {
            self.unwritten.push((id, Unwritten { runs: frame.runs.clone(), head }));
        }
        Ok(())
    }

    /// Replaces a frame's entry, which was `old`, and frees its blocks if it has left them.
    pub(crate) fn set_frame(
        &mut self,
        id: FrameId,
        old: Option<&Frame>,
        new: Option<&Frame>,
    ) -> Result<()> {
        let state = self.view.state_mut();
        state.adjust(
            Register::DeadBytes,
            new.map_or(0, Frame::dead_bytes),
            old.map_or(0, Frame::dead_bytes),
        );
        let blocks = |frame: Option<&Frame>| frame.map_or(0, Frame::blocks).into();
        state.adjust(Register::FrameBlocks, blocks(new), blocks(old));
        if let Some(old) = old.filter(|old| new.is_none_or(|new| new.runs != old.runs)) {
            if id >= self.first_frame { &mut self.discarded } else { &mut self.freed }
                .extend_from_slice(&old.runs);
        }
        self.set(TreeId::Frames, &KeyBuf::of(id.0), new.map(Frame::encode).as_deref()).map(drop)
    }

    /// Replaces the tail of a frame that was `old`.
    pub(crate) fn set_tail(&mut self, id: FrameId, old: Option<&Frame>, tail: &[u8]) -> Result<()> {
        if !tail.is_empty() || old.is_some_and(|old| old.tail_len > 0) {
            self.set(TreeId::Tails, &KeyBuf::of(id.0), Some(tail).filter(|tail| !tail.is_empty()))?;
        }
        Ok(())
    }

    /// Applies a log record. Unless it is `proven` durable, the frames that were written beside it
    /// are checked, and `None` means that one did not reach the disk.
    pub(crate) fn replay(state: Arc<State>, body: &[u8], proven: bool) -> Result<Option<Self>> {
        let (mut edit, mut added) = (Self::new(state, None), Vec::new());
        let reader = &mut Reader::new(body, "a log record");
        edit.view.state_mut().txn = TxnId(reader.bounded(REGISTER_MAX)?);
        while !reader.is_empty() {
            match Op::decode(reader)? {
                Op::Put { tree, key, value } => drop(edit.put(tree, key, value)?),
                Op::Delete { tree, key } => drop(edit.delete(tree, key)?),
                Op::Branch { name } => edit.select_branch(name)?,
                Op::Register { index, value } => edit.view.state_mut().registers[index] = value,
                Op::Frame { id, entry, head, tail } => {
                    let frame = Frame::decode(entry, edit.store.pager.header())?;
                    reader.require(head.is_empty() || head.len() == frame.head_len as usize)?;
                    let beside = head.is_empty() && frame.head_len > 0;
                    if beside && !proven && !edit.reached_disk(&frame, tail)? {
                        return Ok(None);
                    }
                    edit.add_frame(
                        id,
                        &frame,
                        (!beside).then(|| Bytes::copy_from_slice(head)),
                        tail,
                    )?;
                    edit.taken.extend(frame.runs);
                    added.push(id);
                }
            }
        }
        // Content that its own transaction replaced again never became a frame.
        edit.deltas.drop_unused_from(edit.first_frame, &added);
        edit.settle()?;
        Ok(Some(edit))
    }

    fn reached_disk(&self, frame: &Frame, tail: &[u8]) -> Result<bool> {
        match frame.read_head(&self.store.pager) {
            Ok(head) => Ok(frame.verify(&[&head, tail].concat()).is_ok()),
            Err(error) if error.damage().is_some() => Ok(false),
            Err(error) => Err(error),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::frame::Packed;
    use crate::fs::Content;
    use crate::{Cartridge, Compression};

    #[test]
    fn a_logged_frame_must_be_as_long_as_its_entry_says() {
        let state = Cartridge::in_memory().unwrap().engine().latest().unwrap();
        let (id, raw) = (FrameId(1), Bytes::from_static(b"all tail"));
        let packed = Packed::new(&state.store().pager, id, &raw, Compression::None, None);
        let entry = Frame::new(&packed, raw.len()).encode();
        let value = Content::Slice(Slice { frame: id, offset: 0, len: 8 }).to_value();
        for (head, valid) in [(&b""[..], true), (b"has no blocks", false)] {
            let mut body = vec![1];
            Op::Put { tree: TreeId::Records, key: b"key", value: &value }.encode(&mut body);
            Op::Frame { id, entry: &entry, head, tail: &raw }.encode(&mut body);
            assert_eq!(Edit::replay(state.clone(), &body, true).is_ok(), valid);
        }
    }
}
