//! The one door to the disk, and the things that can stand behind it.

mod bounds;
mod file;
mod lock_table;
mod memory;
mod sim;

use std::fmt::Debug;
use std::io;

pub use file::{FileOptions, FileStorage};
pub use memory::MemoryStorage;
pub use sim::{SimDisk, SimStorage};

/// Where the change counter that [`Storage::bell`] reads is kept: the start of block 3.
pub const BELL_OFFSET: u64 = 3 * 4096;

/// A growable array of bytes that several handles may share.
///
/// A value of this trait is one *handle*. Locks and pins belong to the handle, and end with it.
/// Nothing written is durable before [`sync`](Self::sync) returns: until then a crash may lose,
/// reorder or tear writes, and undo changes of size.
pub trait Storage: Debug + Send + Sync {
    /// The current size in bytes.
    fn size(&self) -> io::Result<u64>;

    /// Reads exactly `len` bytes, or fails with [`io::ErrorKind::UnexpectedEof`].
    fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>>;

    /// Fills `buffer`, or fails with [`io::ErrorKind::UnexpectedEof`].
    fn read_into(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read(offset, buffer.len()).map(|bytes| buffer.copy_from_slice(&bytes))
    }

    /// Writes all of `bytes`, which lie within the current size.
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Makes several writes that do not overlap, in any order.
    fn write_batch(&self, writes: &[(u64, &[u8])]) -> io::Result<()> {
        writes.iter().try_for_each(|(offset, bytes)| self.write(*offset, bytes))
    }

    /// Hints that a range will be synced soon, so that the disk can start on it now.
    fn start_writeback(&self, _offset: u64, _len: u64) {}

    /// Extends to at least `size` bytes with zeroes, and reserves disk space for them.
    ///
    /// A full disk is [`io::ErrorKind::StorageFull`], and leaves the size as it was.
    fn grow(&self, size: u64) -> io::Result<()>;

    /// Cuts to at most `size` bytes.
    ///
    /// Refuses to cut off the bell, which other processes may have mapped.
    fn shrink(&self, size: u64) -> io::Result<()>;

    /// Makes every earlier write and change of size durable, whichever handle made it.
    fn sync(&self) -> io::Result<()>;

    /// Gives new storage its name, atomically and durably, once its first contents are synced.
    ///
    /// Fails with [`io::ErrorKind::AlreadyExists`] if the name is taken.
    fn publish(&self) -> io::Result<()> {
        Ok(())
    }

    /// Takes the writer's lock, unless another handle has it.
    fn try_lock_writer(&self) -> io::Result<bool>;

    /// Gives the writer's lock back.
    fn unlock_writer(&self) -> io::Result<()>;

    /// Takes the exclusive lock called `name`, unless another handle has it. Locks do not nest.
    ///
    /// Only the low 61 bits of a name count. Storage without such locks refuses.
    fn try_lock_named(&self, _name: u64) -> io::Result<bool> {
        Err(io::Error::new(io::ErrorKind::Unsupported, "this storage has no named locks"))
    }

    /// Gives a named lock back.
    fn unlock_named(&self, _name: u64) -> io::Result<()> {
        Err(io::Error::new(io::ErrorKind::Unsupported, "this storage has no named locks"))
    }

    /// Announces that this handle reads checkpoint `generation`. Pins do not nest, and never wait.
    ///
    /// Generations from 2<sup>62</sup> − 1 up are [`io::ErrorKind::InvalidInput`].
    fn pin(&self, generation: u64) -> io::Result<()>;

    /// Withdraws a pin.
    fn unpin(&self, generation: u64) -> io::Result<()>;

    /// The lowest generation that any *other* handle has pinned.
    fn oldest_foreign_pin(&self) -> io::Result<Option<u64>>;

    /// A counter that changes whenever any handle calls [`ring`](Self::ring).
    ///
    /// Every read of an archive asks, so this should cost no more than a load from memory.
    /// It is 0 while the storage is too short to hold it.
    fn bell(&self) -> u64;

    /// Changes the counter and returns its new value. The caller holds the writer's lock.
    fn ring(&self) -> io::Result<u64>;

    /// The device and inode numbers of the file behind this storage, if there is one.
    fn file_id(&self) -> Option<(u64, u64)> {
        None
    }
}
