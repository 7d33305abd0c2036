//! Reading the newest checkpoint, and replacing it.
//!
//! A checkpoint goes to slot A, is synced, and is then mirrored in slot B. So a torn write leaves
//! the other slot whole, and at rest either slot alone is enough.

use std::io::ErrorKind;
use std::sync::Arc;

use cartridge_format::{
    BLOCK_BYTES, BlockId, Damage, FIRST_DATA_BLOCK, HeaderError, KEYRING_OFFSET, Keyring, RawSlot,
    SLOT_BLOCKS, SLOT_STAMP, Slot,
};

use crate::{Error, Pager, Pin, Result};

/// A writer needs two syncs to move on, so a reader that loses this many races is not racing.
const READ_ATTEMPTS: usize = 100;
const SLOTS_END: usize = 3 * BLOCK_BYTES;

type Stamps = [Vec<u8>; 2];

/// A checkpoint that was the newest when it was read, and is pinned.
#[derive(Clone, Debug)]
pub struct Checkpoint {
    slot: Slot,
    pin: Arc<Pin>,
    /// Its bytes, ready to be copied over a slot that lags.
    block: Vec<u8>,
    /// The slot that does not hold it, with the reason if that one is unreadable.
    lagging: Option<(BlockId, Option<Damage>)>,
    stamps: Stamps,
}

impl Checkpoint {
    /// What the slot says.
    pub fn slot(&self) -> &Slot {
        &self.slot
    }

    /// The pin that keeps its blocks from being reused.
    pub fn pin(&self) -> &Arc<Pin> {
        &self.pin
    }

    /// What is wrong with the other slot. A crash can leave it so, and the next write mends it.
    pub fn spare_damage(&self) -> Option<&Damage> {
        self.lagging.as_ref()?.1.as_ref()
    }
}

fn slot_bytes(front: &[u8], block: BlockId) -> &[u8] {
    front.get(block.offset() as usize..block.next().offset() as usize).unwrap_or_default()
}

/// Both slots among the first blocks of a file.
pub(crate) fn raw_slots(front: &[u8]) -> [Result<RawSlot, Damage>; 2] {
    SLOT_BLOCKS.map(|block| RawSlot::verify(slot_bytes(front, block), block))
}

impl Pager {
    /// Reads and pins the newest checkpoint, and makes sure that the file is as long as it says.
    pub fn read_checkpoint(&self) -> Result<Checkpoint> {
        let checkpoint = self.read_checkpoint_of_any_length()?;
        let (expected, found) = (BlockId(checkpoint.slot.blocks).offset(), self.size()?);
        if found < expected {
            return Err(Error::Truncated { expected, found });
        }
        Ok(checkpoint)
    }

    /// Reads and pins the newest checkpoint of a file that may have lost its end.
    pub fn read_checkpoint_of_any_length(&self) -> Result<Checkpoint> {
        for _ in 0..READ_ATTEMPTS {
            let front = match self.read_at(0, SLOTS_END) {
                Err(Error::Damaged(Damage::PastEnd { .. })) => {
                    let expected = BlockId(FIRST_DATA_BLOCK).offset();
                    return Err(Error::Truncated { expected, found: self.size()? });
                }
                front => front?,
            };
            let stamps = SLOT_BLOCKS.map(|block| slot_bytes(&front, block)[SLOT_STAMP].to_vec());
            let checkpoint = self.choose_slot(&front, stamps.clone());
            // The pin holds only if no newer checkpoint came before it was taken.
            if self.read_stamps()? == stamps {
                return checkpoint;
            }
        }
        Err(Error::Busy)
    }

    fn choose_slot(&self, front: &[u8], stamps: Stamps) -> Result<Checkpoint> {
        let raw = raw_slots(front);
        let generations = raw.each_ref().map(|raw| raw.as_ref().ok().map(|raw| raw.generation));
        let (best, other) = if generations[1] > generations[0] { (1, 0) } else { (0, 1) };
        let slot = raw[best].as_ref().or(Err(Damage::NoSlot))?.open(&self.header, self.cipher())?;
        if slot.incompatible != 0 {
            return Err(HeaderError::UnknownFeatures { flags: slot.incompatible }.into());
        }
        let lagging = (generations[other] != generations[best])
            .then(|| (SLOT_BLOCKS[other], raw[other].as_ref().err().cloned()));
        let block = slot_bytes(front, SLOT_BLOCKS[best]).to_vec();
        Ok(Checkpoint { pin: self.pins.pin(slot.generation)?, slot, block, lagging, stamps })
    }

