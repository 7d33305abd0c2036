//! What `cargo xtask torn-write` runs.

use std::process::ExitCode;
use std::time::Instant;

use clap::Parser;
use xtask_sim::{Campaign, Kind};

fn main() -> ExitCode {
    let (campaign, since) = (Campaign::parse(), Instant::now());
    let outcome = campaign.run(|before, after| {
        if before / 50_000 < after / 50_000 {
            eprintln!("{after} states in {:.0?}", since.elapsed());
        }
    });
    match outcome {
        Ok(tally) => {
            for kind in Kind::ALL {
                println!("{:>10}  {kind}", tally.of(kind));
            }
            let (states, seconds) = (tally.states(), since.elapsed().as_secs_f64());
            println!(
                "{states:>10}  crash states passed, from {} workloads in {seconds:.1} s ({:.0} a second)",
                tally.workloads(),
                states as f64 / seconds
            );
            ExitCode::SUCCESS
        }
        Err(failure) => {
            eprintln!("{failure}");
            ExitCode::FAILURE
        }
    }
}
