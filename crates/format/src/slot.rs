//! Meta slots: the two blocks from which everything else is reached.

use std::ops::Range;

use crate::keyring::KEYRING_BYTES;
use crate::wire::{Put, Reader, crc_around, store_crc};
use crate::{
    BLOCK_BYTES, BlockId, Cipher, Damage, Generation, HEADER_BYTES, Header, Keyring, Nonce,
    Pointer, Role, Seal, Sequence, TxnId,
};

/// Where slots A and B are.
pub const SLOT_BLOCKS: [BlockId; 2] = [BlockId(1), BlockId(2)];
/// The bytes of a slot's block that change whenever it is rewritten.
pub const SLOT_STAMP: Range<usize> = HEADER_BYTES + KEYRING_BYTES..BODY_OFFSET;

const BODY_OFFSET: usize = HEADER_BYTES + KEYRING_BYTES + 16;
const CRC_FIELD: usize = BODY_OFFSET - 4;
/// The longest log that a reader will hold in memory.
const LOG_BLOCKS_MAX: u64 = 8192;
/// Counters this high were never reached by counting, and would soon overflow.
const COUNT_MAX: u64 = 1 << 60;

/// The root of one named tree.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Root {
    /// What the tree is for.
    pub name: String,
    /// How many entries it holds.
    pub entries: u64,
    /// Its root node.
    pub page: Pointer,
}

/// Where the log that follows a checkpoint is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LogPlace {
    /// The first block.
    pub start: BlockId,
    /// How many blocks it has.
    pub blocks: u32,
    /// A random number that each of its records repeats.
    pub salt: u64,
}

/// One checkpoint.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Slot {
    /// Which checkpoint this is.
    pub generation: Generation,
    /// Its place in the order of commits.
    pub sequence: Sequence,
    /// The newest transaction that it includes.
    pub txn: TxnId,
    /// Features, switched on since creation, without which the archive cannot be read.
    pub incompatible: u64,
    /// Features, switched on since creation, without which it can be read but not changed.
    pub read_compatible: u64,
    /// One past the last live block: a shorter file has been truncated.
    pub blocks: u64,
    /// The log, which a cleanly closed archive does not have.
    pub log: Option<LogPlace>,
    /// The number of zones in the space map, and its top page. A new archive has none.
    pub space: Option<(u64, Pointer)>,
    /// The block of the [`PageKind::SlotCopy`](crate::PageKind::SlotCopy) page. A new archive has none.
    pub copy: Option<BlockId>,
    /// Counters and settings, by position. Missing ones are zero.
    pub registers: Vec<u64>,
    /// The trees that are not empty.
    pub roots: Vec<Root>,
    /// The key slots of an encrypted archive.
    pub keyring: Keyring,
}

impl Slot {
    /// The slot's block. It starts with a copy of `header`.
    ///
    /// # Panics
    /// If the roots and registers do not fit, which takes more than thirty of each.
    pub fn encode(&self, header: &Header, cipher: Option<(&Cipher, Nonce)>) -> Vec<u8> {
        let mut body = self.encode_body();
        let mut block = header.encode();
        block.put(&self.keyring.encode());
        block.put(&self.generation.0.to_le_bytes());
        block.put(&(body.len() as u32).to_le_bytes());
        block.put(&[0; 4]);
        if let Some((cipher, nonce)) = cipher {
            let seal = cipher.encrypt(Role::Slot, &block[..CRC_FIELD], nonce, &mut body);
            block.put(&seal.0);
        }
        block.put(&body);
        assert!(block.len() <= BLOCK_BYTES, "a slot must fit in its block");
        block.resize(BLOCK_BYTES, 0);
        store_crc(&mut block, CRC_FIELD);
        block
    }

    /// Appends the body of a spare copy: the header, then the slot's body.
    ///
    /// It has no keyring, because old copies linger in free blocks and a retired secret must not.
    pub fn encode_copy(&self, header: &Header, out: &mut Vec<u8>) {
        out.put(&header.encode());
        out.put(&self.encode_body());
    }

    /// Undoes [`encode_copy`](Self::encode_copy), for a page written for `generation`.
    pub fn decode_copy(body: &[u8], generation: Generation) -> Result<(Header, Self), Damage> {
        let header =
            Header::decode(body).or(Err(Damage::Malformed { what: "a copy of a slot" }))?;
        let slot = Self::decode_body(&body[HEADER_BYTES..], &header)?;
        Ok((header, Self { generation, ..slot }))
    }

