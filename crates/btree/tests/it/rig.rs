//! A store that really encodes its pages, and a tree that is audited against a model.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use cartridge_btree::{Error, Key, Limits, Node, PageRef, PageStore, Retired, Tree, Value, Visit};
use proptest::test_runner::{Config, RngSeed};

pub(crate) type Model = BTreeMap<Vec<u8>, Vec<u8>>;
pub(crate) type Pages = BTreeSet<Vec<u8>>;

pub(crate) const REF_BYTES: usize = 8;

pub(crate) fn config(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Config::default() }
}

pub(crate) fn owned((key, value): (Key, Value)) -> (Vec<u8>, Vec<u8>) {
    (key.to_vec(), value.to_vec())
}

pub(crate) fn encode(node: &Node) -> Vec<u8> {
    let mut bytes = Vec::new();
    node.encode(&mut bytes);
    bytes
}

/// Lays out a node by the README's rules, without checking anything.
pub(crate) fn raw_node(level: u8, prefix: &[u8], entries: &[(&[u8], &[u8])]) -> Vec<u8> {
    let mut bytes = vec![level, 0];
    bytes.extend((entries.len() as u16).to_le_bytes());
    bytes.extend((prefix.len() as u16).to_le_bytes());
    bytes.extend(prefix);
    let mut data = Vec::<u8>::new();
    for part in entries.iter().flat_map(|&(suffix, value)| [suffix, value]) {
        data.extend(part);
        bytes.extend((data.len() as u16).to_le_bytes());
    }
    [bytes, data].concat()
}

#[derive(Default)]
pub(crate) struct Disk {
    pub(crate) pages: BTreeMap<Vec<u8>, Vec<u8>>,
    pub(crate) unreadable: RefCell<Pages>,
    pub(crate) loads: Cell<usize>,
}

impl Disk {
    pub(crate) fn put(&mut self, bytes: Vec<u8>) -> PageRef {
        // References of mixed lengths exercise the room that branches reserve.
        let id = self.pages.len();
        let page = PageRef::new(&(id as u64).to_le_bytes()[..REF_BYTES - id % 3]);
        self.pages.insert(page.as_bytes().to_vec(), bytes);
        page
    }
}

impl PageStore for Disk {
    type Error = Error;

    fn load(&self, page: &[u8]) -> Result<Arc<Node>, Error> {
        self.loads.set(self.loads.get() + 1);
        match self.pages.get(page) {
            Some(bytes) if !self.unreadable.borrow().contains(page) => {
                Node::decode([b"head", &bytes[..]].concat(), 4).map(Arc::new)
            }
            _ => Err(Error::MissingPage { page: page.to_vec() }),
        }
    }
}

#[derive(Default)]
pub(crate) struct Survey {
    pub(crate) pages: Vec<Vec<u8>>,
    pub(crate) entries: Vec<(Vec<u8>, Vec<u8>)>,
    pub(crate) broken: Vec<Error>,
}

pub(crate) fn survey(tree: &Tree, disk: &Disk) -> Survey {
    let mut found = Survey::default();
    tree.check(disk, |visit| match visit {
        Visit::Page { page } => found.pages.push(page.to_vec()),
        Visit::Entry { key, value } => found.entries.push((key.to_vec(), value.to_vec())),
        Visit::Broken { error, .. } => found.broken.push(error),
    });
    found
}

pub(crate) fn assert_holds(tree: &Tree, disk: &Disk, model: &Model) -> Survey {
    let found = survey(tree, disk);
    assert_eq!(found.broken, []);
    assert!(found.entries.iter().map(|(key, value)| (key, value)).eq(model));
    assert_eq!((tree.len(), tree.is_empty()), (model.len() as u64, model.is_empty()));
    found
}

pub(crate) struct Rig {
    pub(crate) tree: Tree,
    pub(crate) disk: Disk,
    pub(crate) model: Model,
    retired: Pages,
    /// The pages that a stored branch, not yet retired, points to.
    held: Pages,
}

impl Rig {
    pub(crate) fn new(node_bytes: usize) -> Rig {
        Rig {
            tree: Tree::new(Limits::new(node_bytes, REF_BYTES)),
            disk: Disk::default(),
            model: Model::new(),
            retired: Pages::new(),
            held: Pages::new(),
        }
    }

    /// A flushed tree of the four-byte keys below `len`.
    pub(crate) fn counting(node_bytes: usize, len: u32) -> Rig {
        let mut rig = Rig::new(node_bytes);
        (0..len).for_each(|n| rig.insert(&n.to_be_bytes(), b"value").unwrap());
        rig.flush();
        rig
    }

    pub(crate) fn insert(&mut self, key: &[u8], value: &[u8]) -> Result<(), Error> {
        let mut retired = Vec::new();
        let old = self.tree.insert(&self.disk, key, value, &mut retired);
        self.retire(retired);
        assert_eq!(old?, self.model.insert(key.to_vec(), value.to_vec()));
        Ok(())
    }

    pub(crate) fn remove(&mut self, key: &[u8]) -> Result<(), Error> {
        let mut retired = Vec::new();
        let old = self.tree.remove(&self.disk, key, &mut retired);
        self.retire(retired);
        assert_eq!(old?, self.model.remove(key));
        Ok(())
    }

    pub(crate) fn retire(&mut self, retired: Vec<Retired>) {
        for Retired { page, node } in retired {
            let page = page.as_bytes();
            assert_eq!(encode(&node), self.disk.pages[page], "not the node as it was stored");
            assert!(!self.held.contains(page), "retired before its parent");
            assert!(self.retired.insert(page.to_vec()), "retired twice");
            for child in children(&node) {
                assert!(self.held.remove(child));
            }
        }
    }

    pub(crate) fn flush(&mut self) {
        let (dirty, limits) = (self.tree.dirty_nodes(), self.tree.limits());
        let mut roots = Vec::new();
        let write = |node: &Arc<Node>, is_root| {
            let bytes = encode(node);
            assert_eq!(bytes.len(), node.encoded_len());
            assert!(bytes.len() <= limits.node_bytes());
            for child in children(node) {
                assert!(self.disk.pages.contains_key(child) && self.held.insert(child.to_vec()));
            }
            roots.push(is_root);
            Ok::<_, Error>(self.disk.put(bytes))
        };
        self.tree.flush(write).unwrap();
        assert_eq!(roots, (1..=dirty).map(|n| n == dirty).collect::<Vec<_>>());
        assert_eq!(self.tree.dirty_nodes(), 0);
        assert_eq!(self.tree.root().is_none(), self.model.is_empty());
    }

    /// Checks the entries, and that each page ever written is either reachable or retired.
    pub(crate) fn audit(&self) -> Survey {
        let found = assert_holds(&self.tree, &self.disk, &self.model);
        let mut accounted: Vec<_> = found.pages.iter().chain(&self.retired).collect();
        accounted.sort();
        assert!(accounted.into_iter().eq(self.disk.pages.keys()));
        found
    }

    /// Flushes, and returns the pages and nodes of one level in key order.
    pub(crate) fn level(&mut self, level: u8) -> Vec<(Vec<u8>, Arc<Node>)> {
        self.flush();
        let load = |page: Vec<u8>| (page.clone(), self.disk.load(&page).unwrap());
        self.audit().pages.into_iter().map(load).filter(|(_, node)| node.level() == level).collect()
    }
}

fn children(node: &Node) -> impl Iterator<Item = &[u8]> {
    (0..node.len()).filter(|_| node.level() > 0).map(|index| node.value(index))
}
