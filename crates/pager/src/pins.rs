//! Which checkpoints are still being read.

use std::collections::BTreeMap;
use std::sync::Arc;

use cartridge_format::Generation;
use parking_lot::Mutex;

use crate::storage::Storage;
use crate::{Error, Pager, Result};

/// This handle's pins. The storage's pins do not nest, so they are counted here.
#[derive(Debug)]
pub(crate) struct Pins {
    storage: Arc<dyn Storage>,
    held: Mutex<BTreeMap<Generation, usize>>,
}

/// While it lives, no handle reuses a block that one checkpoint, or its log, can reach.
#[derive(Debug)]
pub struct Pin {
    pins: Arc<Pins>,
    generation: Generation,
}

impl Pins {
    pub(crate) fn new(storage: Arc<dyn Storage>) -> Self {
        Self { storage, held: Mutex::default() }
    }

    pub(crate) fn pin(self: &Arc<Self>, generation: Generation) -> Result<Arc<Pin>> {
        let mut held = self.held.lock();
        if !held.contains_key(&generation) {
            self.storage.pin(generation.0).map_err(Error::io("lock the archive for reading"))?;
        }
        *held.entry(generation).or_default() += 1;
        Ok(Arc::new(Pin { pins: self.clone(), generation }))
    }

    pub(crate) fn oldest_foreign(&self) -> Result<Option<Generation>> {
        let oldest =
            self.storage.oldest_foreign_pin().map_err(Error::io("look for other readers"))?;
        Ok(oldest.map(Generation))
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        let mut held = self.pins.held.lock();
        let count = held.get_mut(&self.generation).expect("every pin is counted");
        *count -= 1;
        if *count == 0 {
            held.remove(&self.generation);
            if let Err(error) = self.pins.storage.unpin(self.generation.0) {
                tracing::warn!(%error, "old space stays held until the handle closes");
            }
        }
    }
}

impl Pager {
    /// The oldest checkpoint that any handle, this one included, is reading.
    pub fn oldest_reader(&self) -> Result<Option<Generation>> {
        let own = self.pins.held.lock().keys().next().copied();
        Ok([own, self.pins.oldest_foreign()?].into_iter().flatten().min())
    }

    /// Whether any other handle has the archive open.
    pub fn is_shared(&self) -> Result<bool> {
        Ok(self.pins.oldest_foreign()?.is_some())
    }
}
