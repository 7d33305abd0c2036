//! `cart cat`.

use std::io::{BufRead, Read};
use std::path::{Path, PathBuf};

use cartridge_archive::File;

use crate::context::Setbacks;
use crate::json::Row;
use crate::{Context, Failure, Result};

/// The most content that one JSON row holds.
const ROW_BYTES_MAX: usize = 1 << 20;

/// Print files, one after another
///
/// The bytes are exact and checked as they stream. All the files are read from one commit.
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  cart cat app.cart notes/today.md
  cart cat app.cart logs/1.txt logs/2.txt | grep error
  cart cat app.cart photo.jpg --at before-upgrade > photo.jpg")]
pub(crate) struct Cat {
    /// The archive
    archive: PathBuf,
    /// The files to print
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
}

impl Cat {
    pub(crate) fn run(self, context: &Context) -> Result {
        let view = context.read(&self.archive)?;
        Setbacks::during(context, |setbacks| {
            for path in &self.paths {
                let Some(file) = setbacks.note(view.open_file(path)) else { continue };
                // After a file that breaks off, more bytes would pass for the rest of it.
                match context.out.json {
                    true => print_rows(context, &view.canonicalize(path)?, file)?,
                    false => print(context, path, file)?,
                }
            }
            Ok(())
        })
    }
}

fn print(context: &Context, path: &Path, mut file: File<'_>) -> Result {
    loop {
        let chunk = file.fill_buf().map_err(|error| Failure::from(error).at(path))?;
        let len = chunk.len();
        if len == 0 {
            return Ok(());
        }
        context.out.data(chunk)?;
        file.consume(len);
    }
}

fn print_rows(context: &Context, path: &Path, mut file: File<'_>) -> Result {
    let (size, mut offset, mut piece) = (file.metadata().size, 0, Vec::new());
    loop {
        let room = (ROW_BYTES_MAX - piece.len()) as u64;
        let read = file.by_ref().take(room).read_to_end(&mut piece);
        let last = read.map_err(|error| Failure::from(error).at(path))? == 0
            || offset + piece.len() as u64 == size;
        // Text stays text: a character that the row's end would split goes to the next row.
        let len = match str::from_utf8(&piece) {
            Err(error) if error.error_len().is_none() && !last => error.valid_up_to(),
            _ => piece.len(),
        };
        let row = Row::new().name("path", path).value("offset", offset);
        context.out.row(row.bytes("data", &piece[..len]))?;
        if last {
            return Ok(());
        }
        offset += len as u64;
        piece.drain(..len);
    }
}
