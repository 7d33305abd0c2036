//! Pages: the envelope around tree nodes and the space map.

use crate::wire::{Put, Reader, crc_around, store_crc};
use crate::{BlockId, Checksum, Cipher, Damage, Generation, Nonce, Pointer, Role, Seal, TxnId};

const PAGE_MAGIC: [u8; 4] = *b"PAGE";
const CRC_FIELD: usize = 36;

/// What a page holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PageKind {
    /// A tree node.
    Node = 1,
    /// The bitmaps of one zone of the space map.
    Zone = 2,
    /// Pointers to zones, or to other pages of this kind.
    ZoneIndex = 3,
    /// A spare copy of a checkpoint, which a scan finds when both meta slots are gone.
    SlotCopy = 4,
}

/// What a page says of itself. A scan of a damaged file finds pages by it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PageHeader {
    /// What the page holds.
    pub kind: PageKind,
    /// For a node, the number of its tree; otherwise 0.
    pub tree: u8,
    /// Where the page was written.
    pub block: BlockId,
    /// The checkpoint that it was written for.
    pub generation: Generation,
    /// The newest transaction that it may reflect.
    pub txn: TxnId,
}

impl PageHeader {
    /// The size of the header.
    pub const BYTES: usize = CRC_FIELD + 4;

    /// Where the body starts.
    pub const fn body_offset(encrypted: bool) -> usize {
        if encrypted { Self::BYTES + Seal::BYTES } else { Self::BYTES }
    }

    /// Completes `page`, whose body follows [`body_offset`](Self::body_offset) spare bytes.
    pub fn seal(&self, page: &mut [u8], cipher: Option<(&Cipher, Nonce)>, sha256: bool) -> Pointer {
        let len = page.len() as u32;
        let mut head = Vec::with_capacity(Self::BYTES);
        head.put(&PAGE_MAGIC);
        head.put(&[self.kind as u8, self.tree, 0, 0]);
        for number in [self.block.0, self.generation.0, self.txn.0] {
            head.put(&number.to_le_bytes());
        }
        head.put(&len.to_le_bytes());
        page[..CRC_FIELD].copy_from_slice(&head);
        if let Some((cipher, nonce)) = cipher {
            let (seal, body) = page[Self::BYTES..].split_at_mut(Seal::BYTES);
            seal.copy_from_slice(&cipher.encrypt(Role::Page, &head, nonce, body).0);
        }
        let crc = store_crc(page, CRC_FIELD);
        let checksum = Checksum::with_crc(crc, page, sha256);
        Pointer { block: self.block, len, generation: self.generation, checksum }
    }

    /// Checks `page` against the pointer that led to it, and decrypts its body in place.
    pub fn open(
        page: &mut [u8],
        pointer: &Pointer,
        cipher: Option<&Cipher>,
    ) -> Result<Self, Damage> {
        let malformed = Damage::Malformed { what: "a page header" };
        if page.len() < Self::body_offset(cipher.is_some()) {
            return Err(malformed);
        }
        let crc = crc_around(page, CRC_FIELD);
        let found = Checksum::with_crc(crc, page, pointer.checksum.sha256.is_some());
        pointer.checksum.compare(found, pointer.block)?;
        let (header, len, own_crc) = Self::peek(page)?;
        if own_crc != crc {
            return Err(Damage::Checksum { block: pointer.block, expected: crc, found: own_crc });
        }
        if (header.block, header.generation, len)
            != (pointer.block, pointer.generation, pointer.len)
        {
            return Err(malformed);
        }
        if let Some(cipher) = cipher {
            let (head, body) = page.split_at_mut(Self::body_offset(true));
            let seal = Seal(Reader::new(&head[Self::BYTES..], "a page header").array()?);
            cipher.decrypt(Role::Page, &head[..CRC_FIELD], &seal, body)?;
        }
        Ok(header)
    }

    /// Reads a header without checking it: the header, the page's length and its CRC32C.
    pub fn peek(bytes: &[u8]) -> Result<(Self, u32, u32), Damage> {
        let mut reader = Reader::new(bytes, "a page header");
        let (magic, [kind, tree, _, _]) = (reader.array()?, reader.array()?);
        reader.require(magic == PAGE_MAGIC)?;
        let kind = [PageKind::Node, PageKind::Zone, PageKind::ZoneIndex, PageKind::SlotCopy]
            .into_iter()
            .find(|known| *known as u8 == kind)
            .ok_or_else(|| reader.malformed())?;
        let (block, generation, txn) = (reader.u64()?, reader.u64()?, reader.u64()?);
        let header = Self {
            kind,
            tree,
            block: BlockId(block),
            generation: Generation(generation),
            txn: TxnId(txn),
        };
        Ok((header, reader.u32()?, reader.u32()?))
    }
}
