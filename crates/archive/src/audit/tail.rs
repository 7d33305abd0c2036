//! The entries that are not sealed yet: those of commits, with the spooled ones between them.
//!
//! Heads are given out for these, so what is derived from stored bytes can never change.

use std::iter::Peekable;

use bytes::{Buf, Bytes};
use cartridge_audit::{Entry, Kind, Operation};
use cartridge_format::Damage;
use cartridge_format::wire::Reader;

use super::notes::{NOTE_BYTES_MAX, VALUE_BYTES_MAX, value_of};
use crate::Result;
use crate::engine::frame::FRAME_BYTES;
use crate::engine::trees::KeyBuf;
use crate::fs::Content;
use crate::history::{CONTEXT_NOTE, Head, VALUES_NOTE};

/// The longest path. Only the key of a refused record can be longer, and it is cut short.
pub(super) const NAME_BYTES_MAX: usize = 4096;
const MALFORMED: Damage = Damage::Malformed { what: "an unsealed part of the audit log" };

/// What the second string of a mutation is to its entry.
#[derive(PartialEq)]
enum Second {
    Unused,
    Target,
    Note,
}

/// What the mutation with this code stands for.
fn meaning(code: u8) -> (Operation, Kind, Second) {
    use Operation::*;
    let (operation, kind) = match code {
        1..=7 => {
            let operations = [Write, Create, Delete, Metadata, Rename, Copy, Link];
            (operations[usize::from(code - 1)], Kind::File)
        }
        8 => (Write, Kind::Record),
        9 => (Delete, Kind::Record),
        10 => (Create, Kind::Snapshot),
        11 => (Restore, Kind::Snapshot),
        12 => (Delete, Kind::Snapshot),
        13 => (Create, Kind::Branch),
        14 => (Delete, Kind::Branch),
        15 => (Write, Kind::Settings),
        16 => (Write, Kind::Keys),
        17 => (Write, Kind::Policy),
        18 => (Administer, Kind::Audit),
        19 => (Prune, Kind::Audit),
        20 => (Checkpoint, Kind::Audit),
        _ => (Other, Kind::Archive),
    };
    let second = match code {
        5..=7 => Second::Target,
        18..=20 => Second::Note,
        _ => Second::Unused,
    };
    (operation, kind, second)
}

/// A commit whose mutations are being read.
struct Commit {
    txn: u64,
    head: Head,
    next_chunk: u64,
    address: String,
    note: String,
}

/// Reads the tail from rows of the history and of the spool, with `fetch` for their content.
///
/// After an error it goes on with the next commit or spooled row.
pub(crate) struct Tail<I: Iterator, F> {
    history: Peekable<I>,
    spool: Peekable<I>,
    fetch: F,
    commit: Option<Commit>,
    /// What is left of a spooled row, or of a chunk of the commit.
    unread: Bytes,
    strings: [Vec<u8>; 2],
    /// The last commit that has been started.
    pub(super) through: u64,
    /// What all that has been read counts for in `Register::AuditTail`.
    pub(super) weight: u64,
}

/// A commit, or the key of a spooled row.
pub(super) enum Batch {
    Commit,
    Spooled(Vec<u8>),
}

