//! Many small files in one durable transaction.

use anyhow::Result;

use super::{Standings, small_files};
use crate::data::Paths;
use crate::engines::{self, Engine};
use crate::harness::{Bench, KIB, interleave, median, timed};
use crate::table::{Table, Target, rate, time};

pub(super) fn run(bench: &Bench, paths: fn(usize) -> Paths) -> Result<()> {
    let engines = bench.engines();
    for mut source in bench.sources()? {
        let files = source.files(paths(small_files(bench)), KIB)?;
        let samples = interleave(&engines, bench.rounds(5), |&engine, round| {
            // Creating and deleting plain files would otherwise be most of the run.
            if engine == Engine::Files && round > 0 {
                return Ok(None);
            }
            let folder = bench.scratch()?;
            let store = engine.open(bench, folder.path())?;
            bench.settle()?;
            let seconds = timed(|| store.load(&files))?;
            store.close()?;
            if round == 0 {
                engines::check(engine, &*engine.open(bench, folder.path())?, files.iter())?;
            }
            Ok(Some(files.len() as f64 / seconds))
        })?;
        let rates = samples.into_iter().map(|rates| median(rates.into_iter().flatten()));
        let standings = Standings {
            figures: engines.iter().copied().zip(rates).collect(),
            goal: Some((Engine::Lmdb, Target::AtLeast(1.2))),
        };
        let order = if files.sorted { "folder by folder" } else { "in random order" };
        let mut table = Table::new(
            format!("One durable transaction of {files}, {source}, {order}"),
            &["engine", "time", "files", "Cartridge's rate ÷ this"],
        );
        for &(engine, per_second) in &standings.figures {
            let figures = [time(files.len() as f64 / per_second), rate(per_second)];
            standings.compare(engine, table.row(engine, figures));
        }
        table.print();
    }
    Ok(())
}
