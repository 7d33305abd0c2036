//! Where the bytes of a file, record or attribute are, and reading them.

use std::ops::Bound;

use bytes::Bytes;
use cartridge_format::Damage;
use cartridge_format::wire::{Put, Reader};
use sha2::{Digest, Sha256};

use super::write::FILE_BYTES_MAX;
use crate::engine::frame::Slice;
use crate::engine::trees::{KeyBuf, TreeId};
use crate::{Error, ErrorKind, Result, View};

/// The most content that fits in a tree's entry beside the longest name and metadata.
pub(crate) const INLINE_BYTES_MAX: usize = 1536;

static ZEROES: [u8; 64 << 10] = [0; 64 << 10];

/// Some bytes. It is the first thing in its value, where the engine looks for a slice.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Content {
    Inline(Vec<u8>),
    Slice(Slice),
    /// The pieces that the pieces tree lists under `id`, with holes between them.
    Body {
        id: u64,
        size: u64,
    },
}

impl Default for Content {
    fn default() -> Self {
        Self::Inline(Vec::new())
    }
}

impl Content {
    pub(crate) fn size(&self) -> u64 {
        match self {
            Self::Inline(bytes) => bytes.len() as u64,
            Self::Slice(slice) => slice.len.into(),
            Self::Body { size, .. } => *size,
        }
    }

    /// Some of the bytes of content that is not a body.
    pub(super) fn part(&self, start: u64, end: u64) -> Self {
        let range = start as usize..end as usize;
        match self {
            Self::Inline(bytes) => Self::Inline(bytes[range].to_vec()),
            Self::Slice(slice) => Self::Slice(slice.part(range)),
            Self::Body { .. } => unreachable!("a piece is never a body"),
        }
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::Slice(slice) => Slice::encode(Some(*slice), out),
            Self::Inline(bytes) => {
                Slice::encode(None, out);
                out.put_varint(0);
                out.put_bytes(bytes);
            }
            Self::Body { id, size } => {
                Slice::encode(None, out);
                out.put_varint(*id);
                out.put_varint(*size);
            }
        }
    }

    pub(crate) fn to_value(&self) -> Vec<u8> {
        let mut value = Vec::new();
        self.encode(&mut value);
        value
    }

    pub(crate) fn decode(reader: &mut Reader<'_>) -> Result<Self, Damage> {
        if let Some(slice) = Slice::decode(reader)? {
            return Ok(Self::Slice(slice));
        }
        Ok(match reader.varint()? {
            0 => Self::Inline(reader.bytes()?.to_vec()),
            id => Self::Body { id, size: reader.bounded(FILE_BYTES_MAX)? },
        })
    }

    pub(crate) fn from_value(value: &[u8]) -> Result<Self, Damage> {
        Self::decode(&mut Reader::new(value, "a stored value"))
    }
}

/// A run of a body's bytes. Its key is where it ends, so one seek finds the piece for any offset.
#[derive(Clone, Debug)]
pub(crate) struct Piece {
    pub(crate) start: u64,
    pub(crate) end: u64,
    /// Never a body.
    pub(crate) content: Content,
}

impl Piece {
    pub(crate) fn decode(key: &[u8], value: &[u8]) -> Result<Self, Damage> {
        let mut reader = Reader::new(key, "a piece of a file");
        let (_body, end) = (reader.ordered()?, reader.ordered()?);
        let content = Content::from_value(value)?;
        reader.require(
            (1..=end).contains(&content.size()) && !matches!(content, Content::Body { .. }),
        )?;
        Ok(Self { start: end - content.size(), end, content })
    }

    /// The content of the part between two offsets of the body.
    pub(super) fn part(&self, start: u64, end: u64) -> Content {
        self.content.part(start - self.start, end - self.start)
    }
}

/// A run of content.
pub(crate) enum Chunk {
    Data(Bytes),
    Hole(u64),
}

impl Chunk {
    /// Its bytes, or the first of them if it is a long hole.
    pub(super) fn into_bytes(self) -> Bytes {
        match self {
            Self::Data(bytes) => bytes,
            Self::Hole(len) => Bytes::from_static(&ZEROES[..len.min(ZEROES.len() as u64) as usize]),
        }
    }
}

