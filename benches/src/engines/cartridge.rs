//! Cartridge, through its public interface.

use std::path::Path;

use anyhow::Result;
use cartridge_archive::{Cartridge, Options};

use super::{Get, Put, Reads, Store};
use crate::data::Files;

pub(super) fn open(folder: &Path, options: &Options) -> Result<Box<dyn Store>> {
    Ok(Box::new(options.open_or_create(folder.join("store.cart"))?))
}

impl Store for Cartridge {
    fn load(&self, files: &Files) -> Result<()> {
        Ok(self.transact(|tx| files.iter().try_for_each(|(path, bytes)| tx.write(path, bytes)))?)
    }

    fn reader(&self, reads: Reads, work: &mut dyn FnMut(&mut Get) -> Result<()>) -> Result<()> {
        match reads {
            Reads::Newest => work(&mut |path, buffer| Ok(self.read_into(path, buffer)?)),
            Reads::Pinned => {
                let view = self.view()?;
                work(&mut |path, buffer| Ok(view.read_into(path, buffer)?))
            }
        }
    }

    fn writer(&self, work: &mut dyn FnMut(&mut Put) -> Result<()>) -> Result<()> {
        work(&mut |path, bytes| Ok(self.write(path, bytes)?))?;
        Ok(self.flush()?)
    }

    fn close(self: Box<Self>) -> Result<()> {
        Ok(Cartridge::close(*self)?)
    }
}
