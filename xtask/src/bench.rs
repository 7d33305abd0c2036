//! `cargo xtask bench`: builds the benchmarks under `benches/` in release, and runs them.

use std::env;
use std::path::{self, Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::cargo;

/// The cases that run the `cart` command. The others need not wait for it to build.
const CASES_WITH_CART: [&str; 2] = ["pack", "encryption"];

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The cases to run [default: all]: read, read-16k, read-1m, threads, commit, commit-shared,
    /// load, load-shuffled, space, pack, open, memory, recover, snapshot, encryption, churn, sql,
    /// sql-1g, policy, audit.
    /// With --parts, patterns for the names of the benchmarks
    #[arg(value_name = "CASE")]
    cases: Vec<String>,
    /// Use small sizes, to check that the cases work
    #[arg(long)]
    quick: bool,
    /// Run the Criterion benchmarks of the parts instead of the comparison
    #[arg(long, conflicts_with_all = ["dir", "node_size", "only", "content", "rounds"])]
    parts: bool,
    /// A folder on the disk to measure [default: under the target folder]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// The size of Cartridge's tree nodes [default: the library's]
    #[arg(long, value_parser = ["4k", "16k"])]
    node_size: Option<String>,
    /// Measure only these, separated by commas: cartridge, lmdb, redb, sqlite, files, squashfs
    #[arg(long, value_name = "ENGINE")]
    only: Option<String>,
    /// Use one kind of content, where a case has both
    #[arg(long, value_parser = ["incompressible", "real"])]
    content: Option<String>,
    /// How many rounds each median is taken over [default: by case]
    #[arg(long)]
    rounds: Option<u16>,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let root = cargo::workspace_root();
    // One folder for both projects: they share most dependencies, and `compare` finds `cart` there.
    let target = env::var_os("CARGO_TARGET_DIR").map_or(Ok(root.join("target")), path::absolute)?;
    let name = if args.parts { "parts" } else { "compare" };
    build(&root.join("benches"), name, &target)?;
    let mut program = Command::new(target.join("release").join(name));
    program.args(args.quick.then_some("--quick"));

    if args.parts {
        program.arg("--bench").env("CRITERION_HOME", target.join("criterion"));
        return cargo::run(program.args((!args.cases.is_empty()).then(|| args.cases.join("|"))));
    }
    if args.cases.is_empty() || args.cases.iter().any(|case| CASES_WITH_CART.contains(&&**case)) {
        build(&root, "cart", &target)?;
    }
    program.args(&args.cases);
    program.arg("--dir").arg(args.dir.clone().unwrap_or_else(|| target.join("bench-data")));
    for (flag, value) in [
        ("--node-size", &args.node_size),
        ("--only", &args.only),
        ("--content", &args.content),
        ("--rounds", &args.rounds.map(|rounds| rounds.to_string())),
    ] {
        if let Some(value) = value {
            program.args([flag, value]);
        }
    }
    cargo::run(&mut program)
}

fn build(project: &Path, binary: &str, target: &Path) -> Result<()> {
    // From inside the project, so that Cargo reads its `.cargo/config.toml`.
    let mut command = cargo::command(&["build", "--release", "--bin", binary]);
    cargo::run(command.current_dir(project).arg("--target-dir").arg(target))
}
