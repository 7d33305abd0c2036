//! One change, as it is recorded and as it is read back.

use std::path::PathBuf;

use cartridge_format::Damage;
use cartridge_format::wire::Reader;

use crate::fs::path_of;

/// From this code on, what looks like a mutation is a note for the audit log, and is not counted.
const FIRST_NOTE: u8 = 128;
/// The content before and after the next mutation.
pub(crate) const VALUES_NOTE: u8 = 128;
/// The address and the note of all the mutations that follow.
pub(crate) const CONTEXT_NOTE: u8 = 129;

/// One change made by a commit. Paths are from the root, with symbolic links resolved.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each variant explains its fields")]
pub enum Mutation {
    /// A regular file was created, or its content changed.
    Write { path: PathBuf },
    /// A folder, a symbolic link or a special file was created.
    Create { path: PathBuf },
    /// A name was removed, with everything below it.
    Remove { path: PathBuf },
    /// The mode, owner, times or extended attributes changed.
    Metadata { path: PathBuf },
    /// `from` was moved to `to`, with everything below it.
    Rename { from: PathBuf, to: PathBuf },
    /// `from` was copied to `to`, with everything below it.
    Copy { from: PathBuf, to: PathBuf },
    /// `to` became a hard link to `from`.
    Link { from: PathBuf, to: PathBuf },
    /// A record was set.
    Put { key: Vec<u8>, value: Vec<u8> },
    /// A record was removed.
    Delete { key: Vec<u8> },
    /// A snapshot was taken.
    CreateSnapshot { name: String },
    /// All files and records became those of a snapshot.
    RestoreSnapshot { name: String },
    /// A snapshot was deleted.
    DeleteSnapshot { name: String },
    /// A branch was started.
    CreateBranch { name: String },
    /// A branch was deleted.
    DeleteBranch { name: String },
    /// The limits or the retention of history changed.
    Settings,
    /// The secrets that open the archive changed.
    Keys,
    /// The policy changed.
    Policy,
    /// The audit log was configured, pruned or signed.
    Audit,
    /// A change that only a later version knows, or that a session may not see. Assume that anything may have changed.
    Unknown,
}

/// A [`Mutation`] whose parts are borrowed.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Event<'a> {
    Write(&'a [u8]),
    Create(&'a [u8]),
    Remove(&'a [u8]),
    Metadata(&'a [u8]),
    Rename(&'a [u8], &'a [u8]),
    Copy(&'a [u8], &'a [u8]),
    Link(&'a [u8], &'a [u8]),
    Put(&'a [u8], &'a [u8]),
    Delete(&'a [u8]),
    CreateSnapshot(&'a str),
    RestoreSnapshot(&'a str),
    DeleteSnapshot(&'a str),
    CreateBranch(&'a str),
    DeleteBranch(&'a str),
    Settings,
    Keys,
    Policy,
    AuditSettings(&'a str),
    AuditPrune(&'a str),
    AuditCheckpoint(&'a str),
}

impl<'a> Event<'a> {
    /// Every mutation is stored as a code and two strings.
    pub(super) fn parts(self) -> (u8, &'a [u8], &'a [u8]) {
        match self {
            Self::Write(path) => (1, path, b""),
            Self::Create(path) => (2, path, b""),
            Self::Remove(path) => (3, path, b""),
            Self::Metadata(path) => (4, path, b""),
            Self::Rename(from, to) => (5, from, to),
            Self::Copy(from, to) => (6, from, to),
            Self::Link(from, to) => (7, from, to),
            Self::Put(key, value) => (8, key, value),
            Self::Delete(key) => (9, key, b""),
            Self::CreateSnapshot(name) => (10, name.as_bytes(), b""),
            Self::RestoreSnapshot(name) => (11, name.as_bytes(), b""),
            Self::DeleteSnapshot(name) => (12, name.as_bytes(), b""),
            Self::CreateBranch(name) => (13, name.as_bytes(), b""),
            Self::DeleteBranch(name) => (14, name.as_bytes(), b""),
            Self::Settings => (15, b"", b""),
            Self::Keys => (16, b"", b""),
            Self::Policy => (17, b"", b""),
            Self::AuditSettings(note) => (18, b"", note.as_bytes()),
            Self::AuditPrune(note) => (19, b"", note.as_bytes()),
            Self::AuditCheckpoint(note) => (20, b"", note.as_bytes()),
        }
    }
}

impl Mutation {
    /// Gives `None` for a note.
    pub(super) fn decode(reader: &mut Reader<'_>) -> Result<Option<Self>, Damage> {
        let (code, first, second) = (reader.u8()?, reader.bytes()?, reader.bytes()?);
        let name = || String::from_utf8_lossy(first).into_owned();
        Ok(Some(match code {
            1 => Self::Write { path: path_of(first) },
            2 => Self::Create { path: path_of(first) },
            3 => Self::Remove { path: path_of(first) },
            4 => Self::Metadata { path: path_of(first) },
            5 => Self::Rename { from: path_of(first), to: path_of(second) },
            6 => Self::Copy { from: path_of(first), to: path_of(second) },
            7 => Self::Link { from: path_of(first), to: path_of(second) },
            8 => Self::Put { key: first.to_vec(), value: second.to_vec() },
            9 => Self::Delete { key: first.to_vec() },
            10 => Self::CreateSnapshot { name: name() },
            11 => Self::RestoreSnapshot { name: name() },
            12 => Self::DeleteSnapshot { name: name() },
            13 => Self::CreateBranch { name: name() },
            14 => Self::DeleteBranch { name: name() },
            15 => Self::Settings,
            16 => Self::Keys,
            17 => Self::Policy,
            18..=20 => Self::Audit,
            FIRST_NOTE.. => return Ok(None),
            _ => Self::Unknown,
        }))
    }
}
