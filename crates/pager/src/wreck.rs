//! What can be found in a file that may have lost any of its blocks.

use std::cmp::Reverse;
use std::ops::Range;
use std::sync::Arc;

use cartridge_format::{
    BLOCK_BYTES, BlockId, Checksum, Cipher, Damage, FIRST_DATA_BLOCK, Generation, HEADER_BYTES,
    Header, HeaderError, KEYRING_OFFSET, Keyring, NodeSize, PageHeader, PageKind, Pointer,
    RECORD_HEADER_BYTES, RecordHeader, SLOT_BLOCKS, Secret, Sequence, Slot,
};

use crate::slots::raw_slots;
use crate::storage::Storage;
use crate::tolerant::Tolerant;
use crate::{Environment, Error, Log, Pager, Pin, Record, Result};

const SCAN_BLOCKS: u64 = 256;

/// A page that says it belongs where it was found. Reading it checks the rest.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct FoundPage {
    /// What it says of itself.
    pub header: PageHeader,
    /// A pointer made from its own length and checksum.
    pub pointer: Pointer,
}

/// A checkpoint, from a meta slot or from a spare copy.
#[derive(Debug)]
#[non_exhaustive]
pub struct FoundCheckpoint {
    /// What it says.
    pub slot: Slot,
    /// Whether it is known to have been durable. A spare copy is written before the sync.
    pub proven: bool,
    /// What is left of its log.
    pub log: FoundLog,
}

/// A log, as far as it is valid.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct FoundLog {
    /// The records up to the first that is not whole.
    pub records: Vec<Record>,
    /// The newest record of which any trace is left.
    pub last: Sequence,
    /// The newest record that another shows to have been durable.
    pub synced: Sequence,
    /// Whether the blocks after the last whole record are unreadable, or past the file's end.
    pub cut: bool,
}

/// A damaged archive, open for reading, and everything that a scan of it found.
#[derive(Debug)]
#[non_exhaustive]
pub struct Wreck {
    /// Reads the file. A block that is missing or unreadable fails its checksum.
    pub pager: Arc<Pager>,
    /// The checkpoints, newest first.
    pub checkpoints: Vec<FoundCheckpoint>,
    /// The pages, in the order of the file.
    pub pages: Vec<FoundPage>,
    /// What is wrong with each meta slot.
    pub slot_damage: [Option<Damage>; 2],
    storage: Arc<Tolerant>,
    _pin: Arc<Pin>,
}

impl Wreck {
    /// The most checkpoints that are kept. Older ones have long been overwritten in part.
    const CHECKPOINTS_MAX: usize = 8;

    /// Reads all of `storage`, calling `progress` with the bytes read so far and their total.
    ///
    /// It needs one copy of the header and, if the archive is encrypted, one of the keyring.
    pub fn scan(
        storage: Arc<dyn Storage>,
        environment: Arc<dyn Environment>,
        secret: Option<&Secret>,
        progress: &mut dyn FnMut(u64, u64),
    ) -> Result<Self> {
        let storage = Arc::new(Tolerant::new(storage));
        let size = storage.size().map_err(Error::io("measure the archive"))?;
        if size == 0 {
            return Err(HeaderError::Empty.into());
        }
        let reader =
            |header, cipher| Pager::new(storage.clone(), environment.clone(), header, cipher);
        let plain = reader(Header::new([0; 16]), None);
        // Older than any checkpoint, so that a writer elsewhere reuses no block meanwhile.
        let pin = plain.pins.pin(Generation(0))?;
        let front = plain.read_at(0, FIRST_DATA_BLOCK as usize * BLOCK_BYTES)?;

        let mut pages = None;
        let starts = [BlockId(0), SLOT_BLOCKS[0], SLOT_BLOCKS[1]].map(|at| at.offset() as usize);
        let header = match starts.iter().find_map(|&start| Header::decode(&front[start..]).ok()) {
            Some(header) => header,
            None => header_of_copy(&plain, &front, pages.insert(find_pages(&plain, progress)?))?,
        };
        let cipher = unlock(&front, &header, secret)?;
        let mut pager = reader(header, cipher);
        pager.header_damage = Header::decode(&front).err().map(|error| match error {
            HeaderError::Damaged(damage) => damage,
            _ => Damage::Malformed { what: "the header" },
        });

        let slots = raw_slots(&front).map(|raw| raw?.open(&pager.header, pager.cipher()));
        let mut wreck = Self {
            pager: Arc::new(pager),
            checkpoints: Vec::new(),
            pages: Vec::new(),
            slot_damage: slots.each_ref().map(|slot| slot.as_ref().err().cloned()),
            storage,
            _pin: pin,
        };
        // Before the scan, because a writer elsewhere may start a new log in the same blocks.
        slots.into_iter().flatten().try_for_each(|slot| wreck.add(slot, true))?;
        wreck.pages = pages.map_or_else(|| find_pages(&wreck.pager, progress), Ok)?;
        wreck.add_copies()?;
        wreck.checkpoints.sort_by_key(|found| Reverse(found.slot.generation));
        Ok(wreck)
    }

