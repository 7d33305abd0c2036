//! Freeing the trees of a dropped volume, a little at a time.
//!
//! Dropping only queues the roots. So a restore costs the same whatever it discards, and dropping a
//! snapshot on a full disk needs next to no room to get started.

use std::ops::Bound;

use cartridge_btree::{PageRef, PageStore};
use cartridge_format::wire::Reader;

use super::Txn;
use super::state::State;
use super::trees::{KeyBuf, TreeId};
use super::volume::Volume;
use crate::Result;

/// A reference to a stored node that nothing wants any more.
type Queued = (TreeId, PageRef);

impl State {
    /// The queue, oldest first, with each entry's key.
    pub(crate) fn garbage(&self) -> impl DoubleEndedIterator<Item = Result<(Vec<u8>, Queued)>> {
        self.global(TreeId::Garbage).range(self.store(), Bound::Unbounded, Bound::Unbounded).map(
            |entry| {
                let (key, value) = entry?;
                let mut reader = Reader::new(&value, "a dropped subtree");
                match (TreeId::from_code(reader.u8()?), reader.rest()) {
                    (Some(tree), page) if tree.in_volume() && page.len() <= PageRef::BYTES_MAX => {
                        Ok((key.to_vec(), (tree, PageRef::new(page))))
                    }
                    _ => Err(reader.malformed().into()),
                }
            },
        )
    }
}

impl Txn {
    /// Gives up a volume that has no dirty nodes, and frees the first `nodes` of its own nodes.
    pub(crate) fn drop_volume(&mut self, volume: &Volume, nodes: usize) -> Result<()> {
        let roots = TreeId::of_volume()
            .zip(&volume.0)
            .filter_map(|(id, tree)| Some((id, tree.root()?.clone())));
        self.collect(roots.collect(), nodes)
    }

    /// Frees up to `nodes` nodes from the queue.
    pub(crate) fn collect_garbage(&mut self, nodes: usize) -> Result<()> {
        // Newest first, which is depth first, and keeps the queue short.
        let newest: Vec<_> =
            self.edit.view.state.garbage().rev().take(nodes).collect::<Result<_>>()?;
        let mut stack = Vec::new();
        for (key, queued) in newest.into_iter().rev() {
            self.edit.set(TreeId::Garbage, &key, None)?;
            stack.push(queued);
        }
        self.collect(stack, nodes)
    }

    fn collect(&mut self, mut stack: Vec<Queued>, mut nodes: usize) -> Result<()> {
        self.edit.ops = None;
        while nodes > 0
            && let Some((tree, page)) = stack.pop()
        {
            let pointer = self.edit.store.pointer(page.as_bytes())?;
            if self.edit.unshare(pointer.block)? {
                continue;
            }
            nodes -= 1;
            match self.edit.store.load(page.as_bytes()) {
                Ok(node) if node.level() == 0 => self.edit.count_leaf(tree, &node, -1)?,
                Ok(node) => stack
                    .extend((0..node.len()).map(|index| (tree, PageRef::new(node.value(index))))),
                // Better to lose track of some space than to make a damaged snapshot permanent.
                Err(error) if error.damage().is_some() => {
                    tracing::warn!(%error, "dropped a damaged subtree")
                }
                Err(error) => return Err(error),
            }
            self.edit.free_node(&pointer);
        }
        for (tree, page) in stack {
            let (key, value) =
                (KeyBuf::of(self.next_id()), [&[tree as u8], page.as_bytes()].concat());
            self.edit.set(TreeId::Garbage, &key, Some(&value))?;
        }
        Ok(())
    }
}
