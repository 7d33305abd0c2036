//! Reading entries in order, from either end.

use std::collections::VecDeque;
use std::fmt;
use std::iter::FusedIterator;
use std::ops::Bound;
use std::sync::Arc;

use crate::fences::Fences;
use crate::tree::Root;
use crate::{Key, Node, PageStore, Tree, Value};

impl Tree {
    /// The entries between two bounds, as they are now. Nothing is read until the first step.
    ///
    /// A node that is unreadable or out of place yields one error, and the iterator then goes on
    /// with the node beside it. If `start` is after `end`, the range is empty.
    pub fn range<S: PageStore>(
        &self,
        store: S,
        start: Bound<&[u8]>,
        end: Bound<&[u8]>,
    ) -> Range<S> {
        Range {
            store,
            start: start.map(Key::new),
            end: end.map(Key::new),
            root: self.root.clone(),
            frames: VecDeque::new(),
        }
    }
}

/// The iterator of [`Tree::range`].
pub struct Range<S> {
    store: S,
    start: Bound<Key>,
    end: Bound<Key>,
    /// Taken by the first step.
    root: Root,
    /// All that remains, in key order. Each end opens the child nearest to it, so the two ends
    /// meet without comparing keys.
    frames: VecDeque<Frame>,
}

struct Frame {
    node: Arc<Node>,
    remaining: std::ops::Range<usize>,
    fences: Fences,
}

impl<S: PageStore> Range<S> {
    #[inline]
    fn step<const FORWARD: bool>(&mut self) -> Option<Result<(Key, Value), S::Error>> {
        loop {
            let nearest = if FORWARD { self.frames.front_mut() } else { self.frames.back_mut() };
            let (node, fences) = if let Some(frame) = nearest {
                let next =
                    if FORWARD { frame.remaining.next() } else { frame.remaining.next_back() };
                let Some(index) = next else {
                    if FORWARD {
                        self.frames.pop_front()
                    } else {
                        self.frames.pop_back()
                    };
                    continue;
                };
                let node = &frame.node;
                if node.level() == 0 {
                    return Some(Ok((node.owned_key(index), Value::new(node.clone(), index))));
                }
                let fences = frame.fences.of_child(node, index);
                match node.dirty_child(index) {
                    Some(child) => (Ok(child.clone()), fences),
                    None => (fences.load(&self.store, node.value(index)), fences),
                }
            } else {
                match std::mem::replace(&mut self.root, Root::Empty) {
                    Root::Empty => return None,
                    Root::Dirty(root) => (Ok(root), Fences::default()),
                    Root::Stored(page) => (self.store.load(page.as_bytes()), Fences::default()),
                }
            };
            let frame = match node {
                Ok(node) => Frame { remaining: self.clip(&node), node, fences },
                Err(error) => return Some(Err(error)),
            };
            if FORWARD { self.frames.push_front(frame) } else { self.frames.push_back(frame) }
        }
    }

    /// The entries of `node` that are within the bounds, or the children that may hold some.
    fn clip(&self, node: &Node) -> std::ops::Range<usize> {
        let before = |key: &Key| node.search(key).unwrap_or_else(|index| index);
        let after = |key: &Key| node.search(key).map_or_else(|index| index, |index| index + 1);
        let start = match &self.start {
            Bound::Unbounded => 0,
            Bound::Included(key) | Bound::Excluded(key) if node.level() > 0 => {
                node.child_index(key)
            }
            Bound::Included(key) => before(key),
            Bound::Excluded(key) => after(key),
        };
        let end = match &self.end {
            Bound::Unbounded => node.len(),
            Bound::Included(key) => after(key),
            Bound::Excluded(key) => before(key),
        };
        start..end
    }
}

impl<S: PageStore> Iterator for Range<S> {
    type Item = Result<(Key, Value), S::Error>;

    fn next(&mut self) -> Option<Self::Item> {
        self.step::<true>()
    }
}

impl<S: PageStore> DoubleEndedIterator for Range<S> {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.step::<false>()
    }
}

impl<S: PageStore> FusedIterator for Range<S> {}

impl<S> fmt::Debug for Range<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Range")
            .field("start", &self.start)
            .field("end", &self.end)
            .finish_non_exhaustive()
    }
}
