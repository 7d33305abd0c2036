//! Criterion benchmarks of Cartridge's parts. `cargo xtask bench --parts` builds and runs them.

mod alloc;
mod arc;
mod archive;
mod btree;
mod format;

use std::time::Duration;

use criterion::Criterion;

fn main() {
    let mut criterion = Criterion::default()
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(1))
        .sample_size(20)
        .configure_from_args();
    format::run(&mut criterion);
    alloc::run(&mut criterion);
    arc::run(&mut criterion);
    btree::run(&mut criterion);
    archive::run(&mut criterion);
    criterion.final_summary();
}

/// The first `count` paths, sorted.
fn paths(count: usize) -> Vec<String> {
    (0..count).map(|number| format!("d{:03}/file-{number:07}.bin", number / 1000)).collect()
}

/// The same in random order, and copied so that they lie in memory in the order of their use.
fn shuffled_paths(count: usize) -> Vec<String> {
    let mut paths = paths(count);
    fastrand::Rng::with_seed(1).shuffle(&mut paths);
    paths.iter().map(|path| path.as_str().into()).collect()
}
