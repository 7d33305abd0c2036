//! One handle's checked reads and writes.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use cartridge_format::{
    BLOCK_BYTES, BlockId, Cipher, Damage, Header, Nonce, PageHeader, PageKind, Pointer,
};

use crate::pins::Pins;
use crate::storage::Storage;
use crate::syncer::Syncer;
use crate::{Environment, Error, Result};

pub(crate) static ZERO_BLOCK: [u8; BLOCK_BYTES] = [0; BLOCK_BYTES];

/// An open archive file, seen as blocks.
#[derive(Debug)]
pub struct Pager {
    pub(crate) storage: Arc<dyn Storage>,
    pub(crate) environment: Arc<dyn Environment>,
    pub(crate) header: Header,
    pub(crate) header_damage: Option<Damage>,
    pub(crate) cipher: Option<Cipher>,
    pub(crate) pins: Arc<Pins>,
    pub(crate) syncer: Syncer,
    poisoned: AtomicBool,
}

/// Writes to fresh blocks, gathered so that they reach the storage together.
#[derive(Debug, Default)]
pub struct Batch {
    writes: Vec<(BlockId, Bytes)>,
    bytes: usize,
}

impl Batch {
    /// Adds a write. The rest of its last block is zeroed.
    pub fn push(&mut self, block: BlockId, bytes: Bytes) {
        self.bytes += bytes.len();
        self.writes.push((block, bytes));
    }

    /// How many bytes are waiting.
    pub fn bytes(&self) -> usize {
        self.bytes
    }
}

/// The right to change the file, given back on drop.
#[derive(Debug)]
pub struct WriterLock(Arc<dyn Storage>);

impl Drop for WriterLock {
    fn drop(&mut self) {
        if let Err(error) = self.0.unlock_writer() {
            tracing::warn!(%error, "the writer's lock stays held until the handle closes");
        }
    }
}

fn read_error(offset: u64) -> impl FnOnce(io::Error) -> Error {
    move |error| match error.kind() {
        io::ErrorKind::UnexpectedEof => {
            Damage::PastEnd { block: BlockId(offset / BLOCK_BYTES as u64) }.into()
        }
        _ => Error::io("read the archive")(error),
    }
}

impl Pager {
    pub(crate) fn new(
        storage: Arc<dyn Storage>,
        environment: Arc<dyn Environment>,
        header: Header,
        cipher: Option<Cipher>,
    ) -> Self {
        Self {
            pins: Arc::new(Pins::new(storage.clone())),
            storage,
            environment,
            header,
            header_damage: None,
            cipher,
            syncer: Syncer::default(),
            poisoned: AtomicBool::new(false),
        }
    }

    /// The archive's header.
    pub fn header(&self) -> &Header {
        &self.header
    }

    /// What is wrong with block 0, if the header had to be taken from a slot.
    pub fn header_damage(&self) -> Option<&Damage> {
        self.header_damage.as_ref()
    }

    /// The storage underneath.
    pub fn storage(&self) -> &Arc<dyn Storage> {
        &self.storage
    }

    /// The source of time and randomness.
    pub fn environment(&self) -> &Arc<dyn Environment> {
        &self.environment
    }

    /// The cipher of an encrypted archive.
    pub fn cipher(&self) -> Option<&Cipher> {
        self.cipher.as_ref()
    }

    /// The cipher of an encrypted archive, with a fresh nonce for one message.
    pub fn sealer(&self) -> Option<(&Cipher, Nonce)> {
        self.cipher.as_ref().map(|cipher| (cipher, Nonce(self.environment.random())))
    }

    /// The file's size in bytes.
    pub fn size(&self) -> Result<u64> {
        self.storage.size().map_err(Error::io("measure the archive"))
    }

    /// Reads bytes whose checksum the caller will verify.
    pub fn read_unchecked(&self, block: BlockId, len: usize) -> Result<Vec<u8>> {
        self.read_at(block.offset(), len)
    }

    /// The same, into `buffer`.
    pub fn read_unchecked_into(&self, block: BlockId, buffer: &mut [u8]) -> Result<()> {
        self.storage.read_into(block.offset(), buffer).map_err(read_error(block.offset()))
    }

    pub(crate) fn read_at(&self, offset: u64, len: usize) -> Result<Vec<u8>> {
        self.storage.read(offset, len).map_err(read_error(offset))
    }

    /// Where a page's body starts.
    pub fn body_offset(&self) -> usize {
        PageHeader::body_offset(self.header.encrypted)
    }

