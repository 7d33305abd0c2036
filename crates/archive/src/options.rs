//! The choices made when an archive is created or opened.

use std::sync::Arc;
use std::time::Duration;

use cartridge_format::{Compression, NodeSize, Secret};
use cartridge_pager::{Environment, SystemEnvironment};

/// When a commit reaches the disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Durability {
    /// Before `commit` returns. Commits that wait at the same time share one sync.
    #[default]
    Immediate,
    /// Within 100 ms or 4 MiB. A power cut loses only the newest commits, each of them whole.
    Deferred,
}

/// How to create or open an archive.
///
/// ```
/// # use cartridge_archive::{Compression, Options};
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("app.cart");
/// let cart = Options::new().compression(Compression::Lz4).cache_bytes(32 << 20).create(path)?;
/// # Ok::<(), cartridge_archive::Error>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    pub(crate) compression: Compression,
    pub(crate) node_size: NodeSize,
    pub(crate) page_sha256: bool,
    pub(crate) secret: Option<Secret>,
    pub(crate) read_only: bool,
    pub(crate) durability: Durability,
    pub(crate) cache_bytes: usize,
    pub(crate) mmap: bool,
    pub(crate) io_uring: bool,
    pub(crate) busy_timeout: Duration,
    pub(crate) background: bool,
    pub(crate) auto_compact: bool,
    pub(crate) actor: String,
    pub(crate) environment: Arc<dyn Environment>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            compression: Compression::default(),
            node_size: NodeSize::default(),
            page_sha256: false,
            secret: None,
            read_only: false,
            durability: Durability::default(),
            cache_bytes: 256 << 20,
            mmap: false,
            io_uring: true,
            busy_timeout: Duration::from_secs(30),
            background: true,
            auto_compact: true,
            actor: String::new(),
            environment: Arc::new(SystemEnvironment),
        }
    }
}

macro_rules! setters {
    ($($(#[$doc:meta])* $name:ident: $type:ty;)*) => {$(
        $(#[$doc])*
        #[must_use]
        pub fn $name(mut self, $name: $type) -> Self {
            self.$name = $name.into();
            self
        }
    )*};
}

impl Options {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    setters! {
        /// How a new archive compresses content. The default is Zstandard.
        compression: Compression;
        /// The size of a new archive's tree nodes.
        node_size: NodeSize;
        /// Gives every page and frame of a new archive a SHA-256 beside its CRC32C.
        page_sha256: bool;
        /// Encrypts a new archive, or unlocks an existing one. One that is not encrypted is refused.
        secret: Secret;
        /// Never writes to the file, which may then be on read-only media.
        read_only: bool;
        /// When commits reach the disk, unless a transaction says otherwise.
        durability: Durability;
        /// The memory that all caches together may use. The default is 256 MiB.
        cache_bytes: usize;
        /// Reads through a memory mapping instead of system calls. Off by default.
        mmap: bool;
        /// Submits batches of writes through io_uring where the kernel allows. On by default.
        io_uring: bool;
        /// How long a writer waits for its turn. The default is 30 seconds.
        busy_timeout: Duration;
        /// Keeps one thread to sync deferred commits, follow other processes and compact.
        ///
        /// Without it, deferred commits wait for 4 MiB, a flush or the close, and an idle handle
        /// keeps other processes from reusing space until its next read.
        background: bool;
        /// Compacts when the archive is fragmented: in the background, and briefly at close.
        auto_compact: bool;
        /// Who the commit stream says made this handle's commits.
        actor: impl Into<String>;
        /// Replaces the clock and the random source, for tests that must repeat exactly.
        environment: Arc<dyn Environment>;
    }

    /// Sets the cache to `share` (0 to 1) of the machine's memory, or of its container's limit.
    #[must_use]
    pub fn cache_share(self, share: f64) -> Self {
        match memory_bytes() {
            Some(total) => self.cache_bytes((total as f64 * share.clamp(0.0, 1.0)) as usize),
            None => self,
        }
    }
}

fn memory_bytes() -> Option<u64> {
    let info = std::fs::read_to_string("/proc/meminfo").ok()?;
    let kib: u64 = info.strip_prefix("MemTotal:")?.split_whitespace().next()?.parse().ok()?;
    let limit = std::fs::read_to_string("/sys/fs/cgroup/memory.max").ok();
    Some(limit.and_then(|text| text.trim().parse().ok()).unwrap_or(u64::MAX).min(kib * 1024))
}
