//! Storing content, and changing bodies: the piece lists of large, sparse or patched files.
//!
//! Copies of a file share its body, so a copy costs the same at any size. The first write to one of
//! them copies the list of pieces, and none of the data.

use cartridge_format::wire::{Put, Reader};
use cartridge_format::{BLOCK_BYTES, Compression};

use super::content::{Content, Piece};
use crate::engine::frame::FRAME_BYTES;
use crate::engine::trees::{KeyBuf, TreeId};
use crate::{Result, Transaction, View};

/// A write this short is kept in the pieces tree itself.
const PIECE_INLINE_MAX: usize = 1024;
/// Pieces read at a time from a list that is being changed.
const BATCH: usize = 256;

impl View {
    /// How many values refer to `body`. The count is stored only when it is above one.
    pub(crate) fn body_users(&self, body: u64) -> Result<u64> {
        match self.get(TreeId::Pieces, &KeyBuf::of(body))? {
            Some(value) => Ok(decode_users(&value)?),
            None => Ok(1),
        }
    }
}

fn decode_users(value: &[u8]) -> Result<u64, cartridge_format::Damage> {
    let mut reader = Reader::new(value, "a reference count");
    let (no_frame, users) = (reader.u8()?, reader.varint()?);
    reader.require(no_frame == 0 && users > 1)?;
    Ok(users)
}

impl Transaction {
    /// Stores `bytes`, inline if there are at most `inline_max`. Put the result in a tree next.
    pub(crate) fn store_content(&mut self, bytes: &[u8], inline_max: usize) -> Result<Content> {
        if bytes.len() <= inline_max {
            Ok(Content::Inline(bytes.to_vec()))
        } else if bytes.len() <= FRAME_BYTES {
            self.txn.store(bytes).map(Content::Slice)
        } else {
            let id = self.txn.next_id();
            self.fill(id, 0, bytes)?;
            Ok(Content::Body { id, size: bytes.len() as u64 })
        }
    }

    /// Adds `bytes` to `body` at `offset`, where it has nothing.
    pub(super) fn fill(&mut self, body: u64, mut offset: u64, bytes: &[u8]) -> Result<()> {
        for chunk in bytes.chunks(FRAME_BYTES) {
            offset += chunk.len() as u64;
            let content = self.store_content(chunk, PIECE_INLINE_MAX)?;
            self.put_piece(body, offset, &content)?;
            self.txn.relieve()?;
        }
        Ok(())
    }

    fn put_piece(&mut self, body: u64, end: u64, content: &Content) -> Result<()> {
        self.scratch.clear();
        content.encode(&mut self.scratch);
        self.txn.edit.put(TreeId::Pieces, &KeyBuf::of(body).number(end), &self.scratch).map(drop)
    }

    fn delete_piece(&mut self, body: u64, end: u64) -> Result<()> {
        self.txn.edit.delete(TreeId::Pieces, &KeyBuf::of(body).number(end)).map(drop)
    }

    /// The first few pieces that overlap the range from `start` up to `end`.
    fn some_pieces(&self, body: u64, start: u64, end: u64) -> Result<Vec<Piece>> {
        let mut pieces = Vec::new();
        for piece in self.pieces(body, start).take(BATCH) {
            let piece = piece?;
            let last = piece.end >= end;
            if piece.start < end {
                pieces.push(piece);
            }
            if last {
                break;
            }
        }
        Ok(pieces)
    }

    /// Makes a hole of the range from `start` up to `end`.
    pub(super) fn clear(&mut self, body: u64, start: u64, end: u64) -> Result<()> {
        let mut more = start < end;
        while more {
            let pieces = self.some_pieces(body, start, end)?;
            more = pieces.len() == BATCH;
            for piece in pieces {
                if piece.end > end {
                    self.put_piece(body, piece.end, &piece.part(end, piece.end))?;
                } else {
                    self.delete_piece(body, piece.end)?;
                }
                if piece.start < start {
                    self.put_piece(body, start, &piece.part(piece.start, start))?;
                }
            }
            self.txn.relieve()?;
        }
        Ok(())
    }

    /// Adds `bytes` at `offset`, the end of `body`, and merges them with the shorter pieces before.
    ///
    /// Pieces double in length as in a binary counter, so a file that grows a line at a time ends
    /// up in long pieces that compress, and each byte is rewritten only a few times.
    pub(super) fn extend(&mut self, body: u64, mut offset: u64, bytes: &[u8]) -> Result<()> {
        // The pages of a database, or of its log, will be overwritten one by one anyway.
        let paged = bytes.len().is_multiple_of(BLOCK_BYTES)
            || (bytes.len() > BLOCK_BYTES && self.txn.compression == Compression::None);
        if paged || bytes.len() > FRAME_BYTES / 2 {
            return self.fill(body, offset, bytes);
        }
        let mut merged = bytes.to_vec();
        while let Some(value) = self.get(TreeId::Pieces, &KeyBuf::of(body).number(offset))? {
            let piece = Piece::decode(&KeyBuf::of(body).number(offset), &value)?;
            drop(value);
            let len = piece.content.size() as usize;
            if (len > merged.len() && len + merged.len() > PIECE_INLINE_MAX)
                || len + merged.len() > FRAME_BYTES
            {
                break;
            }
            merged = [&self.small_bytes(piece.content)?[..], &merged].concat();
            self.delete_piece(body, offset)?;
            offset = piece.start;
        }
        self.fill(body, offset, &merged)
    }

    /// A body with the bytes of `content` that no other value uses. It takes `content`'s place.
    pub(super) fn private_body(&mut self, content: &Content) -> Result<u64> {
        let &Content::Body { id: shared, .. } = content else {
            let id = self.txn.next_id();
            if content.size() > 0 {
                self.put_piece(id, content.size(), content)?;
            }
            return Ok(id);
        };
        let users = self.body_users(shared)?;
        if users == 1 {
            return Ok(shared);
        }
        let (id, mut offset) = (self.txn.next_id(), 0);
        while let pieces = self.some_pieces(shared, offset, u64::MAX)?
            && let Some(last) = pieces.last()
        {
            offset = last.end;
            pieces.iter().try_for_each(|piece| self.put_piece(id, piece.end, &piece.content))?;
            self.txn.relieve()?;
        }
        self.set_users(shared, users - 1)?;
        Ok(id)
    }

    fn set_users(&mut self, body: u64, users: u64) -> Result<()> {
        let (key, mut value) = (KeyBuf::of(body), vec![0]);
        value.put_varint(users);
        let edit = &mut self.txn.edit;
        if users > 1 {
            edit.put(TreeId::Pieces, &key, &value)
        } else {
            edit.delete(TreeId::Pieces, &key)
        }
        .map(drop)
    }

    /// Notes that one more value is about to hold `content`. The engine itself counts slices.
    pub(super) fn share_content(&mut self, content: &Content) -> Result<()> {
        match *content {
            Content::Body { id, .. } => self.set_users(id, self.body_users(id)?.saturating_add(1)),
            _ => Ok(()),
        }
    }

    /// Notes that a value no longer holds `content`.
    pub(crate) fn release_content(&mut self, content: &Content) -> Result<()> {
        let &Content::Body { id, .. } = content else { return Ok(()) };
        match self.body_users(id)? {
            1 => self.clear(id, 0, u64::MAX),
            users => self.set_users(id, users - 1),
        }
    }
}
