//! What the tests share.

use std::path::PathBuf;

use cartridge_archive::{Cartridge, Options};
use tempfile::TempDir;

/// A fresh folder, and a path in it for an archive.
pub(crate) fn place() -> (TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("test.cart");
    (folder, path)
}

/// Options under which nothing happens unless the test asks.
pub(crate) fn quiet() -> Options {
    Options::new().background(false).auto_compact(false)
}

/// Bytes that do not compress, and differ with the seed.
pub(crate) fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

#[track_caller]
pub(crate) fn assert_sound(cart: &Cartridge) {
    assert_eq!(cart.verify().unwrap().problems, []);
}

/// Waits for something that another thread or process does in its own time.
#[track_caller]
pub(crate) fn eventually(mut done: impl FnMut() -> bool) {
    let since = std::time::Instant::now();
    while !done() {
        assert!(since.elapsed().as_secs() < 120, "it never happened");
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
}
