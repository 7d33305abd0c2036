//! Listing a tree's pages without reading its leaves.

use crate::fences::Fences;
use crate::tree::Root;
use crate::{Node, PageStore, Tree};

/// A stored node found by [`Tree::survey`].
#[derive(Clone, Copy, Debug)]
pub struct Surveyed<'a> {
    /// The bytes of its [`PageRef`](crate::PageRef).
    pub page: &'a [u8],
    /// Its height above the leaves.
    pub level: u8,
    /// A key, not necessarily present, whose descent passes through the node in the surveyed tree.
    /// [`Tree::key_within`] gives one that does so in every tree.
    pub route: &'a [u8],
}

impl Tree {
    /// Visits every stored node, parents first and in key order, loading only the root and the
    /// branches. If `visit` returns false, nothing below that node is visited.
    pub fn survey<S: PageStore>(
        &self,
        store: &S,
        mut visit: impl FnMut(Surveyed<'_>) -> bool,
    ) -> Result<(), S::Error> {
        let root = match &self.root {
            Root::Empty => return Ok(()),
            Root::Dirty(root) => root.clone(),
            Root::Stored(page) => {
                let root = store.load(page.as_bytes())?;
                if !visit(Surveyed { page: page.as_bytes(), level: root.level(), route: &[] }) {
                    return Ok(());
                }
                root
            }
        };
        survey_below(store, &root, &Fences::default(), &mut visit)
    }

    /// The lowest key stored below `page`. Its descent passes through that node in every tree
    /// that contains the node.
    pub fn key_within<S: PageStore>(store: &S, page: &[u8]) -> Result<Vec<u8>, S::Error> {
        let mut fences = Fences::default();
        let mut node = store.load(page)?;
        while node.level() > 0 {
            fences = fences.of_child(&node, 0);
            node = fences.load(store, node.value(0))?;
        }
        Ok(node.key(0))
    }
}

fn survey_below<S: PageStore>(
    store: &S,
    node: &Node,
    fences: &Fences,
    visit: &mut impl FnMut(Surveyed<'_>) -> bool,
) -> Result<(), S::Error> {
    let Some(level) = node.level().checked_sub(1) else { return Ok(()) };
    for index in 0..node.len() {
        let (page, fences) = (node.value(index), fences.of_child(node, index));
        if let Some(child) = node.dirty_child(index) {
            survey_below(store, child, &fences, visit)?;
        } else if visit(Surveyed { page, level, route: fences.low() }) && level > 0 {
            survey_below(store, &*fences.load(store, page)?, &fences, visit)?;
        }
    }
    Ok(())
}
