//! Key slots: the master key, wrapped once for each secret that opens the archive.

use std::fmt;

use argon2::{Algorithm, Argon2, Params, Version};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::wire::{Put, Reader};
use crate::{BlockId, Cipher, Damage, Nonce, Role, Seal};

/// How many secrets can open one archive.
pub const KEY_SLOTS_MAX: usize = 4;
/// Where block 0 keeps a third copy of the keyring, in a sector apart from the header.
pub const KEYRING_OFFSET: usize = 512;

pub(crate) const KEYRING_BYTES: usize = 448;
const CHECK_FIELD: usize = KEYRING_BYTES - 4;
const _: () = assert!(KEY_SLOTS_MAX * (12 + 16 + Seal::BYTES + 32) < CHECK_FIELD);

/// The random key that an archive's content is encrypted under. It is zeroed when dropped.
// Boxed, so that moving it leaves no copies behind.
#[derive(Clone)]
pub struct MasterKey(Box<Zeroizing<[u8; 32]>>);

impl MasterKey {
    /// A key whose bytes `fill` writes in place.
    pub fn generate(fill: impl FnOnce(&mut [u8])) -> Self {
        let mut key = Self(Box::default());
        fill(&mut **key.0);
        key
    }

    pub(crate) fn bytes(&self) -> &[u8; 32] {
        &self.0
    }
}

impl fmt::Debug for MasterKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("MasterKey(..)")
    }
}

/// What it costs to turn a passphrase into a key with Argon2id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stretch {
    memory_kib: u32,
    passes: u32,
    lanes: u32,
}

impl Stretch {
    /// Costs within 1 GiB, 16 passes and 16 lanes, so that no file can demand more of its reader.
    pub fn new(memory_kib: u32, passes: u32, lanes: u32) -> Option<Self> {
        let valid = (1..=16).contains(&passes)
            && (1..=16).contains(&lanes)
            && (8 * lanes..=1 << 20).contains(&memory_kib);
        valid.then_some(Self { memory_kib, passes, lanes })
    }
}

impl Default for Stretch {
    /// 64 MiB, three passes and four lanes.
    fn default() -> Self {
        Self { memory_kib: 64 << 10, passes: 3, lanes: 4 }
    }
}

/// A key or a passphrase that opens an archive. It is zeroed when dropped.
#[derive(Clone)]
pub struct Secret {
    bytes: Zeroizing<Vec<u8>>,
    stretch: Option<Stretch>,
}

impl Secret {
    /// A key of 32 random bytes.
    pub fn key(key: &[u8; 32]) -> Self {
        Self { bytes: Zeroizing::new(key.to_vec()), stretch: None }
    }

    /// A passphrase.
    pub fn passphrase(passphrase: impl AsRef<[u8]>) -> Self {
        Self::stretched(passphrase, Stretch::default())
    }

    /// A passphrase, with the cost that a new key slot will ask of it.
    pub fn stretched(passphrase: impl AsRef<[u8]>, stretch: Stretch) -> Self {
        Self { bytes: Zeroizing::new(passphrase.as_ref().to_vec()), stretch: Some(stretch) }
    }

    fn wrapper(&self, stretch: Option<Stretch>, salt: &[u8; 16], archive: [u8; 16]) -> Cipher {
        let key = MasterKey::generate(|key| match stretch {
            None => key.copy_from_slice(&self.bytes),
            Some(Stretch { memory_kib, passes, lanes }) => {
                let params =
                    Params::new(memory_kib, passes, lanes, None).expect("bounded by Stretch");
                let mut memory = Zeroizing::new(vec![argon2::Block::new(); params.block_count()]);
                Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
                    .hash_password_into_with_memory(&self.bytes, salt, key, &mut *memory)
                    .expect("the salt, output and memory have the right sizes");
            }
        });
        Cipher::new(key, archive)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.stretch.is_some() {
            "Secret::passphrase(..)"
        } else {
            "Secret::key(..)"
        })
    }
}

/// The master key, encrypted under one secret.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeySlot {
    stretch: Option<Stretch>,
    salt: [u8; 16],
    seal: Seal,
    wrapped: [u8; 32],
}

