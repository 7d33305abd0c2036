//! The commit log: a run of blocks, written ahead of time, that records are appended to.

use cartridge_format::wire::Reader;
use cartridge_format::{
    BLOCK_BYTES, BlockId, Damage, LogPlace, RECORD_HEADER_BYTES, RecordHeader, Role, Seal, Sequence,
};

use crate::pager::ZERO_BLOCK;
use crate::{Pager, Result};

/// A position in one checkpoint's log: just after a record, or at the start.
#[derive(Clone, Copy, Debug)]
pub struct Log {
    place: LogPlace,
    offset: usize,
    chain: u32,
    sequence: Sequence,
}

/// A record read from the log.
#[derive(Debug)]
#[non_exhaustive]
pub struct Record {
    /// What was appended.
    pub body: Vec<u8>,
    /// Whether a later record shows that this one, and all written before it, reached the disk.
    pub proven: bool,
    /// The position after it.
    pub after: Log,
}

impl Log {
    /// The start of the log at `place`, which follows the checkpoint `sequence`.
    pub fn start(place: LogPlace, sequence: Sequence) -> Self {
        Self { place, offset: 0, chain: RecordHeader::chain_start(place.salt), sequence }
    }

    /// Writes zeroes over blocks that are to be a log.
    ///
    /// A sync over blocks that were merely reserved also waits for the filesystem's journal, at
    /// nearly twice the cost. One write for each block keeps the kernel's cache pages small, so
    /// that a commit dirties no more than it wrote.
    pub fn prepare(pager: &Pager, start: BlockId, blocks: u32) -> Result<()> {
        (start.0..start.0 + u64::from(blocks))
            .try_for_each(|block| pager.write_at(BlockId(block).offset(), &ZERO_BLOCK))
    }

    /// The newest record before this position, or else the checkpoint.
    pub fn sequence(&self) -> Sequence {
        self.sequence
    }

    /// How many bytes of the log lie before this position.
    pub fn used_bytes(&self) -> u64 {
        self.offset as u64
    }

    fn capacity(&self) -> usize {
        self.place.blocks as usize * BLOCK_BYTES
    }

    fn boundary(&self) -> usize {
        self.offset.next_multiple_of(BLOCK_BYTES)
    }

    /// Whether a body of `len` bytes can be appended.
    pub fn fits(&self, len: usize) -> bool {
        self.boundary() + RECORD_HEADER_BYTES + Seal::BYTES + len <= self.capacity()
    }

    fn context(&self, sequence: Sequence) -> Vec<u8> {
        [self.place.salt.to_le_bytes(), sequence.0.to_le_bytes()].concat()
    }

    /// Writes one record, without a sync. `weight` is added to [`Pager::unsynced_bytes`].
    ///
    /// # Panics
    /// Unless the body [`fits`](Self::fits).
    pub fn append(&mut self, pager: &Pager, mut body: Vec<u8>, weight: u64) -> Result<()> {
        assert!(self.fits(body.len()));
        let sequence = self.sequence.next();
        if let Some((cipher, nonce)) = pager.sealer() {
            let seal = cipher.encrypt(Role::Record, &self.context(sequence), nonce, &mut body);
            body.extend_from_slice(&seal.0);
        }
        let chain = RecordHeader::chain(self.chain, &body);

        // Held over the write, so that no sync begins between the choice of block and its use.
        let mut progress = pager.syncer.progress.lock();
        // A torn write takes a whole sector with it, so a block is shared only with this handle's
        // own records, and only while none of them can have been acknowledged.
        let shares_block = progress.block_open && progress.appended == self.sequence;
        let offset = if shares_block { self.offset } else { self.boundary() };
        let end = offset + RECORD_HEADER_BYTES + body.len();
        let mut bytes = Vec::with_capacity(end.next_multiple_of(BLOCK_BYTES) - offset);
        let header =
            RecordHeader { sequence, synced: progress.synced, len: body.len() as u32, chain };
        header.encode(self.place.salt, offset as u64, &mut bytes);
        bytes.extend_from_slice(&body);
        if end > self.boundary() {
            bytes.resize(end.next_multiple_of(BLOCK_BYTES) - offset, 0);
        }
        pager.write_at(self.place.start.offset() + offset as u64, &bytes)?;
        progress.appended = sequence;
        progress.block_open = true;
        progress.unsynced_bytes += weight;
        *self = Self { offset: end, chain, sequence, ..*self };
        Ok(())
    }

