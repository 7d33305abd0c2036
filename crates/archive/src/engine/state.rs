//! The whole archive as of one commit.

use std::sync::Arc;

use cartridge_btree::Tree;
use cartridge_format::{Generation, Root, Sequence, Slot, TxnId};
use cartridge_pager::Pin;
use foldhash::HashMap;
use parking_lot::RwLock;

use super::frame::{FrameId, Unwritten};
use super::store::{Store, page_ref};
use super::trees::{GLOBAL_TREES, REGISTER_MAX, REGISTERS, Register, TreeId, VOLUME_TREES};
use super::volume::Volume;
use crate::{Error, Result};

/// What all the commits between one checkpoint and the next have in common.
pub(crate) struct Epoch {
    pub(crate) store: Arc<Store>,
    pub(crate) generation: Generation,
    /// Frames that are so far only in the log. The next checkpoint writes them to their blocks.
    pub(crate) unwritten: RwLock<HashMap<FrameId, Unwritten>>,
    _pin: Option<Arc<Pin>>,
}

/// One commit. Clones share their nodes, and a published one never changes.
#[derive(Clone)]
pub(crate) struct State {
    pub(crate) epoch: Arc<Epoch>,
    pub(crate) sequence: Sequence,
    pub(crate) txn: TxnId,
    pub(crate) registers: [u64; REGISTERS],
    pub(crate) main: Volume,
    /// The branches changed since the checkpoint. Their entries in the volumes tree are out of date.
    pub(crate) branches: Vec<(Arc<str>, Volume)>,
    pub(crate) globals: [Tree; GLOBAL_TREES],
}

impl State {
    /// The state that `slot` names, whose blocks `pin` protects.
    pub(crate) fn of_slot(store: &Arc<Store>, slot: &Slot, pin: Option<Arc<Pin>>) -> Self {
        let tree = |index: usize| {
            let root = slot.roots.iter().find(|root| root.name == TreeId::ALL[index].name());
            Tree::open(
                store.limits,
                root.map(|root| page_ref(&root.page)),
                root.map_or(0, |root| root.entries),
            )
        };
        let epoch = Epoch {
            store: store.clone(),
            generation: slot.generation,
            unwritten: RwLock::default(),
            _pin: pin,
        };
        Self {
            epoch: Arc::new(epoch),
            sequence: slot.sequence,
            txn: slot.txn,
            registers: std::array::from_fn(|index| slot.registers.get(index).copied().unwrap_or(0)),
            main: Volume(std::array::from_fn(tree)),
            branches: Vec::new(),
            globals: std::array::from_fn(|index| tree(VOLUME_TREES + index)),
        }
    }

    /// This commit, read through caches of its own: what is checked then comes from the disk.
    pub(crate) fn uncached(&self) -> Self {
        let Epoch { store, generation, unwritten, _pin } = &*self.epoch;
        let store = Arc::new(Store::new(store.pager.clone(), 32 << 20));
        let unwritten = RwLock::new(unwritten.read().clone());
        Self {
            epoch: Arc::new(Epoch {
                store,
                generation: *generation,
                unwritten,
                _pin: _pin.clone(),
            }),
            ..self.clone()
        }
    }

    /// Puts the roots and registers in `slot`, keeping any that only a later version knows.
    pub(crate) fn describe(&self, slot: &mut Slot) -> Result<()> {
        assert!(self.branches.is_empty() && self.dirty_nodes() == 0);
        slot.txn = self.txn;
        slot.registers.resize(slot.registers.len().max(REGISTERS), 0);
        slot.registers[..REGISTERS].copy_from_slice(&self.registers);
        slot.roots.retain(|root| TreeId::ALL.iter().all(|id| id.name() != root.name));
        for (id, tree) in TreeId::ALL.into_iter().zip(self.main.0.iter().chain(&self.globals)) {
            if let Some(root) = tree.root() {
                let page = self.store().pointer(root.as_bytes())?;
                slot.roots.push(Root { name: id.name().into(), entries: tree.len(), page });
            }
        }
        if slot.roots.len() > 32 {
            return Err(Error::inconsistent("the meta slot names too many unknown trees"));
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn store(&self) -> &Store {
        &self.epoch.store
    }

    #[inline]
    pub(crate) fn global(&self, id: TreeId) -> &Tree {
        &self.globals[id as usize - VOLUME_TREES]
    }

    #[inline]
    pub(crate) fn register(&self, register: Register) -> u64 {
        self.registers[register as usize]
    }

    pub(crate) fn set_register(&mut self, register: Register, value: u64) {
        self.registers[register as usize] = value.min(REGISTER_MAX);
    }

    /// Adds `gained` to a register and takes `lost` from it.
    pub(crate) fn adjust(&mut self, register: Register, gained: u64, lost: u64) {
        self.set_register(
            register,
            self.register(register).saturating_add(gained).saturating_sub(lost),
        );
    }

    /// A register in which zero means "no limit".
    pub(crate) fn limit(&self, register: Register) -> Option<u64> {
        Some(self.register(register)).filter(|&limit| limit != 0)
    }

    /// How many nodes the next checkpoint has to write.
    pub(crate) fn dirty_nodes(&self) -> usize {
        let branches = self.branches.iter().flat_map(|(_, volume)| &volume.0);
        self.main.0.iter().chain(&self.globals).chain(branches).map(Tree::dirty_nodes).sum()
    }
}
