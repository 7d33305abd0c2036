//! `cargo xtask golden`: archives that earlier versions wrote must open whole.

use anyhow::Result;

use crate::cargo;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// First write the samples of the current format that are missing. None is ever replaced
    #[arg(long)]
    add: bool,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let words = "test --package cartridge-archive --test it -- --nocapture golden::";
    let mut tests = cargo::command(&words.split(' ').collect::<Vec<_>>());
    if args.add {
        tests.env("CARTRIDGE_ADD_GOLDEN", "1");
    }
    cargo::run(&mut tests)
}
