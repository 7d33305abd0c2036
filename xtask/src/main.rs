//! The project's chores. Run `cargo xtask --help` for the list.

mod cargo;
mod ci;

use clap::Parser;

/// The project's chores.
#[derive(Debug, Parser)]
#[command(bin_name = "cargo xtask")]
enum Chore {
    /// Run every check that a change must pass
    Ci(ci::Args),
}

fn main() -> anyhow::Result<()> {
    match Chore::parse() {
        Chore::Ci(args) => ci::run(&args),
    }
}
