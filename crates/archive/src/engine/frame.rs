//! Frames: runs of content that are compressed, encrypted and checked as one.
//!
//! Trees name a frame by number, and only the frames tree says where it is. So a frame can be
//! compressed while its transaction goes on, and moved later, whatever snapshots refer to it.

use std::ops::{Bound, Range};

use bytes::Bytes;
use cartridge_alloc::Extent;
use cartridge_format::wire::{Put, Reader};
use cartridge_format::{
    BLOCK_BYTES, BlockId, Compression, Damage, Header, Nonce, Pointer, Role, Seal, Sequence,
    blocks_for,
};
use cartridge_pager::{Batch, Pager};

use super::state::State;
use super::sums::Sums;
use super::trees::{KeyBuf, TreeId};
use crate::{Error, Result};

/// The most content that a frame holds.
pub(crate) const FRAME_BYTES: usize = 128 << 10;
/// References are counted for each run of this many bytes.
pub(crate) const UNIT_BYTES: usize = 512;
/// The most of a frame's last block that is kept in the tails tree instead.
const TAIL_BYTES_MAX: usize = 1900;
/// A unit that has been cut out of the stored frame. Any other holds its references plus one.
const TRIMMED: u32 = 0;
const DEAD: u32 = 1;

/// A frame's number. The first is 1, and none is used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct FrameId(pub(crate) u64);

/// Some bytes of a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Slice {
    pub(crate) frame: FrameId,
    pub(crate) offset: u32,
    pub(crate) len: u32,
}

impl Slice {
    /// Appends the start of a value that may refer to a frame.
    pub(crate) fn encode(slice: Option<Self>, out: &mut impl Put) {
        out.put_varint(slice.map_or(0, |slice| slice.frame.0));
        if let Some(slice) = slice {
            out.put_varint(slice.offset.into());
            out.put_varint(slice.len.into());
        }
    }

    #[inline]
    pub(crate) fn decode(reader: &mut Reader<'_>) -> Result<Option<Self>, Damage> {
        let frame @ 1.. = reader.varint()? else { return Ok(None) };
        let offset = reader.bounded(FRAME_BYTES as u64)?;
        let len = reader.bounded(FRAME_BYTES as u64 - offset)?;
        reader.require(len > 0)?;
        Ok(Some(Self { frame: FrameId(frame), offset: offset as u32, len: len as u32 }))
    }

    /// The slice that a tree's value starts with.
    #[inline]
    pub(crate) fn of_value(value: &[u8]) -> Result<Option<Self>, Damage> {
        Self::decode(&mut Reader::new(value, "a reference to a frame"))
    }

    pub(crate) fn range(self) -> Range<usize> {
        self.offset as usize..(self.offset + self.len) as usize
    }

    /// The part of this slice that `range` covers, counting from its start.
    pub(crate) fn part(self, range: Range<usize>) -> Self {
        assert!(range.start < range.end && range.end <= self.len as usize);
        Self { offset: self.offset + range.start as u32, len: range.len() as u32, ..self }
    }

    pub(crate) fn units(self) -> Range<usize> {
        self.range().start / UNIT_BYTES..self.range().end.div_ceil(UNIT_BYTES)
    }

    pub(crate) fn outside_frame(self) -> Error {
        Error::inconsistent(format_args!("content lies outside frame {}", self.frame.0))
    }
}

/// A frame's content, ready for the disk.
#[derive(Clone)]
pub(crate) struct Packed {
    codec: Compression,
    pub(crate) stored: Bytes,
    sums: Sums,
    seal: Option<Seal>,
}

impl Packed {
    pub(crate) fn new(
        pager: &Pager,
        id: FrameId,
        raw: &Bytes,
        codec: Compression,
        nonce: Option<Nonce>,
    ) -> Self {
        let mut changed = codec.compress(raw);
        let codec = if changed.is_some() { codec } else { Compression::None };
        let seal = pager.cipher().zip(nonce).map(|(cipher, nonce)| {
            cipher.encrypt(
                Role::Frame,
                &id.0.to_le_bytes(),
                nonce,
                changed.get_or_insert_with(|| raw.to_vec()),
            )
        });
        let stored = changed.map_or_else(|| raw.clone(), Bytes::from);
        Self { codec, sums: Sums::of(&stored, codec, pager.header()), stored, seal }
    }
}

