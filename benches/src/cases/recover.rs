//! How much of a large archive an open reads after its writer was killed.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::ops::Range;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use cartridge_archive::Cartridge;
use rustix::fs::Advice;

use super::small_files;
use crate::child::Task;
use crate::data::{Noise, load_numbered, numbered, path};
use crate::harness::Bench;
use crate::machine;
use crate::table::{Table, Target, count, size, time};

const LARGE_FILES: u64 = 10;
const SIGKILL: i32 = 9;

pub(super) fn run(bench: &Bench) -> Result<()> {
    let folder = bench.scratch()?;
    let archive = folder.path().join("store.cart");
    let (first, bytes) = (small_files(bench), bench.size(10_000_000_000, 40_000_000));
    let cart = bench.options().create(&archive)?;
    load_numbered(&cart, first)?;
    for seed in 0..LARGE_FILES {
        cart.write_from(format!("large/{seed}.bin"), Noise::new(seed).take(bytes / LARGE_FILES))?;
    }
    cart.close()?;

    let megabytes = |bytes: f64| format!("{:.2} MB", bytes / 1e6);
    let mut table = Table::new(
        format!(
            "Reopening an uncached archive of {} and reading one file, after SIGKILL",
            size(archive.metadata()?.len() as f64)
        ),
        &["commits since the last close", "time", "read by calls", "read from the disk", "ratio"],
    );
    // What is replayed depends on how full the log is, so writers are killed at several points.
    let mut next = first;
    for commits in bench.size([300, 300, 300, 1000], [10, 10, 10, 30]) {
        next = kill_writer(bench, &archive, next..next + commits)?;
        let file = File::open(&archive)?;
        file.sync_all()?;
        rustix::fs::fadvise(&file, 0, None, Advice::DontNeed)?;

        let (before, started) = (bytes_read()?, Instant::now());
        let cart = bench.options().open(&archive)?;
        cart.read(path(next - 1))?;
        let (seconds, after) = (started.elapsed().as_secs_f64(), bytes_read()?);
        let [by_calls, from_disk] = [0, 1].map(|index| (after[index] - before[index]) as f64);

        for number in first..next {
            ensure!(cart.read(path(number))? == numbered(number), "commit {number} was lost");
        }
        table
            .row(count(next - first), [time(seconds), megabytes(by_calls), megabytes(from_disk)])
            .judge(by_calls.max(from_disk), Target::Under(10e6), megabytes);
    }
    table.print();
    Ok(())
}

/// Both counters, because the first misses io_uring and mappings. The second includes read-ahead.
fn bytes_read() -> Result<[u64; 2]> {
    let counter = |name| machine::number("/proc/self/io", name);
    Ok([counter("rchar")?, counter("read_bytes")?])
}

/// Kills a writer once it has committed `numbers`. Returns the first that it did not acknowledge.
fn kill_writer(bench: &Bench, archive: &Path, numbers: Range<usize>) -> Result<usize> {
    let mut writer = Task::CommitUntilKilled.command(bench, archive, numbers.start)?.spawn()?;
    let output = writer.stdout.take().context("the writer has no output")?;
    let mut acknowledgements = BufReader::new(output).lines().map_while(Result::ok);
    let before_kill = acknowledgements.by_ref().take(numbers.len()).count();
    writer.kill()?;
    let status = writer.wait()?;
    ensure!(status.signal() == Some(SIGKILL), "the writer stopped by itself ({status})");
    Ok(numbers.start + before_kill + acknowledgements.count())
}

/// Commits numbered files from `first` on, and prints a line after each.
pub(crate) fn commit_until_killed(cart: &Cartridge, first: usize) -> Result<()> {
    (first..).try_for_each(|number| {
        cart.write(path(number), numbered(number))?;
        // This fails if the parent has gone, so the writer never outlives it.
        Ok(writeln!(io::stdout(), "{number}")?)
    })
}
