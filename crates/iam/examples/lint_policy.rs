//! Lints the policy in a file, or a flawed one if none is named.

use cartridge_iam::{Policy, Vocabulary};

const FLAWED: &str = r#"{
  "Version": "2012-10-17",
  "Statement": {"Effect": "Deny", "Action": "All", "Resource": "/secrets/*",
                "Condition": {"StringNotEqual": {"team": "security"}}}
}"#;

fn main() -> std::io::Result<()> {
    let document = std::env::args_os().nth(1).map_or(Ok(FLAWED.into()), std::fs::read)?;
    for found in Policy::lint(document, &Vocabulary::new()) {
        println!("{}: {found}", found.severity);
    }
    Ok(())
}
