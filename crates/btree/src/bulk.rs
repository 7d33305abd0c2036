//! Building a stored tree from sorted entries.

use std::sync::Arc;

use crate::bytes::shortest_separator;
use crate::{Error, Key, Limits, Node, PageRef, Tree};

impl Tree {
    /// Builds a tree of full nodes from strictly increasing keys, holding one node per level.
    ///
    /// `write` is used as in [`flush`](Self::flush), and the result has no dirty nodes. On an
    /// error, the pages already written are the caller's to free.
    pub fn bulk_load<E: From<Error>>(
        limits: Limits,
        sorted: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
        write: impl FnMut(&Arc<Node>, bool) -> Result<PageRef, E>,
    ) -> Result<Tree, E> {
        let mut loader = Loader { limits, open: Vec::new(), write };
        let mut previous = Vec::new();
        let mut len = 0;
        for (key, value) in sorted {
            let (key, value) = (key.as_ref(), value.as_ref());
            limits.admit(key.len(), value.len())?;
            if len > 0 && key <= previous.as_slice() {
                return Err(Error::UnsortedInput { index: len }.into());
            }
            let separator = if len == 0 { &[] } else { shortest_separator(&previous, key) };
            loader.push(0, separator, key, value)?;
            previous.clear();
            previous.extend_from_slice(key);
            len += 1;
        }
        Ok(Tree::open(limits, loader.finish()?, len))
    }
}

struct Loader<W> {
    limits: Limits,
    /// The rightmost node of each level, leaf first.
    open: Vec<Open>,
    write: W,
}

struct Open {
    /// The key that the parent will file this node under.
    separator: Key,
    node: Node,
}

impl Open {
    fn new(level: usize, separator: &[u8]) -> Open {
        Open { separator: Key::new(separator), node: Node::empty(level as u8) }
    }
}

impl<E, W: FnMut(&Arc<Node>, bool) -> Result<PageRef, E>> Loader<W> {
    /// Appends an entry to a level. `separator` is needed if it starts a new node.
    fn push(&mut self, level: usize, separator: &[u8], key: &[u8], value: &[u8]) -> Result<(), E> {
        if level == self.open.len() {
            self.open.push(Open::new(level, separator));
        } else if !self.open[level].node.has_room(key, value, &self.limits) {
            self.close(level, separator)?;
        }
        let node = &mut self.open[level].node;
        node.insert(node.len(), key, value);
        Ok(())
    }

    /// Writes a level's open node, files it in the level above, and opens the next.
    fn close(&mut self, level: usize, next_separator: &[u8]) -> Result<(), E> {
        let full = std::mem::replace(&mut self.open[level], Open::new(level, next_separator));
        let page = self.store(full.node, false)?;
        self.push(level + 1, &full.separator, &full.separator, page.as_bytes())
    }

    fn finish(mut self) -> Result<Option<PageRef>, E> {
        // Closing a level can add one on top.
        let mut level = 0;
        while level + 1 < self.open.len() {
            self.close(level, &[])?;
            level += 1;
        }
        self.open.pop().map(|root| self.store(root.node, true)).transpose()
    }

    fn store(&mut self, node: Node, is_root: bool) -> Result<PageRef, E> {
        let page = (self.write)(&Arc::new(node), is_root)?;
        self.limits.assert_page_ref(&page);
        Ok(page)
    }
}
