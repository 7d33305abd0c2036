//! Work that needs a process of its own, for which this program starts itself.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::Result;

use crate::cases::{memory, recover};
use crate::harness::{self, Bench, Node, name_of};

#[derive(Debug, clap::Subcommand)]
pub(crate) enum Job {
    #[command(hide = true)]
    Child { task: Task, archive: PathBuf, amount: usize, node: Option<Node> },
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub(crate) enum Task {
    ManyFiles,
    OneStream,
    CommitUntilKilled,
}

impl Task {
    /// The command that does this task, with its output piped.
    pub(crate) fn command(self, bench: &Bench, archive: &Path, amount: usize) -> Result<Command> {
        let mut command = Command::new(std::env::current_exe()?);
        command.arg("child").arg(name_of(&self)).arg(archive).arg(amount.to_string());
        command.args(bench.node.as_ref().map(name_of));
        command.stdout(Stdio::piped()).stderr(Stdio::inherit());
        Ok(command)
    }
}

impl Job {
    pub(crate) fn run(self) -> Result<()> {
        let Self::Child { task, archive, amount, node } = self;
        let cart = harness::options(node).open_or_create(archive)?;
        match task {
            Task::ManyFiles => memory::many_files(cart, amount),
            Task::OneStream => memory::one_stream(cart, amount),
            Task::CommitUntilKilled => recover::commit_until_killed(&cart, amount),
        }
    }
}
