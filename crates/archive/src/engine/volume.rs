//! Volumes: the trees of the main line, of one branch or of one snapshot.

use std::ops::Bound;
use std::sync::Arc;

use cartridge_btree::{PageRef, Tree};
use cartridge_format::TxnId;
use cartridge_format::wire::{Put, Reader};

use super::state::State;
use super::store::Store;
use super::trees::{KeyBuf, REGISTER_MAX, TreeId, VOLUME_TREES};
use crate::{Error, ErrorKind, Result, Timestamp};

/// A filesystem and its records.
#[derive(Clone)]
pub(crate) struct Volume(pub(crate) [Tree; VOLUME_TREES]);

/// The first byte of a key in the volumes tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum VolumeKind {
    Branch = b'b' as isize,
    Snapshot = b's' as isize,
}

impl VolumeKind {
    pub(crate) fn key(self, name: &str) -> KeyBuf {
        KeyBuf::default().bytes(&[self as u8]).bytes(name.as_bytes())
    }

    pub(crate) fn noun(self) -> &'static str {
        match self {
            Self::Branch => "branch",
            Self::Snapshot => "snapshot",
        }
    }

    pub(crate) fn missing(self, name: &str) -> Error {
        Error::new(ErrorKind::NotFound, format!("there is no {} named {name:?}", self.noun()))
    }
}

/// A value in the volumes tree.
#[derive(Clone)]
pub(crate) struct Saved {
    /// The transaction that created it.
    pub(crate) txn: TxnId,
    pub(crate) time: Timestamp,
    /// The branch that a snapshot was taken of, or the snapshot that a branch started from.
    pub(crate) origin: String,
    pub(crate) description: String,
    pub(crate) volume: Volume,
}

impl Saved {
    /// The branch that a snapshot was taken of.
    pub(crate) fn origin_or_main(&self) -> &str {
        if self.origin.is_empty() { crate::MAIN_BRANCH } else { &self.origin }
    }

    /// The volume must have no dirty nodes.
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        out.put_varint(self.txn.0);
        self.time.encode(&mut out);
        out.put_bytes(self.origin.as_bytes());
        out.put_bytes(self.description.as_bytes());
        for tree in &self.volume.0 {
            assert_eq!(tree.dirty_nodes(), 0);
            out.put_varint(tree.len());
            out.put_bytes(tree.root().map_or(&[], PageRef::as_bytes));
        }
        out
    }

    pub(crate) fn decode(bytes: &[u8], store: &Store) -> Result<Self> {
        let reader = &mut Reader::new(bytes, "a snapshot or branch");
        let (txn, time) = (TxnId(reader.varint()?), Timestamp::decode(reader)?);
        let (origin, description) = (reader.text()?.to_owned(), reader.text()?.to_owned());
        let mut volume = Volume(std::array::from_fn(|_| Tree::new(store.limits)));
        for tree in &mut volume.0 {
            let (entries, root) = (reader.bounded(REGISTER_MAX)?, reader.bytes()?);
            reader.require(root.len() <= store.limits.page_ref_bytes_max())?;
            *tree =
                Tree::open(store.limits, (!root.is_empty()).then(|| PageRef::new(root)), entries);
        }
        Ok(Self { txn, time, origin, description, volume })
    }
}

impl State {
    /// A snapshot or a branch, as it is now.
    pub(crate) fn saved(&self, kind: VolumeKind, name: &str) -> Result<Option<Saved>> {
        let value = self.global(TreeId::Volumes).get(self.store(), &kind.key(name))?;
        value.map(|value| self.current(kind, name, &value)).transpose()
    }

    fn current(&self, kind: VolumeKind, name: &str, value: &[u8]) -> Result<Saved> {
        let mut saved = Saved::decode(value, self.store())?;
        if let (VolumeKind::Branch, Some(index)) = (kind, self.open_branch(name)) {
            saved.volume = self.branches[index].1.clone();
        }
        Ok(saved)
    }

    pub(crate) fn open_branch(&self, name: &str) -> Option<usize> {
        self.branches.iter().position(|(open, _)| &**open == name)
    }

    /// Every branch and then every snapshot, each by name.
    pub(crate) fn all_saved(&self) -> impl Iterator<Item = Result<(VolumeKind, Arc<str>, Saved)>> {
        self.global(TreeId::Volumes).range(self.store(), Bound::Unbounded, Bound::Unbounded).map(
            |entry| {
                let (key, value) = entry?;
                let mut reader = Reader::new(&key, "the name of a snapshot or branch");
                let code = reader.u8()?;
                let kind = [VolumeKind::Branch, VolumeKind::Snapshot]
                    .into_iter()
                    .find(|kind| *kind as u8 == code);
                match (kind, std::str::from_utf8(reader.rest())) {
                    (Some(kind), Ok(name)) => {
                        Ok((kind, name.into(), self.current(kind, name, &value)?))
                    }
                    _ => Err(reader.malformed().into()),
                }
            },
        )
    }
}
