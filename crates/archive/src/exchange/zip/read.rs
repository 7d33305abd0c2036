//! From a zip file's list to members.

use std::cell::RefCell;
use std::io::{self, Read};

use ::zip::read::{ArchiveOffset, Config, ZipFile, ZipFileEntry};
use ::zip::result::ZipError;
use ::zip::unstable::read::ZipIterable;
use ::zip::{CompressionMethod, ExtraField, System, ZipReadOptions};
use jiff::tz::TimeZone;

use super::layout::Layout;
use super::window::Window;
use super::{DOS_FOLDER, DOS_READ_ONLY, MODE_FOLDER, MODE_SYMLINK, MODE_TYPE, OWNER_FIELD, time};
use crate::Attributes;
use crate::exchange::budget::Budget;
use crate::exchange::destination::Destination;
use crate::exchange::input::ReadSeek;
use crate::exchange::member::{Kind, Member, parts_of};
use crate::exchange::{Cause, Error, Result};
use crate::fs::PATH_BYTES_MAX;

/// Adds every member of `file`, once its whole list has passed the checks that need no content.
pub(in crate::exchange) fn import(
    file: &mut dyn ReadSeek,
    destination: &mut Destination<'_>,
    budget: &Budget,
) -> Result<()> {
    let file = RefCell::new(file);
    let mut content = Window::new(&file)?;
    // Left to search, it would take a zip file stored in a truncated one for the real thing.
    let config = Config { archive_offset: ArchiveOffset::Known(0) };
    let mut list = ZipIterable::try_new(content.clone(), config).map_err(|error| match error {
        ZipError::InvalidArchive(detail) => {
            Error::corrupt(format!("it is cut short, or its list of members is damaged ({detail})"))
        }
        other => convert(other),
    })?;
    budget.check_entries(list.len() as u64)?;

    let (mut layout, mut total) = (Layout::default(), 0u64);
    let entries = list.files().map_err(convert)?;
    while let Some(entry) = entries.next() {
        let entry = entry.map_err(convert)?;
        total = total.saturating_add(entry.size());
        let mut check = || {
            name_of(&entry)?;
            check_method(&entry)?;
            layout.add(&entry, entries.reader_mut(), &mut content)?;
            budget.foresee_content(total)
        };
        check().map_err(|error| error.at(entry.name_raw()))?;
    }
    layout.finish(entries.reader_mut())?;

    let zone = TimeZone::system();
    for entry in list.files().map_err(convert)? {
        let entry = entry.map_err(convert)?;
        let name = name_of(&entry)?;
        let mode = unix_mode(&entry);
        let add = || {
            let mut file =
                entry.with_reader(&mut content, ZipReadOptions::new()).map_err(convert)?;
            destination.add(&member(&name, mode, &mut file, &zone)?, &mut file)?;
            // The checksum is compared on reaching the end.
            match file.read(&mut [0]).map_err(Error::decoding)? {
                0 => Ok(()),
                _ => Err(Error::corrupt("it is longer than its size says")),
            }
        };
        add().map_err(|error| match error.cause() {
            // The file as a whole was found complete.
            Cause::Truncated => Error::corrupt("it is shorter than its size says").at(&name),
            _ => error.at(&name),
        })?;
    }
    Ok(())
}

fn convert(error: ZipError) -> Error {
    match error {
        ZipError::Io(error) => Error::decoding(error),
        ZipError::UnsupportedArchive(what) => Error::unsupported(what),
        other => Error::corrupt(other.to_string()),
    }
}

fn check_method(entry: &ZipFileEntry<'_>) -> Result<()> {
    let method = match entry.compression() {
        _ if entry.encrypted() => {
            return Err(Error::unsupported(
                "it is encrypted, and encrypted members are not supported",
            ));
        }
        CompressionMethod::STORE | CompressionMethod::DEFLATE => return Ok(()),
        CompressionMethod::DEFLATE64 => "Deflate64".into(),
        CompressionMethod::BZIP2 => "bzip2".into(),
        CompressionMethod::LZMA => "LZMA".into(),
        CompressionMethod::ZSTD => "zstd".into(),
        CompressionMethod::XZ => "xz".into(),
        CompressionMethod::PPMD => "PPMd".into(),
        other => other.to_string(),
    };
    Err(Error::unsupported(format!(
        "the compression method {method} is not supported, only stored and deflated members are"
    )))
}

