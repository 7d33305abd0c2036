//! Moving what lies near the end of the file into the gaps before it.

use std::collections::{BTreeMap, HashMap};

use cartridge_btree::{PageRef, Tree};
use cartridge_format::BLOCK_BYTES;
use foldhash::HashSet;

use super::{STEP_BLOCKS, Waste};
use crate::Result;
use crate::engine::frame::{Frame, FrameId, Unwritten};
use crate::engine::trees::TreeId;
use crate::engine::{Head, LogPlan, Txn};

/// The most that one round plans to move: 128 GiB of large frames, in about 100 MiB at worst.
const PLAN_MAX: usize = 1 << 20;

enum Item {
    Frame(FrameId),
    Node(TreeId, PageRef),
}

pub(super) struct Evacuation {
    /// Where the live blocks ended when this was planned.
    end: u64,
    /// Everything would fit before this block.
    boundary: u64,
    /// What ends after the boundary, by its end.
    items: BTreeMap<u64, Item>,
    started: bool,
}

fn frame_end(frame: &Frame) -> u64 {
    frame.runs.iter().map(|run| run.end()).max().unwrap_or(0)
}

impl Evacuation {
    /// A plan, if there are gaps worth filling.
    pub(super) fn plan(head: &Head) -> Result<Option<Self>> {
        let (state, slot) = (&*head.state, head.checkpoint.slot());
        let used = Waste::of(state, slot).used_bytes / BLOCK_BYTES as u64;
        // The steps' own checkpoints need some gaps to go round in.
        let boundary = used + state.reserve_blocks().max(used / 128);
        if slot.blocks <= boundary + used / 128 {
            return Ok(None);
        }
        let mut items = BTreeMap::new();
        let mut offer = |end: u64, item: Item| {
            if end > boundary && items.insert(end, item).is_none() && items.len() > PLAN_MAX {
                items.pop_first();
            }
        };
        for frame in state.frames_after(FrameId(0)) {
            let (id, frame) = frame?;
            offer(frame_end(&frame), Item::Frame(id));
        }
        let mut trees: Vec<_> = TreeId::ALL
            .into_iter()
            .zip(state.main.0.iter().chain(&state.globals).cloned())
            .collect();
        for saved in state.all_saved() {
            trees.extend(TreeId::of_volume().zip(saved?.2.volume.0));
        }
        let mut branches_seen = HashSet::default();
        for (id, tree) in trees {
            tree.survey(state.store(), |node| {
                let Ok(pointer) = state.store().pointer(node.page) else { return false };
                offer(
                    pointer.block.0 + u64::from(pointer.blocks()),
                    Item::Node(id, PageRef::new(node.page)),
                );
                node.level > 0 && branches_seen.insert(pointer.block)
            })?;
        }
        Ok(Some(Self { end: slot.blocks, boundary, items, started: false }))
    }

    pub(super) fn end(&self) -> u64 {
        self.end
    }

    pub(super) fn is_done(&self) -> bool {
        self.started && self.items.is_empty()
    }

    pub(super) fn step(&mut self, txn: &mut Txn) -> Result<LogPlan> {
        // A queued subtree may point to a node without any volume leading there.
        if !txn.base.global(TreeId::Garbage).is_empty() {
            return Ok(LogPlan::Keep);
        }
        if !std::mem::replace(&mut self.started, true) {
            txn.with_space(|space, pager| space.move_map_before(pager, self.boundary))?;
            let log = txn.engine().head.lock().checkpoint.slot().log;
            // The next commits make another, in a gap if there is one.
            let late = log.is_some_and(|log| log.start.0 + u64::from(log.blocks) > self.boundary);
            return Ok(if late { LogPlan::Drop } else { LogPlan::Keep });
        }
        // A node may have a parent to rewrite in every volume.
        let node_cost = (txn.base.node_blocks() * (2 + txn.base.global(TreeId::Volumes).len()))
            .min(STEP_BLOCKS.into());
        let (mut budget, mut frames, mut nodes) =
            (u64::from(STEP_BLOCKS), Vec::new(), BTreeMap::<_, Vec<_>>::new());
        while let Some(last) = self.items.last_entry() {
            let frame = match last.get() {
                Item::Frame(id) => txn.base.frame(*id)?,
                Item::Node(..) => None,
            };
            let cost = frame.as_ref().map_or(node_cost, |frame| frame.blocks().into());
            let Some(left) = budget.checked_sub(cost) else { break };
            budget = left;
            match last.remove() {
                Item::Frame(id) => frames.extend(frame.map(|frame| (id, frame))),
                Item::Node(tree, page) => {
                    nodes.entry(std::cmp::Reverse(tree)).or_default().push(page)
                }
            }
        }
        if !nodes.is_empty() {
            txn.flush_volumes()?;
            txn.flush_trees(TreeId::global())?;
            txn.write_now()?;
            txn.edit.view.state_mut().branches.clear();
            // The global trees first, while they are clean: moving the others changes them.
            nodes.into_iter().try_for_each(|(tree, pages)| move_nodes(txn, tree.0, &pages))?;
        }
        for (id, frame) in frames {
            if frame_end(&frame) > self.boundary && !self.move_frame(txn, id, &frame)? {
                self.items.retain(|_, item| matches!(item, Item::Node(..)));
                break;
            }
        }
        Ok(LogPlan::Keep)
    }

