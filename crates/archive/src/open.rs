//! Creating and opening archives.

use std::path::Path;
use std::sync::Arc;

use cartridge_format::Header;
use cartridge_pager::storage::{FileOptions, FileStorage, MemoryStorage, Storage};
use cartridge_pager::{Keying, Pager};

use crate::engine::{Engine, Handle};
use crate::{Cartridge, Error, ErrorKind, Options, Result};

impl Options {
    /// Creates an archive at `path`, where there must be no file. A crash leaves a whole one or none.
    pub fn create(&self, path: impl AsRef<Path>) -> Result<Cartridge> {
        let path = path.as_ref();
        let storage = FileStorage::create(path, self.file_options())
            .map_err(|error| Error::io("create the archive", error));
        storage.and_then(|storage| self.create_in(storage)).map_err(|error| error.at(path))
    }

    /// Opens the archive at `path`. Opening writes nothing, even after a crash.
    pub fn open(&self, path: impl AsRef<Path>) -> Result<Cartridge> {
        let path = path.as_ref();
        self.open_file(path)
            .and_then(|storage| self.open_in(storage))
            .map_err(|error| error.at(path))
    }

    /// Opens the archive at `path`, or creates it if there is no file.
    pub fn open_or_create(&self, path: impl AsRef<Path>) -> Result<Cartridge> {
        match self.open(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound && !self.read_only => {
                match self.create(&path) {
                    // Another process got there first.
                    Err(error) if error.kind() == ErrorKind::AlreadyExists => self.open(&path),
                    created => created,
                }
            }
            opened => opened,
        }
    }

    /// Creates an archive in empty `storage`, such as a [`MemoryStorage`].
    pub fn create_in(&self, storage: impl Storage + 'static) -> Result<Cartridge> {
        if self.read_only {
            return Err(ErrorKind::ReadOnly.into());
        }
        if storage.size().map_err(|error| Error::io("measure the storage", error))? != 0 {
            return Err(Error::new(ErrorKind::AlreadyExists, "the storage is not empty"));
        }
        let mut header = Header::new(self.environment.random());
        (header.compression, header.node_size, header.page_sha256) =
            (self.compression, self.node_size, self.page_sha256);
        let keying = self.secret.as_ref().map_or(Keying::Clear, Keying::Secret);
        let pager = Pager::create(Arc::new(storage), self.environment.clone(), header, keying)?;
        pager.storage().publish().map_err(|error| Error::io("create the archive", error))?;
        self.start(pager)
    }

    /// Opens the archive that `storage` holds.
    pub fn open_in(&self, storage: impl Storage + 'static) -> Result<Cartridge> {
        self.start(Pager::open(Arc::new(storage), self.environment.clone(), self.secret.as_ref())?)
    }

    pub(crate) fn open_file(&self, path: &Path) -> Result<FileStorage> {
        FileStorage::open(path, self.file_options())
            .map_err(|error| Error::io("open the archive", error))
    }

    pub(crate) fn file_options(&self) -> FileOptions {
        let mut options = FileOptions::default();
        (options.read_only, options.mmap, options.io_uring) =
            (self.read_only, self.mmap, self.io_uring);
        options
    }

    pub(crate) fn start(&self, pager: Pager) -> Result<Cartridge> {
        Ok(Cartridge::new(Handle::start(Engine::open(pager, self.clone())?)?))
    }
}

impl Cartridge {
    /// Creates an archive with the default [`Options`].
    pub fn create(path: impl AsRef<Path>) -> Result<Self> {
        Options::new().create(path)
    }

    /// Opens an archive with the default [`Options`].
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Options::new().open(path)
    }

    /// Opens or creates an archive with the default [`Options`].
    pub fn open_or_create(path: impl AsRef<Path>) -> Result<Self> {
        Options::new().open_or_create(path)
    }

    /// Creates an archive that lives in memory.
    pub fn in_memory() -> Result<Self> {
        Options::new().create_in(MemoryStorage::new())
    }
}
