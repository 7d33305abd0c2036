//! Commits that span attached databases.
//!
//! SQLite makes a super-journal, has each database write its pages, and commits by deleting the
//! super-journal. Here the pages wait, and that deletion is one commit of them all.

use std::cell::RefCell;
use std::sync::{Arc, Mutex, MutexGuard, Weak};

use crate::database::Database;
use crate::{Error, ErrorKind, Result};

pub(crate) type Shared = Arc<Mutex<Database>>;

#[inline]
pub(crate) fn enter(database: &Shared) -> Result<MutexGuard<'_, Database>> {
    database.lock().map_err(|_| Error::new(ErrorKind::Io, "an earlier call panicked"))
}

struct Group {
    name: Vec<u8>,
    members: Vec<Weak<Mutex<Database>>>,
    /// The commit failed. The name goes on existing, or SQLite would not roll every member back.
    abandoned: bool,
}

thread_local! {
    /// SQLite goes through the whole of such a commit, or of its rollback, within one call.
    static CURRENT: RefCell<Option<Group>> = const { RefCell::new(None) };
}

fn with<T>(name: &[u8], act: impl FnOnce(&mut Group) -> T) -> Option<T> {
    let found = |current: &RefCell<Option<Group>>| {
        current.borrow_mut().as_mut().filter(|group| group.name == name).map(act)
    };
    CURRENT.try_with(found).ok().flatten()
}

pub(crate) fn begin(name: &[u8]) {
    CURRENT.set(Some(Group { name: name.to_vec(), members: Vec::new(), abandoned: false }));
}

pub(crate) fn exists(name: &[u8]) -> bool {
    with(name, |_| ()).is_some()
}

pub(crate) fn abandon(name: &[u8]) {
    with(name, |group| group.abandoned = true);
}

/// Returns false if the super-journal belongs to another VFS.
pub(crate) fn join(name: &[u8], database: &Shared) -> bool {
    with(name, |group| group.members.push(Arc::downgrade(database))).is_some()
}

/// Commits, if `name` is a super-journal: once for each store among its databases.
pub(crate) fn delete(name: &[u8]) -> Result<()> {
    let take = |group: &mut Group| {
        (!std::mem::replace(&mut group.abandoned, true)).then(|| std::mem::take(&mut group.members))
    };
    let Some(members) = with(name, take).flatten() else { return Ok(()) };
    let members: Vec<_> = members.iter().filter_map(Weak::upgrade).collect();
    let mut guards = members.iter().map(enter).collect::<Result<Vec<_>>>()?;
    while let Some(store) = guards.iter().find(|db| db.is_grouped()).map(|db| db.store.clone()) {
        let mut group: Vec<_> = guards.iter_mut().map(|guard| &mut **guard).collect();
        group.retain(|database| database.is_grouped() && Arc::ptr_eq(&database.store, &store));
        Database::commit_group(&mut group)?;
    }
    CURRENT.set(None);
    Ok(())
}
