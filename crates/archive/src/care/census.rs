//! A walk over every node of an archive that enters each shared node once.

use std::cell::Cell;
use std::sync::Arc;

use cartridge_btree::{Node, PageStore, Tree, Visit};
use cartridge_format::Pointer;

use crate::engine::state::State;
use crate::engine::store::Store;
use crate::engine::trees::TreeId;
use crate::{Error, Result};

/// What a census tells its caller.
pub(super) trait Counter {
    /// One reference to a stored node. Returns whether to enter it, which is for the first only.
    fn node(&mut self, pointer: &Pointer) -> bool;
    /// One entry of a leaf that was entered.
    fn entry(&mut self, tree: TreeId, key: &[u8], value: &[u8]) -> Result<()>;
    /// Something that could not be read. The census goes on.
    fn broken(&mut self, tree: TreeId, error: Error);
}

/// Why a node was not loaded.
enum Stop {
    Seen,
    Failed(Error),
}

impl From<cartridge_btree::Error> for Stop {
    fn from(error: cartridge_btree::Error) -> Self {
        Self::Failed(error.into())
    }
}

/// A tree's check announces each page and then loads it. Refusing the load skips the subtree.
struct Gate<'a> {
    store: &'a Store,
    open: Cell<bool>,
}

impl PageStore for Gate<'_> {
    type Error = Stop;

    fn load(&self, page: &[u8]) -> Result<Arc<Node>, Stop> {
        if self.open.get() { self.store.load(page).map_err(Stop::Failed) } else { Err(Stop::Seen) }
    }
}

/// Walks the trees of every volume, the global trees and the queue of garbage.
pub(super) fn take(state: &State, counter: &mut impl Counter) {
    for (id, tree) in TreeId::ALL.into_iter().zip(state.main.0.iter().chain(&state.globals)) {
        count_tree(state, id, tree, true, counter);
    }
    // Damage to these two lists has been reported with their trees.
    for (_, _, saved) in state.all_saved().flatten() {
        TreeId::of_volume()
            .zip(&saved.volume.0)
            .for_each(|(id, tree)| count_tree(state, id, tree, true, counter));
    }
    for (_, (id, page)) in state.garbage().flatten() {
        count_tree(state, id, &Tree::open(state.store().limits, Some(page), 0), false, counter);
    }
}

fn count_tree(state: &State, id: TreeId, tree: &Tree, mut whole: bool, counter: &mut impl Counter) {
    let gate = Gate { store: state.store(), open: Cell::new(true) };
    let mut entries = 0;
    tree.check(&gate, |visit| match visit {
        // A pointer that cannot be decoded fails in the load.
        Visit::Page { page } => {
            gate.open.set(gate.store.pointer(page).map_or(true, |pointer| counter.node(&pointer)))
        }
        Visit::Entry { key, value } => {
            entries += 1;
            if let Err(error) = counter.entry(id, key, value) {
                counter.broken(id, error);
            }
        }
        Visit::Broken { error, .. } => {
            whole = false;
            if let Stop::Failed(error) = error {
                counter.broken(id, error);
            }
        }
    });
    if whole && entries != tree.len() {
        counter.broken(
            id,
            Error::inconsistent(format_args!("it has {entries} entries, not {}", tree.len())),
        );
    }
}
