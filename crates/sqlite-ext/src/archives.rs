//! The archives that this process has open: one handle for each file, for as long as it is used.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::{Arc, Weak};

use cartridge_archive::sqlite::vfs::{self, Result, Store};
use cartridge_archive::sqlite::{ArchiveStore, SqliteOptions};
use cartridge_archive::{Cartridge, Error, ErrorKind, Options};
use parking_lot::{Mutex, MutexGuard};

use crate::request::{Credential, Request, refusal};

struct Entry {
    /// A child of `fork` must not use its parent's handle, whose locks it would share.
    process: u32,
    file: Option<(u64, u64)>,
    credential: Credential,
    snapshot: Option<String>,
    store: Weak<ArchiveStore>,
}

fn entries() -> MutexGuard<'static, Vec<Entry>> {
    static ENTRIES: Mutex<Vec<Entry>> = Mutex::new(Vec::new());
    let mut entries = ENTRIES.lock();
    entries.retain(|entry| entry.process == std::process::id() && entry.store.strong_count() > 0);
    entries
}

fn file_id(path: &Path) -> Option<(u64, u64)> {
    path.metadata().ok().map(|metadata| (metadata.dev(), metadata.ino()))
}

fn translate(error: Error) -> vfs::Error {
    (&error).into()
}

/// The store for a plain path, as in `ATTACH 'other.db'`. SQLite does not say which connection asks.
pub(crate) fn only_one() -> Result<Arc<dyn Store>> {
    let entries = entries();
    let mut stores = entries.iter().filter_map(|entry| entry.store.upgrade());
    match (stores.next(), stores.next()) {
        (Some(store), None) => Ok(store),
        _ => Err(refusal("name the archive, as in file:/app.db?vfs=cartridge&archive=app.cart")),
    }
}

pub(crate) fn open(request: Request) -> Result<Arc<dyn Store>> {
    let mut entries = entries();
    let (file, mut shared, mut admitted) = (file_id(&request.archive), None, false);
    for entry in entries.iter().filter(|entry| file.is_some() && entry.file == file) {
        let Some(store) = entry.store.upgrade() else { continue };
        // Sharing a handle must not let in a connection that could not have opened its own.
        if !admitted && entry.credential != request.credential {
            unlock(&request, Options::new().read_only(true).background(false))?;
        }
        admitted = true;
        if store.cartridge().branch_name() == request.branch && entry.snapshot == request.snapshot {
            return Ok(store);
        }
        shared = Some(store.cartridge().clone());
    }

    let cart = shared.map_or_else(|| open_or_create(&request), Ok)?;
    let cart = cart.branches().open(&request.branch).map_err(translate)?;
    let options = request.snapshot.iter().fold(SqliteOptions::new(), SqliteOptions::at);
    let store = options.store(&cart).map_err(translate)?;
    entries.push(Entry {
        process: std::process::id(),
        file: file.or_else(|| file_id(&request.archive)),
        credential: request.credential,
        snapshot: request.snapshot,
        store: Arc::downgrade(&store),
    });
    Ok(store)
}

fn open_or_create(request: &Request) -> Result<Cartridge> {
    if request.may_create && request.archive.symlink_metadata().is_err() {
        let options =
            request.credential.secret()?.into_iter().fold(Options::new(), Options::secret);
        match options.create(&request.archive) {
            // Another process got there first.
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            created => return created.map_err(translate),
        }
    }
    unlock(request, Options::new())
}

/// Opens the archive, for reading alone if the host allows no more.
fn unlock(request: &Request, options: Options) -> Result<Cartridge> {
    use io::ErrorKind::{PermissionDenied, ReadOnlyFilesystem};
    let open = |options: Options| match options.open(&request.archive) {
        Err(error)
            if error
                .io_error()
                .is_some_and(|io| matches!(io.kind(), PermissionDenied | ReadOnlyFilesystem)) =>
        {
            options.read_only(true).open(&request.archive)
        }
        opened => opened,
    };
    if !matches!(request.credential, Credential::Key(_)) {
        match open(options.clone()) {
            Err(error) if error.kind() == ErrorKind::KeyNeeded => {}
            opened => return opened.map_err(translate),
        }
    }
    open(request.credential.secret()?.into_iter().fold(options, Options::secret)).map_err(translate)
}