pub(crate) type Runs = smallvec::SmallVec<[Extent; 1]>;

/// The part of a frame that belongs in blocks, on its way there.
#[derive(Clone)]
pub(crate) struct Unwritten {
    pub(crate) runs: Runs,
    pub(crate) head: Bytes,
}

impl Unwritten {
    pub(crate) fn stage(mut self, batch: &mut Batch) {
        for run in self.runs {
            let len = self.head.len().min(run.blocks as usize * BLOCK_BYTES);
            batch.push(BlockId(run.start), self.head.split_to(len));
        }
    }
}

/// A value in the frames tree.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Frame {
    pub(crate) codec: Compression,
    pub(crate) raw_len: u32,
    /// How many of the stored bytes are in blocks.
    pub(crate) head_len: u32,
    /// How many follow them in the tails tree.
    pub(crate) tail_len: u32,
    /// Where those bytes are: one run, unless only scattered blocks were free.
    pub(crate) runs: Runs,
    /// The commit that last cut dead bytes out. Readers of earlier commits have the earlier frame.
    pub(crate) trimmed_at: Sequence,
    pub(super) sums: Sums,
    seal: Option<Seal>,
    units: Vec<u32>,
}

impl Frame {
    /// A frame that nothing refers to yet, and that has no blocks yet.
    pub(crate) fn new(packed: &Packed, raw_len: usize) -> Self {
        let tail_len = Some(packed.stored.len() % BLOCK_BYTES)
            .filter(|&len| len <= TAIL_BYTES_MAX)
            .unwrap_or(0);
        Self {
            codec: packed.codec,
            raw_len: raw_len as u32,
            head_len: (packed.stored.len() - tail_len) as u32,
            tail_len: tail_len as u32,
            runs: Runs::new(),
            trimmed_at: Sequence(0),
            sums: packed.sums.clone(),
            seal: packed.seal,
            units: vec![DEAD; raw_len.div_ceil(UNIT_BYTES)],
        }
    }

    /// This frame as it is when `packed` holds its [`live_bytes`](Self::live_bytes).
    pub(crate) fn trimmed(&self, packed: &Packed, at: Sequence) -> Self {
        let units =
            self.units.iter().map(|&unit| if unit == DEAD { TRIMMED } else { unit }).collect();
        Self { trimmed_at: at, units, ..Self::new(packed, self.raw_len as usize) }
    }

    /// The units of `raw` that something still refers to.
    pub(crate) fn live_bytes(&self, raw: &[u8]) -> Vec<u8> {
        let live = raw.chunks(UNIT_BYTES).zip(&self.units).filter(|(_, unit)| **unit > DEAD);
        live.map(|(bytes, _)| bytes).collect::<Vec<_>>().concat()
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(64);
        out.push(self.codec.code());
        let lengths = [self.raw_len, self.head_len, self.tail_len].map(u64::from);
        lengths.into_iter().chain([self.trimmed_at.0]).for_each(|number| out.put_varint(number));
        self.sums.encode(&mut out);
        if let Some(seal) = &self.seal {
            out.put(&seal.0);
        }
        for run in &self.runs {
            out.put_varint(run.start);
            out.put_varint(run.blocks.into());
        }
        for run in self.units.chunk_by(u32::eq) {
            out.push((run.len() - 1) as u8);
            out.put_varint(run[0].into());
        }
        out
    }

