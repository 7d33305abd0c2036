//! Writing dirty nodes to the store.

use std::sync::Arc;

use crate::tree::Root;
use crate::{Limits, Node, PageRef, Tree};

impl Tree {
    /// Passes each dirty node to `write`, children before parents and in key order.
    ///
    /// `write` is also told whether the node is the root. The node refers to its children only by
    /// page, so a store may cache that very `Arc`. Clones are unaffected. On an error the tree is
    /// unchanged, and the pages already written are the caller's to free.
    ///
    /// # Panics
    ///
    /// If `write` returns a reference longer than [`Limits::page_ref_bytes_max`].
    pub fn flush<E>(
        &mut self,
        mut write: impl FnMut(&Arc<Node>, bool) -> Result<PageRef, E>,
    ) -> Result<(), E> {
        if let Root::Dirty(root) = &self.root {
            self.root = Root::Stored(write_subtree(root, true, &self.limits, &mut write)?);
            self.dirty_nodes = 0;
        }
        Ok(())
    }
}

fn write_subtree<E>(
    node: &Arc<Node>,
    is_root: bool,
    limits: &Limits,
    write: &mut impl FnMut(&Arc<Node>, bool) -> Result<PageRef, E>,
) -> Result<PageRef, E> {
    let page = if node.level() == 0 {
        write(node, is_root)?
    } else {
        let pages = (0..node.len())
            .filter_map(|index| node.dirty_child(index))
            .map(|child| write_subtree(child, false, limits, write))
            .collect::<Result<Vec<_>, E>>()?;
        write(&Arc::new(node.with_stored_children(&pages)), is_root)?
    };
    limits.assert_page_ref(&page);
    Ok(page)
}