    fn read_stamps(&self) -> Result<Stamps> {
        let start = SLOT_BLOCKS[0].offset() + SLOT_STAMP.start as u64;
        let both = self.read_at(start, BLOCK_BYTES + SLOT_STAMP.len())?;
        Ok([both[..SLOT_STAMP.len()].to_vec(), both[BLOCK_BYTES..].to_vec()])
    }

    /// Whether both slots are as they were when `checkpoint` was read.
    pub fn is_current(&self, checkpoint: &Checkpoint) -> Result<bool> {
        Ok(self.read_stamps()? == checkpoint.stamps)
    }

    /// Makes `checkpoint` safe to build on. The caller holds the writer's lock.
    ///
    /// If the slots differ, its writer may have died before the sync. Until it is durable, the
    /// blocks that it freed are still needed by the checkpoint before it.
    pub fn adopt(&self, checkpoint: &mut Checkpoint) -> Result<()> {
        if let Some(damage) = &self.header_damage {
            return Err(damage.clone().into());
        }
        if checkpoint.slot.read_compatible != 0 {
            return Err(
                HeaderError::UnknownFeatures { flags: checkpoint.slot.read_compatible }.into()
            );
        }
        let Some((lagging, _)) = checkpoint.lagging else { return Ok(()) };
        // First, because the lagging slot may be the only durable one.
        self.sync()?;
        if checkpoint.spare_damage().is_some() {
            // It may be a newer checkpoint, short of a sector that this one has too. Unless its
            // stamp goes first, a second torn write could make it whole.
            let stamp = lagging.offset() + SLOT_STAMP.start as u64;
            self.write_at(stamp, &checkpoint.block[SLOT_STAMP])?;
            self.sync()?;
        }
        self.copy_keyring(&checkpoint.slot.keyring)?;
        self.write_at(lagging.offset(), &checkpoint.block)?;
        self.sync()?;
        checkpoint.stamps.fill(checkpoint.block[SLOT_STAMP].to_vec());
        checkpoint.lagging = None;
        Ok(())
    }

    /// Makes `slot` the newest checkpoint, durably. `previous` has been [adopted](Self::adopt).
    pub fn write_checkpoint(&self, previous: &Checkpoint, slot: Slot) -> Result<Checkpoint> {
        assert!(previous.lagging.is_none() && slot.generation == previous.slot.generation.next());
        let block = slot.encode(&self.header, self.sealer());
        let pin = self.pins.pin(slot.generation)?;
        // Sync first: the slot names blocks that must exist before it does. This also settles the
        // previous checkpoint's mirror, which is all there is while slot A is being replaced.
        self.sync()?;
        // From here the disk may hold either checkpoint, so no failure can be survived.
        let in_doubt = |error| {
            self.poison();
            match error {
                Error::DiskFull => {
                    Error::Io { action: "write a meta slot", source: ErrorKind::StorageFull.into() }
                }
                other => other,
            }
        };
        self.write_at(SLOT_BLOCKS[0].offset(), &block)
            .and_then(|()| self.sync())
            .map_err(in_doubt)?;
        let rekeyed = slot.keyring != previous.slot.keyring;
        let mirror = || {
            if rekeyed {
                self.copy_keyring(&slot.keyring)?;
            }
            self.write_at(SLOT_BLOCKS[1].offset(), &block)?;
            // The old secret opens the archive for as long as any copy of its key slot lasts.
            if rekeyed { self.sync() } else { Ok(()) }
        };
        mirror().map_err(in_doubt)?;
        let stamp = block[SLOT_STAMP].to_vec();
        Ok(Checkpoint { slot, pin, block, lagging: None, stamps: [stamp.clone(), stamp] })
    }

    /// Durably, and before the slots agree: after that, no writer looks at this copy again.
    fn copy_keyring(&self, keyring: &Keyring) -> Result<()> {
        let bytes = keyring.encode();
        if self.read_at(KEYRING_OFFSET as u64, bytes.len())? == bytes {
            return Ok(());
        }
        self.write_at(KEYRING_OFFSET as u64, &bytes)?;
        self.sync()
    }
}
