//! What a policy costs: one decision, and a session's reads.

use std::hint::black_box;

use anyhow::{Result, ensure};
use cartridge_archive::iam::{Context, Decision, Evaluator, Policy, Request};
use fastrand::Rng;
use sha2::{Digest, Sha256};

use super::small_files;
use crate::data::{load_numbered, path};
use crate::harness::{Bench, interleave, median, timed};
use crate::table::{Table, Target, time};

/// A hundred statements: a folder for each of 96 teams, homes, secrets, and two that apply anywhere.
fn document() -> String {
    let team = |n| {
        format!(
            "{{'Effect': 'Allow', 'Action': ['Read', 'List', 'Write'], 'Resource': '/teams/{n}/**',
          'Condition': {{'StringEquals': {{'team': 'team-{n}'}}}}}}"
        )
    };
    let others = [
        "{'Effect': 'Allow', 'Action': 'All', 'Resource': '/home/${aws:username}/**'}",
        "{'Effect': 'Allow', 'Action': 'Read', 'Resource': 'cart://d*'}",
        "{'Effect': 'Deny', 'Action': '*', 'Resource': '/**/*.key'}",
        "{'Effect': 'Deny', 'Action': 'cart:w*', 'Resource': '*', 'Condition': {'NotIpAddress': {'aws:SourceIp': '192.0.2.0/24'}}}",
    ];
    let statements: Vec<_> = (0..96).map(team).chain(others.map(String::from)).collect();
    format!("{{'Version': '2012-10-17', 'Statement': [{}]}}", statements.join(","))
        .replace('\'', "\"")
}

pub(super) fn run(bench: &Bench) -> Result<()> {
    decisions(bench)?;
    reads(bench)
}

fn decisions(bench: &Bench) -> Result<()> {
    let (evaluator, mut context) = (Evaluator::new(Policy::parse(document())?), Context::new());
    for (key, value) in
        [("aws:username", "agent"), ("team", "team-42"), ("aws:SourceIp", "192.0.2.9")]
    {
        context.set(key, value);
    }
    let resources: Vec<_> = (0..1000).map(|n| format!("/teams/42/reports/{n:05}.txt")).collect();
    let calls = bench.size(1_000_000, 10_000);
    let samples = interleave(&[0, 1, 2], bench.rounds(7), |kind, _| {
        timed(|| {
            for (call, resource) in resources.iter().cycle().take(calls).enumerate() {
                let request =
                    Request::new(["cart:read", "cart:write"][call % 2], resource, &context);
                match kind {
                    0 => {
                        ensure!(black_box(Sha256::digest(black_box([call as u8; 64]))).len() == 32)
                    }
                    1 => ensure!(evaluator.decide(&request) == Decision::Allow),
                    _ => ensure!(evaluator.policy().decide(&request) == Decision::Allow),
                }
            }
            Ok(())
        })
    })?;
    let [hash, cached, uncached] =
        [0, 1, 2].map(|kind| median(samples[kind].iter().copied()) / calls as f64);
    let mut table =
        Table::new("One decision by a policy of 100 statements", &["work", "time", "ratio"]);
    table.row("SHA-256 of 64 bytes", [time(hash)]);
    table.row("cached", [time(cached)]).judge(cached, Target::Under(100e-9), time);
    table.row("uncached", [time(uncached)]).judge(uncached, Target::Under(2e-6), time);
    table.print();
    Ok(())
}

fn reads(bench: &Bench) -> Result<()> {
    let (folder, files) = (bench.scratch()?, small_files(bench));
    let owner = bench.options().create(folder.path().join("reads.cart"))?;
    load_numbered(&owner, files)?;
    owner.policy().set(document())?;
    let (handles, mut buffer) = ([owner.session("agent")?, owner], Vec::new());
    let mut paths: Vec<_> = (0..files).map(path).collect();
    paths.iter().try_for_each(|path| handles[0].read_into(path, &mut buffer))?;
    Rng::with_seed(5).shuffle(&mut paths);
    let samples = interleave(&handles, bench.rounds(15), |cart, _| {
        timed(|| Ok(paths.iter().try_for_each(|path| cart.read_into(path, &mut buffer))?))
    })?;
    let [session, owner] = [0, 1].map(|side| median(samples[side].iter().copied()) / files as f64);
    let mut table =
        Table::new("Cached random reads of 1 KiB", &["work", "owner", "session", "ratio"]);
    table
        .row("read by path", [owner, session].map(time))
        .ratio(session / owner, Some(Target::AtMost(1.2)));
    table.print();
    Ok(())
}
