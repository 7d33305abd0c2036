//! Snapshots, branches, and the differences between them.

mod branches;
mod diff;
mod snapshots;

pub use branches::{Branch, Branches, MAIN_BRANCH};
pub use diff::Difference;
pub use snapshots::{Snapshot, Snapshots};

use crate::engine::Txn;
use crate::engine::trees::TreeId;
use crate::engine::volume::{Saved, Volume, VolumeKind};
use crate::fs::NAME_BYTES_MAX;
use crate::{Cartridge, Error, ErrorKind, Result, Transaction};

/// How many nodes of a dropped volume the dropping commit itself frees.
const NODES_FREED_AT_ONCE: usize = 8;

impl Txn {
    /// Takes a reference to each root of a volume that has no dirty nodes.
    fn share_volume(&mut self, volume: &Volume) -> Result<()> {
        volume
            .0
            .iter()
            .filter_map(|tree| tree.root())
            .try_for_each(|root| self.edit.share(root.as_bytes()))
    }
}

impl Transaction {
    fn saved(&self, kind: VolumeKind, name: &str) -> Result<Saved> {
        self.state.saved(kind, name)?.ok_or_else(|| kind.missing(name))
    }

    /// Saves a volume under a new name: a snapshot's, or else the transaction's own.
    fn save_volume(
        &mut self,
        kind: VolumeKind,
        name: &str,
        snapshot: Option<&str>,
        description: &str,
    ) -> Result<Saved> {
        let noun = kind.noun();
        if name.is_empty() || name.len() > NAME_BYTES_MAX || name.contains(char::is_control) {
            let rule = format!(
                "a {noun}'s name must have 1 to {NAME_BYTES_MAX} bytes and no control characters"
            );
            return Err(Error::invalid(rule));
        }
        if self.state.saved(kind, name)?.is_some()
            || (kind, name) == (VolumeKind::Branch, MAIN_BRANCH)
        {
            return Err(Error::new(
                ErrorKind::AlreadyExists,
                format!("there is already a {noun} named {name:?}"),
            ));
        }
        let source = snapshot.map(|name| self.saved(VolumeKind::Snapshot, name)).transpose()?;
        self.charge.add((name.len() + description.len()) as u64)?;
        self.txn.flush_volumes()?;
        let saved = Saved {
            txn: self.txn().next(),
            time: self.now,
            origin: match kind {
                VolumeKind::Branch => snapshot.unwrap_or_default().into(),
                VolumeKind::Snapshot => {
                    self.txn.branch().map_or(String::new(), |branch| branch.to_string())
                }
            },
            description: description.into(),
            volume: source.map_or_else(|| self.volume().clone(), |source| source.volume),
        };
        self.txn.share_volume(&saved.volume)?;
        self.txn.edit.put(TreeId::Volumes, &kind.key(name), &saved.encode())?;
        Ok(saved)
    }

    fn delete_volume(&mut self, kind: VolumeKind, name: &str) -> Result<()> {
        self.saved(kind, name)?;
        self.txn.flush_volumes()?;
        let saved = self.saved(kind, name)?;
        self.txn.edit.delete(TreeId::Volumes, &kind.key(name))?;
        self.txn.drop_volume(&saved.volume, NODES_FREED_AT_ONCE)
    }
}

impl Cartridge {
    /// Frees what dropped volumes held. What it does not get to stays queued, and is freed later.
    fn free_dropped(&self) -> Result<()> {
        let engine = self.engine();
        while !engine.latest()?.global(TreeId::Garbage).is_empty() {
            match engine.collect_garbage(4096, engine.options.busy_timeout) {
                Err(error) if error.kind() == ErrorKind::Busy || error.is_full() => break,
                outcome => outcome?,
            }
        }
        Ok(())
    }
}
