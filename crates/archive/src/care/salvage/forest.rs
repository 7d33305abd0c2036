//! The trees of one checkpoint, with the leaves below unreadable branches put back.
//!
//! A scan finds old leaves as readily as current ones, and those of every snapshot. The books tell
//! them apart: a leaf that lost its parent is live in the space map, and has fewer parents that can
//! be found than its reference count says.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::rc::Rc;

use cartridge_alloc::{BlockState, ZONE_BLOCKS};
use cartridge_btree::Tree;
use cartridge_format::wire::Reader;
use cartridge_format::{BlockId, PageKind, Pointer};
use cartridge_pager::{FoundCheckpoint, FoundPage, Space};
use foldhash::HashMap;

use super::nodes::{Leaf, Nodes, Span, Walked, Wound};
use super::remains::{Changes, Gap, Held, Remains};
use crate::engine::trees::{KeyBuf, TreeId};
use crate::engine::volume::Saved;
use crate::{Damage, Result};

/// Where a tree starts, and how many entries it should have. `None` if it is empty.
pub(super) type Root = Option<(Result<Pointer>, u64)>;

pub(super) struct Forest<'a> {
    nodes: &'a Nodes,
    pages: &'a [FoundPage],
    /// Without one, every root is unreadable.
    checkpoint: Option<&'a FoundCheckpoint>,
    space: Option<Space>,
    zones: HashMap<u64, Option<Vec<BlockState>>>,
    strays: HashMap<TreeId, Rc<[Held]>>,
}

/// Every frame has a checksum, so even an outdated leaf of these trees is worth trying.
fn checks_itself(id: TreeId) -> bool {
    matches!(id, TreeId::Frames | TreeId::Tails)
}

impl<'a> Forest<'a> {
    pub(super) fn new(
        nodes: &'a Nodes,
        pages: &'a [FoundPage],
        checkpoint: Option<&'a FoundCheckpoint>,
    ) -> Self {
        let space = checkpoint.and_then(|found| Space::load(&nodes.store.pager, &found.slot).ok());
        Self {
            nodes,
            pages,
            checkpoint,
            space,
            zones: HashMap::default(),
            strays: HashMap::default(),
        }
    }

    /// The root of a global tree, or of one of the main line.
    pub(super) fn root(&self, id: TreeId) -> Root {
        let Some(found) = self.checkpoint else {
            return Some((Err(Damage::NoSlot.into()), u64::MAX));
        };
        let root = found.slot.roots.iter().find(|root| root.name == id.name())?;
        Some((Ok(root.page), root.entries))
    }

    pub(super) fn root_of(&self, tree: &Tree) -> Root {
        Some((self.nodes.store.pointer(tree.root()?.as_bytes()), tree.len()))
    }

