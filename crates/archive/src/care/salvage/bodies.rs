//! Copying the piece lists of large content, and telling holes from what is lost.

use std::collections::BTreeMap;
use std::ops::Range;

use cartridge_format::wire::{Put, Reader};

use super::output::{NUMBER_MAX, Output, Rewrite};
use super::remains::Remains;
use crate::Result;
use crate::engine::trees::{KeyBuf, TreeId};
use crate::fs::{Content, FILE_BYTES_MAX, Piece};

#[derive(Default)]
pub(super) struct Body {
    size: u64,
    /// The values that were expected to refer to it and have not been kept yet.
    users: u64,
    /// It has had no holes, so every gap between its pieces is a loss.
    dense: bool,
    /// How many of its bytes were copied.
    pub(super) stored: u64,
    pub(super) lost: Vec<Range<u64>>,
    /// Why the first of those is.
    pub(super) cause: String,
    /// Some of it came from leaves that may be out of date.
    pub(super) doubtful: bool,
    /// Whether it differs from the body of this number in the volume that was started from.
    pub(super) changed: bool,
    /// The SHA-256 of the copy, once that has been needed.
    pub(super) digest: Option<[u8; 32]>,
}

impl Body {
    fn lose(&mut self, range: Range<u64>, cause: &str) {
        match self.lost.last_mut() {
            Some(last) if last.end == range.start => last.end = range.end,
            Some(_) => self.lost.push(range),
            None => (self.lost, self.cause) = (vec![range], cause.to_owned()),
        }
    }

    /// Judges a range that has no pieces. `failure` is what went wrong since the last piece.
    fn pass(&mut self, id: u64, range: Range<u64>, pieces: &Remains<'_>, failure: Option<String>) {
        if range.is_empty() {
            return;
        }
        let key = |end| KeyBuf::of(id).number(end);
        let gap = pieces.gap_within(&key(range.start + 1), &key(range.end));
        let cause = failure.as_deref().or(gap.map(|gap| &gap.cause[..]));
        if let Some(cause) = cause.or(self.dense.then_some("some of its pieces are missing")) {
            self.lose(range, cause);
        }
    }
}

/// The bodies of one volume.
#[derive(Default)]
pub(super) struct Bodies(BTreeMap<u64, Body>);

impl Bodies {
    /// Announces a value that holds `content`.
    pub(super) fn expect(&mut self, content: &Content, dense: bool) {
        if let Content::Body { id: id @ ..=NUMBER_MAX, size } = *content {
            let body = self.0.entry(id).or_insert_with(|| Body { size, ..Body::default() });
            (body.users, body.dense) = (body.users + 1, body.dense | dense);
        }
    }

    /// The bodies that nothing has announced, each as long as its last piece makes it.
    pub(super) fn unclaimed(&self, pieces: &Remains<'_>) -> BTreeMap<u64, u64> {
        let ends = pieces.from(&[]).flatten().filter(|item| item.sure).filter_map(|item| {
            let mut key = Reader::new(&item.key, "a piece of a file");
            Some((key.ordered().ok()?, key.ordered().ok()?))
        });
        let mut unclaimed = BTreeMap::new();
        unclaimed.extend(ends.filter(|&(id, end)| {
            id <= NUMBER_MAX && end <= FILE_BYTES_MAX && !self.0.contains_key(&id)
        }));
        unclaimed
    }

    pub(super) fn copy(&mut self, out: &mut Output<'_>, pieces: &Remains<'_>) -> Result<()> {
        let mut tree = Rewrite::start(out, TreeId::Pieces);
        for (&id, body) in &mut self.0 {
            let prefix = KeyBuf::of(id);
            out.last_number = out.last_number.max(id);
            tree.skip_to(out, Some(&prefix))?;
            if body.users > 1 {
                let mut count = vec![0];
                count.put_varint(body.users);
                tree.put(out, &prefix, &count)?;
            }
            let (mut at, mut failure) = (0, None);
            for item in pieces.from(&prefix.clone().number(0)) {
                if item.as_ref().is_ok_and(|item| !item.key.starts_with(&prefix)) {
                    break;
                }
                let piece =
                    item.and_then(|item| Ok((Piece::decode(&item.key, &item.value)?, item)));
                let (piece, item) = match piece {
                    Ok((piece, item)) if piece.start >= at && piece.end <= body.size => {
                        (piece, item)
                    }
                    Ok(_) => {
                        (body.doubtful, failure) = (true, Some("its pieces overlap".into()));
                        continue;
                    }
                    Err(error) => {
                        failure = Some(error.to_string());
                        continue;
                    }
                };
                body.pass(id, at..piece.start, pieces, failure.take());
                at = piece.end;
                match out.bring(&piece.content)? {
                    Ok(sure) => {
                        body.changed |= tree.put(out, &item.key, &item.value)?;
                        body.doubtful |= !(sure && item.sure);
                        body.stored += piece.end - piece.start;
                    }
                    Err(cause) => body.lose(piece.start..piece.end, &cause),
                }
            }
            body.pass(id, at..body.size, pieces, failure);
            body.changed |= tree.skip_to(out, Some(&KeyBuf::of(id + 1)))?;
        }
        tree.finish(out)
    }

    /// The copy of a body, if it was announced with this size.
    pub(super) fn get(&mut self, id: u64, size: u64) -> Result<&mut Body, String> {
        let body = self.0.get_mut(&id).filter(|body| body.size == size && body.users > 0);
        body.ok_or_else(|| "the reference to its content is malformed".into())
    }

    /// Notes that an announced value has been put in its tree.
    pub(super) fn keep(&mut self, content: &Content) {
        if let Content::Body { id, size } = *content
            && let Ok(body) = self.get(id, size)
        {
            body.users -= 1;
        }
    }

    /// Gives up the references of the values that were announced and not kept.
    pub(super) fn release_rest(self, out: &mut Output<'_>) -> Result<()> {
        self.0.into_iter().try_for_each(|(id, Body { size, users, .. })| {
            (0..users).try_for_each(|_| out.tx.release_content(&Content::Body { id, size }))
        })
    }
}
