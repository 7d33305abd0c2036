//! Cutting an overfull node into pieces that fit.

use std::ops::Range;

use smallvec::SmallVec;

use super::{HEADER_BYTES, Node, SLOT_BYTES};
use crate::bytes::{common_prefix_len, shortest_separator};
use crate::{Key, Limits};

type Pieces = SmallVec<[Range<usize>; 3]>;

impl Node {
    /// Keeps the first piece, and returns the others with their separators. There are none if a
    /// longer prefix was enough. `rightmost` says that no node lies to the right of this one.
    pub(crate) fn split(&mut self, limits: &Limits, rightmost: bool) -> Vec<(Key, Node)> {
        let appended = rightmost && self.run_end == self.len();
        // A short run is probably over, and cutting at its end would leave a lopsided pair.
        let sequential = appended || usize::from(self.run_len) >= (self.len() / 4).clamp(2, 255);
        let mut pieces = Pieces::new();
        Planner::new(self, limits).plan(0..self.len(), sequential, &mut pieces);

        let rest = pieces[1..]
            .iter()
            .map(|range| (self.separator(range.start), self.piece(range, limits, sequential)))
            .collect();
        *self = self.piece(&pieces[0], limits, sequential);
        rest
    }

    fn separator(&self, cut: usize) -> Key {
        match self.level {
            0 => {
                Key::join(self.prefix(), shortest_separator(self.suffix(cut - 1), self.suffix(cut)))
            }
            // The keys below are unknown here, so a separator moves up whole.
            _ => self.owned_key(cut),
        }
    }

    fn piece(&self, range: &Range<usize>, limits: &Limits, sequential: bool) -> Node {
        let keyed = range.start + self.first_keyed()..range.end;
        let prefix = Key::join(self.prefix(), self.shared_suffix(&keyed));
        let has_run = range.start < self.run_end && self.run_end <= range.end;
        let slots = if sequential && !has_run { range.len() } else { self.len() };
        let mut piece = Node::with_prefix(self.level, &prefix, limits.node_bytes(), slots);
        piece.extend(self, range.clone());
        if has_run {
            (piece.run_end, piece.run_len) = (self.run_end - range.start, self.run_len);
        }
        piece
    }

    /// What the keys in a non-empty range share beyond the node's prefix.
    fn shared_suffix(&self, keyed: &Range<usize>) -> &[u8] {
        let first = self.suffix(keyed.start);
        &first[..common_prefix_len(first, self.suffix(keyed.end - 1))]
    }
}

struct Planner<'a> {
    node: &'a Node,
    limits: &'a Limits,
    /// The bytes of slots, suffixes and values before each index.
    before: Vec<usize>,
    /// A branch keeps two children, so that height stays logarithmic.
    piece_len_min: usize,
}

impl<'a> Planner<'a> {
    fn new(node: &'a Node, limits: &'a Limits) -> Self {
        let mut before = Vec::with_capacity(node.len() + 1);
        let mut total = 0;
        before.push(total);
        for slot in &node.slots {
            let value_bytes = match node.level {
                0 => usize::from(slot.value_len),
                _ => limits.page_ref_bytes_max(),
            };
            total += SLOT_BYTES + usize::from(slot.suffix_len) + value_bytes;
            before.push(total);
        }
        Planner { node, limits, before, piece_len_min: 1 + node.first_keyed() }
    }

    /// The limits guarantee that a range too short to cut fits, so this ends.
    fn plan(&self, range: Range<usize>, sequential: bool, pieces: &mut Pieces) {
        if self.fits(range.clone()) {
            return pieces.push(range);
        }
        let cut = sequential.then(|| self.cut_at_run(&range)).flatten();
        let cut = cut.unwrap_or_else(|| self.balanced_cut(&range));
        self.plan(range.start..cut, false, pieces);
        self.plan(cut..range.end, false, pieces);
    }

    /// Cuts just after the newest entry, so that the run goes on at the end of a node and stops
    /// dragging the later entries along; or else just before it.
    fn cut_at_run(&self, range: &Range<usize>) -> Option<usize> {
        let (low, high) = (range.start + self.piece_len_min, range.end - self.piece_len_min);
        [self.node.run_end, self.node.run_end.saturating_sub(1)]
            .into_iter()
            .map(|cut| cut.clamp(low, high))
            .find(|&cut| self.fits(range.start..cut) && self.fits(cut..range.end))
    }

    /// The cut that makes the heavier side lightest. Weight only grows with a range.
    fn balanced_cut(&self, range: &Range<usize>) -> usize {
        let sides = |cut| (self.weight(range.start..cut), self.weight(cut..range.end));
        let (mut low, mut high) =
            (range.start + self.piece_len_min, range.end - self.piece_len_min);
        while high - low > 1 {
            let middle = low.midpoint(high);
            let (left, right) = sides(middle);
            if left < right { low = middle } else { high = middle }
        }
        let heavier = |(left, right): (usize, usize)| left.max(right);
        if heavier(sides(low)) <= heavier(sides(high)) { low } else { high }
    }

    fn fits(&self, range: Range<usize>) -> bool {
        self.weight(range) <= self.limits.node_bytes()
    }

    /// The weight of `range` as a node of its own, with the longest prefix that it allows.
    fn weight(&self, range: Range<usize>) -> usize {
        let node = self.node;
        let keyed = range.start + node.first_keyed()..range.end;
        let moved_up = if node.level > 0 { node.suffix(range.start).len() } else { 0 };
        let saved = node.shared_suffix(&keyed).len() * (keyed.len() - 1);
        let entries = self.before[range.end] - self.before[range.start];
        HEADER_BYTES + node.prefix.len() + entries - moved_up - saved
    }
}
