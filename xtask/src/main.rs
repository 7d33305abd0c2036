//! The project's chores. Run `cargo xtask --help` for the list.

mod cargo;
mod ci;
mod golden;

use clap::Parser;

/// The project's chores.
#[derive(Debug, Parser)]
#[command(bin_name = "cargo xtask")]
enum Chore {
    /// Run every check that a change must pass
    Ci(ci::Args),
    /// Check that the archives in golden/ still open whole
    Golden(golden::Args),
}

fn main() -> anyhow::Result<()> {
    match Chore::parse() {
        Chore::Ci(args) => ci::run(&args),
        Chore::Golden(args) => golden::run(&args),
    }
}
