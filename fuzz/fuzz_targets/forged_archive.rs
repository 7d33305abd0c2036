//! Edits to a sound archive that its checksums do not show.

#![no_main]

#[path = "../../crates/archive/tests/it/damage/exercise.rs"]
mod exercise;
#[path = "../../crates/archive/tests/it/damage/forge.rs"]
mod forge;

use std::sync::{Arc, LazyLock};

use cartridge_archive::storage::MemoryStorage;
use cartridge_archive::{Options, Result, SeededEnvironment};

static SAMPLE: LazyLock<(Vec<u8>, Vec<forge::Target>)> = LazyLock::new(|| {
    let bytes = sample().expect("memory does not fail");
    let targets = forge::targets(&bytes).concat();
    (bytes, targets)
});

fn options() -> Options {
    let options = Options::new().background(false).auto_compact(false).cache_bytes(8 << 20);
    options.environment(Arc::new(SeededEnvironment::new(1)))
}

/// A small archive that was left with a log. It has the names that the exercise changes.
fn sample() -> Result<Vec<u8>> {
    let storage = MemoryStorage::new();
    let cart = options().create_in(storage.handle())?;
    cart.transact(|tx| {
        (0..40).try_for_each(|n| tx.write(format!("d{}/sub/{n:0100}", n % 3), [n; 300]))?;
        tx.write("large", vec![1; 300_000])?;
        tx.write("medium", [2; 9000])?;
        tx.write("sparse", "start")?;
        tx.write_at("sparse", "end", 50_000)?;
        tx.copy("large", "d0/copy")?;
        tx.hard_link("medium", "d1/hard")?;
        tx.symlink("../large", "d2/soft")?;
        tx.set_xattr("medium", "user.note", "value")?;
        tx.records().put("framed", [3; 5000])?;
        tx.records().put("huge", vec![4; 140_000])
    })?;
    cart.snapshots().create("first")?;
    let trial = cart.branches().create("trial")?;
    trial.write("d0/idea", "bold")?;
    cart.write("logged", [5; 3000])?;
    cart.remove_file("d0/copy")?;
    Ok(storage.to_bytes())
}

// Each edit is four bytes: a target, a place in it, and the bits to flip there.
libfuzzer_sys::fuzz_target!(|edits: &[u8]| {
    let (mut bytes, targets) = (SAMPLE.0.clone(), &SAMPLE.1);
    for &[target, low, high, bits] in edits.as_chunks().0.iter().take(64) {
        let target = &targets[usize::from(target) % targets.len()];
        let place = usize::from(u16::from_le_bytes([low, high])) % target.body.len();
        bytes[target.body.start + place] ^= bits;
        target.repair(&mut bytes);
    }
    exercise::exercise(&options(), &bytes);
});
