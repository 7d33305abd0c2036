//! What a `-journal` or `-wal` file that came from outside means for the database beside it.
//!
//! The VFS stores neither, and SQLite never sees one. Reading them here gives an overlay, which a
//! reader can use without a lock, and which a writer stores in one commit with their removal.

mod journal;
mod wal;

use std::path::{Path, PathBuf};

use crate::overlay::Overlay;
use crate::{Action, Change, Result, Store, Version, View};

/// The files that SQLite keeps beside a database.
pub(crate) struct Sidecars {
    pub(crate) journal: PathBuf,
    pub(crate) wal: PathBuf,
    index: PathBuf,
}

impl Sidecars {
    pub(crate) fn of(database: &Path) -> Self {
        let beside = |suffix| {
            let mut path = database.as_os_str().to_owned();
            path.push(suffix);
            PathBuf::from(path)
        };
        Self { journal: beside("-journal"), wal: beside("-wal"), index: beside("-shm") }
    }
}

/// The changes that make a stored database whole.
pub(crate) struct Recovery {
    pub(crate) overlay: Overlay,
    /// The files that the overlay makes unnecessary.
    spent: Vec<(PathBuf, Version)>,
}

impl Recovery {
    /// Reads what lies beside a database of `size` bytes. Files that are not SQLite's are ignored.
    pub(crate) fn plan(
        view: &dyn View,
        sidecars: &Sidecars,
        size: u64,
        confidential: bool,
    ) -> Result<Option<Self>> {
        let (mut overlay, mut spent) = (Overlay::new(size, confidential), Vec::new());
        if let Some(file) = view.open(&sidecars.journal)?
            && journal::undo(&*file, &sidecars.journal, view, &mut overlay)?
        {
            spent.push((sidecars.journal.clone(), file.version()));
        }
        if let Some(file) = view.open(&sidecars.wal)?
            && wal::redo(&*file, &mut overlay)?
        {
            spent.push((sidecars.wal.clone(), file.version()));
            let index = view.open(&sidecars.index)?;
            spent.extend(index.map(|index| (sidecars.index.clone(), index.version())));
        }
        // Beside an empty database, SQLite takes both for the remains of a deleted one.
        if size == 0 {
            overlay.reset(0);
        }
        Ok((!spent.is_empty()).then_some(Self { overlay, spent }))
    }

    /// Commits the changes to the database at `path`, and removes the files that they came from.
    pub(crate) fn store(
        &self,
        store: &dyn Store,
        path: &Path,
        expected: Option<Version>,
    ) -> Result<()> {
        let action = if self.overlay.is_empty() {
            Action::Keep
        } else {
            Action::Write(self.overlay.patch())
        };
        let mut changes = vec![Change { path, expected, action }];
        for (path, version) in &self.spent {
            changes.push(Change { path, expected: Some(*version), action: Action::Remove });
        }
        store.commit(&changes, true).map(drop)
    }
}
