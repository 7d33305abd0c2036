//! What encryption with a raw key costs.

use anyhow::Result;

use super::pack::{Input, Packer, Tool};
use super::read;
use crate::engines::{Engine, Loaded, Reads};
use crate::harness::{Bench, KIB, MIB, interleave, median};
use crate::table::{Table, Target, size, time};

const HEADS: [&str; 4] = ["figure", "unencrypted", "encrypted", "ratio"];

pub(super) fn run(bench: &Bench) -> Result<()> {
    reads(bench)?;
    packing(bench)
}

fn reads(bench: &Bench) -> Result<()> {
    let mut table = Table::new("Cached random read", &HEADS);
    for mut source in bench.sources()? {
        for file_bytes in [KIB, 16 * KIB, MIB] {
            let files = read::files(bench, &mut source, file_bytes)?;
            let stores = Loaded::each(bench, &[Engine::Cartridge, Engine::Encrypted], &files)?;
            let figures = read::measure(bench, &stores, &files, Reads::Newest)?;
            let (clear, encrypted) = (figures[0].1, figures[1].1);
            table
                .row(format!("{files}, {source}"), [clear, encrypted].map(time))
                .ratio(encrypted / clear, Some(Target::AtMost(1.1)));
        }
    }
    table.print();
    Ok(())
}

fn packing(bench: &Bench) -> Result<()> {
    let Some(input) = Input::warm(bench)? else { return Ok(()) };
    let packers = [Packer::new(bench, Tool::Cart)?, Packer::new(bench, Tool::EncryptedCart)?];
    let samples = interleave(&packers, bench.rounds(3), |packer, _| packer.pack(bench, &input))?;
    let times = [0, 1].map(|index| median(samples[index].iter().copied()));
    let sizes = [packers[0].packed_bytes()?, packers[1].packed_bytes()?];
    let verifies = [packers[0].verify()?, packers[1].verify()?];

    let mut table = Table::new(format!("Packing {}", input.description), &HEADS);
    table
        .row("time to pack", times.map(time))
        .ratio(times[1] / times[0], Some(Target::AtMost(1.4)));
    table.row("size", sizes.map(size)).ratio(sizes[1] / sizes[0], None);
    table.row("time to verify, once", verifies.map(time)).ratio(verifies[1] / verifies[0], None);
    table.print();
    Ok(())
}
