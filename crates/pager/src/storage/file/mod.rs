//! Storage in a file.

mod batch;
mod draft;
mod mapping;
mod platform;

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use parking_lot::Mutex;
use rustix::buffer::spare_capacity;
use rustix::fs::{Mode, OFlags, SeekFrom};
use rustix::io::retry_on_intr;
use rustix::process::{Resource, getrlimit};

use super::bounds::{BELL_END, check_generation, check_read, check_shrink, check_write};
use super::{BELL_OFFSET, Storage};
use draft::Draft;
use mapping::{Bell, Mapping};
use platform::{Ring, locks};

/// A longer read is checked against the file's size before it sizes a buffer.
const UNCHECKED_READ_BYTES_MAX: usize = 1 << 20;

/// How a [`FileStorage`] uses its file.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct FileOptions {
    /// Opens without write access, which works on read-only media. Off by default.
    pub read_only: bool,
    /// Serves reads from a memory mapping. Off by default.
    ///
    /// With a mapping, a failing disk or a truncation in the middle of a read raises `SIGBUS`
    /// where a plain read would return an error.
    pub mmap: bool,
    /// Allows io_uring for batches of writes, where the kernel offers it. On by default.
    ///
    /// Only batches of many long, separate runs use it: for the rest, `pwritev` is faster.
    pub io_uring: bool,
}

impl Default for FileOptions {
    fn default() -> Self {
        Self { read_only: false, mmap: false, io_uring: true }
    }
}

/// A handle on a regular file.
///
/// On 64-bit Linux any number of handles, in any processes, share a file through byte-range locks.
/// Other Unixes allow one writable handle or many read-only ones, and refuse the rest at
/// [`open`](Self::open) with [`ErrorKind::WouldBlock`].
///
/// The [bell](Storage::bell) is read through a mapping, so another program that empties the file
/// while it is open causes `SIGBUS`.
///
/// ```
/// use cartridge_pager::storage::{FileOptions, FileStorage, Storage};
///
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("app.cart");
/// let storage = FileStorage::create(&path, FileOptions::default())?;
/// storage.grow(4096)?;
/// storage.write(0, b"header")?;
/// storage.sync()?;
/// assert!(!path.exists());
/// storage.publish()?;
/// assert!(path.exists());
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Debug)]
pub struct FileStorage {
    file: File,
    id: (u64, u64),
    read_only: bool,
    /// Present from `create` until `publish`.
    draft: Mutex<Option<Draft>>,
    bell: Bell,
    mapping: Option<Mapping>,
    uring: Ring,
}

impl FileStorage {
    /// Opens the regular file at `path`, and refuses anything else without waiting.
    pub fn open(path: impl AsRef<Path>, options: FileOptions) -> io::Result<Self> {
        let access = if options.read_only { OFlags::RDONLY } else { OFlags::RDWR };
        // Without NONBLOCK, opening a FIFO waits for its other end.
        let flags = access | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        let fd = retry_on_intr(|| rustix::fs::open(path.as_ref(), flags, Mode::empty()))?;
        let storage = Self::new(fd.into(), None, options)?;
        if !options.read_only {
            // io_uring honours NONBLOCK even on a regular file.
            rustix::fs::fcntl_setfl(&storage.file, OFlags::empty())?;
        }
        Ok(storage)
    }

    /// Makes an empty file that appears at `path` only on [`publish`](Storage::publish).
    ///
    /// Dropped before that, it leaves nothing behind. Locks taken before then stay valid after.
    pub fn create(path: impl AsRef<Path>, options: FileOptions) -> io::Result<Self> {
        if options.read_only {
            return Err(io::Error::new(ErrorKind::InvalidInput, "cannot create a file read-only"));
        }
        let (file, draft) = Draft::create(path.as_ref())?;
        Self::new(file, Some(draft), options)
    }

    fn new(file: File, draft: Option<Draft>, options: FileOptions) -> io::Result<Self> {
        let metadata = file.metadata()?;
        if metadata.is_dir() {
            return Err(rustix::io::Errno::ISDIR.into());
        }
        if !metadata.is_file() {
            return Err(io::Error::new(ErrorKind::InvalidInput, "not a regular file"));
        }
        locks::admit(&file, options.read_only)?;
        Ok(Self {
            file,
            id: (metadata.dev(), metadata.ino()),
            read_only: options.read_only,
            draft: Mutex::new(draft),
            bell: Bell::default(),
            mapping: options.mmap.then(Mapping::default),
            uring: Ring::new(options.io_uring),
        })
    }

    /// Whether batches go through io_uring: false until one has, and after the kernel refuses.
    pub fn uses_io_uring(&self) -> bool {
        self.uring.is_active()
    }

    fn check_writable(&self) -> io::Result<()> {
        if self.read_only {
            return Err(io::Error::new(ErrorKind::PermissionDenied, "the file is open read-only"));
        }
        Ok(())
    }

    fn extend(&self, from: u64, to: u64) -> io::Result<()> {
        // Passing the process's limit would raise SIGXFSZ, which kills by default.
        let limit = getrlimit(Resource::Fsize).current.unwrap_or(u64::MAX);
        if to > limit.min(i64::MAX as u64) {
            return Err(rustix::io::Errno::FBIG.into());
        }
        match platform::allocate(&self.file, from, to - from) {
            Err(error) if error.kind() == ErrorKind::Unsupported => {
                write_zeroes(&self.file, from, to)
            }
            outcome => outcome,
        }
    }
}

impl Storage for FileStorage {
    fn size(&self) -> io::Result<u64> {
        size_of_file(&self.file)
    }

    fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        if let Some(mapping) = &self.mapping
            && let Some(bytes) = mapping.read(&self.file, offset, len)?
        {
            return Ok(bytes);
        }
        if len > UNCHECKED_READ_BYTES_MAX || offset.saturating_add(len as u64) > i64::MAX as u64 {
            check_read(offset, len, self.size()?)?;
        }
        let mut bytes = Vec::new();
        bytes.try_reserve_exact(len)?;
        while bytes.len() < len {
            let at = offset + bytes.len() as u64;
            if retry_on_intr(|| rustix::io::pread(&self.file, spare_capacity(&mut bytes), at))? == 0
            {
                let message = format!("cannot read {len} bytes at offset {offset}: the file ends");
                return Err(io::Error::new(ErrorKind::UnexpectedEof, message));
            }
        }
        bytes.truncate(len);
        Ok(bytes)
    }

    fn read_into(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        match self.mapping {
            None => self.file.read_exact_at(buffer, offset),
            Some(_) => self.read(offset, buffer.len()).map(|bytes| buffer.copy_from_slice(&bytes)),
        }
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.check_writable()?;
        self.file.write_all_at(bytes, offset)
    }

    fn write_batch(&self, writes: &[(u64, &[u8])]) -> io::Result<()> {
        self.check_writable()?;
        let mut runs = batch::runs(writes);
        self.uring.write(&self.file, &mut runs);
        runs.iter_mut().try_for_each(|run| run.finish(&self.file))
    }

    fn start_writeback(&self, offset: u64, len: u64) {
        platform::start_writeback(&self.file, offset, len);
    }

    fn grow(&self, size: u64) -> io::Result<()> {
        self.check_writable()?;
        let before = self.size()?;
        if size <= before {
            return Ok(());
        }
        self.extend(before, size).map_err(|error| {
            // A failed allocation keeps what it got, which would leave the disk full for everyone.
            if let Err(undo) = self.file.set_len(before) {
                tracing::warn!(%undo, "could not give back the space of a failed grow");
            }
            match error.kind() {
                ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
                    io::Error::new(ErrorKind::StorageFull, error)
                }
                _ => error,
            }
        })
    }

    fn shrink(&self, size: u64) -> io::Result<()> {
        self.check_writable()?;
        let before = self.size()?;
        if size >= before {
            return Ok(());
        }
        check_shrink(before, size)?;
        let _no_reads = self.mapping.as_ref().map(Mapping::pause);
        self.file.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data().inspect_err(|_| {
            // The kernel now calls the lost pages clean. Evicted, they cannot be read back by the
            // next open and taken for durable.
            #[cfg(target_os = "linux")]
            let _ = rustix::fs::fadvise(&self.file, 0, None, rustix::fs::Advice::DontNeed);
        })
    }

    fn publish(&self) -> io::Result<()> {
        let mut slot = self.draft.lock();
        if let Some(draft) = slot.as_mut() {
            draft.publish(&self.file)?;
            *slot = None;
        }
        Ok(())
    }

    fn try_lock_writer(&self) -> io::Result<bool> {
        self.check_writable()?;
        locks::try_lock_writer(&self.file)
    }

    fn unlock_writer(&self) -> io::Result<()> {
        locks::unlock_writer(&self.file)
    }

    fn try_lock_named(&self, name: u64) -> io::Result<bool> {
        self.check_writable()?;
        locks::try_lock_named(&self.file, name)
    }

    fn unlock_named(&self, name: u64) -> io::Result<()> {
        locks::unlock_named(&self.file, name)
    }

    fn pin(&self, generation: u64) -> io::Result<()> {
        check_generation(generation)?;
        locks::pin(&self.file, generation)
    }

    fn unpin(&self, generation: u64) -> io::Result<()> {
        check_generation(generation)?;
        locks::unpin(&self.file, generation)
    }

    fn oldest_foreign_pin(&self) -> io::Result<Option<u64>> {
        locks::oldest_foreign_pin(&self.file)
    }

    #[inline]
    fn bell(&self) -> u64 {
        self.bell.load(&self.file)
    }

    fn ring(&self) -> io::Result<u64> {
        if !self.bell.is_present() {
            check_write(BELL_OFFSET, (BELL_END - BELL_OFFSET) as usize, self.size()?)?;
        }
        let value = self.bell().wrapping_add(1);
        self.write(BELL_OFFSET, &value.to_le_bytes())?;
        Ok(value)
    }

    fn file_id(&self) -> Option<(u64, u64)> {
        Some(self.id)
    }
}

/// Seeks, which is cheaper than `fstat`. All I/O is positioned, so the cursor is free to move.
fn size_of_file(file: &File) -> io::Result<u64> {
    Ok(rustix::fs::seek(file, SeekFrom::End(0))?)
}

fn write_zeroes(file: &File, from: u64, to: u64) -> io::Result<()> {
    const CHUNK_BYTES: usize = 256 << 10;
    let zeroes = vec![0; CHUNK_BYTES];
    (from..to).step_by(CHUNK_BYTES).try_for_each(|offset| {
        file.write_all_at(&zeroes[..(to - offset).min(CHUNK_BYTES as u64) as usize], offset)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn growing_by_writing_adds_only_zeroes() {
        let file = tempfile::tempfile().unwrap();
        file.write_all_at(b"kept", 0).unwrap();
        write_zeroes(&file, 4, 600_001).unwrap();
        let storage = FileStorage::new(file, None, FileOptions::default()).unwrap();
        assert_eq!(storage.size().unwrap(), 600_001);
        assert_eq!(storage.read(0, 4).unwrap(), b"kept");
        assert!(storage.read(4, 599_997).unwrap().iter().all(|byte| *byte == 0));
    }
}
