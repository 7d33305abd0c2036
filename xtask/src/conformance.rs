//! `cargo xtask conformance`: the product against test data that others made.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use crate::cargo;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// A folder with iam-cases.jsonl: lines for `cart policy simulate`, each with an `expected` decision
    dir: PathBuf,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let path = std::path::absolute(args.dir.join("iam-cases.jsonl"))?;
    let cases = std::fs::read_to_string(&path)
        .with_context(|| format!("cannot read {}", path.display()))?;
    let mut simulate = cargo::command(&[
        "run",
        "--quiet",
        "--package",
        "cartridge-cli",
        "--",
        "policy",
        "simulate",
    ]);
    let output = simulate.arg(&path).stderr(std::process::Stdio::inherit()).output()?;
    let decisions = String::from_utf8(output.stdout)?;
    let (mut decisions, mut total, mut agreed) = (decisions.lines(), 0, 0);
    for (index, line) in cases.lines().enumerate().filter(|(_, line)| !line.trim().is_empty()) {
        let case: serde_json::Value = serde_json::from_str(line)?;
        let (expected, found) =
            (case["expected"].as_str().context("a case has no `expected`")?, decisions.next());
        total += 1;
        if found == Some(expected) {
            agreed += 1;
        } else {
            println!(
                "line {}: expected {expected}, found {}",
                index + 1,
                found.unwrap_or("nothing")
            );
        }
    }
    println!("policies: {agreed} of {total} cases agree");
    ensure!(total > 0 && agreed == total, "the policy cases do not all agree");
    Ok(())
}
