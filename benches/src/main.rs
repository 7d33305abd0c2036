//! Measures Cartridge against its peers and its targets. `cargo xtask bench` builds and runs it.

mod cases;
mod child;
mod data;
mod docs;
mod engines;
mod harness;
mod machine;
mod table;

use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::{Parser, ValueEnum};

use crate::cases::Case;
use crate::child::Job;
use crate::data::Content;
use crate::harness::{Bench, Node, Only};

/// Measures Cartridge against its peers, and prints Markdown tables.
#[derive(Debug, Parser)]
#[command(args_conflicts_with_subcommands = true, disable_help_subcommand = true)]
struct Args {
    /// The cases to run [default: all]
    cases: Vec<Case>,
    /// Use small sizes, to check that the cases work
    #[arg(long)]
    quick: bool,
    /// Where to put the stores [default: beside this program]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// The size of Cartridge's tree nodes [default: the library's]
    #[arg(long)]
    node_size: Option<Node>,
    /// Measure only these engines
    #[arg(long, value_name = "ENGINE", value_delimiter = ',')]
    only: Vec<Only>,
    /// Use one kind of content, where a case has both
    #[arg(long)]
    content: Option<Content>,
    /// How many rounds each median is taken over [default: by case]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: Option<u16>,
    #[command(subcommand)]
    job: Option<Job>,
}

fn main() -> Result<()> {
    let args = Args::parse();
    if let Some(job) = args.job {
        return job.run();
    }
    let parent = match args.dir {
        Some(dir) => dir,
        None => std::env::current_exe()?.with_file_name("bench-data"),
    };
    std::fs::create_dir_all(&parent)
        .with_context(|| format!("cannot create {}", parent.display()))?;
    let bench = Bench {
        parent: parent.canonicalize()?,
        quick: args.quick,
        node: args.node_size,
        only: args.only,
        content: args.content,
        rounds: args.rounds.map(usize::from),
    };
    println!("{}\n", machine::describe(&bench));

    let cases = if args.cases.is_empty() { Case::value_variants() } else { &args.cases };
    let mut failed = Vec::new();
    // A missed target is a result. Only an error or wrong bytes fail the run, and only at its end.
    for case in cases {
        let (name, started) = (harness::name_of(case), Instant::now());
        println!("## {name}\n");
        if let Err(error) = case.run(&bench) {
            println!("FAILED: {error:#}\n");
            failed.push(name.clone());
        }
        eprintln!("({name} took {:.1} s)", started.elapsed().as_secs_f64());
    }
    ensure!(failed.is_empty(), "these cases failed: {}", failed.join(", "));
    Ok(())
}