    /// The blocks among `blocks` that the storage has failed to read so far.
    pub fn unreadable(&self, blocks: Range<u64>) -> Vec<u64> {
        self.storage.unreadable(blocks)
    }

    fn add(&mut self, slot: Slot, proven: bool) -> Result<()> {
        if slot.incompatible != 0 {
            return Err(HeaderError::UnknownFeatures { flags: slot.incompatible }.into());
        }
        if self.checkpoints.iter().all(|known| known.slot.generation != slot.generation) {
            self.checkpoints.push(FoundCheckpoint { log: self.read_log(&slot)?, slot, proven });
        }
        Ok(())
    }

    fn add_copies(&mut self) -> Result<()> {
        // Slot A is written first, so while it is whole no later checkpoint was ever completed.
        let newest = self.checkpoints.iter().map(|found| found.slot.generation).max();
        let limit = newest.filter(|_| self.slot_damage[0].is_none());
        let mut copies = copies_among(&self.pages);
        copies.retain(|copy| limit.is_none_or(|limit| copy.generation <= limit));
        for copy in copies {
            if let Ok((header, slot)) = read_copy(&self.pager, &copy)
                && header == self.pager.header
                && self.checkpoints.len() < Self::CHECKPOINTS_MAX
            {
                // No page is written for a checkpoint until the one before it is durable.
                let proven = self.pages.iter().any(|page| {
                    page.header.generation == slot.generation.next()
                        && self.pager.read_page(&page.pointer, page.header.kind).is_ok()
                });
                self.add(slot, proven)?;
            }
        }
        Ok(())
    }

    fn read_log(&self, slot: &Slot) -> Result<FoundLog> {
        let Some(place) = slot.log else { return Ok(FoundLog::default()) };
        let mut log = FoundLog::default();
        let bytes = self.pager.read_unchecked(place.start, place.blocks as usize * BLOCK_BYTES)?;
        let mut offset = 0;
        while let Some(rest) = bytes.get(offset..) {
            match RecordHeader::decode(rest, place.salt, offset as u64) {
                Some(header) => {
                    log.last = log.last.max(header.sequence);
                    log.synced = log.synced.max(header.synced);
                    offset = offset.saturating_add(RECORD_HEADER_BYTES + header.len as usize);
                }
                None => offset = (offset + 1).next_multiple_of(BLOCK_BYTES),
            }
        }
        match Log::start(place, slot.sequence).read_new(&self.pager) {
            Ok(records) => log.records = records,
            Err(Error::Damaged(_)) => log.synced = log.last,
            Err(error) => return Err(error),
        }
        let used = log.records.last().map_or(0, |last| last.after.used_bytes());
        let next = place.start.0 + used.div_ceil(BLOCK_BYTES as u64);
        let end = log.last.0.checked_sub(slot.sequence.0 + log.records.len() as u64);
        // A record that was begun may be of any length. Otherwise the next block settles it.
        let end = match end {
            Some(1..) => place.start.0 + u64::from(place.blocks),
            _ => (place.start.0 + u64::from(place.blocks)).min(next + 1),
        };
        log.cut = next < end
            && (self.pager.size()? < BlockId(end).offset()
                || !self.unreadable(next..end).is_empty());
        Ok(log)
    }
}