    /// Reads, verifies and decrypts a page. Its body starts at [`body_offset`](Self::body_offset).
    pub fn read_page(&self, pointer: &Pointer, kind: PageKind) -> Result<Vec<u8>> {
        let mut page = self.read_unchecked(pointer.block, pointer.len as usize)?;
        if PageHeader::open(&mut page, pointer, self.cipher())?.kind != kind {
            return Err(Damage::Malformed { what: "a page's kind" }.into());
        }
        Ok(page)
    }

    /// Makes a page of whatever `body` appends, and adds it to `batch`.
    pub fn stage_page(
        &self,
        header: PageHeader,
        batch: &mut Batch,
        body: impl FnOnce(&mut Vec<u8>),
    ) -> Pointer {
        let mut page = Vec::with_capacity(BLOCK_BYTES);
        page.resize(self.body_offset(), 0);
        body(&mut page);
        let pointer = header.seal(&mut page, self.sealer(), self.header.page_sha256);
        page.resize(page.len().next_multiple_of(BLOCK_BYTES), 0);
        batch.push(header.block, page.into());
        pointer
    }

    /// Writes and empties `batch`.
    pub fn write_batch(&self, batch: &mut Batch) -> Result<()> {
        let Batch { writes, .. } = std::mem::take(batch);
        let mut parts = Vec::with_capacity(writes.len());
        for (block, bytes) in &writes {
            parts.push((block.offset(), &bytes[..]));
            // A partly written block would make the kernel read the rest, and would keep old bytes.
            let padding = bytes.len().next_multiple_of(BLOCK_BYTES) - bytes.len();
            if padding > 0 {
                parts.push((block.offset() + bytes.len() as u64, &ZERO_BLOCK[..padding]));
            }
        }
        if parts.is_empty() {
            return Ok(());
        }
        self.change("write to the archive", |storage| storage.write_batch(&parts))
    }

    /// Writes and empties `batch`, and starts the disk on it without waiting for a sync.
    pub fn write_ahead(&self, batch: &mut Batch) -> Result<()> {
        let start = batch.writes.iter().map(|(block, _)| block.offset()).min();
        let end =
            batch.writes.iter().map(|(block, bytes)| block.offset() + bytes.len() as u64).max();
        self.write_batch(batch)?;
        if let (Some(start), Some(end)) = (start, end) {
            self.storage.start_writeback(start, end - start);
        }
        Ok(())
    }

    pub(crate) fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.change("write to the archive", |storage| storage.write(offset, bytes))
    }

    /// Runs one change to the storage. Any failure but a full disk poisons the handle.
    pub(crate) fn change(
        &self,
        action: &'static str,
        change: impl FnOnce(&dyn Storage) -> io::Result<()>,
    ) -> Result<()> {
        self.check_healthy()?;
        change(&*self.storage).map_err(Error::io(action)).inspect_err(|error| {
            if !matches!(error, Error::DiskFull) {
                self.poison();
            }
        })
    }

    /// Refuses all later writes: memory and disk may no longer agree.
    pub fn poison(&self) {
        self.poisoned.store(true, Ordering::SeqCst);
    }

    /// Fails if the handle is poisoned.
    pub fn check_healthy(&self) -> Result<()> {
        if self.poisoned.load(Ordering::SeqCst) { Err(Error::Poisoned) } else { Ok(()) }
    }

    /// Waits up to `patience` for the other handles to let this one write.
    pub fn lock_writer(&self, patience: Duration) -> Result<WriterLock> {
        let mut since = None;
        let mut pause = Duration::from_micros(20);
        // The kernel has no lock with a timeout, so this polls.
        while !self.storage.try_lock_writer().map_err(Error::io("lock the archive"))? {
            let left = patience.saturating_sub(since.get_or_insert_with(Instant::now).elapsed());
            if left.is_zero() {
                return Err(Error::Busy);
            }
            std::thread::sleep(pause.min(left));
            pause = (pause * 2).min(Duration::from_millis(2));
        }
        Ok(WriterLock(self.storage.clone()))
    }

    /// Tells any other handles that there is something new, and returns the bell's new value.
    ///
    /// Alone, it writes nothing, so the next sync has one block less to wait for.
    pub fn announce(&self) -> Result<Option<u64>> {
        if self.pins.oldest_foreign()?.is_none() {
            return Ok(None);
        }
        self.storage.ring().map(Some).map_err(Error::io("notify other readers"))
    }
}
