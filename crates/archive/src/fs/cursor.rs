//! Positioned reads of one file, which remember where the last one was.

use std::collections::BTreeMap;

use super::content::{Content, Piece};
use crate::engine::partial::Direct;
use crate::{Result, View};

/// After this many reads in a row that each began where the last ended, the next ones probably will.
const READS_BEFORE_READING_AHEAD: u32 = 3;

/// About 4 MiB, and enough for a file of 2 GiB.
const PIECES_MAX: usize = 16_384;

#[derive(Debug, Default)]
pub(super) struct Cursor {
    /// The pieces that have been read from, by their ends, so that the trees are asked once.
    pieces: BTreeMap<u64, Box<(Piece, Option<Direct>)>>,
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
        let mut known = self.pieces.range(offset + 1..).next().map(|(_, known)| &**known);
        if known.is_none_or(|(piece, _)| piece.start > offset) {
            known = self.look_up(view, content, offset)?.map(|end| &*self.pieces[&end]);
        }
        let Some((piece, direct)) = known.filter(|(piece, _)| piece.start <= offset) else {
            let hole =
                known.map_or(u64::MAX, |(next, _)| next.start - offset).min(out.len() as u64);
            out[..hole as usize].fill(0);
            return Ok(hole as usize);
        };
        let (skip, rest) = ((offset - piece.start) as usize, (piece.end - offset) as usize);
        let (pager, len) = (&view.store().pager, rest.min(out.len()));
        let out = &mut out[..len];
        let Some(direct) = direct else {
            out.copy_from_slice(&view.small_bytes(piece.part(offset, offset + len as u64))?);
            return Ok(len);
        };
        if self.in_a_row >= READS_BEFORE_READING_AHEAD && rest >= 3 * len {
            self.ahead.resize(self.ahead.len().max(rest), 0);
            self.ahead_len = 0;
            // Damage further on is for the read that gets there to report.
            if direct.read(pager, skip, &mut self.ahead[..rest]).is_ok() {
                (self.ahead_start, self.ahead_len) = (offset, rest);
                out.copy_from_slice(&self.ahead[..len]);
                return Ok(len);
            }
        }
        direct.read(pager, skip, out).map(|()| len)
    }

    /// Remembers the first piece that ends after `offset`, and returns its end.
    fn look_up(&mut self, view: &View, content: &Content, offset: u64) -> Result<Option<u64>> {
        let piece = match content {
            Content::Body { id, .. } => view.piece_after(*id, offset)?,
            _ => Some(Piece { start: 0, end: content.size(), content: content.clone() }),
        };
        let Some(piece) = piece.filter(|piece| piece.end > offset) else { return Ok(None) };
        let direct = match piece.content {
            Content::Slice(slice) => view.direct(slice)?,
            _ => None,
        };
        if self.pieces.len() >= PIECES_MAX {
            self.pieces.clear();
        }
        let end = piece.end;
        self.pieces.insert(end, Box::new((piece, direct)));
        Ok(Some(end))
    }
}
