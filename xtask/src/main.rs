//! The project's chores. Run `cargo xtask --help` for the list.

mod bench;
mod cargo;
mod ci;
mod conformance;
mod dist;
mod golden;
mod torn_write;

use clap::Parser;

/// The project's chores.
#[derive(Debug, Parser)]
#[command(bin_name = "cargo xtask")]
enum Chore {
    /// Measure Cartridge against its peers and its targets
    Bench(bench::Args),
    /// Run every check that a change must pass
    Ci(ci::Args),
    /// Run the product against a folder of outside test data
    Conformance(conformance::Args),
    /// Build the cart command and the SQLite extension into target/dist/
    Dist,
    /// Check that the archives in golden/ still open whole
    Golden(golden::Args),
    /// Crash random workloads at every I/O step, and check what is left
    TornWrite(torn_write::Args),
}

fn main() -> anyhow::Result<()> {
    match Chore::parse() {
        Chore::Bench(args) => bench::run(&args),
        Chore::Ci(args) => ci::run(&args),
        Chore::Conformance(args) => conformance::run(&args),
        Chore::Dist => dist::run(),
        Chore::Golden(args) => golden::run(&args),
        Chore::TornWrite(args) => torn_write::run(&args),
    }
}
