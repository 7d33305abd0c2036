//! Cached random reads by path.

use std::hint::black_box;

use anyhow::{Result, ensure};
use fastrand::Rng;

use super::{Standings, small_files};
use crate::data::{Files, Paths, Source};
use crate::engines::{Engine, Get, Loaded, Reads};
use crate::harness::{Bench, KIB, MIB, interleave, median, timed};
use crate::table::{Table, Target, time};

pub(super) fn run(bench: &Bench, file_bytes: usize) -> Result<()> {
    let target = Target::AtMost(if file_bytes == KIB { 0.8 } else { 1.1 });
    for mut source in bench.sources()? {
        let files = files(bench, &mut source, file_bytes)?;
        let mut stores = Loaded::each(bench, &bench.engines(), &files)?;
        let title = format!("Cached random read among {files}, {source}");
        let figures = measure(bench, &stores, &files, Reads::Newest)?;
        print(&title, &Standings { figures, goal: Some((Engine::Lmdb, target)) });
        if file_bytes == KIB {
            stores.retain(|loaded| loaded.engine != Engine::Files);
            let figures = measure(bench, &stores, &files, Reads::Pinned)?;
            print(&(title + ", in one read transaction"), &Standings { figures, goal: None });
        }
    }
    Ok(())
}

/// As many files as Cartridge's default cache holds comfortably.
pub(super) fn files(bench: &Bench, source: &mut Source, file_bytes: usize) -> Result<Files> {
    let count = (bench.size(128, 4) * MIB / file_bytes).min(small_files(bench));
    source.files(Paths::sorted(count), file_bytes)
}

/// The median time of one read in each store.
pub(super) fn measure(
    bench: &Bench,
    stores: &[Loaded],
    files: &Files,
    reads: Reads,
) -> Result<Vec<(Engine, f64)>> {
    let count = files.len() * if files.file_bytes == KIB { 1 } else { 4 };
    let mut buffer = Vec::new();
    let samples = interleave(stores, bench.rounds(5), |loaded, round| {
        let paths = Paths::picks(count, files.len(), &mut Rng::with_seed(round as u64));
        let mut seconds = 0.0;
        loaded.store.reader(reads, &mut |get| {
            seconds = timed(|| read_all(get, &paths, files.file_bytes, &mut buffer))?;
            Ok(())
        })?;
        Ok(seconds / count as f64)
    })?;
    // The first check filled the caches. This one sees the bytes that a hit returns.
    stores.iter().try_for_each(|loaded| loaded.check(files.iter()))?;
    Ok(stores.iter().map(|loaded| loaded.engine).zip(samples.into_iter().map(median)).collect())
}

pub(super) fn read_all(
    get: &mut Get,
    paths: &Paths,
    file_bytes: usize,
    buffer: &mut Vec<u8>,
) -> Result<()> {
    for path in paths.iter() {
        get(path, buffer)?;
        ensure!(black_box(&*buffer).len() == file_bytes, "{path} has the wrong length");
    }
    Ok(())
}

fn print(title: &str, standings: &Standings) {
    let mut table = Table::new(title, &["engine", "time", "Cartridge ÷ this"]);
    for &(engine, seconds) in &standings.figures {
        standings.compare(engine, table.row(engine, [time(seconds)]));
    }
    table.print();
}
