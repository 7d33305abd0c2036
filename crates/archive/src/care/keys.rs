//! Changing which secrets open an encrypted archive.

use cartridge_format::{KEY_SLOTS_MAX, KeySlot, Secret};

use crate::access::{Action, Resource};
use crate::history::Event;
use crate::{Cartridge, Error, ErrorKind, Result};

/// The secrets of an encrypted archive. Changing them rewrites no data, and is safe against a crash.
///
/// The master key stays the same. Someone who kept it, or an old copy of the file with a secret
/// that opens that copy, can still read the archive. To shut them out, copy it to a new one.
#[derive(Clone, Copy, Debug)]
pub struct Keys<'a>(&'a Cartridge);

impl Cartridge {
    /// Its secrets.
    pub fn keys(&self) -> Keys<'_> {
        Keys(self)
    }
}

impl Keys<'_> {
    /// Makes `secret` the only one that opens the archive.
    pub fn replace(self, secret: &Secret) -> Result<()> {
        let slot = self.wrap(secret)?;
        self.change(|slots| {
            *slots = vec![slot];
            Ok(())
        })
    }

    /// Lets `secret` open the archive too. There can be four.
    #[expect(clippy::should_implement_trait, reason = "it is no sum")]
    pub fn add(self, secret: &Secret) -> Result<()> {
        let slot = self.wrap(secret)?;
        self.change(|slots| {
            slots.push(slot);
            match slots.len() {
                ..=KEY_SLOTS_MAX => Ok(()),
                _ => Err(Error::invalid(format!(
                    "an archive can have at most {KEY_SLOTS_MAX} keys and passphrases"
                ))),
            }
        })
    }

    /// Stops `secret` from opening the archive, unless it is the last one.
    pub fn remove(self, secret: &Secret) -> Result<()> {
        let id = self.0.engine().pager().header().id;
        self.change(|slots| {
            let before = slots.len();
            slots.retain(|slot| slot.unwrap(secret, id).is_none());
            match slots.len() {
                0 => Err(Error::invalid("the last key or passphrase cannot be removed")),
                left if left == before => Err(cartridge_pager::Error::WrongKey.into()),
                _ => Ok(()),
            }
        })
    }

    fn wrap(self, secret: &Secret) -> Result<KeySlot> {
        self.0.permit(Action::Administer, Resource::Archive)?;
        Ok(self.0.engine().pager().wrap_key(secret).ok_or(ErrorKind::NotEncrypted)?)
    }

    fn change(self, change: impl FnOnce(&mut Vec<KeySlot>) -> Result<()>) -> Result<()> {
        let engine = self.0.engine();
        engine.pager().cipher().ok_or(ErrorKind::NotEncrypted)?;
        self.0.transact(|tx| {
            tx.permit(Action::Administer, Resource::Archive)?;
            let mut keyring = engine.head.lock().checkpoint.slot().keyring.clone();
            change(&mut keyring.0)?;
            (tx.txn.keyring, tx.txn.edit.ops) = (Some(keyring), None);
            tx.record(Event::Keys)
        })
    }
}
