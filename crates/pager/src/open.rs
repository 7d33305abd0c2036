//! Making a new archive file, and recognising an existing one.

use std::sync::Arc;

use cartridge_format::{
    BLOCK_BYTES, Cipher, Damage, FIRST_DATA_BLOCK, Generation, Header, HeaderError, KEYRING_OFFSET,
    KeySlot, Keyring, MasterKey, Nonce, SLOT_BLOCKS, Secret, Slot,
};

use crate::slots::raw_slots;
use crate::storage::Storage;
use crate::{Environment, Error, Pager, Result};

const FRONT_BYTES: u64 = FIRST_DATA_BLOCK * BLOCK_BYTES as u64;

/// How a new archive is encrypted.
#[derive(Clone, Copy, Debug)]
pub enum Keying<'a> {
    /// It is not.
    Clear,
    /// Under a new master key, which this secret opens.
    Secret(&'a Secret),
    /// Under the master key and key slots of another archive. The header must have its id.
    Inherited(&'a Cipher, &'a Keyring),
}

impl Pager {
    /// Writes and syncs an empty archive. [`Storage::publish`] then gives it its name.
    pub fn create(
        storage: Arc<dyn Storage>,
        environment: Arc<dyn Environment>,
        mut header: Header,
        keying: Keying<'_>,
    ) -> Result<Self> {
        let (cipher, keyring) = match keying {
            Keying::Clear => (None, Keyring::default()),
            Keying::Inherited(cipher, keyring) => (Some(cipher.clone()), keyring.clone()),
            Keying::Secret(secret) => {
                let master = MasterKey::generate(|key| environment.fill_random(key));
                let (salt, nonce) = (environment.random(), Nonce(environment.random()));
                let slot = KeySlot::wrap(&master, secret, header.id, salt, nonce);
                (Some(Cipher::new(master, header.id)), Keyring(vec![slot]))
            }
        };
        header.encrypted = cipher.is_some();
        let pager = Self::new(storage, environment, header, cipher);

        let mut front = pager.header.encode();
        front.resize(KEYRING_OFFSET, 0);
        front.extend(keyring.encode());
        front.resize(BLOCK_BYTES, 0);
        let mut slot = Slot::default();
        (slot.generation, slot.blocks, slot.keyring) = (Generation(1), FIRST_DATA_BLOCK, keyring);
        front.extend(slot.encode(&pager.header, pager.sealer()).repeat(SLOT_BLOCKS.len()));
        front.resize(FRONT_BYTES as usize, 0);

        pager.change("grow the archive", |storage| storage.grow(FRONT_BYTES))?;
        pager.write_at(0, &front)?;
        pager.sync()?;
        Ok(pager)
    }

    /// Reads an archive's header and, with `secret`, unlocks it. Nothing is written.
    ///
    /// It succeeds with both slots gone, so that what is left can be salvaged.
    pub fn open(
        storage: Arc<dyn Storage>,
        environment: Arc<dyn Environment>,
        secret: Option<&Secret>,
    ) -> Result<Self> {
        let size = storage.size().map_err(Error::io("measure the archive"))?;
        let front = storage
            .read(0, size.min(FRONT_BYTES) as usize)
            .map_err(Error::io("read the archive"))?;
        let (header, header_damage) = find_header(&front)?;
        let cipher = match (header.encrypted, secret) {
            (false, None) => None,
            (false, Some(_)) => return Err(Error::NotEncrypted),
            (true, _) if size < FRONT_BYTES => {
                return Err(Error::Truncated { expected: FRONT_BYTES, found: size });
            }
            (true, None) => return Err(Error::KeyNeeded),
            (true, Some(secret)) => {
                // Every copy of the keyring has a checksum, so a failure here is the secret's.
                let master =
                    find_keyring(&front)?.unlock(secret, header.id).ok_or(Error::WrongKey)?;
                Some(Cipher::new(master, header.id))
            }
        };
        let mut pager = Self::new(storage, environment, header, cipher);
        pager.header_damage = header_damage;
        Ok(pager)
    }

    /// The key slots that [`open`](Self::open) would use now.
    pub fn read_keyring(&self) -> Result<Keyring> {
        Ok(find_keyring(&self.read_at(0, FRONT_BYTES as usize)?)?)
    }

    /// Wraps this archive's master key under `secret`. `None` if it is not encrypted.
    pub fn wrap_key(&self, secret: &Secret) -> Option<KeySlot> {
        let (cipher, nonce) = self.sealer()?;
        Some(KeySlot::wrap(cipher.key(), secret, self.header.id, self.environment.random(), nonce))
    }
}

/// The header, from block 0 or else from a slot's copy, with what was wrong with block 0.
fn find_header(front: &[u8]) -> Result<(Header, Option<Damage>)> {
    let error = match Header::decode(front) {
        Ok(header) => return Ok((header, None)),
        Err(error) => error,
    };
    let damage = match &error {
        HeaderError::Damaged(_) if front.len() < BLOCK_BYTES => {
            return Err(Error::Truncated { expected: FRONT_BYTES, found: front.len() as u64 });
        }
        HeaderError::Damaged(damage) => damage.clone(),
        HeaderError::Foreign => Damage::Malformed { what: "the magic number" },
        _ => return Err(error.into()),
    };
    // Only a whole slot counts, so a tar file that holds an archive is not taken for one.
    let copy = SLOT_BLOCKS.into_iter().zip(raw_slots(front)).find_map(|(block, raw)| {
        raw.ok()?;
        Header::decode(&front[block.offset() as usize..]).ok()
    });
    copy.map(|header| (header, Some(damage))).ok_or(error.into())
}

fn find_keyring(front: &[u8]) -> Result<Keyring, Damage> {
    match raw_slots(front).into_iter().flatten().max_by_key(|raw| raw.generation) {
        Some(newest) => Ok(newest.keyring),
        None => Keyring::decode(&front[KEYRING_OFFSET..]),
    }
}
