//! Walking a whole tree to find its pages and its damage.

use crate::fences::Fences;
use crate::tree::Root;
use crate::{Limits, Node, PageStore, Tree};

/// One finding of [`Tree::check`].
#[derive(Debug)]
pub enum Visit<'a, E> {
    /// A stored node, reported before it is loaded.
    Page {
        /// The bytes of its [`PageRef`](crate::PageRef).
        page: &'a [u8],
    },
    /// An entry of a sound leaf. Entries come in key order.
    Entry {
        /// The whole key.
        key: &'a [u8],
        /// Its value.
        value: &'a [u8],
    },
    /// A node that is unreadable, out of place or over the limits.
    Broken {
        /// Where it is stored, or `None` for a dirty node.
        page: Option<&'a [u8]>,
        /// What is wrong.
        error: E,
    },
}

impl Tree {
    /// Visits every page and entry, parents first and in key order, and goes on past damage.
    ///
    /// Nothing below an unreadable or misplaced node is visited. Comparing the number of entries
    /// with [`len`](Self::len) is left to the caller.
    pub fn check<S: PageStore>(&self, store: &S, visit: impl FnMut(Visit<'_, S::Error>)) {
        let mut walk = Walk { store, limits: self.limits, visit };
        match &self.root {
            Root::Empty => {}
            Root::Stored(page) => walk.stored(page.as_bytes(), &Fences::default()),
            Root::Dirty(root) => walk.node(root, None, &Fences::default()),
        }
    }
}

struct Walk<'a, S, V> {
    store: &'a S,
    limits: Limits,
    visit: V,
}

impl<S: PageStore, V: FnMut(Visit<'_, S::Error>)> Walk<'_, S, V> {
    fn stored(&mut self, page: &[u8], fences: &Fences) {
        (self.visit)(Visit::Page { page });
        match self.store.load(page) {
            Ok(node) => self.node(&node, Some(page), fences),
            Err(error) => (self.visit)(Visit::Broken { page: Some(page), error }),
        }
    }

    fn node(&mut self, node: &Node, page: Option<&[u8]>, fences: &Fences) {
        if let Err(error) = fences.admit(node) {
            return (self.visit)(Visit::Broken { page, error: error.into() });
        }
        // Writes refuse an oversized node but reads do not, so its contents are still visited.
        if let Err(error) = node.expect_within(&self.limits) {
            (self.visit)(Visit::Broken { page, error: error.into() });
        }
        for index in 0..node.len() {
            if node.level() == 0 {
                let key = node.owned_key(index);
                (self.visit)(Visit::Entry { key: &key, value: node.value(index) });
                continue;
            }
            let fences = fences.of_child(node, index);
            match node.dirty_child(index) {
                Some(child) => self.node(child, None, &fences),
                None => self.stored(node.value(index), &fences),
            }
        }
    }
}