    pub(crate) fn decode(bytes: &[u8], header: &Header) -> Result<Self, Damage> {
        let reader = &mut Reader::new(bytes, "a frame's entry");
        let codec = Compression::from_code(reader.u8()?)?;
        let raw_len = reader.bounded(FRAME_BYTES as u64)? as u32;
        let head_len = reader.bounded(FRAME_BYTES as u64)? as u32;
        let tail_len = reader.bounded(TAIL_BYTES_MAX as u64)? as u32;
        reader.require(tail_len == 0 || (head_len as usize).is_multiple_of(BLOCK_BYTES))?;
        let mut frame = Self {
            codec,
            raw_len,
            head_len,
            tail_len,
            runs: Runs::new(),
            trimmed_at: Sequence(reader.varint()?),
            sums: Sums::decode(reader, (head_len + tail_len) as usize, codec, header)?,
            seal: header.encrypted.then(|| reader.array().map(Seal)).transpose()?,
            units: Vec::new(),
        };
        let mut missing = frame.blocks();
        while missing > 0 {
            let (start, blocks) =
                (reader.bounded(Pointer::BLOCK_MAX)?, reader.bounded(missing.into())? as u32);
            reader.require(blocks > 0)?;
            frame.runs.push(Extent { start, blocks });
            missing -= blocks;
        }
        let units = (frame.raw_len as usize).div_ceil(UNIT_BYTES);
        frame.units.reserve_exact(units);
        while frame.units.len() < units {
            let end = frame.units.len() + 1 + usize::from(reader.u8()?);
            frame.units.resize(end, reader.varint32()?);
        }
        reader.require(frame.units.len() == units && reader.is_empty())?;
        Ok(frame)
    }

    /// How many blocks it needs. A frame that is all tail needs none.
    pub(crate) fn blocks(&self) -> u32 {
        blocks_for(self.head_len as usize)
    }

    /// What its blocks hold, unchecked.
    pub(crate) fn read_head(&self, pager: &Pager) -> Result<Vec<u8>> {
        let mut head = Vec::new();
        for run in &self.runs {
            let len = (self.head_len as usize - head.len()).min(run.blocks as usize * BLOCK_BYTES);
            let bytes = pager.read_unchecked(BlockId(run.start), len)?;
            if head.is_empty() { head = bytes } else { head.extend(bytes) }
        }
        Ok(head)
    }

    pub(crate) fn stored_len(&self) -> u64 {
        u64::from(self.head_len + self.tail_len)
    }

    /// How many references each unit has.
    pub(crate) fn references(&self) -> impl Iterator<Item = u32> {
        self.units.iter().map(|unit| unit.saturating_sub(DEAD))
    }

    pub(crate) fn is_dead(&self) -> bool {
        self.references().all(|count| count == 0)
    }

    /// The share of the stored bytes that trimming would save.
    pub(crate) fn dead_bytes(&self) -> u64 {
        let dead = self.units.iter().filter(|&&unit| unit == DEAD).count();
        let present = self.units.iter().filter(|&&unit| unit != TRIMMED).count();
        self.stored_len() * dead as u64 / present.max(1) as u64
    }

    /// Changes the reference counts of runs of units. `None` if one would become impossible.
    pub(crate) fn count(
        &mut self,
        changes: impl Iterator<Item = (Range<usize>, i64)>,
    ) -> Option<()> {
        let mut steps = vec![0; self.units.len() + 1];
        for (units, change) in changes {
            *steps.get_mut(units.start)? += change;
            *steps.get_mut(units.end)? -= change;
        }
        let mut change = 0;
        for (unit, step) in self.units.iter_mut().zip(steps) {
            change += step;
            if change != 0 {
                let counted = u32::try_from(i64::from(*unit) + change).ok()?;
                *unit = (*unit != TRIMMED && counted != TRIMMED).then_some(counted)?;
            }
        }
        Some(())
    }

    pub(crate) fn verify(&self, stored: &[u8]) -> Result<(), Damage> {
        if stored.len() as u64 != self.stored_len() {
            return Err(Damage::Malformed { what: "a frame's tail" });
        }
        self.sums.verify(stored, 0, |index| self.block(index))
    }

    /// Where one of its blocks is. The tail, which has none, counts as the first.
    pub(super) fn block(&self, index: usize) -> BlockId {
        let mut blocks = self.runs.iter().flat_map(|run| run.start..run.end());
        BlockId(blocks.clone().nth(index).or(blocks.next()).unwrap_or(0))
    }

