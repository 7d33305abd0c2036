//! Whether the cost of a snapshot grows with what it holds.

use anyhow::{Result, ensure};
use cartridge_archive::Cartridge;
use fastrand::Rng;

use super::open::{comparison, small_and_large};
use crate::data::{numbered, path};
use crate::harness::{Bench, KIB, interleave, median, timed};
use crate::table::{Target, size, time};

pub(super) fn run(bench: &Bench) -> Result<()> {
    let folder = bench.scratch()?;
    let archives = small_and_large(bench, folder.path())?;
    let open = |index: usize| bench.options().open(&archives[index].0);
    let carts = [(open(0)?, archives[0].1), (open(1)?, archives[1].1)];
    let spaces = [space_added(&carts[0].0)?, space_added(&carts[1].0)?];

    let mut rng = Rng::with_seed(7);
    let samples = interleave(&carts, bench.rounds(51), |(cart, files), round| {
        let name = format!("round-{round}");
        let create = timed(|| Ok(cart.snapshots().create(&name).map(drop)?))?;
        Ok([create, change_and_restore(cart, &name, rng.usize(..*files))?])
    })?;

    let mut table = comparison("Snapshots", &archives);
    for (step, label) in ["create", "restore after changing one file"].into_iter().enumerate() {
        let [small, large] =
            [0, 1].map(|index| median(samples[index].iter().map(|pair| pair[step])));
        table.row(label, [small, large].map(time)).ratio(large / small, Some(Target::Under(2.0)));
    }
    let labels = ["space added by create", "space added by create, change and restore"];
    for (step, label) in labels.into_iter().enumerate() {
        let [small, large] = spaces.map(|added| added[step]);
        let target = Target::Under((64 * KIB) as f64);
        table.row(label, [small, large].map(size)).judge(small.max(large), target, size);
    }
    table.print();
    Ok(())
}

/// Changes file `number`, and returns how long the restore takes.
fn change_and_restore(cart: &Cartridge, snapshot: &str, number: usize) -> Result<f64> {
    cart.write(path(number), numbered(!number))?;
    let seconds = timed(|| Ok(cart.snapshots().restore(snapshot)?))?;
    ensure!(cart.read(path(number))? == numbered(number), "the restore left the change in place");
    Ok(seconds)
}

/// How much more is in use after a snapshot, and after restoring it too.
fn space_added(cart: &Cartridge) -> Result<[f64; 2]> {
    let used = || -> Result<f64> {
        // Closing a clone checkpoints and drops the log, whose space would swamp the figure.
        cart.clone().close()?;
        Ok(cart.stats()?.used_bytes as f64)
    };
    let before = used()?;
    cart.snapshots().create("first")?;
    let created = used()?;
    change_and_restore(cart, "first", 0)?;
    Ok([created - before, used()? - before])
}