impl View {
    /// The pieces of `body` that end after `offset`.
    pub(crate) fn pieces(
        &self,
        body: u64,
        offset: u64,
    ) -> impl Iterator<Item = Result<Piece>> + use<> {
        let after = KeyBuf::of(body).number(offset);
        let entries = self.range_of(TreeId::Pieces, body, Bound::Excluded(&after));
        entries.map(|entry| entry.and_then(|(key, value)| Ok(Piece::decode(&key, &value)?)))
    }

    /// The first of them.
    pub(super) fn piece_after(&self, body: u64, offset: u64) -> Result<Option<Piece>> {
        self.pieces(body, offset).next().transpose()
    }

    /// Gives `visit` the content from `start` up to `end`, in order, until it returns false.
    pub(crate) fn visit_chunks(
        &self,
        content: &Content,
        (start, end): (u64, u64),
        visit: &mut dyn FnMut(Chunk) -> bool,
    ) -> Result<()> {
        let end = end.min(content.size());
        if start >= end {
            return Ok(());
        }
        let &Content::Body { id, .. } = content else {
            visit(Chunk::Data(self.small_bytes(content.part(start, end))?));
            return Ok(());
        };
        let mut at = start;
        for piece in self.pieces(id, start) {
            let piece = piece?;
            if piece.start >= end {
                break;
            }
            if piece.start > at && !visit(Chunk::Hole(piece.start - at)) {
                return Ok(());
            }
            let bytes = self.small_bytes(piece.part(piece.start.max(at), piece.end.min(end)))?;
            at = piece.end;
            if !visit(Chunk::Data(bytes)) || at >= end {
                return Ok(());
            }
        }
        visit(Chunk::Hole(end - at));
        Ok(())
    }

    /// Content that is not a body.
    pub(crate) fn small_bytes(&self, content: Content) -> Result<Bytes> {
        match content {
            Content::Inline(bytes) => Ok(bytes.into()),
            Content::Slice(slice) => self.slice(slice),
            Content::Body { .. } => Err(Damage::Malformed { what: "a short value" }.into()),
        }
    }

    /// Fills as much of `buffer` as there is content from `offset` on.
    pub(crate) fn read_content_at(
        &self,
        content: &Content,
        buffer: &mut [u8],
        offset: u64,
    ) -> Result<usize> {
        let mut filled = 0;
        self.visit_chunks(
            content,
            (offset, offset.saturating_add(buffer.len() as u64)),
            &mut |chunk| {
                let rest = &mut buffer[filled..];
                filled += match chunk {
                    Chunk::Data(bytes) => {
                        rest[..bytes.len()].copy_from_slice(&bytes);
                        bytes.len()
                    }
                    Chunk::Hole(len) => {
                        rest[..len as usize].fill(0);
                        len as usize
                    }
                };
                true
            },
        )?;
        Ok(filled)
    }

    /// Appends all of `content` to `out`.
    pub(crate) fn read_content_into(&self, content: &Content, out: &mut Vec<u8>) -> Result<()> {
        usize::try_from(content.size())
            .ok()
            .and_then(|size| out.try_reserve(size).ok())
            .ok_or_else(|| {
                Error::new(
                    ErrorKind::TooLarge,
                    "too large to hold in memory; open it and read it in parts",
                )
            })?;
        self.visit_chunks(content, (0, u64::MAX), &mut |chunk| {
            match chunk {
                Chunk::Data(bytes) => out.extend_from_slice(&bytes),
                Chunk::Hole(len) => out.resize(out.len() + len as usize, 0),
            }
            true
        })
    }

    /// All of `content`, without a copy unless it is in several pieces.
    pub(crate) fn content_bytes(&self, content: Content) -> Result<Bytes> {
        if let Content::Body { .. } = content {
            let mut bytes = Vec::new();
            self.read_content_into(&content, &mut bytes)?;
            return Ok(bytes.into());
        }
        self.small_bytes(content)
    }

    pub(crate) fn content_digest(&self, content: &Content) -> Result<[u8; 32]> {
        let mut hasher = Sha256::new();
        self.visit_chunks(content, (0, u64::MAX), &mut |chunk| {
            match chunk {
                Chunk::Data(bytes) => hasher.update(&bytes),
                Chunk::Hole(len) => (0..len).step_by(ZEROES.len()).for_each(|done| {
                    hasher.update(Chunk::Hole(len - done).into_bytes());
                }),
            }
            true
        })?;
        Ok(hasher.finalize().into())
    }
}
