//! Authenticated encryption of pages, frames, records and slots.

use std::fmt;

use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};
use hkdf::Hkdf;
use sha2::Sha256;
use zeroize::Zeroizing;

use crate::{Damage, MasterKey};

/// What a message is. One encrypted for one role does not decrypt in another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// The body of a meta slot.
    Slot = 1,
    /// The body of a page.
    Page = 2,
    /// A frame of content.
    Frame = 3,
    /// The body of a log record.
    Record = 4,
    /// The master key, in a key slot.
    Key = 5,
}

/// Fresh random bytes for one message: twelve choose its subkey, and twelve are its GCM nonce.
///
/// So each message has a subkey of its own, and no count of uses has to survive a crash.
#[derive(Clone, Copy, Debug)]
pub struct Nonce(pub [u8; 24]);

/// A message's [`Nonce`], followed by its tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seal(pub [u8; Seal::BYTES]);

impl Seal {
    /// The size of a seal.
    pub const BYTES: usize = 40;
}

/// AES-256-GCM under keys that belong to one archive.
#[derive(Clone)]
pub struct Cipher {
    key: MasterKey,
    archive: [u8; 16],
}

impl Cipher {
    /// A cipher for the archive whose id is `archive`.
    pub fn new(key: MasterKey, archive: [u8; 16]) -> Self {
        Self { key, archive }
    }

    /// The key that all subkeys come from.
    pub fn key(&self) -> &MasterKey {
        &self.key
    }

    fn subkey(&self, role: Role, choice: &[u8]) -> Aes256Gcm {
        let mut subkey = Zeroizing::new([0; 32]);
        Hkdf::<Sha256>::from_prk(self.key.bytes())
            .expect("the key is as long as the hash")
            .expand_multi_info(&[b"cartridge", &self.archive, &[role as u8], choice], &mut *subkey)
            .expect("32 bytes are within what HKDF can give");
        Aes256Gcm::new((&*subkey).into())
    }

    /// Encrypts `message` in place, and binds it to `context`.
    pub fn encrypt(&self, role: Role, context: &[u8], nonce: Nonce, message: &mut [u8]) -> Seal {
        let (choice, gcm_nonce) = nonce.0.split_at(12);
        let tag = self
            .subkey(role, choice)
            .encrypt_inout_detached(
                gcm_nonce.try_into().expect("twelve bytes"),
                context,
                message.into(),
            )
            .expect("messages are far below the 64 GiB that GCM allows");
        let mut seal = [0; Seal::BYTES];
        seal[..24].copy_from_slice(&nonce.0);
        seal[24..].copy_from_slice(&tag);
        Seal(seal)
    }

    /// Decrypts `message` in place.
    pub fn decrypt(
        &self,
        role: Role,
        context: &[u8],
        seal: &Seal,
        message: &mut [u8],
    ) -> Result<(), Damage> {
        let gcm_nonce = seal.0[12..24].try_into().expect("twelve bytes");
        let tag = seal.0[24..].try_into().expect("sixteen bytes");
        let what = match role {
            Role::Slot => "a meta slot",
            Role::Page => "a page",
            Role::Frame => "a frame",
            Role::Record => "a log record",
            Role::Key => "a key slot",
        };
        self.subkey(role, &seal.0[..12])
            .decrypt_inout_detached(gcm_nonce, context, message.into(), tag)
            .map_err(|_| Damage::Forged { what })
    }
}

impl fmt::Debug for Cipher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cipher").finish_non_exhaustive()
    }
}
