//! Runs the crash simulator, which is a package of its own so that xtask builds without the archive.

use anyhow::Result;

use crate::cargo;

#[derive(Debug, clap::Args)]
#[command(disable_help_flag = true)]
pub(crate) struct Args {
    /// The simulator's options: --states N, --seed S, --workloads N, --drop-sync KIND, --help
    #[arg(allow_hyphen_values = true, trailing_var_arg = true)]
    options: Vec<String>,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let mut command = cargo::command(&["run", "--release", "--package", "xtask-sim", "--"]);
    cargo::run(command.args(&args.options))
}
