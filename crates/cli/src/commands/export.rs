//! `cart export`.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use cartridge_archive::View;
use cartridge_archive::exchange::{Cause, ExportOptions, Exported, Format};

use crate::json::Row;
use crate::output::{Output, RawStdout};
use crate::{Context, Failure, Result, text};

/// Write files and folders to a tar or zip file
///
/// FILE appears, or is replaced, only once it is complete. Records are not exported.
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  cart export app.cart backup.tar.zst
  cart export app.cart docs.zip docs README.md --at release
  cart export app.cart - | tar -t")]
pub(crate) struct Export {
    /// The archive to read
    archive: PathBuf,
    /// The file to write, or - for standard output
    file: PathBuf,
    /// Export only these, and what is below them
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// What to write [default: as FILE's name ends, and tar for standard output]
    #[arg(long, ignore_case = true)]
    format: Option<Choice>,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Choice {
    Tar,
    #[value(name = "tar.gz", alias = "tgz")]
    TarGzip,
    #[value(name = "tar.zst", alias = "tzst")]
    TarZstd,
    Zip,
}

impl Export {
    pub(crate) fn run(self, context: &Context) -> Result {
        let piped = self.file == Path::new("-");
        let existing = match piped {
            true => {
                io::stdout().as_fd().try_clone_to_owned().and_then(|fd| File::from(fd).metadata())
            }
            false => fs::metadata(&self.file),
        };
        if let (Ok(file), Ok(archive)) = (&existing, fs::metadata(&self.archive))
            && (file.dev(), file.ino()) == (archive.dev(), archive.ino())
        {
            return Err(Failure::failed("the output is the archive itself")
                .at(&self.file)
                .hint("export to another file"));
        }
        if piped && context.out.terminal {
            return Err(Failure::usage("standard output is a terminal")
                .hint("name a file, or redirect the output"));
        }
        let format = self.format(piped)?;
        let view = context.read(&self.archive)?;
        let export = |out: &mut dyn Write| self.export(context, &view, out, format, piped);
        let exported = match existing {
            _ if piped => export(&mut RawStdout)?,
            // A pipe or a device has to stay what it is.
            Ok(existing) if !existing.is_file() => {
                let file = File::options().write(true).open(&self.file);
                export(&mut file.map_err(|error| self.unwritten(error))?)?
            }
            existing => self.replace(existing.ok(), export)?,
        };

        warn_of_losses(&context.out, &view, &exported, format);
        let (entries, bytes) = (exported.entries, exported.bytes);
        context.out.note(format!(
            "exported {}, {}",
            text::count(entries, "member"),
            text::size(bytes)
        ));
        if piped {
            return Ok(());
        }
        let row = Row::new().name("file", &self.file).value("format", format.to_string());
        let row = row.value("entries", entries).value("bytes", bytes);
        context.out.result(row.value("skipped", exported.skipped.len()))
    }

    fn format(&self, piped: bool) -> Result<Format> {
        Ok(match self.format {
            Some(Choice::Tar) => Format::Tar,
            Some(Choice::TarGzip) => Format::TarGzip,
            Some(Choice::TarZstd) => Format::TarZstd,
            Some(Choice::Zip) => Format::Zip,
            None if piped => Format::Tar,
            None => Format::from_name(&self.file).ok_or_else(|| {
                Failure::usage("the name does not say which format to write").at(&self.file).hint(
                    "end it in .tar, .tar.gz, .tgz, .tar.zst, .tzst or .zip, or give --format",
                )
            })?,
        })
    }

    fn export(
        &self,
        context: &Context,
        view: &View,
        out: &mut dyn Write,
        format: Format,
        piped: bool,
    ) -> Result<Exported> {
        let bar = context.out.progress("Exporting", None);
        let options = ExportOptions::new().paths(&self.paths);
        view.export(bar.wrap_write(out), format, &options).map_err(|error| {
            match error.into_cause() {
                Cause::Archive(error) => error.into(),
                Cause::Io(error) if piped => Failure::stdout(error),
                Cause::Io(error) => self.unwritten(error),
                cause => Failure::failed(cause.to_string()),
            }
        })
    }

    /// Has `write` fill a temporary file, which takes the place of `old` once it is on the disk.
    fn replace(
        &self,
        old: Option<fs::Metadata>,
        write: impl FnOnce(&mut dyn Write) -> Result<Exported>,
    ) -> Result<Exported> {
        // If the name is a link, it is the target that is replaced, as `>` would.
        let path = fs::canonicalize(&self.file).unwrap_or_else(|_| self.file.clone());
        let folder =
            path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(".".as_ref());
        // A private file stays private, even while its replacement is being written.
        let mode = old.map_or(0o666, |old| old.mode() & 0o777);
        let mut draft = tempfile::Builder::new()
            .prefix(".cart-export-")
            .permissions(Permissions::from_mode(mode))
            .tempfile_in(folder)
            .map_err(|error| self.unwritten(error))?;
        let exported = write(draft.as_file_mut())?;
        let publish = || {
            draft.as_file().sync_all()?;
            draft.persist(&path)?;
            // A folder that may be written but not read cannot be opened to be synced.
            File::open(folder).map_or(Ok(()), |folder| folder.sync_all())
        };
        publish().map(|()| exported).map_err(|error| self.unwritten(error))
    }

    fn unwritten(&self, error: io::Error) -> Failure {
        Failure::io("write the file", error).at(&self.file)
    }
}

fn warn_of_losses(out: &Output, view: &View, exported: &Exported, format: Format) {
    for path in &exported.skipped {
        out.warn(format!(
            "{}: left out, since {format} cannot hold its kind of file",
            path.display()
        ));
    }
    if exported.without_xattrs > 0 {
        let members = text::count(exported.without_xattrs, "member");
        out.warn(format!("{format} cannot hold the extended attributes of {members}; tar can"));
    }
    if !view.records().is_empty() {
        let records = text::count(view.records().len(), "record");
        out.warn(format!("records are not exported, and the archive has {records}"));
    }
}
