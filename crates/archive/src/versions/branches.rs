//! Writable lines that start from a snapshot, and share its storage.

use cartridge_format::TxnId;

use crate::access::{Action, Resource};
use crate::engine::stamps::Touched;
use crate::engine::volume::{Saved, VolumeKind};
use crate::history::Event;
use crate::{Cartridge, Error, Result, Timestamp};

/// The name of the line that every archive has.
pub const MAIN_BRANCH: &str = "main";

/// What is known of a branch.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Branch {
    /// Its name.
    pub name: String,
    /// When it was started.
    pub time: Timestamp,
    /// The commit that started it.
    pub txn: TxnId,
    /// The snapshot that it started from, if any. That may have been deleted since.
    pub snapshot: Option<String>,
}

/// An archive's branches. Each has files and records of its own.
///
/// ```
/// # let cart = cartridge_archive::Cartridge::in_memory()?;
/// cart.write("plan", "safe")?;
/// let trial = cart.branches().create("trial")?;
/// trial.write("plan", "bold")?;
/// assert_eq!(cart.read("plan")?, b"safe");
/// # Ok::<(), cartridge_archive::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Branches<'a>(&'a Cartridge);

impl Cartridge {
    /// Its branches.
    pub fn branches(&self) -> Branches<'_> {
        Branches(self)
    }

    /// The name of the branch that this handle reads and writes.
    pub fn branch_name(&self) -> &str {
        self.branch.as_deref().unwrap_or(MAIN_BRANCH)
    }
}

impl Branches<'_> {
    /// Starts a branch from this handle's branch as it is now, and returns a handle on it.
    pub fn create(self, name: &str) -> Result<Cartridge> {
        self.start(name, None)
    }

    /// Starts a branch from a snapshot, and returns a handle on it.
    pub fn create_from(self, name: &str, snapshot: &str) -> Result<Cartridge> {
        self.start(name, Some(snapshot))
    }

    fn start(self, name: &str, snapshot: Option<&str>) -> Result<Cartridge> {
        self.0.transact(|tx| {
            tx.permit(Action::CreateBranch, Resource::Branch(name))?;
            match snapshot {
                Some(snapshot) => {
                    tx.permit(Action::ReadSnapshot, Resource::Snapshot(snapshot))?;
                    if tx.guard.is_some() {
                        tx.permit_taking(&tx.saved(VolumeKind::Snapshot, snapshot)?, snapshot)?;
                    }
                }
                None => tx.permit_reading_elsewhere()?,
            }
            tx.save_volume(VolumeKind::Branch, name, snapshot, "")?;
            tx.record(Event::CreateBranch(name))
        })?;
        Ok(self.0.on_branch(Some(name)))
    }

    /// A handle that reads and writes a branch, or with [`MAIN_BRANCH`] the main line.
    pub fn open(self, name: &str) -> Result<Cartridge> {
        let cart = self.0.on_branch(Some(name).filter(|name| *name != MAIN_BRANCH));
        cart.view().map(|_| cart)
    }

    /// The branches other than the main line, by name.
    pub fn list(self) -> Result<Vec<Branch>> {
        let mut branches = Vec::new();
        for saved in self.0.engine().latest()?.all_saved() {
            if let (VolumeKind::Branch, name, Saved { txn, time, origin, .. }) = saved? {
                let snapshot = Some(origin).filter(|name| !name.is_empty());
                branches.push(Branch { name: name.to_string(), time, txn, snapshot });
            }
        }
        if let Some(judge) = self.0.judge()? {
            branches
                .retain(|branch| judge.allows(Action::UseBranch, Resource::Branch(&branch.name)));
        }
        Ok(branches)
    }

    /// Deletes a branch, and frees what only it held. Its snapshots stay.
    pub fn delete(self, name: &str) -> Result<()> {
        if name == MAIN_BRANCH {
            return Err(Error::invalid("the main line cannot be deleted"));
        }
        self.0.on_branch(None).transact(|tx| {
            tx.permit(Action::DeleteBranch, Resource::Branch(name))?;
            tx.delete_volume(VolumeKind::Branch, name)?;
            tx.txn.edit.view.state_mut().branches.retain(|(open, _)| &**open != name);
            tx.txn.edit.touched = Touched::everything();
            tx.record(Event::DeleteBranch(name))
        })?;
        self.0.free_dropped()
    }
}
