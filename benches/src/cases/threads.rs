//! How cached reads scale from one thread to two.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;
use fastrand::Rng;

use super::{read, small_files};
use crate::data::{Files, Paths};
use crate::engines::{Engine, Loaded, Reads, Store};
use crate::harness::{Bench, KIB, interleave, median, on_threads};
use crate::table::{Table, Target, rate};

/// Reads between two looks at the clock.
const BATCH: usize = 500;

pub(super) fn run(bench: &Bench) -> Result<()> {
    let (count, rounds) = (small_files(bench), bench.rounds(5));
    let period = Duration::from_millis(bench.size(100, 10));
    let mut rng = Rng::with_seed(4);
    let mut batches = || (0..400).map(|_| Paths::picks(BATCH, count, &mut rng)).collect();
    let batches: [Vec<Paths>; 2] = [batches(), batches()];
    for mut source in bench.sources()? {
        let files = source.files(Paths::sorted(count), KIB)?;
        let stores = Loaded::each(bench, &bench.engines(), &files)?;
        for Loaded { store, .. } in &stores {
            // SQLite's second connection has a mapping of its own to fill.
            read_rate(&**store, &batches, 5 * period)?;
        }
        let title = format!("Cached random reads among {files}, {source}");
        let idle = interleave(&stores, rounds, |Loaded { store, .. }, _| {
            Ok([
                read_rate(&**store, &batches[..1], period)?,
                read_rate(&**store, &batches, period)?,
            ])
        })?;
        print(format!("{title}, writer idle"), &stores, &idle, Some(Target::AtLeast(1.6)));

        let changes = (0..2 * rounds)
            .map(|_| source.files(Paths::picks(count / 20, count, &mut rng), KIB))
            .collect::<Result<Vec<_>>>()?;
        let busy = interleave(&stores, rounds, |Loaded { store, .. }, round| {
            let with = |threads: usize| {
                let changes = &changes[2 * round + threads - 1];
                while_writing(&**store, changes, || {
                    read_rate(&**store, &batches[..threads], period)
                })
            };
            Ok([with(1)?, with(2)?])
        })?;
        print(format!("{title}, while a writer commits overwrites"), &stores, &busy, None);
    }
    Ok(())
}

/// The reads a second of one thread for each list of batches, together.
fn read_rate(store: &dyn Store, batches: &[Vec<Paths>], period: Duration) -> Result<f64> {
    // One window for all, so that threads which take turns cannot pass for parallel ones.
    let started = Instant::now();
    let reads = on_threads(batches.len(), |thread| {
        let (mut reads, mut buffer) = (0, Vec::new());
        store.reader(Reads::Newest, &mut |get| {
            for batch in batches[thread].iter().cycle() {
                read::read_all(get, batch, KIB, &mut buffer)?;
                reads += BATCH;
                if started.elapsed() >= period {
                    break;
                }
            }
            Ok(())
        })?;
        Ok(reads)
    })?;
    Ok(reads.iter().sum::<usize>() as f64 / started.elapsed().as_secs_f64())
}

fn while_writing(
    store: &dyn Store,
    changes: &Files,
    measure: impl FnOnce() -> Result<f64>,
) -> Result<f64> {
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let mut changes = changes.iter().cycle().take_while(|_| !done.load(Ordering::Relaxed));
            store.writer(&mut |put| changes.try_for_each(|(path, bytes)| put(path, bytes)))
        });
        let figure = measure();
        done.store(true, Ordering::Relaxed);
        writer.join().expect("the writer panicked").and(figure)
    })
}

fn print(title: String, stores: &[Loaded], samples: &[Vec<[f64; 2]>], target: Option<Target>) {
    let mut table = Table::new(title, &["engine", "one thread", "two threads", "two ÷ one"]);
    for (&Loaded { engine, .. }, samples) in stores.iter().zip(samples) {
        let [one, two] = [0, 1].map(|index| median(samples.iter().map(|pair| pair[index])));
        let target = target.filter(|_| engine == Engine::Cartridge);
        table.row(engine, [rate(one), rate(two)]).ratio(two / one, target);
    }
    table.print();
}
