//! Positioned reads of one file, which remember where the last one was.

use super::content::{Content, Piece};
use crate::{Result, View};

/// After this many reads in a row that each began where the last ended, the next ones probably will.
const READS_BEFORE_READING_AHEAD: u32 = 3;

#[derive(Debug, Default)]
pub(super) struct Cursor {
    /// The last piece that was read from.
    piece: Option<Piece>,
    /// Bytes that were read ahead: how many, and from where.
    ahead: Vec<u8>,
    ahead_len: usize,
    ahead_start: u64,
    last_end: u64,
    in_a_row: u32,
}

impl Cursor {
    /// Fills as much of `buffer` as there is content from `offset` on.
    pub(super) fn read_at(
        &mut self,
        view: &View,
        content: &Content,
        buffer: &mut [u8],
        offset: u64,
    ) -> Result<usize> {
        let len = content.size().saturating_sub(offset).min(buffer.len() as u64) as usize;
        // A scan of a database's table skips the odd page.
        let follows = offset.checked_sub(self.last_end).is_some_and(|gap| gap <= 2 * len as u64);
        self.in_a_row = if follows { self.in_a_row.saturating_add(1) } else { 0 };
        let mut done = 0;
        while done < len {
            done += self.read_some(view, content, &mut buffer[done..len], offset + done as u64)?;
        }
        self.last_end = offset + len as u64;
        Ok(len)
    }

    fn read_some(
        &mut self,
        view: &View,
        content: &Content,
        out: &mut [u8],
        offset: u64,
    ) -> Result<usize> {
        if let Some(ahead) = offset
            .checked_sub(self.ahead_start)
            .and_then(|skip| self.ahead[..self.ahead_len].get(skip as usize..))
            && !ahead.is_empty()
        {
            let len = out.len().min(ahead.len());
            out[..len].copy_from_slice(&ahead[..len]);
            return Ok(len);
        }
        if !self.piece.as_ref().is_some_and(|piece| (piece.start..piece.end).contains(&offset)) {
            self.piece = match content {
                Content::Body { id, .. } => view.piece_after(*id, offset)?,
                _ => Some(Piece { start: 0, end: content.size(), content: content.clone() }),
            };
        }
        let Some(piece) = self.piece.as_ref().filter(|piece| piece.start <= offset) else {
            let hole = self
                .piece
                .as_ref()
                .map_or(u64::MAX, |next| next.start - offset)
                .min(out.len() as u64);
            out[..hole as usize].fill(0);
            return Ok(hole as usize);
        };
        let len = (piece.end - offset).min(out.len() as u64) as usize;
        let out = &mut out[..len];
        match piece.part(offset, piece.end) {
            Content::Slice(rest)
                if self.in_a_row >= READS_BEFORE_READING_AHEAD && rest.len as usize >= 3 * len =>
            {
                self.ahead.resize(self.ahead.len().max(rest.len as usize), 0);
                self.ahead_len = 0;
                // Damage further on is for the read that gets there to report.
                if view.copy_slice(rest, &mut self.ahead[..rest.len as usize]).is_ok() {
                    (self.ahead_start, self.ahead_len) = (offset, rest.len as usize);
                    out.copy_from_slice(&self.ahead[..len]);
                } else {
                    view.copy_slice(rest.part(0..len), out)?;
                }
            }
            Content::Slice(rest) => view.copy_slice(rest.part(0..len), out)?,
            rest => out.copy_from_slice(&view.small_bytes(rest)?[..len]),
        }
        Ok(len)
    }
}