    fn encode_body(&self) -> Vec<u8> {
        let mut out = Vec::new();
        for number in
            [self.incompatible, self.read_compatible, self.sequence.0, self.txn.0, self.blocks]
        {
            out.put_varint(number);
        }
        out.put_varint(self.log.map_or(0, |log| log.blocks.into()));
        if let Some(log) = self.log {
            out.put_varint(log.start.0);
            out.put(&log.salt.to_le_bytes());
        }
        out.put_varint(self.space.map_or(0, |(zones, _)| zones));
        if let Some((_, top)) = self.space {
            top.encode(&mut out);
        }
        out.put_varint(self.copy.map_or(0, |block| block.0));
        out.put_varint(self.registers.len() as u64);
        self.registers.iter().for_each(|&register| out.put_varint(register));
        out.put_varint(self.roots.len() as u64);
        for root in &self.roots {
            out.put_bytes(root.name.as_bytes());
            out.put_varint(root.entries);
            root.page.encode(&mut out);
        }
        out
    }

    fn decode_body(body: &[u8], header: &Header) -> Result<Self, Damage> {
        let reader = &mut Reader::new(body, "a meta slot");
        let mut slot = Slot {
            incompatible: reader.varint()?,
            read_compatible: reader.varint()?,
            ..Slot::default()
        };
        if slot.incompatible != 0 {
            // An unknown feature may have changed what follows. The caller refuses the flags.
            return Ok(slot);
        }
        slot.sequence = Sequence(reader.bounded(COUNT_MAX)?);
        slot.txn = TxnId(reader.bounded(COUNT_MAX)?);
        slot.blocks = reader.bounded(Pointer::BLOCK_MAX)?;
        if let blocks @ 1.. = reader.bounded(LOG_BLOCKS_MAX)? as u32 {
            let start = BlockId(reader.bounded(Pointer::BLOCK_MAX)?);
            slot.log = Some(LogPlace { start, blocks, salt: reader.u64()? });
        }
        if let zones @ 1.. = reader.bounded(Pointer::BLOCK_MAX)? {
            slot.space = Some((zones, Pointer::decode(reader, header.page_sha256)?));
        }
        slot.copy = Some(BlockId(reader.bounded(Pointer::BLOCK_MAX)?)).filter(|block| block.0 != 0);
        for _ in 0..reader.bounded(32)? {
            slot.registers.push(reader.bounded(COUNT_MAX)?);
        }
        for _ in 0..reader.bounded(32)? {
            let (name, entries) = (reader.text()?.to_owned(), reader.bounded(COUNT_MAX)?);
            reader.require(name.len() <= 16)?;
            slot.roots.push(Root {
                name,
                entries,
                page: Pointer::decode(reader, header.page_sha256)?,
            });
        }
        Ok(slot)
    }
}

/// A slot whose checksum is right, but whose body has not been decrypted or read.
#[derive(Clone, Debug)]
pub struct RawSlot {
    /// Which checkpoint this is.
    pub generation: Generation,
    /// The key slots, which are needed to read the rest.
    pub keyring: Keyring,
    len: usize,
    block: Vec<u8>,
}

impl RawSlot {
    /// Checks the bytes of the slot at `at`.
    pub fn verify(block: &[u8], at: BlockId) -> Result<Self, Damage> {
        let mut reader = Reader::new(block, "a meta slot");
        reader.require(block.len() == BLOCK_BYTES)?;
        reader.take(HEADER_BYTES)?;
        let keyring = reader.take(KEYRING_BYTES)?;
        let (generation, len, expected) = (reader.u64()?, reader.u32()?, reader.u32()?);
        let found = crc_around(block, CRC_FIELD);
        if expected != found {
            return Err(Damage::Checksum { block: at, expected, found });
        }
        reader.require(generation <= COUNT_MAX)?;
        let keyring = Keyring::decode(keyring)?;
        Ok(Self {
            generation: Generation(generation),
            keyring,
            len: len as usize,
            block: block.to_vec(),
        })
    }

    /// Decrypts and reads the body.
    pub fn open(&self, header: &Header, cipher: Option<&Cipher>) -> Result<Slot, Damage> {
        let mut outer = Reader::new(&self.block[BODY_OFFSET..], "a meta slot");
        outer.require(self.block.starts_with(&header.encode()))?;
        let seal = cipher.map(|_| outer.array().map(Seal)).transpose()?;
        let mut body = outer.take(self.len)?.to_vec();
        if let (Some(cipher), Some(seal)) = (cipher, seal) {
            cipher.decrypt(Role::Slot, &self.block[..CRC_FIELD], &seal, &mut body)?;
        }
        let slot = Slot::decode_body(&body, header)?;
        Ok(Slot { generation: self.generation, keyring: self.keyring.clone(), ..slot })
    }
}
