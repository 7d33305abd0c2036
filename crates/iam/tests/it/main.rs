//! Policies, from their text to their decisions.

mod conditions;
mod documents;
mod matching;

use cartridge_iam::{Context, Policy};

/// A policy of these statements, written with single quotes for double.
fn policy(statements: &str) -> Policy {
    Policy::parse(document(statements)).unwrap()
}

fn document(statements: &str) -> String {
    format!("{{'Version': '2012-10-17', 'Statement': [{statements}]}}")
        .replace('\'', "\"")
        .replace('`', "'")
}

fn context(values: &[(&str, &str)]) -> Context {
    let mut context = Context::new();
    values.iter().for_each(|(key, value)| context.add(key, value));
    context
}

fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config {
        rng_seed,
        failure_persistence: None,
        cases: 1000,
        ..Default::default()
    }
}
