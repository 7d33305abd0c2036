//! Any bytes, as an archive.

#![no_main]

#[path = "../../crates/archive/tests/it/damage/exercise.rs"]
mod exercise;

use std::sync::Arc;

use cartridge_archive::{Options, SeededEnvironment};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let options = Options::new().background(false).auto_compact(false).cache_bytes(8 << 20);
    exercise::exercise(&options.environment(Arc::new(SeededEnvironment::new(1))), bytes);
});