impl KeySlot {
    /// Wraps `master` under `secret`. `salt` and `nonce` must be fresh random bytes.
    pub fn wrap(
        master: &MasterKey,
        secret: &Secret,
        archive: [u8; 16],
        salt: [u8; 16],
        nonce: Nonce,
    ) -> Self {
        let wrapper = secret.wrapper(secret.stretch, &salt, archive);
        let mut wrapped = *master.bytes();
        let seal = wrapper.encrypt(Role::Key, &salt, nonce, &mut wrapped);
        Self { stretch: secret.stretch, salt, seal, wrapped }
    }

    /// The master key, if `secret` is the one for this slot.
    pub fn unwrap(&self, secret: &Secret, archive: [u8; 16]) -> Option<MasterKey> {
        if self.stretch.is_some() != secret.stretch.is_some() {
            return None;
        }
        let wrapper = secret.wrapper(self.stretch, &self.salt, archive);
        let mut opened = false;
        let master = MasterKey::generate(|key| {
            key.copy_from_slice(&self.wrapped);
            opened = wrapper.decrypt(Role::Key, &self.salt, &self.seal, key).is_ok();
        });
        opened.then_some(master)
    }

    /// Whether a passphrase opens this slot, rather than a key.
    pub fn is_passphrase(&self) -> bool {
        self.stretch.is_some()
    }
}

/// An archive's key slots. It is empty unless the archive is encrypted.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Keyring(pub Vec<KeySlot>);

/// Not a CRC32C: bytes that end in their own CRC add a constant to any CRC around them, so a slot
/// torn between two keyrings would pass for whole.
fn check(bytes: &[u8]) -> u32 {
    let digest = Sha256::digest(bytes);
    u32::from_le_bytes([digest[0], digest[1], digest[2], digest[3]])
}

impl Keyring {
    /// The master key, if `secret` opens any slot.
    pub fn unlock(&self, secret: &Secret, archive: [u8; 16]) -> Option<MasterKey> {
        self.0.iter().find_map(|slot| slot.unwrap(secret, archive))
    }

    /// The keyring's 448 bytes.
    ///
    /// # Panics
    /// If there are more than [`KEY_SLOTS_MAX`] slots.
    pub fn encode(&self) -> Vec<u8> {
        assert!(self.0.len() <= KEY_SLOTS_MAX);
        let mut out = vec![self.0.len() as u8];
        for slot in &self.0 {
            let costs =
                slot.stretch.map_or([0; 3], |cost| [cost.memory_kib, cost.passes, cost.lanes]);
            costs.iter().for_each(|cost| out.put(&cost.to_le_bytes()));
            out.put(&slot.salt);
            out.put(&slot.seal.0);
            out.put(&slot.wrapped);
        }
        out.resize(CHECK_FIELD, 0);
        out.put(&check(&out).to_le_bytes());
        out
    }

    /// Reads the keyring at the start of `bytes`.
    pub fn decode(bytes: &[u8]) -> Result<Self, Damage> {
        let bytes = Reader::new(bytes, "the keyring").take(KEYRING_BYTES)?;
        let expected = Reader::new(&bytes[CHECK_FIELD..], "the keyring").u32()?;
        let found = check(&bytes[..CHECK_FIELD]);
        if expected != found {
            return Err(Damage::Checksum { block: BlockId(0), expected, found });
        }
        let mut reader = Reader::new(bytes, "the keyring");
        let mut slots = Vec::new();
        for _ in 0..reader.bounded(KEY_SLOTS_MAX as u64)? {
            let stretch = match (reader.u32()?, reader.u32()?, reader.u32()?) {
                (0, 0, 0) => None,
                (memory, passes, lanes) => {
                    Some(Stretch::new(memory, passes, lanes).ok_or_else(|| reader.malformed())?)
                }
            };
            let (salt, seal, wrapped) = (reader.array()?, Seal(reader.array()?), reader.array()?);
            slots.push(KeySlot { stretch, salt, seal, wrapped });
        }
        Ok(Self(slots))
    }
}
