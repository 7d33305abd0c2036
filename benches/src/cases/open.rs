//! Whether the cost of opening an archive grows with what it holds.

use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Result, ensure};
use fastrand::Rng;

use super::many_files;
use crate::data::{load_numbered, numbered, path};
use crate::harness::{Bench, interleave, median};
use crate::table::{Table, Target, count, time};

pub(super) fn run(bench: &Bench) -> Result<()> {
    let folder = bench.scratch()?;
    let archives = small_and_large(bench, folder.path())?;
    let (options, mut rng) = (bench.options(), Rng::with_seed(6));
    let samples = interleave(&archives, bench.rounds(501), |(archive, files), _| {
        let number = rng.usize(..*files);
        let path = path(number);
        let started = Instant::now();
        let cart = options.open(archive)?;
        let content = cart.read(&path)?;
        let seconds = started.elapsed().as_secs_f64();
        ensure!(content == numbered(number), "{path} has the wrong bytes");
        Ok(seconds)
    })?;
    let [small, large] = [0, 1].map(|index| median(samples[index].iter().copied()));
    let mut table = comparison("Opening, with the file in the kernel's cache", &archives);
    table
        .row("open and read one file", [small, large].map(time))
        .ratio(large / small, Some(Target::Under(2.0)));
    table.print();
    Ok(())
}

/// Two closed archives of numbered files, and how many each holds.
pub(super) fn small_and_large(bench: &Bench, folder: &Path) -> Result<[(PathBuf, usize); 2]> {
    let archives = [1000, many_files(bench)].map(|n| (folder.join(format!("{n}.cart")), n));
    for (archive, files) in &archives {
        let cart = bench.options().create(archive)?;
        load_numbered(&cart, *files)?;
        cart.close()?;
    }
    bench.settle().map(|()| archives)
}

/// A table with a column for each of the two.
pub(super) fn comparison(title: &str, archives: &[(PathBuf, usize); 2]) -> Table {
    let [small, large] = archives.each_ref().map(|(_, files)| format!("{} files", count(*files)));
    Table::new(title, &["figure", &small, &large, "ratio"])
}
