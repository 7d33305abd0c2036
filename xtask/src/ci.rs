//! `cargo xtask ci`: every check that a change must pass.

use std::fmt;
use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};

use crate::cargo;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// Fail, instead of skipping, when a check or a test needs a tool that is missing
    #[arg(long)]
    no_skips: bool,
}

/// A Cargo subcommand that a minimal toolchain lacks.
#[derive(Clone, Copy)]
struct Tool {
    subcommand: &'static str,
    install: &'static str,
}

const RUSTFMT: Tool = Tool { subcommand: "fmt", install: "rustup component add rustfmt" };
const CLIPPY: Tool = Tool { subcommand: "clippy", install: "rustup component add clippy" };
const DENY: Tool = Tool { subcommand: "deny", install: "cargo install --locked cargo-deny" };

struct Step {
    name: &'static str,
    needs: Option<Tool>,
    command: Command,
}

enum Outcome {
    Passed,
    Skipped(String),
    Failed(String),
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let started = Instant::now();
    let mut summary = Vec::new();
    let mut failed = Vec::new();
    // A failure does not stop the run, so that one run shows everything there is to fix.
    for mut step in steps(args) {
        println!("==> {}: {}", step.name, cargo::line(&step.command));
        let step_started = Instant::now();
        let outcome = step.run(args);
        let seconds = step_started.elapsed().as_secs_f64();
        let row = format!("{:<16}{seconds:>7.1} s  {outcome}", step.name);
        println!("<== {row}\n");
        summary.push(row);
        if let Outcome::Failed(_) = outcome {
            failed.push(step.name);
        }
    }
    println!("{}", summary.join("\n"));
    println!("{:<16}{:>7.1} s", "total", started.elapsed().as_secs_f64());
    ensure!(failed.is_empty(), "these checks failed: {}", failed.join(", "));
    Ok(())
}

fn steps(args: &Args) -> Vec<Step> {
    let step = |name, needs, line: &str| {
        let words: Vec<_> = line.split(' ').collect();
        Step { name, needs, command: cargo::command(&words) }
    };
    let mut docs = step("docs", None, "doc --workspace --no-deps --locked");
    docs.command.env("RUSTDOCFLAGS", "-D warnings");
    let mut tests = step("tests", None, "test --workspace --locked");
    if args.no_skips {
        tests.command.env("CARTRIDGE_NO_SKIPS", "1");
    }

    let mut steps = vec![
        step("format", Some(RUSTFMT), "fmt --all --check"),
        step("check", None, "check --workspace --all-targets --locked"),
        step("clippy", Some(CLIPPY), "clippy --workspace --all-targets --locked -- -D warnings"),
        docs,
        tests,
    ];
    if cargo::workspace_root().join("benches/Cargo.toml").exists() {
        let line = "fmt --check --manifest-path benches/Cargo.toml";
        steps.push(step("format benches", Some(RUSTFMT), line));
    }
    // Advisories are left out: they need the network, and change when the code has not.
    steps.push(step("dependencies", Some(DENY), "deny check licenses bans sources"));
    steps
}

impl Step {
    fn run(&mut self, args: &Args) -> Outcome {
        if let Some(Tool { subcommand, install }) = self.needs
            && !cargo::has_subcommand(subcommand)
        {
            let reason = format!("`cargo {subcommand}` is missing; get it with `{install}`");
            return if args.no_skips { Outcome::Failed(reason) } else { Outcome::Skipped(reason) };
        }
        match cargo::run(&mut self.command) {
            Ok(()) => Outcome::Passed,
            Err(error) => Outcome::Failed(format!("{error:#}")),
        }
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Passed => f.write_str("ok"),
            Self::Skipped(reason) => write!(f, "skipped: {reason}"),
            Self::Failed(reason) => write!(f, "FAILED: {reason}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn missing_tool_is_a_skip_unless_skips_are_forbidden() {
        let needs = Some(Tool { subcommand: "no-such-tool", install: "nothing" });
        let mut step = Step { name: "example", needs, command: cargo::command(&["--version"]) };
        assert!(matches!(step.run(&Args { no_skips: false }), Outcome::Skipped(_)));
        assert!(matches!(step.run(&Args { no_skips: true }), Outcome::Failed(_)));
    }
}
