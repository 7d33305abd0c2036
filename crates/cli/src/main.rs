//! The `cart` command.
//!
//! Each command is a module of [`commands`]: a clap struct whose `run` takes a [`Context`]. The
//! context opens archives as the shared [`flags`] ask, and owns the [`output`]. A command fails by
//! returning a [`Failure`], which decides the exit code.

#![forbid(unsafe_code)]
// The printing macros panic when their stream is full or closed.
#![deny(clippy::print_stdout, clippy::print_stderr)]

mod change;
mod commands;
mod context;
mod failure;
mod flags;
mod json;
mod output;
mod progress;
mod secret;
mod text;

use std::process::ExitCode;

use clap::Parser;

use crate::context::Context;
use crate::failure::{Failure, Result};
use crate::output::Output;

/// Keep files and records in one crash-safe archive
#[derive(Debug, Parser)]
#[command(
    name = "cart",
    version,
    max_term_width = 100,
    after_help = "\
Examples:
  echo hello | cart put app.cart notes/today.md
  cart ls app.cart -lR
  cart snapshot create app.cart before-upgrade
  cart cat app.cart notes/today.md --at before-upgrade

Environment:
  CART_PASSPHRASE      The passphrase of an encrypted archive, in place of a prompt
  CART_NEW_PASSPHRASE  The new passphrase, for `cart rekey`
  CART_ACTOR           Who `cart log` says made a commit, in place of your user name

Exit codes:
  0 done, 1 failed, 2 usage, 3 damaged or truncated, 4 denied or wrong key, 5 busy"
)]
struct Cli {
    #[command(subcommand)]
    command: commands::Command,
    #[command(flatten)]
    flags: flags::Flags,
}

fn main() -> ExitCode {
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => return explain(&error),
    };
    let context = Context::new(cli.flags);
    let outcome = cli.command.run(&context);
    let flushed = context.finish().and(context.out.flush());
    context.out.conclude(outcome.and(flushed).map_err(|failure| context.locate(failure)))
}

/// Prints the help, the version, or what is wrong with the arguments.
fn explain(error: &clap::Error) -> ExitCode {
    let mut flags = std::env::args_os().take_while(|argument| argument != "--");
    let json = flags.any(|argument| argument == "--json");
    let out = Output::new(json, false);
    if !error.use_stderr() {
        return out.conclude(error.print().map_err(Failure::stdout));
    }
    let message = error.to_string();
    if json {
        let cause = message.split("\n\n").next().unwrap_or_default();
        return out.conclude(Err(Failure::usage(cause.trim_start_matches("error: ").trim())));
    }
    // Clap quotes the arguments, and they may hold control characters.
    message.lines().for_each(|line| out.diagnostic(line));
    failure::Exit::Usage.into()
}