    /// Reads the records after this position, up to the first that is missing or torn.
    pub fn read_new(&self, pager: &Pager) -> Result<Vec<Record>> {
        let mut window = Window::new(pager, self);
        let (mut records, mut synced) = (Vec::<Record>::new(), Sequence(0));
        while let Some((record, header)) =
            records.last().map_or(self, |last| &last.after).read_next(&mut window)?
        {
            synced = synced.max(header.synced);
            records.push(record);
        }
        for record in &mut records {
            record.proven = record.after.sequence <= synced;
        }
        Ok(records)
    }

    fn read_next(&self, window: &mut Window<'_>) -> Result<Option<(Record, RecordHeader)>> {
        let sequence = self.sequence.next();
        for offset in [self.offset, self.boundary()] {
            let Some(header) = window.header(offset)?.filter(|header| header.sequence == sequence)
            else {
                continue;
            };
            let start = offset + RECORD_HEADER_BYTES;
            let Some(body) = window.get(start, header.len as usize)? else { continue };
            if RecordHeader::chain(self.chain, body) != header.chain {
                continue;
            }
            let mut body = body.to_vec();
            let after = Self { offset: start + body.len(), chain: header.chain, sequence, ..*self };
            if let Some(cipher) = window.pager.cipher() {
                let seal = body.split_off(body.len().saturating_sub(Seal::BYTES));
                let seal = Seal(Reader::new(&seal, "a log record").array()?);
                cipher.decrypt(Role::Record, &self.context(sequence), &seal, &mut body)?;
            }
            return Ok(Some((Record { body, proven: false, after }, header)));
        }
        Ok(None)
    }

    /// Fails if the log does not really end here: if a later record says the next one was synced.
    pub fn check_end(&self, pager: &Pager) -> Result<()> {
        let mut window = Window::new(pager, self);
        window.get(self.offset, self.capacity() - self.offset)?;
        // The first record after any sync starts a block, so no evidence is missed.
        for offset in (self.boundary()..self.capacity()).step_by(BLOCK_BYTES) {
            if window.header(offset)?.is_some_and(|later| later.synced > self.sequence) {
                // A live writer may have appended both since this position was reached.
                return match self.read_next(&mut Window::new(pager, self))? {
                    Some(_) => Ok(()),
                    None => Err(Damage::LostRecord { sequence: self.sequence.next() }.into()),
                };
            }
        }
        Ok(())
    }
}

/// The log's bytes from some offset on, read as they are needed.
struct Window<'a> {
    pager: &'a Pager,
    log: Log,
    bytes: Vec<u8>,
}

impl<'a> Window<'a> {
    fn new(pager: &'a Pager, log: &Log) -> Self {
        Self { pager, log: *log, bytes: Vec::new() }
    }

    fn header(&mut self, offset: usize) -> Result<Option<RecordHeader>> {
        let salt = self.log.place.salt;
        let bytes = self.get(offset, RECORD_HEADER_BYTES)?;
        Ok(bytes.and_then(|bytes| RecordHeader::decode(bytes, salt, offset as u64)))
    }

    /// `None` past the end of the log.
    fn get(&mut self, offset: usize, len: usize) -> Result<Option<&[u8]>> {
        let (base, end) = (self.log.offset, offset.saturating_add(len));
        if end > self.log.capacity() {
            return Ok(None);
        }
        let have = base + self.bytes.len();
        if end > have {
            // The usual answer is "nothing new", which the first read settles for both places.
            let ahead = (self.log.boundary() + RECORD_HEADER_BYTES)
                .max(have + self.bytes.len().min(256 << 10));
            let want = end.max(ahead).min(self.log.capacity());
            let more =
                self.pager.read_at(self.log.place.start.offset() + have as u64, want - have)?;
            if self.bytes.is_empty() {
                self.bytes = more;
            } else {
                self.bytes.extend_from_slice(&more);
            }
        }
        Ok(Some(&self.bytes[offset - base..end - base]))
    }
}
