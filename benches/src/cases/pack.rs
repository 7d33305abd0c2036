//! The `cart` command against SquashFS, on the toolchain's HTML docs.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use cartridge_archive::Secret;
use tempfile::TempDir;

use crate::engines::KEY;
use crate::harness::{Bench, Only, interleave, median, timed};
use crate::table::{Table, Target, count, size, skipped, time};
use crate::{docs, machine};

pub(super) fn run(bench: &Bench) -> Result<()> {
    let Some(input) = Input::warm(bench)? else { return Ok(()) };
    let mut packers = Vec::new();
    if bench.includes(Only::Cartridge) {
        packers.push(Packer::new(bench, Tool::Cart)?);
    }
    if machine::squashfs_version().is_none() {
        skipped("SquashFS", "`mksquashfs` is not installed");
    } else if bench.includes(Only::Squashfs) {
        packers.push(Packer::new(bench, Tool::Squashfs)?);
    }
    let rounds = bench.rounds(3);
    let medians = |samples: Vec<Vec<f64>>| samples.into_iter().map(median).collect::<Vec<_>>();
    let packs = medians(interleave(&packers, rounds, |packer, _| packer.pack(bench, &input))?);
    let sizes = packers.iter().map(Packer::packed_bytes).collect::<Result<Vec<_>>>()?;
    let extracts = medians(interleave(&packers, rounds, |packer, round| {
        packer.extract(bench, &input, round == 0)
    })?);

    let mut heads = vec!["figure"];
    heads.extend(packers.iter().map(|packer| packer.tool.name()));
    heads.push("Cartridge ÷ SquashFS");
    let mut table = Table::new(format!("Packing {}", input.description), &heads);
    let mut add = |label, figures: &[f64], show: fn(f64) -> String, target| {
        if !figures.is_empty() {
            let row = table.row(label, figures.iter().copied().map(show));
            if let [ours, theirs] = figures {
                row.ratio(ours / theirs, target);
            }
        }
    };
    add("time to pack", &packs, time, Some(Target::AtMost(1.25)));
    add("size", &sizes, size, Some(Target::AtMost(1.3)));
    add("time to extract", &extracts, time, None);
    if let Some(cart) = packers.iter().find(|packer| packer.tool == Tool::Cart) {
        let verifies = (0..rounds).map(|_| cart.verify()).collect::<Result<Vec<_>>>()?;
        add("time to verify", &[median(verifies)], time, None);
    }
    table.print();
    Ok(())
}

/// The folder to pack.
pub(super) struct Input {
    folder: PathBuf,
    files: Vec<PathBuf>,
    pub(super) description: String,
}

impl Input {
    /// Reads it all into the kernel's cache, or says that it is missing.
    pub(super) fn warm(bench: &Bench) -> Result<Option<Self>> {
        let Some(docs) = docs::folder() else {
            skipped("packing", docs::MISSING);
            return Ok(None);
        };
        let folder = if bench.quick { docs.join("nomicon") } else { docs };
        let files = docs::files_under(&folder)?;
        let bytes = files.iter().map(|path| Ok(fs::read(path)?.len())).sum::<Result<usize>>()?;
        let description = format!(
            "the toolchain's HTML docs: {} files, {}, cached",
            count(files.len()),
            size(bytes as f64)
        );
        Ok(Some(Self { folder, files, description }))
    }

    fn check_copy(&self, copy: &Path) -> Result<()> {
        let extracted = docs::files_under(copy)?.len();
        ensure!(
            extracted == self.files.len(),
            "{extracted} files came out of {}",
            self.files.len()
        );
        for original in &self.files {
            let copy = copy.join(original.strip_prefix(&self.folder)?);
            ensure!(fs::read(&copy)? == fs::read(original)?, "{} differs", copy.display());
        }
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Tool {
    Cart,
    EncryptedCart,
    Squashfs,
}

impl Tool {
    fn name(self) -> &'static str {
        if self == Self::Squashfs { "SquashFS" } else { "Cartridge" }
    }
}

/// A tool, and the archive that it last made.
pub(super) struct Packer {
    tool: Tool,
    archive: PathBuf,
    key_file: PathBuf,
    _folder: TempDir,
}

impl Packer {
    pub(super) fn new(bench: &Bench, tool: Tool) -> Result<Self> {
        let folder = bench.scratch()?;
        let (archive, key_file) = (folder.path().join("docs.cart"), folder.path().join("key"));
        fs::write(&key_file, KEY)?;
        Ok(Self { tool, archive, key_file, _folder: folder })
    }

    pub(super) fn pack(&self, bench: &Bench, input: &Input) -> Result<f64> {
        if self.archive.exists() {
            fs::remove_file(&self.archive)?;
        }
        bench.settle()?;
        timed(|| {
            if self.tool == Tool::Squashfs {
                let mut command = Command::new("mksquashfs");
                command.args([&input.folder, &self.archive]).arg("-no-progress");
                return finish(command.args(["-comp", "zstd", "-Xcompression-level", "3"]));
            }
            // `cart` has no flag for the node size, so then the library creates the archive.
            match (bench.node, self.tool == Tool::EncryptedCart) {
                (None, false) => {}
                (None, true) => finish(self.cart("create")?.arg("--encrypt"))?,
                (Some(_), false) => bench.options().create(&self.archive)?.close()?,
                (Some(_), true) => {
                    bench.options().secret(Secret::key(&KEY)).create(&self.archive)?.close()?;
                }
            }
            finish(self.cart("add")?.arg(&input.folder))
        })
    }

    pub(super) fn packed_bytes(&self) -> Result<f64> {
        Ok(self.archive.metadata()?.len() as f64)
    }

    pub(super) fn verify(&self) -> Result<f64> {
        timed(|| finish(&mut self.cart("verify")?))
    }

    fn extract(&self, bench: &Bench, input: &Input, check: bool) -> Result<f64> {
        let out = bench.scratch()?;
        let copy = out.path().join(input.folder.file_name().context("the docs have no name")?);
        bench.settle()?;
        let seconds = timed(|| match self.tool {
            Tool::Squashfs => finish(
                Command::new("unsquashfs")
                    .args(["-no-progress", "-d"])
                    .args([&copy, &self.archive]),
            ),
            _ => finish(self.cart("extract")?.arg("-C").arg(out.path())),
        })?;
        if check {
            input.check_copy(&copy)?;
        }
        Ok(seconds)
    }

    /// `cargo xtask bench` builds `cart` into the same folder as this program.
    fn cart(&self, subcommand: &str) -> Result<Command> {
        let mut command = Command::new(std::env::current_exe()?.with_file_name("cart"));
        command.arg(subcommand).arg(&self.archive);
        if self.tool == Tool::EncryptedCart {
            command.arg("--key-file").arg(&self.key_file);
        }
        Ok(command)
    }
}

fn finish(command: &mut Command) -> Result<()> {
    let output = command.output().with_context(|| format!("cannot start {command:?}"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success(),
        "{command:?} failed ({}): {}",
        output.status,
        complaint.trim()
    );
    Ok(())
}
