//! `cart create`.

use std::path::PathBuf;

use cartridge_archive::{
    Cartridge, Compression, ErrorKind, MAIN_BRANCH, NodeSize, Secret, Settings,
};

use crate::context::{WRITES, close, hint_on};
use crate::failure::Exit;
use crate::flags::{Limit, limit};
use crate::json::Row;
use crate::{Context, Failure, Result, secret, text};

/// Make a new, empty archive
///
/// An existing file is never replaced. `cart config` can change the size limits later; the other
/// choices are for good.
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  cart create app.cart
  cart create app.cart --compress lz4 --max-size 1GiB
  cart create private.cart --encrypt
  cart create private.cart --key-file private.key")]
pub(crate) struct Create {
    /// The file to make
    archive: PathBuf,
    /// How to compress content: zstd is smaller, lz4 is quicker
    #[arg(long, value_name = "METHOD", default_value = "zstd", ignore_case = true)]
    compress: Method,
    /// Encrypt with --key-file (which implies this), CART_PASSPHRASE or a prompted passphrase
    #[arg(long)]
    encrypt: bool,
    /// Give every page a SHA-256 beside its CRC32C
    #[arg(long)]
    page_sha256: bool,
    /// The size of tree nodes: 4k writes less for each change, 16k makes shallower trees
    #[arg(long, value_name = "SIZE", default_value = "4k", ignore_case = true)]
    node_size: Node,
    /// Refuse to let the archive grow past this size, such as 10M or 1GiB
    #[arg(long, value_name = "SIZE", value_parser = limit)]
    max_size: Option<Limit>,
    /// Refuse to let any file in it grow past this size
    #[arg(long, value_name = "SIZE", value_parser = limit)]
    max_file_size: Option<Limit>,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Method {
    Zstd,
    Lz4,
    None,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Node {
    #[value(name = "4k")]
    Small,
    #[value(name = "16k")]
    Large,
}

const TAKEN: &str = "choose another name, or remove the file first";

impl Create {
    pub(crate) fn run(self, context: &Context) -> Result {
        context.refuse_as()?;
        self.create(context).map_err(|failure| failure.in_archive(&self.archive))
    }

    fn create(&self, context: &Context) -> Result {
        context.refuse_at(WRITES)?;
        if context.flags.branch.as_deref().is_some_and(|branch| branch != MAIN_BRANCH) {
            return Err(Failure::usage("--branch does not apply: a new archive has only main"));
        }
        let limited = self.max_size.is_some() || self.max_file_size.is_some();
        let set_limits = |settings: &mut Settings| {
            settings.archive_bytes_max = self.max_size.and_then(|limit| limit.0);
            settings.file_bytes_max = self.max_file_size.and_then(|limit| limit.0);
        };
        // Find out before there is a file to leave behind, or a passphrase to type in vain.
        if limited {
            Cartridge::in_memory()?.configure(set_limits)?;
        }
        if self.archive.symlink_metadata().is_ok() {
            return Err(Failure::new(Exit::Failed, "already-exists", "already exists").hint(TAKEN));
        }

        let mut options = context
            .write_options()
            .page_sha256(self.page_sha256)
            .compression(match self.compress {
                Method::Zstd => Compression::Zstd,
                Method::Lz4 => Compression::Lz4,
                Method::None => Compression::None,
            })
            .node_size(match self.node_size {
                Node::Small => NodeSize::Small,
                Node::Large => NodeSize::Large,
            });
        if self.encrypt || context.flags.key_file.is_some() {
            options = options.secret(self.secret(context)?);
        }
        let cart = options
            .create(&self.archive)
            .map_err(|error| hint_on(error, ErrorKind::AlreadyExists, TAKEN))?;
        if limited {
            cart.configure(set_limits)?;
        }
        let info = cart.info();
        close(cart)?;
        if !info.encrypted {
            context.warn_if_passphrase_is_unused(&self.archive);
        }
        let row = Row::new().name("archive", &self.archive).value("id", text::hex(&info.id));
        context.out.result(row.value("encrypted", info.encrypted))
    }

    fn secret(&self, context: &Context) -> Result<Secret> {
        match context.given_secret()? {
            Some(secret) => Ok(secret),
            None if secret::can_prompt() => secret::prompt_new(&self.archive),
            None => Err(Failure::new(
                Exit::Denied,
                "key-needed",
                "--encrypt needs a key or a passphrase",
            )
            .hint("give --key-file, set CART_PASSPHRASE, or run in a terminal")),
        }
    }
}
