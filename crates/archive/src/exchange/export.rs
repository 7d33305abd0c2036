//! The way out.

use std::io::{BufWriter, Write};
use std::ops::Range;
use std::path::PathBuf;

use flate2::write::GzEncoder;

use super::{BUFFER_BYTES, Format, Result, tar, zip};
use crate::fs::bytes_of;
use crate::{File, View, WalkEntry};

/// What to export.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ExportOptions {
    paths: Vec<PathBuf>,
}

impl ExportOptions {
    /// Every file and folder.
    pub fn new() -> Self {
        Self::default()
    }

    /// Exports only these and what is below them, under their whole paths. None means everything.
    #[must_use]
    pub fn paths(self, paths: impl IntoIterator<Item = impl Into<PathBuf>>) -> Self {
        Self { paths: paths.into_iter().map(Into::into).collect() }
    }
}

/// What an export wrote, and what its format could not hold.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Exported {
    /// Members of every kind.
    pub entries: u64,
    /// The content written, before compression.
    pub bytes: u64,
    /// What was left out: sockets, and from a zip file also devices and named pipes.
    pub skipped: Vec<PathBuf>,
    /// How many members of a zip file lost their extended attributes.
    pub without_xattrs: u64,
}

impl View {
    /// Writes files, folders and links to `out`, and flushes it. Records are not exported.
    ///
    /// A missing path fails before anything is written. What a later error leaves in `out` has no
    /// end marker, so it does not pass for a whole file.
    pub fn export(
        &self,
        mut out: impl Write,
        format: Format,
        options: &ExportOptions,
    ) -> Result<Exported> {
        let tops = self.tops(&options.paths)?;
        let mut out = BufWriter::with_capacity(BUFFER_BYTES, &mut out as &mut dyn Write);
        let exported = match format {
            Format::Tar => self.pack(&tops, tar::Writer::new(&mut out))?,
            Format::TarGzip => {
                let mut encoder = GzEncoder::new(&mut out, flate2::Compression::default());
                let exported = self.pack_through(&tops, &mut encoder)?;
                encoder.finish().map(|_| exported)?
            }
            Format::TarZstd => {
                let mut encoder = zstd::Encoder::new(&mut out, zstd::DEFAULT_COMPRESSION_LEVEL)?;
                encoder.include_checksum(true)?;
                let exported = self.pack_through(&tops, &mut encoder)?;
                encoder.finish().map(|_| exported)?
            }
            Format::Zip => self.pack(&tops, zip::Writer::new(&mut out))?,
        };
        out.flush()?;
        Ok(exported)
    }

    /// The paths from the root that `paths` name, in order, without any that is inside another.
    fn tops(&self, paths: &[PathBuf]) -> Result<Vec<PathBuf>> {
        let mut tops = Vec::new();
        for path in paths {
            tops.extend(self.walk(path)?.next().transpose()?.map(|entry| entry.path));
        }
        tops.sort();
        tops.dedup_by(|later, earlier| later.starts_with(earlier));
        Ok(if paths.is_empty() { vec!["/".into()] } else { tops })
    }

    fn pack_through(&self, tops: &[PathBuf], encoder: &mut dyn Write) -> Result<Exported> {
        // An encoder does a fixed amount of work for each write, and headers are short.
        let mut buffered = BufWriter::with_capacity(BUFFER_BYTES, encoder);
        let exported = self.pack(tops, tar::Writer::new(&mut buffered))?;
        buffered.into_inner().map_err(|error| error.into_error())?;
        Ok(exported)
    }

    fn pack(&self, tops: &[PathBuf], mut packer: impl Packer) -> Result<Exported> {
        let mut exported = Exported::default();
        for top in tops {
            for entry in self.walk(top)? {
                let entry = entry?;
                let mut name = bytes_of(&entry.path)[1..].to_vec();
                // As a member, the root would change the mode of whatever folder it is unpacked in.
                if name.is_empty() {
                    continue;
                }
                if entry.metadata.is_dir() {
                    name.push(b'/');
                }
                packer.add(&name, &entry, &mut exported)?;
            }
        }
        packer.finish().map(|()| exported)
    }
}

/// The writer of one format.
pub(super) trait Packer {
    /// Writes `entry` as `name`, or leaves it out, and notes which in `exported`.
    fn add(&mut self, name: &[u8], entry: &WalkEntry<'_>, exported: &mut Exported) -> Result<()>;

    fn finish(self) -> Result<()>;
}

/// Gives `sink` a range of `file`, which lies within its size.
pub(super) fn copy_range(
    file: &File<'_>,
    mut range: Range<u64>,
    mut sink: impl FnMut(&[u8]) -> std::io::Result<()>,
) -> Result<()> {
    while !range.is_empty() {
        let chunk = file.chunk_at(range.start)?;
        assert!(!chunk.is_empty(), "a file has content up to its size");
        let len = (range.end - range.start).min(chunk.len() as u64);
        sink(&chunk[..len as usize])?;
        range.start += len;
    }
    Ok(())
}
