//! Whether an archive stays small under overwrites and deletes, and how briefly compaction locks it.

use std::path::Path;

use anyhow::{Result, ensure};
use cartridge_archive::{Cartridge, Options, Transaction};
use fastrand::Rng;

use crate::data::path;
use crate::harness::{Bench, KIB, MIB, timed};
use crate::table::{Table, Target, count, size, time};

const PATCH_BYTES: usize = 4 * KIB;
const LARGE_FILES: usize = 8;
const CHANGES_PER_TXN_MAX: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Workload {
    Mixed,
    Small,
    Patches,
}

const WORKLOADS: [(Workload, &str); 3] = [
    (Workload::Mixed, "100 B to 256 KiB"),
    (Workload::Small, "all 1 KiB"),
    (Workload::Patches, "4 KiB patches of large files"),
];

pub(super) fn run(bench: &Bench) -> Result<()> {
    let live_bytes = bench.size(32, 1) * MIB;
    sizes(bench, live_bytes)?;
    steps(bench, live_bytes)
}

fn sizes(bench: &Bench, live_bytes: usize) -> Result<()> {
    let mut table = Table::new(
        "Size after random overwrites and deletes of ten times the live data, incompressible",
        &[
            "workload",
            "time",
            "live data",
            "before close",
            "closed",
            "vacuumed",
            "closed ÷ live",
            "closed ÷ vacuumed",
        ],
    );
    for (workload, label) in WORKLOADS {
        let folder = bench.scratch()?;
        let archive = folder.path().join("store.cart");
        let length = || archive.metadata().map(|metadata| metadata.len() as f64);
        let (cart, mut model) = Model::start(&bench.options(), &archive, workload, live_bytes)?;
        let seconds = timed(|| model.churn(&cart, 10 * live_bytes))?;
        let open = length()?;
        cart.close()?;
        let closed = length()?;

        let cart = bench.options().open(&archive)?;
        model.check(&cart)?;
        cart.vacuum()?;
        model.check(&cart)?;
        cart.close()?;
        let (vacuumed, live) = (length()?, model.live_bytes() as f64);
        let figures = [time(seconds)]
            .into_iter()
            .chain([live, open, closed, vacuumed].map(size))
            .chain([format!("{:.2}", closed / live)]);
        table.row(label, figures).ratio(closed / vacuumed, Some(Target::AtMost(1.3)));
    }
    table.print();
    Ok(())
}

fn steps(bench: &Bench, live_bytes: usize) -> Result<()> {
    let mut table = Table::new(
        "`compact` after churn with automatic compaction off, and deleting every other file",
        &["workload", "live data", "before", "after", "time", "steps", "longest step", "ratio"],
    );
    for (workload, label) in WORKLOADS {
        let folder = bench.scratch()?;
        let (options, archive) =
            (bench.options().auto_compact(false), folder.path().join("a.cart"));
        let (cart, mut model) = Model::start(&options, &archive, workload, live_bytes)?;
        model.churn(&cart, live_bytes)?;
        model.thin_out(&cart)?;
        bench.settle()?;
        let started = std::time::Instant::now();
        let report = cart.compact()?;
        let (seconds, longest) =
            (started.elapsed().as_secs_f64(), report.longest_step.as_secs_f64());
        model.check(&cart)?;
        let sizes = [model.live_bytes() as u64, report.bytes_before, report.bytes_after];
        let figures = sizes.map(|bytes| size(bytes as f64)).into_iter().chain([
            time(seconds),
            count(report.steps as usize),
            time(longest),
        ]);
        table.row(label, figures).judge(longest, Target::Under(0.01), time);
    }
    table.print();
    Ok(())
}

/// What the archive should hold, by file number.
struct Model {
    workload: Workload,
    rng: Rng,
    files: Vec<Option<Vec<u8>>>,
}

impl Model {
    /// Creates an archive that keeps no history and holds about `live_bytes`.
    fn start(
        options: &Options,
        archive: &Path,
        workload: Workload,
        live_bytes: usize,
    ) -> Result<(Cartridge, Self)> {
        let cart = options.create(archive)?;
        cart.configure(|settings| settings.history_commits_max = 0)?;
        let mut model = Self { workload, rng: Rng::with_seed(8), files: Vec::new() };
        let (mut tx, mut written) = (cart.begin()?, 0);
        while written < live_bytes {
            let content = match workload {
                Workload::Patches => Some(model.noise(live_bytes / LARGE_FILES)),
                // A fifth of the paths are vacant, as they will be under `change`.
                _ => (model.rng.usize(..5) > 0).then(|| model.content()),
            };
            if let Some(content) = &content {
                tx.write(path(model.files.len()), content)?;
                written += content.len();
            }
            model.files.push(content);
        }
        tx.commit()?;
        Ok((cart, model))
    }

    fn noise(&mut self, bytes: usize) -> Vec<u8> {
        let mut noise = vec![0; bytes];
        self.rng.fill(&mut noise);
        noise
    }

    fn content(&mut self) -> Vec<u8> {
        let bytes = match self.workload {
            // Even on a log scale, as file sizes roughly are.
            Workload::Mixed => (100.0 * ((256 * KIB) as f64 / 100.0).powf(self.rng.f64())) as usize,
            Workload::Small => KIB,
            Workload::Patches => PATCH_BYTES,
        };
        self.noise(bytes)
    }

    /// Commits small transactions until they have replaced or deleted `bytes`.
    fn churn(&mut self, cart: &Cartridge, bytes: usize) -> Result<()> {
        let mut dropped = 0;
        while dropped < bytes {
            let mut tx = cart.begin()?;
            for _ in 0..self.rng.usize(1..=CHANGES_PER_TXN_MAX) {
                dropped += self.change(&mut tx)?;
            }
            tx.commit()?;
        }
        Ok(())
    }

    /// Makes one random change, and returns how many bytes it replaced or deleted.
    fn change(&mut self, tx: &mut Transaction) -> Result<usize> {
        let (number, content) = (self.rng.usize(..self.files.len()), self.content());
        let old = match &mut self.files[number] {
            Some(file) if self.workload == Workload::Patches => {
                let offset = self.rng.usize(..file.len() / PATCH_BYTES) * PATCH_BYTES;
                tx.write_at(path(number), &content, offset as u64)?;
                file[offset..][..PATCH_BYTES].copy_from_slice(&content);
                return Ok(PATCH_BYTES);
            }
            file @ Some(_) if self.rng.usize(..4) == 0 => {
                tx.remove_file(path(number))?;
                file.take()
            }
            file => {
                tx.write(path(number), &content)?;
                file.replace(content)
            }
        };
        Ok(old.map_or(0, |old| old.len()))
    }

    fn thin_out(&mut self, cart: &Cartridge) -> Result<()> {
        let mut tx = cart.begin()?;
        for (number, file) in self.files.iter_mut().enumerate().step_by(2) {
            if file.take().is_some() {
                tx.remove_file(path(number))?;
            }
        }
        Ok(tx.commit().map(drop)?)
    }

    fn live_bytes(&self) -> usize {
        self.files.iter().flatten().map(Vec::len).sum()
    }

    fn check(&self, cart: &Cartridge) -> Result<()> {
        for (number, expected) in self.files.iter().enumerate() {
            let path = path(number);
            let found = cart.exists(&path)?.then(|| cart.read(&path)).transpose()?;
            ensure!(found == *expected, "{path} is not as it was left");
        }
        let report = cart.verify()?;
        ensure!(report.is_ok(), "the archive does not verify: {:?}", report.problems);
        Ok(())
    }
}
