//! Whether memory follows the cache's budget, not the size of a transaction or a file.

use std::io::Read;

use anyhow::{Result, ensure};
use cartridge_archive::Cartridge;

use crate::child::Task;
use crate::data::{Noise, load_numbered, numbered, path};
use crate::harness::{Bench, MIB};
use crate::machine;
use crate::table::{Table, Target, count, size};

pub(super) fn run(bench: &Bench) -> Result<()> {
    let (files, bytes) = (super::many_files(bench), bench.size(5120, 32) * MIB);
    let mut table = Table::new(
        "Peak resident memory of a process with the default cache",
        &["work", "after writing", "after reading back", "ratio"],
    );
    for (task, amount, label) in [
        (Task::ManyFiles, files, format!("{} files of 1 KiB in one transaction", count(files))),
        (Task::OneStream, bytes, format!("one incompressible file of {}", size(bytes as f64))),
    ] {
        let folder = bench.scratch()?;
        let output = task.command(bench, &folder.path().join("store.cart"), amount)?.output()?;
        ensure!(output.status.success(), "the process for {label} failed ({})", output.status);
        let text = String::from_utf8(output.stdout)?;
        let peaks = text.lines().map(str::parse).collect::<Result<Vec<f64>, _>>()?;
        ensure!(peaks.len() == 2, "the process for {label} printed {text:?}");
        let target = Target::AtMost((384 * MIB) as f64);
        table.row(label, [size(peaks[0]), size(peaks[1])]).judge(peaks[1], target, size);
    }
    table.print();
    Ok(())
}

pub(crate) fn many_files(cart: Cartridge, files: usize) -> Result<()> {
    load_numbered(&cart, files)?;
    print_peak()?;
    let mut buffer = Vec::new();
    for number in 0..files {
        cart.read_into(path(number), &mut buffer)?;
        ensure!(buffer == numbered(number), "{} has the wrong bytes", path(number));
    }
    cart.close()?;
    print_peak()
}

pub(crate) fn one_stream(cart: Cartridge, bytes: usize) -> Result<()> {
    cart.write_from("large.bin", Noise::new(0).take(bytes as u64))?;
    print_peak()?;
    let (mut file, mut original) = (cart.open_file("large.bin")?, Noise::new(0));
    let (mut found, mut expected, mut offset) = (vec![0; MIB], vec![0; MIB], 0);
    while let read @ 1.. = file.read(&mut found)? {
        original.read_exact(&mut expected[..read])?;
        ensure!(found[..read] == expected[..read], "the file has wrong bytes after {offset}");
        offset += read;
    }
    ensure!(offset == bytes, "{offset} bytes came back, of {bytes}");
    drop(file);
    cart.close()?;
    print_peak()
}

fn print_peak() -> Result<()> {
    println!("{}", machine::number("/proc/self/status", "VmHWM")? * 1024);
    Ok(())
}
