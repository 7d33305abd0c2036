//! What a transaction adds to its mutations, for the entries that will be derived from them.

use cartridge_audit::Value;
use sha2::{Digest, Sha256};

use super::{AuditSettings, Detail};
use crate::fs::Content;
use crate::history::{CONTEXT_NOTE, VALUES_NOTE};
use crate::{Error, Result, Transaction};

/// The longest value that an entry holds whole.
pub const VALUE_BYTES_MAX: usize = 16 << 10;
/// The longest note of an entry.
pub const NOTE_BYTES_MAX: usize = 4 << 10;

/// Undoes the encoding of [`Transaction::describe`].
pub(super) fn value_of(bytes: &[u8]) -> Option<Value> {
    match bytes.split_first()? {
        (0, digest) => digest.try_into().ok().map(Value::Digest),
        (_, bytes) => Some(Value::Bytes(bytes.to_vec())),
    }
}

impl Transaction {
    /// Adds a note, such as a ticket or some JSON, to the audit entries of the changes that follow.
    ///
    /// An empty one ends that. A session cannot set one: its entries have its attributes there.
    pub fn set_audit_note(&mut self, note: &str) -> Result<()> {
        if note.len() > NOTE_BYTES_MAX {
            return Err(Error::too_large("the note", NOTE_BYTES_MAX));
        } else if self.guard.is_some() {
            return Err(Error::invalid("a session's audit notes are its attributes"));
        }
        self.note_context("", note);
        Ok(())
    }

    pub(crate) fn note_context(&mut self, address: &str, note: &str) {
        if AuditSettings::of(&self.state).changes {
            self.recorder.note(CONTEXT_NOTE, address.as_bytes(), note.as_bytes());
        }
    }

    /// Whether entries say anything about content.
    #[inline]
    pub(crate) fn audits_content(&self) -> bool {
        let settings = AuditSettings::of(&self.state);
        settings.changes && settings.detail != Detail::Names
    }

    /// What an entry says of `content`, or nothing. Call it while the content can still be read.
    ///
    /// Damaged content goes undescribed, since it has to stay possible to replace or remove it.
    #[inline]
    pub(crate) fn describe(&self, content: &Content, digest: Option<[u8; 32]>) -> Vec<u8> {
        if !self.audits_content() {
            return Vec::new();
        }
        let wants_bytes = AuditSettings::of(&self.state).detail == Detail::Values;
        let read = (wants_bytes || digest.is_none()) && content.size() <= VALUE_BYTES_MAX as u64;
        match read.then(|| self.content_bytes(content.clone())) {
            Some(Ok(bytes)) if wants_bytes => [&[1], &bytes[..]].concat(),
            Some(Ok(bytes)) => [&[0], &Sha256::digest(bytes)[..]].concat(),
            _ => Self::describe_digest(digest),
        }
    }

    pub(crate) fn describe_digest(digest: Option<[u8; 32]>) -> Vec<u8> {
        digest.map_or(Vec::new(), |digest| [&[0], &digest[..]].concat())
    }

    /// The same for a record's stored value, whose digest has to be worked out.
    #[inline]
    pub(crate) fn describe_record(&self, content: &Content) -> Vec<u8> {
        let large = self.audits_content() && content.size() > VALUE_BYTES_MAX as u64;
        self.describe(content, large.then(|| self.content_digest(content).ok()).flatten())
    }

    /// Says what the next mutation changed, with two results of [`describe`](Self::describe).
    #[inline]
    pub(crate) fn note_values(&mut self, before: &[u8], after: &[u8]) {
        if !before.is_empty() || !after.is_empty() {
            self.recorder.note(VALUES_NOTE, before, after);
        }
    }
}
