//! Totals and search trees over all zones, so that no request has to visit each of them.

use std::collections::BTreeSet;

use crate::summary::Figures;
use crate::{ZONE_BLOCKS, ZoneSummary};

#[derive(Debug, Default)]
pub(crate) struct Index {
    figures: Vec<Figures>,
    longest_runs: MaxTree,
    /// One for each zone with a live block.
    with_live: MaxTree,
    /// One for each zone with a block that is not free.
    with_used: MaxTree,
    /// The generation that each zone with pending blocks waits on, and the zone.
    due: BTreeSet<(u64, usize)>,
    live: u64,
    pending: u64,
    free_quads: u64,
}

impl Index {
    /// Adds a zone after the last.
    pub(crate) fn push(&mut self, figures: Figures) {
        let zone = self.figures.len();
        self.figures.push(ZoneSummary::EMPTY.figures(0));
        self.free_quads += ZONE_BLOCKS / 4;
        for tree in [&mut self.longest_runs, &mut self.with_live, &mut self.with_used] {
            tree.make_room_for(zone);
        }
        self.update(zone, figures);
    }

    #[inline]
    pub(crate) fn update(&mut self, zone: usize, new: Figures) {
        let old = std::mem::replace(&mut self.figures[zone], new);
        self.live = self.live + u64::from(new.live) - u64::from(old.live);
        self.pending = self.pending + u64::from(new.pending) - u64::from(old.pending);
        self.free_quads = self.free_quads + u64::from(new.shape.quads) - u64::from(old.shape.quads);
        self.longest_runs.set(zone, new.shape.longest_run());
        self.with_live.set(zone, (new.live != 0).into());
        self.with_used.set(zone, (new.shape.used_end != 0).into());
        if old.due != new.due {
            if let Some(generation) = old.due {
                self.due.remove(&(generation, zone));
            }
            self.due.extend(new.due.map(|generation| (generation, zone)));
        }
    }

    /// The lowest zone with `length` free blocks in a row.
    #[inline]
    pub(crate) fn first_fit(&self, length: usize) -> Option<usize> {
        self.longest_runs.first_at_least(length as u16)
    }

    /// A zone with pending blocks of a generation below `oldest_reader`.
    pub(crate) fn next_due(&self, oldest_reader: u64) -> Option<usize> {
        let &(generation, zone) = self.due.first()?;
        (generation < oldest_reader).then_some(zone)
    }

    pub(crate) fn live(&self) -> u64 {
        self.live
    }

    pub(crate) fn pending(&self) -> u64 {
        self.pending
    }

    /// The aligned groups of four blocks in which a block is not free.
    pub(crate) fn used_quads(&self) -> u64 {
        self.figures.len() as u64 * (ZONE_BLOCKS / 4) - self.free_quads
    }

    pub(crate) fn live_end(&self) -> u64 {
        let end = |zone| address(zone, self.figures[zone].live_end.into());
        self.with_live.last_nonzero().map_or(0, end)
    }

    pub(crate) fn last_used_zone(&self) -> Option<usize> {
        self.with_used.last_nonzero()
    }

    pub(crate) fn used_end(&self) -> u64 {
        let end = |zone| address(zone, self.figures[zone].shape.used_end.into());
        self.last_used_zone().map_or(0, end)
    }

    /// The sum over zones of the longest free run below [`Self::used_end`].
    pub(crate) fn longest_holes(&self) -> u64 {
        let Some(last) = self.last_used_zone() else { return 0 };
        let earlier = self.figures[..last].iter().map(|zone| u64::from(zone.shape.longest_run()));
        earlier.sum::<u64>() + u64::from(self.figures[last].shape.longest_hole)
    }
}

pub(crate) fn address(zone: usize, offset: usize) -> u64 {
    zone as u64 * ZONE_BLOCKS + offset as u64
}

/// A complete binary tree in which each node is the greater of its children. Node 1 is the root,
/// and the leaves are the second half of the vector.
#[derive(Debug, Default)]
struct MaxTree {
    nodes: Vec<u16>,
}

impl MaxTree {
    fn width(&self) -> usize {
        self.nodes.len() / 2
    }

    fn make_room_for(&mut self, leaf: usize) {
        if leaf < self.width() {
            return;
        }
        let width = (leaf + 1).next_power_of_two();
        let mut nodes = vec![0; 2 * width];
        nodes[width..][..self.width()].copy_from_slice(&self.nodes[self.width()..]);
        for node in (1..width).rev() {
            nodes[node] = nodes[2 * node].max(nodes[2 * node + 1]);
        }
        self.nodes = nodes;
    }

    #[inline]
    fn set(&mut self, leaf: usize, mut value: u16) {
        let mut node = self.width() + leaf;
        while node != 0 && self.nodes[node] != value {
            self.nodes[node] = value;
            value = value.max(self.nodes[node ^ 1]);
            node /= 2;
        }
    }

    #[inline]
    fn first_at_least(&self, minimum: u16) -> Option<usize> {
        self.descend(minimum, |left| left + usize::from(self.nodes[left] < minimum))
    }

    fn last_nonzero(&self) -> Option<usize> {
        self.descend(1, |left| left + usize::from(self.nodes[left + 1] != 0))
    }

    /// Walks to a leaf if any reaches `minimum`. `choose` maps a left child to itself or its sibling.
    #[inline]
    fn descend(&self, minimum: u16, choose: impl Fn(usize) -> usize) -> Option<usize> {
        if *self.nodes.get(1)? < minimum {
            return None;
        }
        let mut node = 1;
        while node < self.width() {
            node = choose(2 * node);
        }
        Some(node - self.width())
    }
}
