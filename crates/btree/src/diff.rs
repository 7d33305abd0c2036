//! Comparing two trees that may share nodes.

use std::cmp::Ordering;
use std::sync::Arc;

use crate::fences::Fences;
use crate::tree::Root;
use crate::{Key, Node, PageStore, Tree};

impl Tree {
    /// Passes `visit` each key whose value differs, in order, with its value in `self` and then
    /// its value in `other`.
    ///
    /// A subtree that both trees hold, stored or dirty, is skipped, so the loads are in proportion
    /// to the nodes that differ. Only where a change has moved the boundary between branches may
    /// the leftmost path of a shared subtree be read. The first error ends the walk.
    pub fn diff<S: PageStore>(
        &self,
        other: &Tree,
        store: &S,
        mut visit: impl FnMut(&[u8], Option<&[u8]>, Option<&[u8]>) -> Result<(), S::Error>,
    ) -> Result<(), S::Error> {
        if self.root().is_some() && self.root() == other.root() {
            return Ok(());
        }
        let (mut ours, mut theirs) = (Cursor::new(self, store)?, Cursor::new(other, store)?);
        loop {
            let order = match (ours.front(), theirs.front()) {
                (None, None) => return Ok(()),
                (Some(_), None) => Ordering::Less,
                (None, Some(_)) => Ordering::Greater,
                (Some(_), Some(_)) => turn(&ours, &theirs),
            };
            let a = ours.front().filter(|_| order.is_le());
            let b = theirs.front().filter(|_| order.is_ge());
            let front = a.or(b).expect("one side has its turn");
            if front.is_entry() {
                let (a, b) = (a.map(Frame::value), b.map(Frame::value));
                if a != b {
                    visit(&front.low(), a, b)?;
                }
            }
            match order {
                Ordering::Less => ours.step(store)?,
                Ordering::Greater => theirs.step(store)?,
                Ordering::Equal => {
                    ours.skip();
                    theirs.skip();
                }
            }
        }
    }
}

/// Which unfinished cursor steps next: `Less` for `a`, and `Equal` if both are at the same key or
/// the same subtree. An entry has its turn only if the other side cannot hold a lower or equal key.
fn turn(a: &Cursor, b: &Cursor) -> Ordering {
    let (x, y) = (a.front().expect("unfinished"), b.front().expect("unfinished"));
    if x.is_entry() && y.is_entry() {
        x.low().cmp(&y.low())
    } else if x.has_child_of(x.next, y) {
        Ordering::Equal
    } else if a.will_reach(y) || x.ends_before(y) {
        Ordering::Less
    } else if b.will_reach(x) || y.ends_before(x) {
        Ordering::Greater
    } else {
        // The taller subtree may contain the other, but not the reverse.
        let taller_first = y.node.level().cmp(&x.node.level());
        taller_first.then_with(|| x.low().cmp(&y.low())).then(Ordering::Less)
    }
}

/// What is left of a tree: the entries or children from `next` on, in each node of a path.
struct Cursor {
    /// Starts with a made-up parent of the root, so that a root can be skipped like any child.
    frames: Vec<Frame>,
    /// Loaded early for its level, and kept until it is entered.
    root: Option<Arc<Node>>,
}

impl Cursor {
    fn new<S: PageStore>(tree: &Tree, store: &S) -> Result<Cursor, S::Error> {
        let root = match &tree.root {
            Root::Empty => return Ok(Cursor { frames: Vec::new(), root: None }),
            Root::Stored(page) => store.load(page.as_bytes())?,
            Root::Dirty(root) => root.clone(),
        };
        let mut parent = Node::empty(root.level() + 1);
        match tree.root() {
            Some(page) => parent.insert(0, &[], page.as_bytes()),
            None => parent.insert_child(0, &[], root.clone()),
        }
        let frame = Frame { node: Arc::new(parent), fences: Fences::default(), next: 0 };
        Ok(Cursor { frames: vec![frame], root: Some(root) })
    }

    fn front(&self) -> Option<&Frame> {
        self.frames.last()
    }

    /// Whether the subtree that `other` is at is among the children still to come here.
    fn will_reach(&self, other: &Frame) -> bool {
        let frame = self.frames.iter().find(|frame| frame.node.level() == other.node.level());
        frame.is_some_and(|it| (it.next..it.node.len()).any(|index| it.has_child_of(index, other)))
    }

    /// Passes an entry, or enters a subtree.
    fn step<S: PageStore>(&mut self, store: &S) -> Result<(), S::Error> {
        let front = self.frames.last().expect("unfinished");
        if front.is_entry() {
            self.skip();
            return Ok(());
        }
        let fences = front.fences.of_child(&front.node, front.next);
        let node = match self.root.take().or_else(|| front.node.dirty_child(front.next).cloned()) {
            Some(node) => node,
            None => fences.load(store, front.value())?,
        };
        self.skip();
        self.frames.push(Frame { node, fences, next: 0 });
        Ok(())
    }

    /// Passes an entry, or a whole subtree.
    fn skip(&mut self) {
        let front = self.frames.last_mut().expect("unfinished");
        front.next += 1;
        if front.next == front.node.len() {
            self.frames.pop();
        }
    }
}

/// A node, at its entry or child `next`, which always exists.
struct Frame {
    node: Arc<Node>,
    fences: Fences,
    next: usize,
}

impl Frame {
    fn is_entry(&self) -> bool {
        self.node.level() == 0
    }

    fn value(&self) -> &[u8] {
        self.node.value(self.next)
    }

    /// The key of the entry, or the low fence of the child.
    fn low(&self) -> Key {
        if self.next < self.node.first_keyed() {
            return self.fences.low().clone();
        }
        self.node.owned_key(self.next)
    }

    fn ends_before(&self, other: &Frame) -> bool {
        if self.is_entry() {
            return self.low() < other.low();
        }
        self.fences.of_child(&self.node, self.next).high().is_some_and(|high| *high <= other.low())
    }

    /// Whether child `index` is the very subtree that `other` is at.
    fn has_child_of(&self, index: usize, other: &Frame) -> bool {
        if self.is_entry() || self.node.level() != other.node.level() {
            return false;
        }
        match (self.node.dirty_child(index), other.node.dirty_child(other.next)) {
            (Some(ours), Some(theirs)) => Arc::ptr_eq(ours, theirs),
            (None, None) => self.node.value(index) == other.value(),
            _ => false,
        }
    }
}