fn find_pages(pager: &Pager, progress: &mut dyn FnMut(u64, u64)) -> Result<Vec<FoundPage>> {
    let (size, mut pages) = (pager.size()?, Vec::new());
    let blocks = size.div_ceil(BLOCK_BYTES as u64);
    for start in (FIRST_DATA_BLOCK..blocks).step_by(SCAN_BLOCKS as usize) {
        let end = blocks.min(start + SCAN_BLOCKS);
        let bytes = pager.read_unchecked(BlockId(start), (end - start) as usize * BLOCK_BYTES)?;
        for (block, bytes) in (start..).map(BlockId).zip(bytes.chunks(BLOCK_BYTES)) {
            if let Ok((header, len, crc)) = PageHeader::peek(bytes)
                && header.block == block
                && len as usize <= NodeSize::Large.bytes()
            {
                let (generation, checksum) = (header.generation, Checksum { crc, sha256: None });
                pages.push(FoundPage {
                    header,
                    pointer: Pointer { block, len, generation, checksum },
                });
            }
        }
        progress(BlockId(end).offset().min(size), size);
    }
    Ok(pages)
}

/// The spare copies of checkpoints, newest first.
fn copies_among(pages: &[FoundPage]) -> Vec<Pointer> {
    let copies = pages.iter().filter(|page| page.header.kind == PageKind::SlotCopy);
    let mut copies: Vec<_> = copies.map(|page| page.pointer).collect();
    copies.sort_by_key(|copy| Reverse(copy.generation));
    copies
}

fn read_copy(pager: &Pager, copy: &Pointer) -> Result<(Header, Slot)> {
    let page = pager.read_page(copy, PageKind::SlotCopy)?;
    Ok(Slot::decode_copy(&page[pager.body_offset()..], copy.generation)?)
}

/// The header of a file whose front has none, or the reason why there is no going on.
fn header_of_copy(plain: &Pager, front: &[u8], pages: &[FoundPage]) -> Result<Header> {
    if let Some((header, _)) = copies_among(pages).iter().find_map(|at| read_copy(plain, at).ok()) {
        return Ok(header);
    }
    let has_pages =
        pages.iter().any(|page| plain.read_page(&page.pointer, page.header.kind).is_ok());
    match Header::decode(front) {
        Err(HeaderError::Foreign | HeaderError::Damaged(_)) if has_pages => Err(Damage::inconsistent(
            "every readable copy of the header is gone; an encrypted archive cannot be unlocked without one",
        )
        .into()),
        header => Ok(header?),
    }
}

fn unlock(front: &[u8], header: &Header, secret: Option<&Secret>) -> Result<Option<Cipher>> {
    let secret = match (header.encrypted, secret) {
        (false, None) => return Ok(None),
        (false, Some(_)) => return Err(Error::NotEncrypted),
        (true, None) => return Err(Error::KeyNeeded),
        (true, Some(secret)) => secret,
    };
    // A whole slot has the last word, so that a retired secret stays retired.
    let mut keyrings = match raw_slots(front).into_iter().flatten().max_by_key(|raw| raw.generation)
    {
        Some(newest) => vec![newest.keyring],
        None => {
            let [a, b] = SLOT_BLOCKS.map(|block| block.offset() as usize + HEADER_BYTES);
            [a, KEYRING_OFFSET, b].iter().flat_map(|&at| Keyring::decode(&front[at..])).collect()
        }
    };
    keyrings.dedup();
    if keyrings.is_empty() {
        return Err(Damage::inconsistent("every copy of the key slots is gone").into());
    }
    let master = keyrings.iter().find_map(|keyring| keyring.unlock(secret, header.id));
    Ok(Some(Cipher::new(master.ok_or(Error::WrongKey)?, header.id)))
}