impl<I, F> Tail<I, F>
where
    I: Iterator<Item = Result<(Vec<u8>, Vec<u8>)>>,
    F: Fn(Content) -> Result<Bytes>,
{
    pub(crate) fn new(history: I, spool: I, fetch: F) -> Self {
        Self {
            history: history.peekable(),
            spool: spool.peekable(),
            fetch,
            commit: None,
            unread: Bytes::new(),
            strings: Default::default(),
            through: 0,
            weight: 0,
        }
    }

    /// Makes `entry` the next one, reusing its memory. Returns false at the end.
    pub(crate) fn next_entry(&mut self, entry: &mut Entry) -> Result<bool> {
        while !self.next_in_batch(entry)? {
            if self.next_batch()?.is_none() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Moves on to the next commit or spooled row, whichever came first.
    pub(super) fn next_batch(&mut self) -> Result<Option<Batch>> {
        (self.commit, self.unread) = (None, Bytes::new());
        let is_chunk = |key: &[u8]| matches!(Head::txn_of(key), Ok(None));
        while self.history.next_if(|row| row.as_ref().is_ok_and(|row| is_chunk(&row.0))).is_some() {
        }
        // A row that cannot be placed goes first, and fails below.
        let txn_at = |skipped: usize, row: &I::Item| {
            Reader::new(row.as_ref().ok()?.0.get(skipped..)?, "a key").ordered().ok()
        };
        let commit = self.history.peek().map(|row| txn_at(0, row));
        let spooled = |row: &I::Item| commit.is_none_or(|commit| txn_at(1, row) < commit);
        if let Some((key, value)) = self.spool.next_if(spooled).transpose()? {
            self.unread = (self.fetch)(Content::from_value(&value)?)?;
            return Ok(Some(Batch::Spooled(key)));
        }
        let Some((key, value)) = self.history.next().transpose()? else { return Ok(None) };
        let (txn, head) = (Head::txn_of(&key)?.ok_or(MALFORMED)?.0, Head::decode(&value)?);
        (self.through, self.weight) = (txn, self.weight.saturating_add(head.weight()));
        if head.audited_session.is_some() {
            let (address, note) = Default::default();
            self.commit = Some(Commit { txn, head, next_chunk: 0, address, note });
        }
        Ok(Some(Batch::Commit))
    }

    /// The same as [`next_entry`](Self::next_entry), within one batch.
    pub(super) fn next_in_batch(&mut self, entry: &mut Entry) -> Result<bool> {
        let outcome = match &self.commit {
            Some(commit) if commit.head.mutations == 0 => return Ok(false),
            Some(_) => self.derive(entry),
            None if self.unread.is_empty() => return Ok(false),
            None => self.unspool(entry),
        };
        if outcome.is_err() {
            (self.commit, self.unread) = (None, Bytes::new());
        }
        outcome.map(|()| true)
    }

    fn unspool(&mut self, entry: &mut Entry) -> Result<()> {
        let mut rest = &self.unread[..];
        *entry = Entry::decode(&mut rest)?;
        self.unread.advance(self.unread.len() - rest.len());
        self.weight += 1;
        Ok(())
    }

    fn derive(&mut self, entry: &mut Entry) -> Result<()> {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let details = &mut entry.details;
        (details.before, details.after) = (None, None);
        let (operation, kind, second) = loop {
            match self.byte()? {
                VALUES_NOTE => {
                    self.read_strings([VALUE_BYTES_MAX + 1; 2])?;
                    [details.before, details.after] =
                        self.strings.each_ref().map(|it| value_of(it));
                }
                CONTEXT_NOTE => {
                    self.read_strings([255, NOTE_BYTES_MAX])?;
                    let commit = self.commit.as_mut().expect("deriving from it");
                    [commit.address, commit.note] = self.strings.each_ref().map(|it| text(it));
                }
                code if code >= 128 => self.read_strings([0; 2])?,
                code => break meaning(code),
            }
        };
        self.read_strings([
            NAME_BYTES_MAX,
            if second == Second::Unused { 0 } else { NAME_BYTES_MAX },
        ])?;
        let commit = self.commit.as_mut().expect("deriving from it");
        commit.head.mutations -= 1;
        (entry.time_micros, entry.txn) = (commit.head.time.micros(), commit.txn);
        entry.session = commit.head.audited_session.unwrap_or(0);
        (entry.operation, entry.kind, entry.denied) = (operation, kind, false);
        entry.actor.clone_from(&commit.head.actor);
        entry.name.clone_from(&self.strings[0]);
        details.branch.clone_from(&commit.head.branch);
        details.address.clone_from(&commit.address);
        details.note.clone_from(&commit.note);
        details.target.clear();
        match second {
            Second::Target => details.target.clone_from(&self.strings[1]),
            Second::Note => details.note = text(&self.strings[1]),
            Second::Unused => {}
        }
        Ok(())
    }

    /// Reads the two strings of a mutation, and keeps the start of each. A record's value may be
    /// a gibibyte, and its chunks are passed over unread.
    fn read_strings(&mut self, kept_max: [usize; 2]) -> Result<()> {
        for (index, kept_max) in kept_max.into_iter().enumerate() {
            let mut left = self.length()?;
            self.strings[index].clear();
            while left > 0 {
                let room = kept_max - self.strings[index].len();
                if self.unread.is_empty() {
                    let content = self.next_chunk()?;
                    if room == 0 && left >= FRAME_BYTES && content.size() == FRAME_BYTES as u64 {
                        left -= FRAME_BYTES;
                        continue;
                    }
                    self.unread = (self.fetch)(content)?;
                }
                let len = left.min(self.unread.len());
                self.strings[index].extend_from_slice(&self.unread[..len.min(room)]);
                self.unread.advance(len);
                left -= len;
            }
        }
        Ok(())
    }

    fn length(&mut self) -> Result<usize> {
        let mut length = 0;
        for shift in (0..35).step_by(7) {
            let byte = self.byte()?;
            length |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return usize::try_from(length).map_err(|_| MALFORMED.into());
            }
        }
        Err(MALFORMED.into())
    }

    #[inline]
    fn byte(&mut self) -> Result<u8> {
        while self.unread.is_empty() {
            let content = self.next_chunk()?;
            self.unread = (self.fetch)(content)?;
        }
        Ok(self.unread.get_u8())
    }

    /// A commit's chunks are the rows that follow its own.
    fn next_chunk(&mut self) -> Result<Content> {
        let commit = self.commit.as_mut().expect("deriving from it");
        let index = commit.next_chunk;
        commit.next_chunk += 1;
        if index == commit.head.chunks {
            return Ok(std::mem::take(&mut commit.head.end));
        }
        let key = KeyBuf::of(commit.txn).number(index);
        let row = self.history.next_if(|row| row.as_ref().ok().is_none_or(|row| row.0 == *key));
        Ok(Content::from_value(&row.ok_or(MALFORMED)??.1)?)
    }
}
