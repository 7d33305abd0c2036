//! Bytes that no one else sees and that no crash has to keep: memory first, then an unnamed file.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use aes::Aes256;
use ctr::cipher::{InnerIvInit, KeyInit, StreamCipher};
use ctr::{Ctr64BE, CtrCore, flavors};

use crate::{Error, Result};

/// More than a write-ahead log holds between two of SQLite's default checkpoints.
const MEMORY_BYTES_MAX: usize = 16 << 20;
/// Once there is a file, what is appended is gathered into writes of this size.
const TAIL_BYTES_MAX: usize = 256 << 10;
const BLOCK_BYTES: usize = 4096;
const BLOCK: u64 = BLOCK_BYTES as u64;

/// A growable array of bytes. Whole blocks at its start may be in a file, and the rest is in memory.
pub(crate) struct Scratch {
    confidential: bool,
    spill: Option<Spill>,
    spilled: u64,
    tail: Vec<u8>,
}

impl Scratch {
    pub(crate) fn new(confidential: bool) -> Self {
        Self { confidential, spill: None, spilled: 0, tail: Vec::new() }
    }

    pub(crate) fn size(&self) -> u64 {
        self.spilled + self.tail.len() as u64
    }

    /// How many of `len` bytes from `offset` are in the file.
    fn spilled_part(&self, offset: u64, len: usize) -> usize {
        self.spilled.saturating_sub(offset).min(len as u64) as usize
    }

    /// Reads from `offset`, and returns how much it read: less than asked only at the end.
    pub(crate) fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let len = self.size().saturating_sub(offset).min(buffer.len() as u64) as usize;
        let (far, near) = buffer[..len].split_at_mut(self.spilled_part(offset, len));
        if let Some(spill) = self.spill.as_ref().filter(|_| !far.is_empty()) {
            spill.read(far, offset).map_err(Error::scratch)?;
        }
        if !near.is_empty() {
            let start = offset.saturating_sub(self.spilled) as usize;
            near.copy_from_slice(&self.tail[start..start + near.len()]);
        }
        Ok(len)
    }

    pub(crate) fn write_at(&mut self, bytes: &[u8], offset: u64) -> Result<()> {
        self.extend_to(offset)?;
        let (far, near) = bytes.split_at(self.spilled_part(offset, bytes.len()));
        if let Some(spill) = self.spill.as_mut().filter(|_| !far.is_empty()) {
            spill.write(far, offset).map_err(Error::scratch)?;
        }
        let start = offset.saturating_sub(self.spilled) as usize;
        let (over, beyond) = near.split_at(near.len().min(self.tail.len() - start));
        self.tail[start..start + over.len()].copy_from_slice(over);
        self.tail.extend_from_slice(beyond);
        self.relieve()
    }

    pub(crate) fn set_size(&mut self, size: u64) -> Result<()> {
        if size == 0 {
            self.clear();
        } else if size < self.spilled {
            let start = size - size % BLOCK;
            let mut tail = vec![0; (size - start) as usize];
            self.read_at(&mut tail, start)?;
            (self.spilled, self.tail) = (start, tail);
        } else if size < self.size() {
            self.tail.truncate((size - self.spilled) as usize);
        }
        self.extend_to(size)
    }

    /// Empties it, and keeps only as much memory as small transactions use.
    pub(crate) fn clear(&mut self) {
        (self.spill, self.spilled) = (None, 0);
        self.tail.clear();
        self.tail.shrink_to(TAIL_BYTES_MAX);
    }

    fn extend_to(&mut self, size: u64) -> Result<()> {
        while self.size() < size {
            let step = (size - self.size()).min(TAIL_BYTES_MAX as u64) as usize;
            self.tail.resize(self.tail.len() + step, 0);
            self.relieve()?;
        }
        Ok(())
    }

    fn relieve(&mut self) -> Result<()> {
        let spill = match &mut self.spill {
            Some(spill) if self.tail.len() >= TAIL_BYTES_MAX => spill,
            None if self.tail.len() > MEMORY_BYTES_MAX => {
                self.spill.insert(Spill::create(self.confidential).map_err(Error::scratch)?)
            }
            _ => return Ok(()),
        };
        let whole = self.tail.len() - self.tail.len() % BLOCK_BYTES;
        spill.write(&self.tail[..whole], self.spilled).map_err(Error::scratch)?;
        self.spilled += whole as u64;
        self.tail.drain(..whole);
        self.tail.shrink_to(2 * TAIL_BYTES_MAX);
        Ok(())
    }
}

struct Spill {
    file: File,
    cipher: Option<Box<Cipher>>,
}

/// AES-256 in counter mode, under a key that exists only here.
struct Cipher {
    aes: Aes256,
    /// Each write of a block takes a new nonce, so that no key stream covers two plaintexts.
    nonces: Vec<u64>,
    nonces_used: u64,
}

