//! What the figures were measured on, and the kernel's counters for this process.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use crate::harness::{Bench, name_of};
use crate::table;

/// The hardware, the versions and any setting that changes the figures.
pub(crate) fn describe(bench: &Bench) -> String {
    let unknown = || "unknown".to_owned();
    let cpu = field("/proc/cpuinfo", "model name").unwrap_or_else(|_| unknown());
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let memory = number("/proc/meminfo", "MemTotal")
        .map_or_else(|_| unknown(), |kib| table::size(kib as f64 * 1024.0));
    let system = first_line("uname", "-sr").unwrap_or_else(unknown);
    let filesystem = filesystem(&bench.parent).unwrap_or_else(unknown);
    let rustc = first_line("rustc", "--version").unwrap_or_else(unknown);
    let lmdb = heed::lmdb_version();
    let mut line = format!(
        "{cpu}, {cores} cores, {memory}, {system}, {filesystem}; {rustc}; Cartridge {}, \
         LMDB {}.{}.{} (heed {}), redb {}, SQLite {}",
        locked_version("cartridge-archive"),
        lmdb.major,
        lmdb.minor,
        lmdb.patch,
        locked_version("heed"),
        locked_version("redb"),
        rusqlite::version(),
    );
    if let Some(squashfs) = squashfs_version() {
        line += &format!(", {squashfs}");
    }
    line += ".";
    if let Some(node) = &bench.node {
        line += &format!(" Nodes of {}.", name_of(node));
    }
    if bench.quick {
        line += " Quick run: the sizes are too small for the targets to mean anything.";
    }
    if filesystem == "tmpfs" {
        line += " This folder is in memory, where a sync is free: choose a disk with `--dir`.";
    }
    line
}

pub(crate) fn squashfs_version() -> Option<String> {
    first_line("mksquashfs", "-version")
}

/// The number after `name:` in a file such as `/proc/self/status`.
pub(crate) fn number(file: &str, name: &str) -> Result<u64> {
    Ok(field(file, name)?.trim_end_matches(" kB").parse()?)
}

fn field(file: &str, name: &str) -> Result<String> {
    let text = fs::read_to_string(file).with_context(|| format!("cannot read {file}"))?;
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    let found = fields.find(|(key, _)| key.trim() == name);
    Ok(found.with_context(|| format!("{file} has no {name}"))?.1.trim().to_owned())
}

fn first_line(program: &str, argument: &str) -> Option<String> {
    let output = Command::new(program).arg(argument).output().ok()?;
    Some(String::from_utf8_lossy(&output.stdout).lines().next()?.to_owned())
}

fn filesystem(folder: &Path) -> Option<String> {
    let mounts = fs::read_to_string("/proc/self/mounts").ok()?;
    let above = mounts.lines().filter_map(|line| {
        let mut words = line.split(' ').skip(1);
        words.next().filter(|point| folder.starts_with(point)).zip(words.next())
    });
    above.max_by_key(|(point, _)| point.len()).map(|(_, kind)| kind.to_owned())
}

fn locked_version(package: &str) -> &'static str {
    let entry = format!("name = \"{package}\"\nversion = \"");
    let rest = include_str!("../Cargo.lock").split_once(&entry);
    rest.and_then(|(_, rest)| rest.split('"').next()).unwrap_or("unknown")
}