    /// What is left of a global tree, or of one of the main line.
    pub(super) fn named(&mut self, id: TreeId) -> Remains<'a> {
        self.remains(id, self.root(id))
    }

    pub(super) fn remains(&mut self, id: TreeId, root: Root) -> Remains<'a> {
        let entries = root.as_ref().map_or(0, |(_, entries)| *entries);
        let Walked { leaves, wounds } =
            root.map(|(root, _)| self.nodes.walk(root, &mut |_| true)).unwrap_or_default();
        let mut remains = Remains {
            nodes: self.nodes,
            leaves: leaves.into_iter().map(|leaf| Held { leaf, sure: true }).collect(),
            gaps: Vec::new(),
            changes: Changes::new(),
            damage: Vec::new(),
        };
        for wound in wounds {
            let adopted = match wound.level {
                Some(0) if !checks_itself(id) => Vec::new(),
                _ => adopt(&wound, &self.strays(id)),
            };
            let mut low = wound.span.low;
            let mut gap = |span| remains.gaps.push(Gap { span, cause: wound.cause.clone() });
            for Held { leaf, .. } in adopted.iter().filter(|held| held.sure) {
                if low < leaf.first {
                    gap(Span { low, high: Some(leaf.first.clone()) });
                }
                low = [&leaf.last[..], &[0]].concat();
            }
            gap(Span { low, high: wound.span.high });
            remains.leaves.extend(adopted);
            remains.damage.push(format!("the {} tree: {}", id.name(), wound.cause));
        }
        remains.leaves.sort_by(|a, b| a.leaf.first.cmp(&b.leaf.first));
        if remains.sure_entries() == entries {
            remains.gaps.clear();
            remains.leaves.retain(|held| held.sure);
        }
        remains
    }

    /// `None` if the space map cannot say.
    fn is_live(&mut self, block: BlockId) -> Option<bool> {
        let (space, zone) = (self.space.as_mut()?, block.0 / ZONE_BLOCKS);
        let states = self
            .zones
            .entry(zone)
            .or_insert_with(|| space.states(&self.nodes.store.pager, zone).ok());
        Some(*states.as_ref()?.get((block.0 % ZONE_BLOCKS) as usize)? == BlockState::Live)
    }

    /// Every reference to a tree of this kind from outside, and whether that is all of them.
    fn roots(&mut self, id: TreeId) -> (Vec<Result<Pointer>>, bool) {
        let mut roots = Vec::from_iter(self.root(id).map(|(root, _)| root));
        if !id.in_volume() {
            return (roots, true);
        }
        let (volumes, garbage) = (self.named(TreeId::Volumes), self.named(TreeId::Garbage));
        let (store, mut whole) =
            (&self.nodes.store, volumes.gaps.is_empty() && garbage.gaps.is_empty());
        for item in volumes.from(&[]) {
            match item.and_then(|item| Saved::decode(&item.value, store)) {
                Ok(saved) => {
                    roots.extend(self.root_of(&saved.volume.0[id as usize]).map(|(root, _)| root))
                }
                Err(_) => whole = false,
            }
        }
        for item in garbage.from(&[]) {
            whole &= item.is_ok();
            roots.extend(
                item.ok()
                    .and_then(|item| Some(store.pointer(item.value.strip_prefix(&[id as u8])?))),
            );
        }
        (roots, whole)
    }

    /// The leaves that may belong below some unreadable node of this kind of tree.
    fn strays(&mut self, id: TreeId) -> Rc<[Held]> {
        if let Some(strays) = self.strays.get(&id) {
            return strays.clone();
        }
        let (nodes, (roots, all_roots)) = (self.nodes, self.roots(id));
        let (mut parents, mut wounds) = (HashMap::<BlockId, u64>::default(), Vec::new());
        for root in roots {
            let first_visit = &mut |pointer: &Pointer| {
                *parents.entry(pointer.block).and_modify(|count| *count += 1).or_insert(1) == 1
            };
            wounds.append(&mut nodes.walk(root, first_visit).wounds);
        }
        let shares = id.in_volume().then(|| self.named(TreeId::Shares));
        // Blocks of a checkpoint that was never synced may be live and still hold what they held.
        let trusted = all_roots && self.checkpoint.is_some_and(|found| found.proven);

        let mut strays = Vec::new();
        for &FoundPage { header, pointer, .. } in self.pages {
            if (header.kind, header.tree) != (PageKind::Node, id as u8) {
                continue;
            }
            let found = parents.get(&pointer.block).copied().unwrap_or(0);
            let recorded =
                shares.as_ref().map_or(Some(1), |shares| share_count(shares, pointer.block));
            let missing = recorded.map(|recorded| recorded.saturating_sub(found));
            // After a lost write, a wound's block holds a page that is whole but not the right one.
            let replaced = wounds
                .iter()
                .any(|wound| wound.pointer.is_some_and(|at| at.block == pointer.block));
            let live =
                if found > 0 && !replaced { Some(true) } else { self.is_live(pointer.block) };
            let outdated = replaced || live == Some(false);
            if if outdated { !checks_itself(id) } else { missing == Some(0) } {
                continue;
            }
            // The leaves of a branch that nothing reaches are found in their own right.
            let leaves = match found {
                0 => nodes.leaf(&pointer).ok().flatten().into_iter().collect(),
                _ => nodes.walk(Ok(pointer), &mut |_| true).leaves,
            };
            let missing = missing.unwrap_or(u64::from(found == 0));
            strays.extend(leaves.into_iter().map(|leaf| {
                let claims = wounds
                    .iter()
                    .filter(|wound| wound.level != Some(0) && could_hold(wound, &leaf));
                let claimed = (1..=missing).contains(&(claims.count() as u64));
                Held { sure: trusted && live == Some(true) && !outdated && claimed, leaf }
            }));
        }
        strays.sort_by_key(|held| Reverse((held.sure, held.leaf.pointer.generation)));
        self.strays.entry(id).or_insert(strays.into()).clone()
    }
}

/// `None` if it is lost.
fn share_count(shares: &Remains<'_>, block: BlockId) -> Option<u64> {
    let key = KeyBuf::of(block.0);
    match shares.get(&key).ok().filter(|_| shares.gap_at(&key).is_none())? {
        Some(item) => Reader::new(&item.value, "a reference count").varint().ok(),
        None => Some(1),
    }
}

/// No node is older than its children.
fn could_hold(wound: &Wound, leaf: &Leaf) -> bool {
    wound.span.covers(leaf)
        && wound.pointer.is_none_or(|at| leaf.pointer.generation <= at.generation)
}

/// Disjoint leaves for `wound`, in key order. `strays` has the most credible first.
fn adopt(wound: &Wound, strays: &[Held]) -> Vec<Held> {
    let mut adopted = BTreeMap::<&[u8], Held>::new();
    for stray in strays.iter().filter(|stray| could_hold(wound, &stray.leaf)) {
        let before = adopted.range_mut(..=&stray.leaf.last[..]).next_back();
        match before.filter(|(_, held)| held.leaf.last >= stray.leaf.first) {
            // The books cannot be right about both.
            Some((_, held)) => held.sure &= !stray.sure || Rc::ptr_eq(&held.leaf, &stray.leaf),
            None => drop(adopted.insert(&stray.leaf.first, stray.clone())),
        }
    }
    adopted.into_values().collect()
}
