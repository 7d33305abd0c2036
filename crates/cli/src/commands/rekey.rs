//! `cart rekey`.

use std::path::PathBuf;

use cartridge_archive::{Error, ErrorKind, Secret};

use crate::context::{WRITES, close};
use crate::failure::Exit;
use crate::json::Row;
use crate::secret::{self, NEW_PASSPHRASE};
use crate::{Context, Failure, Result, text};

/// Change which keys and passphrases open an encrypted archive
///
/// Unlock the archive as for any command. The new secret comes from --new-key-file,
/// CART_NEW_PASSPHRASE or a prompt, and replaces all the others unless --add is given.
///
/// No data is rewritten, so someone who has an old copy of the file and an old secret can still read
/// this one. To shut them out, move the data to a new archive.
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  cart rekey private.cart
  cart rekey private.cart --add --new-key-file recovery.key
  cart rekey private.cart --remove --key-file recovery.key")]
pub(crate) struct Rekey {
    /// The archive
    archive: PathBuf,
    /// The new key: 32 raw bytes or 64 hex digits
    #[arg(long, value_name = "FILE")]
    new_key_file: Option<PathBuf>,
    /// Keep the other secrets. An archive can have four
    #[arg(long)]
    add: bool,
    /// Remove the secret that this command unlocks the archive with, unless it is the last
    #[arg(long, conflicts_with_all = ["add", "new_key_file"])]
    remove: bool,
}

impl Rekey {
    pub(crate) fn run(self, context: &Context) -> Result {
        context.refuse_at(WRITES)?;
        if self.remove && std::env::var_os(NEW_PASSPHRASE).is_some() {
            // It might be meant as the one to remove, and then the wrong one would go.
            return Err(Failure::usage(format!(
                "--remove takes no new secret, but {NEW_PASSPHRASE} is set"
            ))
            .hint("unset it, and unlock the archive with the secret to remove"));
        }
        let open = |options: &cartridge_archive::Options| options.open(&self.archive);
        let (cart, current) = context.unlock(&self.archive, context.write_options(), open)?;
        let cart = context.confine(cart)?;
        let current = current.ok_or(Error::from(ErrorKind::NotEncrypted))?;
        match (self.remove, self.add) {
            (true, _) => cart.keys().remove(&current)?,
            (_, true) => cart.keys().add(&self.new_secret()?)?,
            _ => cart.keys().replace(&self.new_secret()?)?,
        }
        let slots = cart.stats()?.key_slots;
        close(cart)?;
        let summary = format!("The archive now has {}", text::count(slots as u64, "secret"));
        context.out.summary(Row::new().value("key_slots", slots), summary)
    }

    fn new_secret(&self) -> Result<Secret> {
        if let Some(path) = &self.new_key_file {
            return secret::from_key_file(path);
        }
        match secret::from_variable(NEW_PASSPHRASE)? {
            Some(passphrase) => Ok(passphrase),
            None if secret::can_prompt() => secret::prompt_new(&self.archive),
            None => {
                Err(Failure::new(Exit::Denied, "key-needed", "no new key or passphrase was given")
                    .hint("give --new-key-file, set CART_NEW_PASSPHRASE, or run in a terminal"))
            }
        }
    }
}
