//! `cart put`.

use std::io::{self, BufReader, IsTerminal, Read, Seek, SeekFrom};
use std::path::PathBuf;

use cartridge_archive::{Attributes, Cartridge, Transaction};

use crate::context::{WRITES, commit};
use crate::json::Row;
use crate::{Context, Failure, Result};

/// How much input is gathered before other writers are shut out.
const GATHERED_BYTES: usize = 1 << 20;

/// Store standard input as a file
///
/// It is one commit, of any size: the file has all of the input or stays as it was. The archive and
/// any folders above the file are created if they are missing. A new archive is encrypted if
/// --key-file is given or CART_PASSPHRASE is set.
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  echo hello | cart put app.cart notes/today.md
  cart put app.cart photo.jpg < photo.jpg
  date | cart put app.cart runs.log --append")]
pub(crate) struct Put {
    /// The archive
    archive: PathBuf,
    /// The file to create or replace
    path: PathBuf,
    /// Add to the end of the file instead of replacing it
    #[arg(short, long)]
    append: bool,
}

impl Put {
    pub(crate) fn run(self, context: &Context) -> Result {
        self.put(context).map_err(|failure| failure.in_archive(&self.archive))
    }

    fn put(&self, context: &Context) -> Result {
        context.refuse_at(WRITES)?;
        self.refuse_own_bytes()?;
        // Fail before any input is used up. Removing a new archive afterwards would not be safe,
        // since another process may have written to it, so the path is tried on a stand-in.
        let opened = if context.would_create(&self.archive) {
            Cartridge::in_memory()?.write(&self.path, b"")?;
            context.given_secret()?;
            None
        } else if context.may_prompt_in_pipeline() {
            None
        } else {
            Some(context.open_write(&self.archive)?)
        };

        let typed = io::stdin().is_terminal();
        if typed {
            context.out.note("Type the content, and end it with Ctrl-D.");
        }
        let mut head = Vec::new();
        Input.take(GATHERED_BYTES as u64).read_to_end(&mut head)?;
        let cart = opened.map_or_else(|| context.open_or_create(&self.archive), Ok)?;

        let (txn, bytes) = commit(cart, |tx| match head.len() {
            // A terminal would ask for a second Ctrl-D if it were read again.
            ..GATHERED_BYTES => self.store(tx, &head[..]),
            _ if typed => self.store(tx, head.chain(Input)),
            _ => self.store(tx, context.out.progress("Storing", None).wrap_read(head.chain(Input))),
        })?;
        context
            .out
            .result(Row::new().value("txn", txn.0).name("path", &self.path).value("bytes", bytes))
    }

    fn store(&self, tx: &mut Transaction, input: impl Read) -> Result<u64> {
        if !self.append || !tx.exists(&self.path)? {
            return Ok(tx.write_from(&self.path, input, &Attributes::new())?);
        }
        let mut file = tx.open_file_mut(&self.path)?;
        file.seek(SeekFrom::End(0))?;
        let bytes = io::copy(&mut BufReader::with_capacity(GATHERED_BYTES, input), &mut file)?;
        file.close()?;
        Ok(bytes)
    }

    /// The archive would grow as fast as it was read, until the disk was full.
    fn refuse_own_bytes(&self) -> Result {
        match (rustix::fs::fstat(io::stdin()), rustix::fs::stat(&self.archive)) {
            (Ok(input), Ok(own)) if (input.st_dev, input.st_ino) == (own.st_dev, own.st_ino) => {
                Err(Failure::failed("standard input is the archive itself")
                    .hint("`cart snapshot create` keeps a version of an archive inside it"))
            }
            _ => Ok(()),
        }
    }
}

/// Standard input, with errors that say so.
pub(super) struct Input;

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        use rustix::event::{PollFd, PollFlags, poll};
        loop {
            match io::stdin().read(buffer) {
                // Some parents hand down a pipe that does not block.
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    poll(&mut [PollFd::new(&io::stdin(), PollFlags::IN)], None)?
                }
                Err(error) => {
                    return Err(io::Error::new(
                        error.kind(),
                        format!("cannot read standard input: {error}"),
                    ));
                }
                read => return read,
            };
        }
    }
}