    /// Returns false if the gaps are used up.
    fn move_frame(&self, txn: &mut Txn, id: FrameId, old: &Frame) -> Result<bool> {
        let mut head = match txn.base.stored_bytes(id, old) {
            Ok(stored) => stored,
            Err(error) if error.damage().is_some() => return Ok(true),
            Err(error) => return Err(error),
        };
        head.truncate(old.head_len as usize);
        let Some(runs) = txn
            .with_space(|space, pager| space.allocate_before(pager, old.blocks(), self.boundary))?
        else {
            return Ok(false);
        };
        let mut frame = old.clone();
        frame.runs = runs.into();
        Unwritten { runs: frame.runs.clone(), head: head.into() }.stage(&mut txn.batch);
        txn.edit.set_frame(id, Some(old), Some(&frame)).map(|()| true)
    }
}

/// Rewrites stored nodes of one kind of tree, and all their parents in every volume.
fn move_nodes(txn: &mut Txn, id: TreeId, pages: &[PageRef]) -> Result<()> {
    let state = txn.edit.view.state.clone();
    let store = state.store();
    // One that cannot be read has been freed and overwritten since the plan, or is damaged.
    let readable: Vec<_> = pages
        .iter()
        .filter_map(|page| Some((Tree::key_within(store, page.as_bytes()).ok()?, page)))
        .collect();
    let mut routes: Vec<_> = readable.iter().map(|(route, _)| route.clone()).collect();
    routes.sort();
    let must_move = |page: &[u8]| readable.iter().any(|(_, wanted)| wanted.as_bytes() == page);
    let mut moved = HashMap::new();
    let mut relocate = |txn: &mut Txn, tree: &mut Tree| {
        let root = tree.root().cloned();
        tree.relocate(store, &routes, must_move, &mut moved, |node| txn.write_node(id, node))?;
        Ok::<_, crate::Error>(tree.root() != root.as_ref())
    };

    let mut tree = txn.edit.view.tree(id).clone();
    if tree.dirty_nodes() > 0 {
        return Ok(());
    }
    relocate(txn, &mut tree)?;
    *txn.edit.view.tree_mut(id) = tree;
    for saved in state.all_saved().take_while(|_| id.in_volume()) {
        let (kind, name, mut saved) = saved?;
        if relocate(txn, &mut saved.volume.0[id as usize])? {
            txn.edit.set(TreeId::Volumes, &kind.key(&name), Some(&saved.encode()))?;
        }
    }
    txn.write_now()?;
    let mut moved: Vec<_> = moved.into_iter().collect();
    moved.sort_by(|a, b| a.0.as_bytes().cmp(b.0.as_bytes()));
    for (old, new) in moved {
        let (old, new) = (store.pointer(old.as_bytes())?, store.pointer(new.as_bytes())?);
        if id.in_volume()
            && let shares @ 2.. = txn.edit.view.state.shares(old.block)?
        {
            txn.edit.set_shares(old.block, 1)?;
            txn.edit.set_shares(new.block, shares)?;
        }
        txn.edit.free_node(&old);
    }
    Ok(())
}