impl Cipher {
    fn apply(&self, blocks: &mut [u8], offset: u64) {
        let nonces = &self.nonces[(offset / BLOCK) as usize..];
        for (block, &nonce) in blocks.chunks_mut(BLOCK_BYTES).zip(nonces) {
            let iv = (u128::from(nonce) << 64).to_be_bytes();
            let core = CtrCore::<_, flavors::Ctr64BE>::inner_iv_init(&self.aes, &iv.into());
            Ctr64BE::from_core(core).apply_keystream(block);
        }
    }

    fn renew(&mut self, offset: u64, len: usize) {
        let first = (offset / BLOCK) as usize;
        let end = first + len / BLOCK_BYTES;
        self.nonces.resize(self.nonces.len().max(end), 0);
        for nonce in &mut self.nonces[first..end] {
            self.nonces_used += 1;
            *nonce = self.nonces_used;
        }
    }
}

/// The whole blocks around a range: where they start, the range's place in them, and their length.
fn enclose(offset: u64, len: usize) -> (u64, usize, usize) {
    let skip = (offset % BLOCK) as usize;
    (offset - skip as u64, skip, (skip + len).next_multiple_of(BLOCK_BYTES))
}

impl Spill {
    fn create(confidential: bool) -> io::Result<Self> {
        // The same order as SQLite's own. /var/tmp comes before /tmp, which is often memory.
        let chosen = ["SQLITE_TMPDIR", "TMPDIR"].into_iter().filter_map(std::env::var_os);
        let file = chosen
            .chain(["/var/tmp".into()])
            .find_map(|folder| tempfile::tempfile_in(folder).ok())
            .map_or_else(|| tempfile::tempfile_in("/tmp"), Ok)?;
        let mut cipher = None;
        if confidential {
            let mut key = [0; 32];
            getrandom::fill(&mut key).map_err(|error| io::Error::other(error.to_string()))?;
            let aes = Aes256::new(&key.into());
            cipher = Some(Box::new(Cipher { aes, nonces: Vec::new(), nonces_used: 0 }));
        }
        Ok(Self { file, cipher })
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let Some(cipher) = &self.cipher else { return self.file.read_exact_at(buffer, offset) };
        let (start, skip, len) = enclose(offset, buffer.len());
        if len == buffer.len() {
            self.file.read_exact_at(buffer, start)?;
            cipher.apply(buffer, start);
        } else {
            let mut blocks = vec![0; len];
            self.read(&mut blocks, start)?;
            buffer.copy_from_slice(&blocks[skip..skip + buffer.len()]);
        }
        Ok(())
    }

    /// A write that is not whole blocks must lie in blocks that were written before.
    fn write(&mut self, bytes: &[u8], offset: u64) -> io::Result<()> {
        if self.cipher.is_none() {
            return self.file.write_all_at(bytes, offset);
        }
        let (start, skip, len) = enclose(offset, bytes.len());
        let mut blocks = vec![0; len];
        if len != bytes.len() {
            self.read(&mut blocks, start)?;
        }
        blocks[skip..skip + bytes.len()].copy_from_slice(bytes);
        if let Some(cipher) = &mut self.cipher {
            cipher.renew(start, len);
            cipher.apply(&mut blocks, start);
        }
        self.file.write_all_at(&blocks, start)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scratch_matches_a_vector_on_both_sides_of_the_spill() {
        for confidential in [false, true] {
            let mut rng = fastrand::Rng::with_seed(7);
            let (mut scratch, mut model) = (Scratch::new(confidential), Vec::new());
            for _ in 0..600 {
                let offset = MEMORY_BYTES_MAX - (1 << 20) + rng.usize(..2 << 20);
                let mut bytes = vec![0; rng.usize(1..40_000)];
                let read = scratch.read_at(&mut bytes, offset as u64).unwrap();
                let rest = model.get(offset..).unwrap_or_default();
                assert!(bytes[..read] == rest[..rest.len().min(bytes.len())]);
                if rng.u8(..20) == 0 {
                    scratch.set_size(offset as u64).unwrap();
                    model.resize(offset, 0);
                } else {
                    rng.fill(&mut bytes);
                    scratch.write_at(&bytes, offset as u64).unwrap();
                    model.resize(model.len().max(offset + bytes.len()), 0);
                    model[offset..offset + bytes.len()].copy_from_slice(&bytes);
                }
                assert_eq!(scratch.size(), model.len() as u64);
            }
            assert!(scratch.spill.is_some());
        }
    }

    #[test]
    fn rewriting_a_confidential_block_takes_a_new_key_stream() {
        let mut spill = Spill::create(true).unwrap();
        let mut stored = [[0; BLOCK_BYTES]; 2];
        for stored in &mut stored {
            spill.write(&[0; BLOCK_BYTES], 0).unwrap();
            spill.file.read_exact_at(stored, 0).unwrap();
        }
        assert!(stored[0] != stored[1] && stored[0] != [0; BLOCK_BYTES]);
    }
}
