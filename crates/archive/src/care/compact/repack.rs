//! Merging runs of sparse leaves into full ones.

use std::sync::Arc;

use super::STEP_BLOCKS;
use crate::engine::Txn;
use crate::engine::state::State;
use crate::engine::trees::TreeId;
use crate::engine::volume::VolumeKind;
use crate::{Result, View};

/// A run of leaves is repacked if they are emptier than this, in hundredths.
const FILL_MIN: u64 = 80;

pub(super) struct Repacking {
    /// The trees that are left, each with its branch. A snapshot's nodes never change.
    trees: Vec<(Option<Arc<str>>, TreeId)>,
    /// In the last of them, where each sparse run starts, last first.
    routes: Option<Vec<Vec<u8>>>,
}

fn run_leaves(state: &State) -> usize {
    STEP_BLOCKS as usize / 2 / state.node_blocks() as usize
}

impl Repacking {
    pub(super) fn new(state: &State) -> Result<Self> {
        let mut trees: Vec<_> = TreeId::ALL.into_iter().rev().map(|id| (None, id)).collect();
        for saved in state.all_saved() {
            if let (VolumeKind::Branch, name, _) = saved? {
                trees.extend(TreeId::of_volume().map(|id| (Some(name.clone()), id)));
            }
        }
        Ok(Self { trees, routes: None })
    }

    /// Finds runs for the next step, and returns whether there are any.
    pub(super) fn plan(&mut self, state: &Arc<State>) -> Result<bool> {
        while self.routes.as_ref().is_none_or(Vec::is_empty) {
            if self.routes.take().is_some() {
                self.trees.pop();
            }
            let Some((branch, id)) = self.trees.last() else { return Ok(false) };
            let view = match branch {
                None => Some(View::of(state.clone())),
                Some(name) => state
                    .saved(VolumeKind::Branch, name)?
                    .map(|saved| View::of_volume(state.clone(), saved.volume)),
            };
            self.routes = Some(view.map_or(Ok(Vec::new()), |view| sparse_runs(&view, *id))?);
        }
        Ok(true)
    }

    pub(super) fn step(&mut self, txn: &mut Txn) -> Result<()> {
        let (Some((branch, id)), Some(routes)) = (self.trees.last(), &mut self.routes) else {
            return Ok(());
        };
        if let Some(name) = branch {
            if txn.base.saved(VolumeKind::Branch, name)?.is_none() {
                routes.clear();
                return Ok(());
            }
            txn.edit.select_branch(name)?;
        }
        for route in routes.split_off(routes.len().saturating_sub(2)).into_iter().rev() {
            let (state, mut tree, mut retired) =
                (txn.edit.view.state.clone(), txn.edit.view.tree(*id).clone(), Vec::new());
            let unshared = |page: &[u8]| Ok(state.shares(state.store().pointer(page)?.block)? == 1);
            tree.repack(state.store(), &route, run_leaves(&state), unshared, &mut retired)?;
            *txn.edit.view.tree_mut(*id) = tree;
            txn.edit.release_nodes(*id, retired)?;
        }
        Ok(())
    }
}

/// Where the runs worth repacking start, last first. Pointers give each leaf's size, so none is read.
fn sparse_runs(view: &View, id: TreeId) -> Result<Vec<Vec<u8>>> {
    let (store, leaves_max) = (view.store(), run_leaves(&view.state) as u64);
    let node_bytes = store.pager.header().node_size.bytes() as u64;
    let (mut routes, mut start, mut leaves, mut bytes) = (Vec::new(), Vec::new(), 0, 0u64);
    let mut end_run = |start: &mut Vec<u8>, leaves: &mut u64, bytes: &mut u64| {
        if *bytes * 100 < *leaves * node_bytes * FILL_MIN && bytes.div_ceil(node_bytes) < *leaves {
            routes.push(std::mem::take(start));
        }
        (*leaves, *bytes) = (0, 0);
    };
    view.tree(id).survey(store, |node| {
        let own = store
            .pointer(node.page)
            .ok()
            .filter(|page| view.state.shares(page.block).is_ok_and(|count| count == 1));
        if node.level > 0 || own.is_none() || leaves == leaves_max {
            end_run(&mut start, &mut leaves, &mut bytes);
        }
        if let (0, Some(page)) = (node.level, own) {
            if leaves == 0 {
                start = node.route.to_vec();
            }
            (leaves, bytes) = (leaves + 1, bytes + u64::from(page.len));
        }
        own.is_some()
    })?;
    end_run(&mut start, &mut leaves, &mut bytes);
    routes.reverse();
    Ok(routes)
}