fn unix_mode(entry: &ZipFileEntry<'_>) -> Option<u32> {
    let unix = matches!(entry.system(), System::Unix | System::OsDarwin);
    Some(entry.external_attributes() >> 16).filter(|&mode| unix && mode != 0)
}

/// The member's name, with `/` between its parts, if it is safe on any system.
fn name_of(entry: &ZipFileEntry<'_>) -> Result<Vec<u8>> {
    // What was a real file on Unix has that file's name, in which any byte stands for itself.
    let literal = unix_mode(entry).is_some_and(|mode| mode & MODE_TYPE != 0);
    let name = match str::from_utf8(entry.name_raw()) {
        Err(_) if !literal => entry.name().map_err(convert)?.into_owned().into_bytes(),
        _ => entry.name_raw().to_vec(),
    };
    let slashed: Vec<_> =
        name.iter().map(|&byte| if byte == b'\\' { b'/' } else { byte }).collect();
    parts_of(&slashed)?;
    if let [letter, b':', rest @ ..] = &slashed[..]
        && letter.is_ascii_alphabetic()
        && (!literal || rest.starts_with(b"/"))
    {
        return Err(Error::refused("the name starts with a drive letter"));
    }
    Ok(if literal { name } else { slashed })
}

fn member(
    name: &[u8],
    mode: Option<u32>,
    file: &mut ZipFile<'_, impl Read>,
    zone: &TimeZone,
) -> Result<Member> {
    let (size, dos) = (file.size(), file.external_attributes());
    let kind = match mode.map_or(0, |mode| mode & MODE_TYPE) {
        _ if name.ends_with(b"/") => Kind::Folder,
        MODE_FOLDER => Kind::Folder,
        0 if dos & DOS_FOLDER != 0 => Kind::Folder,
        MODE_SYMLINK if size > PATH_BYTES_MAX as u64 => {
            return Err(Error::refused("the link's target is too long"));
        }
        MODE_SYMLINK => {
            let mut target = vec![0; size as usize];
            file.read_exact(&mut target).map_err(Error::decoding)?;
            Kind::Symlink { target }
        }
        // What was read from a pipe is marked as one, but is content like any other.
        _ => Kind::File { size },
    };
    if size > 0 && matches!(kind, Kind::Folder) {
        return Err(Error::corrupt("it is a folder but has content"));
    }
    let read_only = dos & DOS_READ_ONLY != 0 && !matches!(kind, Kind::Folder);
    let owner = file.extra_data_fields().find_map(|field| match field {
        ExtraField::Custom(field) if field.header_id == OWNER_FIELD => owner(&field.data).ok(),
        _ => None,
    });
    let attributes = Attributes {
        mode: mode.map(|mode| mode & 0o7777).or(read_only.then_some(0o444)),
        uid: owner.map(|(uid, _)| uid),
        gid: owner.map(|(_, gid)| gid),
        modified: time::modified(file.last_modified(), file.extra_data_fields(), zone),
        created: None,
    };
    Ok(Member { name: name.to_vec(), kind, attributes, xattrs: Default::default() })
}

/// Reads a version, and then two numbers that each follow their length.
fn owner(field: &[u8]) -> io::Result<(u32, u32)> {
    let mut rest = field.strip_prefix(&[1]).ok_or(io::ErrorKind::InvalidData)?;
    let mut id = || {
        let (mut len, mut bytes) = ([0], [0; 8]);
        rest.read_exact(&mut len)?;
        rest.read_exact(bytes.get_mut(..len[0].into()).ok_or(io::ErrorKind::InvalidData)?)?;
        u64::from_le_bytes(bytes).try_into().map_err(io::Error::other)
    };
    Ok((id()?, id()?))
}
