//! `cart completions`.

use clap::CommandFactory;
use clap_complete::Shell;

use crate::{Cli, Context, Result};

/// Print the script that lets a shell complete commands and flags
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  source <(cart completions bash)
  cart completions zsh > ~/.zfunc/_cart
  cart completions fish > ~/.config/fish/completions/cart.fish")]
pub(crate) struct Completions {
    /// The shell
    shell: Shell,
}

impl Completions {
    pub(crate) fn run(self, context: &Context) -> Result {
        // The generator panics if its writer fails, so it writes to memory.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), "cart", &mut script);
        context.out.data(&script)
    }
}