    /// Where `slice` starts among the units that have not been cut out, if all of it is there.
    pub(super) fn stored_offset(&self, slice: Slice) -> Option<usize> {
        let (before, own) =
            (self.units.get(..slice.units().start)?, self.units.get(slice.units())?);
        let cut = if self.trimmed_at.0 == 0 {
            0
        } else {
            before.iter().filter(|&&unit| unit == TRIMMED).count()
        };
        (!own.contains(&TRIMMED)).then(|| slice.offset as usize - cut * UNIT_BYTES)
    }

    /// Decrypts and expands verified bytes. Trimmed units come back as zeroes.
    pub(crate) fn expand(
        &self,
        pager: &Pager,
        id: FrameId,
        mut stored: Vec<u8>,
    ) -> Result<Vec<u8>> {
        if let (Some(cipher), Some(seal)) = (pager.cipher(), &self.seal) {
            cipher.decrypt(Role::Frame, &id.0.to_le_bytes(), seal, &mut stored)?;
        }
        let raw_len = self.raw_len as usize;
        if !self.units.contains(&TRIMMED) {
            return Ok(self.codec.expand(stored, raw_len)?);
        }
        let present = || {
            let units = self.units.iter().enumerate().filter(|(_, unit)| **unit != TRIMMED);
            units.map(|(index, _)| index * UNIT_BYTES..raw_len.min((index + 1) * UNIT_BYTES))
        };
        let packed = self.codec.expand(stored, present().map(|unit| unit.len()).sum())?;
        let mut raw = vec![0; raw_len];
        for (unit, bytes) in present().zip(packed.chunks(UNIT_BYTES)) {
            raw[unit].copy_from_slice(bytes);
        }
        Ok(raw)
    }
}

impl State {
    pub(crate) fn frame(&self, id: FrameId) -> Result<Option<Frame>> {
        let value = self.global(TreeId::Frames).get(self.store(), &KeyBuf::of(id.0))?;
        Ok(value.map(|value| Frame::decode(&value, self.store().pager.header())).transpose()?)
    }

    /// The frames with higher numbers than `after`.
    pub(crate) fn frames_after(
        &self,
        after: FrameId,
    ) -> impl Iterator<Item = Result<(FrameId, Frame)>> {
        let start = KeyBuf::of(after.0);
        self.global(TreeId::Frames)
            .range(self.store(), Bound::Excluded(&start), Bound::Unbounded)
            .map(|entry| {
                let (key, value) = entry?;
                let id = FrameId(Reader::new(&key, "a frame's key").ordered()?);
                Ok((id, Frame::decode(&value, self.store().pager.header())?))
            })
    }

    /// A frame that something refers to.
    pub(crate) fn needed_frame(&self, id: FrameId) -> Result<Frame> {
        self.frame(id)?
            .ok_or_else(|| Error::inconsistent(format_args!("frame {} is missing", id.0)))
    }

    /// A frame's bytes as they are stored, verified.
    pub(crate) fn stored_bytes(&self, id: FrameId, frame: &Frame) -> Result<Vec<u8>> {
        let logged = self
            .epoch
            .unwritten
            .read()
            .get(&id)
            .filter(|logged| logged.runs == frame.runs)
            .cloned();
        let mut stored = match logged {
            Some(logged) => logged.head.to_vec(),
            None => frame.read_head(&self.store().pager)?,
        };
        if frame.tail_len > 0 {
            let tail = self.global(TreeId::Tails).get(self.store(), &KeyBuf::of(id.0))?;
            stored.reserve_exact(frame.tail_len as usize);
            stored.extend_from_slice(tail.as_deref().unwrap_or_default());
        }
        frame.verify(&stored)?;
        Ok(stored)
    }

    /// A frame's content, read from the disk.
    pub(crate) fn raw_bytes(&self, id: FrameId, frame: &Frame) -> Result<Vec<u8>> {
        frame.expand(&self.store().pager, id, self.stored_bytes(id, frame)?)
    }
}
