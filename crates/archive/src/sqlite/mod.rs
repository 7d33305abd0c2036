//! SQLite databases inside an archive.
//!
//! With the feature `sqlite`, `Cartridge::sqlite` opens one. The feature `vfs` alone gives
//! [`SqliteOptions::store`], for a program that brings its own SQLite.

#[cfg(feature = "sqlite")]
mod bundled;
#[cfg(feature = "sqlite")]
mod connection;
mod locks;
mod store;

use std::sync::Arc;

use cartridge_format::Compression;
pub use cartridge_vfs as vfs;

#[cfg(feature = "sqlite")]
pub use self::connection::explain;
pub(crate) use self::locks::NamedLocks;
pub use self::store::ArchiveStore;
use crate::{Cartridge, Result};

/// How to open a database. Databases that it attaches are opened the same way.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SqliteOptions {
    read_only: bool,
    snapshot: Option<String>,
    compression: Compression,
    #[cfg(feature = "sqlite")]
    fetch: bool,
}

impl Default for SqliteOptions {
    fn default() -> Self {
        Self {
            read_only: false,
            snapshot: None,
            compression: Compression::None,
            #[cfg(feature = "sqlite")]
            fetch: false,
        }
    }
}

impl SqliteOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Refuses changes, and a database that does not exist.
    #[must_use]
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }

    /// Reads the database as a snapshot saved it, which implies [`read_only`](Self::read_only).
    #[must_use]
    pub fn at(self, snapshot: impl Into<String>) -> Self {
        Self { snapshot: Some(snapshot.into()), ..self }
    }

    /// Compresses the pages that are written. The default is not to, whatever the archive's own is.
    #[must_use]
    pub fn compression(self, compression: Compression) -> Self {
        Self { compression, ..self }
    }

    /// Lets SQLite read pages where they are in the archive's cache, as `PRAGMA mmap_size` does.
    #[cfg(feature = "sqlite")]
    #[must_use]
    pub fn fetch(self, fetch: bool) -> Self {
        Self { fetch, ..self }
    }

    /// The files of `cart`, as a store for a [`vfs::Vfs`]. It keeps the archive open.
    pub fn store(&self, cart: &Cartridge) -> Result<Arc<ArchiveStore>> {
        Ok(Arc::new(ArchiveStore::new(cart, self)?))
    }
}
