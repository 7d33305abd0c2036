//! The subcommands. The doc comment of each one's struct is its help.

mod audit;
mod branch;
mod care;
mod cat;
mod completions;
mod config;
mod create;
mod diff;
mod export;
mod host;
mod import;
mod info;
mod keygen;
mod kv;
mod log;
mod ls;
mod names;
mod policy;
mod put;
mod rekey;
mod salvage;
mod snapshot;
mod sql;
mod stat;

use crate::{Context, Result};

/// Declares the subcommands, in the order that the help lists them.
macro_rules! commands {
    ($($name:ident($args:ty),)*) => {
        #[derive(Debug, clap::Subcommand)]
        pub(crate) enum Command {
            $($name($args),)*
        }

        impl Command {
            pub(crate) fn run(self, context: &Context) -> Result {
                match self {
                    $(Self::$name(command) => command.run(context),)*
                }
            }
        }
    };
}

commands! {
    Create(create::Create),
    Add(host::Add),
    Extract(host::Extract),
    Ls(ls::Ls),
    Cat(cat::Cat),
    Put(put::Put),
    Stat(stat::Stat),
    Mkdir(names::Mkdir),
    Mv(names::Mv),
    Cp(names::Cp),
    Ln(names::Ln),
    Rm(names::Rm),
    Kv(kv::Kv),
    Sql(sql::Sql),
    Import(import::Import),
    Export(export::Export),
    Snapshot(snapshot::Snapshot),
    Branch(branch::Branch),
    Diff(diff::Diff),
    Log(log::Log),
    Policy(policy::Policy),
    Audit(audit::Audit),
    Keygen(keygen::Keygen),
    Info(info::Info),
    Verify(care::Verify),
    Salvage(salvage::Salvage),
    Vacuum(care::Vacuum),
    Compact(care::Compact),
    Config(config::Config),
    Rekey(rekey::Rekey),
    Completions(completions::Completions),
}
