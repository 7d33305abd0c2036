//! The subcommands. The doc comment of each one's struct is its help.

mod create;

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
}
