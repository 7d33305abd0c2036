//! Named, unchanging versions of all files and records.

use cartridge_format::TxnId;

use super::NODES_FREED_AT_ONCE;
use crate::access::{Action, Resource};
use crate::engine::stamps::Touched;
use crate::engine::state::State;
use crate::engine::trees::TreeId;
use crate::engine::volume::{Saved, VolumeKind};
use crate::history::Event;
use crate::{Cartridge, Error, Result, Timestamp, View};

const DESCRIPTION_BYTES_MAX: usize = 800;

/// What is known of a snapshot.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Snapshot {
    /// Its name, which no other snapshot of the archive has.
    pub name: String,
    /// What its maker said of it.
    pub description: String,
    /// When it was taken.
    pub time: Timestamp,
    /// The commit that took it.
    pub txn: TxnId,
    /// The branch that it was taken of, or `None` for the main line.
    pub branch: Option<String>,
}

impl Snapshot {
    fn new(name: &str, Saved { txn, time, origin, description, .. }: Saved) -> Self {
        Self {
            name: name.into(),
            description,
            time,
            txn,
            branch: Some(origin).filter(|name| !name.is_empty()),
        }
    }

    fn list(state: &State) -> Result<Vec<Self>> {
        let mut snapshots = Vec::new();
        for saved in state.all_saved() {
            if let (VolumeKind::Snapshot, name, saved) = saved? {
                snapshots.push(Self::new(&name, saved));
            }
        }
        snapshots.sort_by_key(|snapshot| snapshot.txn);
        Ok(snapshots)
    }
}

/// An archive's snapshots. Taking or restoring one costs the same whatever it holds.
///
/// Each change here is a commit of its own, and is durable when it returns.
///
/// ```
/// # let cart = cartridge_archive::Cartridge::in_memory()?;
/// cart.write("plan", "first")?;
/// cart.snapshots().create("before")?;
/// cart.write("plan", "second")?;
/// assert_eq!(cart.snapshots().view("before")?.read("plan")?, b"first");
///
/// cart.snapshots().restore("before")?;
/// assert_eq!(cart.read("plan")?, b"first");
/// # Ok::<(), cartridge_archive::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Snapshots<'a>(&'a Cartridge);

impl Cartridge {
    /// Its snapshots.
    pub fn snapshots(&self) -> Snapshots<'_> {
        Snapshots(self)
    }
}

impl Snapshots<'_> {
    /// Saves the files and records of this handle's branch as they are now.
    pub fn create(self, name: &str) -> Result<Snapshot> {
        self.create_described(name, "")
    }

    /// The same, with a description of up to 800 bytes.
    pub fn create_described(self, name: &str, description: &str) -> Result<Snapshot> {
        if description.len() > DESCRIPTION_BYTES_MAX {
            return Err(Error::too_large("the description", DESCRIPTION_BYTES_MAX));
        }
        self.0.transact(|tx| {
            tx.permit(Action::CreateSnapshot, Resource::Snapshot(name))?;
            tx.permit_reading_elsewhere()?;
            let saved = tx.save_volume(VolumeKind::Snapshot, name, None, description)?;
            tx.record(Event::CreateSnapshot(name)).map(|()| Snapshot::new(name, saved))
        })
    }

    /// The snapshots of all branches, oldest first.
    pub fn list(self) -> Result<Vec<Snapshot>> {
        let mut snapshots = Snapshot::list(&*self.0.engine().latest()?)?;
        if let Some(judge) = self.0.judge()? {
            snapshots.retain(|snapshot| {
                judge.allows(Action::ReadSnapshot, Resource::Snapshot(&snapshot.name))
            });
        }
        Ok(snapshots)
    }

    /// Reads a snapshot.
    pub fn view(self, name: &str) -> Result<View> {
        self.0.permit(Action::ReadSnapshot, Resource::Snapshot(name))?;
        let state = self.0.engine().latest()?;
        let saved = state
            .saved(VolumeKind::Snapshot, name)?
            .ok_or_else(|| VolumeKind::Snapshot.missing(name))?;
        let guard = self.0.guard.as_ref().map(|guard| guard.on(saved.origin_or_main(), Some(name)));
        let entrance = self.0.entrance(Action::ReadSnapshot, Some(name));
        Ok(View { guard, entrance, ..View::of_volume(state, saved.volume) })
    }

    /// Makes the files and records of this handle's branch those of a snapshot.
    ///
    /// It is a new commit: later snapshots, the history and the settings stay.
    pub fn restore(self, name: &str) -> Result<()> {
        self.0.transact(|tx| {
            tx.permit(Action::RestoreSnapshot, Resource::Snapshot(name))?;
            let saved = tx.saved(VolumeKind::Snapshot, name)?;
            tx.permit_taking(&saved, name)?;
            tx.permit_becoming(&View::of_volume(tx.state.clone(), saved.volume.clone()))?;
            tx.txn.flush_volumes()?;
            tx.txn.share_volume(&saved.volume)?;
            let replaced = tx.volume().clone();
            for (id, tree) in TreeId::of_volume().zip(saved.volume.0) {
                *tx.txn.edit.view.tree_mut(id) = tree;
            }
            tx.txn.edit.touched = Touched::everything();
            tx.txn.drop_volume(&replaced, NODES_FREED_AT_ONCE)?;
            tx.record(Event::RestoreSnapshot(name))
        })
    }

    /// Deletes a snapshot, and frees what only it held.
    pub fn delete(self, name: &str) -> Result<()> {
        self.0.transact(|tx| {
            tx.permit(Action::DeleteSnapshot, Resource::Snapshot(name))?;
            tx.delete_volume(VolumeKind::Snapshot, name)?;
            tx.record(Event::DeleteSnapshot(name))
        })?;
        self.0.free_dropped()
    }

    /// Deletes all but the newest `keep` snapshots of this handle's branch, and returns those deleted.
    pub fn prune(self, keep: usize) -> Result<Vec<Snapshot>> {
        let deleted = self.0.transact(|tx| {
            let mut old = Snapshot::list(&tx.state)?;
            old.retain(|snapshot| snapshot.branch.as_deref() == self.0.branch.as_deref());
            let judge = tx.judge_operation()?;
            old.retain(|old| {
                judge.as_ref().is_none_or(|judge| {
                    judge.allows(Action::ReadSnapshot, Resource::Snapshot(&old.name))
                })
            });
            old.truncate(old.len().saturating_sub(keep));
            for (judge, Snapshot { name, .. }) in judge.iter().cycle().zip(&old) {
                judge.require(Action::DeleteSnapshot, Resource::Snapshot(name), None)?;
            }
            drop(judge);
            for Snapshot { name, .. } in &old {
                tx.delete_volume(VolumeKind::Snapshot, name)?;
                tx.record(Event::DeleteSnapshot(name))?;
            }
            Ok(old)
        })?;
        self.0.free_dropped().map(|()| deleted)
    }
}
