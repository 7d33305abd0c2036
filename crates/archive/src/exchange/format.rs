//! The formats, and telling them apart.

use std::fmt;
use std::path::Path;

use super::{Cause, Error, Result, tar};
use crate::fs::bytes_of;

/// A kind of file that can be imported and exported.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Format {
    /// A tar file.
    Tar,
    /// A tar file compressed with gzip.
    TarGzip,
    /// A tar file compressed with Zstandard.
    TarZstd,
    /// A zip file.
    Zip,
}

impl Format {
    /// The format that a name ending in `.tar`, `.tar.gz`, `.tgz`, `.tar.zst`, `.tzst` or `.zip`
    /// stands for, in any case.
    pub fn from_name(name: impl AsRef<Path>) -> Option<Self> {
        let name = bytes_of(name.as_ref()).to_ascii_lowercase();
        let endings = [
            (".tar", Self::Tar),
            (".tar.gz", Self::TarGzip),
            (".tgz", Self::TarGzip),
            (".tar.zst", Self::TarZstd),
            (".tzst", Self::TarZstd),
            (".zip", Self::Zip),
        ];
        endings
            .into_iter()
            .find_map(|(ending, format)| name.ends_with(ending.as_bytes()).then_some(format))
    }

    /// The format of a file, from its first block.
    pub(super) fn of(start: &[u8]) -> Result<Self> {
        // A tar file starts with a name, which can look like anyone's magic.
        if tar::is_first_block(start) {
            return Ok(Self::Tar);
        }
        let other = match start {
            [0x1f, 0x8b, ..] => return Ok(Self::TarGzip),
            [0x28, 0xb5, 0x2f, 0xfd, ..] => return Ok(Self::TarZstd),
            // A skippable frame, which parallel compressors put first.
            [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => return Ok(Self::TarZstd),
            [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => return Ok(Self::Zip),
            [b'P', b'K', 7, 8, ..] => "split zip",
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => "xz",
            [b'B', b'Z', b'h', b'1'..=b'9', ..] => "bzip2",
            [b'7', b'z', 0xbc, 0xaf, 0x27, 0x1c, ..] => "7z",
            [b'R', b'a', b'r', b'!', 0x1a, 7, ..] => "RAR",
            [0x04, 0x22, 0x4d, 0x18, ..] => "LZ4",
            _ => return Err(tar::why_not(start).unwrap_or(Cause::Unrecognised.into())),
        };
        Err(Error::unsupported(format!(
            "{other} files are not supported; convert it to tar, tar.gz, tar.zst or zip"
        )))
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Tar => "tar",
            Self::TarGzip => "tar.gz",
            Self::TarZstd => "tar.zst",
            Self::Zip => "zip",
        })
    }
}
