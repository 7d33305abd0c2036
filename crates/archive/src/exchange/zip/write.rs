//! Writing a zip file without ever seeking.

use std::io::{self, BufWriter, Seek, Write};

use flate2::write::DeflateEncoder;
use flate2::{Compress, Compression, Crc, FlushCompress, Status};
use jiff::tz::TimeZone;
use tempfile::SpooledTempFile;

use super::{
    CENTRAL_MAGIC, DOS_FOLDER, END_MAGIC, HAS_DESCRIPTOR, LOCAL_MAGIC, MODE_FILE, MODE_FOLDER,
    MODE_SYMLINK, OWNER_FIELD, time,
};
use crate::exchange::export::{Packer, copy_range};
use crate::exchange::{Exported, Result};
use crate::fs::bytes_of;
use crate::{File, FileType, Metadata, WalkEntry};

/// Content up to this is compressed in memory, so that it can be stored if that is shorter.
const WHOLE_BYTES_MAX: u64 = 1 << 20;
/// The list of members moves to a temporary file when it outgrows this.
const LIST_BYTES_IN_MEMORY: usize = 16 << 20;
/// Sizes take 64 bits from here on, which leaves room for deflate to make content longer.
const WIDE_FROM: u64 = 0xf000_0000;

const STORED: u16 = 0;
const DEFLATED: u16 = 8;
const NAME_IS_UTF8: u16 = 1 << 11;
const VERSION_PLAIN: u16 = 20;
const VERSION_ZIP64: u16 = 45;
const MADE_ON_UNIX: u16 = 3 << 8 | VERSION_ZIP64;
const ZIP64_FIELD: u16 = 0x0001;
const NTFS_FIELD: u16 = 0x000a;
const UNIX_TIME_FIELD: u16 = 0x5455;

/// The values in a row, each in little-endian order at the width of its type.
macro_rules! packed {
    ($($value:expr),* $(,)?) => { [$(&$value.to_le_bytes()[..]),*].concat() };
}

pub(in crate::exchange) struct Writer<'a> {
    out: Counted<'a>,
    list: BufWriter<SpooledTempFile>,
    members: u64,
    compress: Compress,
    zone: TimeZone,
}

/// What both of a member's headers say.
struct Head<'a> {
    name: &'a [u8],
    flags: u16,
    method: u16,
    dos_time: (u16, u16),
    crc: u32,
    stored_size: u64,
    size: u64,
    wide: bool,
    fields: Vec<u8>,
}

impl<'a> Writer<'a> {
    pub(in crate::exchange) fn new(out: &'a mut dyn Write) -> Self {
        Self {
            out: Counted { out, count: 0 },
            list: BufWriter::new(SpooledTempFile::new(LIST_BYTES_IN_MEMORY)),
            members: 0,
            compress: Compress::new(Compression::default(), false),
            zone: TimeZone::system(),
        }
    }

    fn write_whole(&mut self, head: &mut Head<'_>, bytes: &[u8]) -> io::Result<()> {
        let mut crc = Crc::new();
        crc.update(bytes);
        let (mut deflated, mut stored) = (Vec::with_capacity(bytes.len()), bytes);
        if !bytes.is_empty() {
            self.compress.reset();
            let status = self.compress.compress_vec(bytes, &mut deflated, FlushCompress::Finish)?;
            if status == Status::StreamEnd && deflated.len() < bytes.len() {
                (head.method, stored) = (DEFLATED, &deflated);
            }
        }
        (head.crc, head.stored_size, head.size) =
            (crc.sum(), stored.len() as u64, bytes.len() as u64);
        self.out.write_all(&head.local())?;
        self.out.write_all(stored)
    }

    fn write_stream(&mut self, head: &mut Head<'_>, file: &File<'_>) -> Result<()> {
        let size = file.metadata().size;
        (head.method, head.wide) = (DEFLATED, size >= WIDE_FROM);
        head.flags |= HAS_DESCRIPTOR;
        self.out.write_all(&head.local())?;
        let (start, mut crc) = (self.out.count, Crc::new());
        let mut encoder = DeflateEncoder::new(&mut self.out, Compression::default());
        copy_range(file, 0..size, |bytes| {
            crc.update(bytes);
            encoder.write_all(bytes)
        })?;
        encoder.finish()?;
        (head.crc, head.stored_size, head.size) = (crc.sum(), self.out.count - start, size);
        self.out.write_all(b"PK\x07\x08")?;
        Ok(self.out.write_all(&match head.wide {
            true => packed![head.crc, head.stored_size, size],
            false => packed![head.crc, head.stored_size as u32, size as u32],
        })?)
    }
}

impl Packer for Writer<'_> {
    fn add(&mut self, name: &[u8], entry: &WalkEntry<'_>, exported: &mut Exported) -> Result<()> {
        let metadata = &entry.metadata;
        let attributes = match metadata.file_type {
            FileType::File => (MODE_FILE | metadata.mode) << 16,
            FileType::Directory => (MODE_FOLDER | metadata.mode) << 16 | DOS_FOLDER,
            FileType::Symlink => (MODE_SYMLINK | metadata.mode) << 16,
            _ => {
                exported.skipped.push(entry.path.clone());
                return Ok(());
            }
        };
        let (offset, mut head) = (self.out.count, Head::new(name, metadata, &self.zone)?);
        if !metadata.is_file() {
            self.write_whole(&mut head, bytes_of(&entry.link_target()?.unwrap_or_default()))?;
        } else if metadata.size <= WHOLE_BYTES_MAX {
            let mut bytes = vec![0; metadata.size as usize];
            entry.open()?.read_at(&mut bytes, 0)?;
            self.write_whole(&mut head, &bytes)?;
        } else {
            self.write_stream(&mut head, &entry.open()?)?;
        }
        self.list.write_all(&head.central(attributes, offset))?;
        self.members += 1;
        exported.entries += 1;
        exported.bytes += if metadata.is_file() { metadata.size } else { 0 };
        exported.without_xattrs += u64::from(!entry.xattrs()?.is_empty());
        Ok(())
    }

    fn finish(self) -> Result<()> {
        let Self { mut out, list, members, .. } = self;
        let mut list = list.into_inner().map_err(|error| error.into_error())?;
        list.rewind()?;
        let start = out.count;
        let len = io::copy(&mut list, &mut out)?;
        let count = u16::try_from(members).unwrap_or(u16::MAX);
        if count == u16::MAX || narrow(start.max(len)) == u32::MAX {
            out.write_all(b"PK\x06\x06")?;
            out.write_all(&packed![44u64, MADE_ON_UNIX, VERSION_ZIP64, 0u32, 0u32])?;
            out.write_all(&packed![members, members, len, start])?;
            out.write_all(b"PK\x06\x07")?;
            out.write_all(&packed![0u32, start + len, 1u32])?;
        }
        out.write_all(END_MAGIC)?;
        Ok(out.write_all(&packed![0u16, 0u16, count, count, narrow(len), narrow(start), 0u16])?)
    }
}

impl<'a> Head<'a> {
    fn new(name: &'a [u8], metadata: &Metadata, zone: &TimeZone) -> Result<Self> {
        // Moving folders into each other can make a path longer than any that could be given.
        if name.len() > u16::MAX.into() {
            return Err(crate::Error::too_large("a name in a zip file", u16::MAX).into());
        }
        let modified = metadata.modified;
        let mut fields = field(OWNER_FIELD, &packed![1u8, 4u8, metadata.uid, 4u8, metadata.gid]);
        let unix = time::to_unix(modified);
        if let Some(seconds) = unix {
            fields.extend(field(UNIX_TIME_FIELD, &packed![1u8, seconds]));
        }
        if let Some(ticks) = time::to_ticks(modified)
            && (unix.is_none() || modified.nanoseconds() != 0)
        {
            fields.extend(field(NTFS_FIELD, &packed![0u32, 1u16, 24u16, ticks, ticks, ticks]));
        }
        Ok(Self {
            name,
            flags: if !name.is_ascii() && str::from_utf8(name).is_ok() { NAME_IS_UTF8 } else { 0 },
            method: STORED,
            dos_time: time::to_dos(modified, zone),
            crc: 0,
            stored_size: 0,
            size: 0,
            wide: false,
            fields,
        })
    }

    /// The part that the two headers share, and their extra fields.
    fn shared(&self, far_offset: Option<u64>) -> (Vec<u8>, Vec<u8>) {
        let mut zip64 = if self.wide { packed![self.size, self.stored_size] } else { Vec::new() };
        zip64.extend(far_offset.iter().flat_map(|offset| offset.to_le_bytes()));
        let (version, fields) = match zip64.is_empty() {
            true => (VERSION_PLAIN, self.fields.clone()),
            false => (VERSION_ZIP64, [&field(ZIP64_FIELD, &zip64)[..], &self.fields].concat()),
        };
        let [stored_size, size] = [self.stored_size, self.size]
            .map(|size| if self.wide { u32::MAX } else { size as u32 });
        let (date, time) = self.dos_time;
        let mut shared = packed![version, self.flags, self.method, time, date, self.crc];
        shared.extend(packed![stored_size, size, self.name.len() as u16, fields.len() as u16]);
        (shared, fields)
    }

    fn local(&self) -> Vec<u8> {
        let (shared, fields) = self.shared(None);
        [LOCAL_MAGIC, &shared[..], self.name, &fields].concat()
    }

    fn central(&self, attributes: u32, offset: u64) -> Vec<u8> {
        let (shared, fields) = self.shared((narrow(offset) == u32::MAX).then_some(offset));
        let own = packed![0u16, 0u16, 0u16, attributes, narrow(offset)];
        [CENTRAL_MAGIC, &packed![MADE_ON_UNIX][..], &shared, &own, self.name, &fields].concat()
    }
}

fn field(id: u16, data: &[u8]) -> Vec<u8> {
    [&packed![id, data.len() as u16], data].concat()
}

/// `value`, or the mark that says to look for it in a zip64 record.
fn narrow(value: u64) -> u32 {
    value.try_into().unwrap_or(u32::MAX)
}

struct Counted<'a> {
    out: &'a mut dyn Write,
    count: u64,
}

impl Write for Counted<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.out.write(bytes).inspect(|&written| self.count += written as u64)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}
