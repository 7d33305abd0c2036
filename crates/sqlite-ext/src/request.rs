//! What a URI asks for.

use std::ffi::{CStr, OsStr};
use std::fmt::Display;
use std::io::Read;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use cartridge_archive::sqlite::vfs::{Error, ErrorKind, Parameters, Result};
use cartridge_archive::{MAIN_BRANCH, Secret};
use zeroize::Zeroizing;

const KEY_BYTES: usize = 32;
/// Room for any spelling of a key, and an end to reading a device that has none.
const KEY_FILE_BYTES_MAX: usize = 1024;

pub(crate) struct Request {
    pub(crate) archive: PathBuf,
    pub(crate) branch: String,
    pub(crate) snapshot: Option<String>,
    pub(crate) credential: Credential,
    pub(crate) may_create: bool,
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Credential {
    None,
    Key(Zeroizing<[u8; KEY_BYTES]>),
    /// From the environment, so it may be meant for some other archive.
    Passphrase(Zeroizing<Vec<u8>>),
}

pub(crate) fn refusal(message: impl Display) -> Error {
    Error::new(ErrorKind::CannotOpen, message)
}

impl Request {
    /// Gives `None` for a plain path.
    pub(crate) fn parse(parameters: &Parameters<'_>) -> Result<Option<Self>> {
        let path = |key| parameters.get(key).map(|value| PathBuf::from(OsStr::from_bytes(value)));
        let text = |key: &CStr| {
            let value = parameters.get(key).map(|value| String::from_utf8(value.to_vec()));
            value.transpose().map_err(|_| refusal(format_args!("{key:?} is not UTF-8")))
        };
        if parameters.get(c"cache") == Some(b"shared") {
            // SQLite would share one cache between the same path in different archives.
            return Err(refusal("cache=shared does not work inside an archive"));
        }
        let (branch, snapshot, key_file) = (text(c"branch")?, text(c"at")?, path(c"key_file"));
        let Some(archive) = path(c"archive") else {
            return match branch.or(snapshot).is_some() || key_file.is_some() {
                true => Err(refusal("branch=, at= and key_file= need archive=")),
                false => Ok(None),
            };
        };
        let credential = match (key_file, std::env::var_os("CART_PASSPHRASE")) {
            (Some(key_file), _) => Credential::Key(read_key(&key_file)?),
            (None, Some(passphrase)) => Credential::Passphrase(passphrase.into_vec().into()),
            (None, None) => Credential::None,
        };
        let branch = branch.unwrap_or_else(|| MAIN_BRANCH.into());
        // A new archive would have no such branch or snapshot.
        let may_create = parameters.may_create() && branch == MAIN_BRANCH && snapshot.is_none();
        Ok(Some(Self { archive, branch, snapshot, credential, may_create }))
    }
}

impl Credential {
    pub(crate) fn secret(&self) -> Result<Option<Secret>> {
        match self {
            Self::None => Ok(None),
            Self::Key(key) => Ok(Some(Secret::key(key))),
            Self::Passphrase(bytes) if bytes.is_empty() => {
                Err(Error::new(ErrorKind::Denied, "CART_PASSPHRASE is empty"))
            }
            Self::Passphrase(bytes) => Ok(Some(Secret::passphrase(&bytes[..]))),
        }
    }
}

fn read_key(path: &Path) -> Result<Zeroizing<[u8; KEY_BYTES]>> {
    let denied = |cause: &dyn Display| {
        Error::new(ErrorKind::Denied, format_args!("the key file {}: {cause}", path.display()))
    };
    // With room to spare, since a buffer that grew would leave copies of the key behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity(2 * KEY_FILE_BYTES_MAX));
    std::fs::File::open(path)
        .and_then(|file| file.take(KEY_FILE_BYTES_MAX as u64).read_to_end(&mut bytes))
        .map_err(|error| denied(&error))?;
    decode_key(&bytes).ok_or_else(|| denied(&"it must have 32 raw bytes or 64 hex digits"))
}

fn decode_key(bytes: &[u8]) -> Option<Zeroizing<[u8; KEY_BYTES]>> {
    // Hex digits in UTF-16 or UTF-32 are the same bytes with zeroes between, after a mark.
    let marks: [&[u8]; 4] = [b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff", b"\0\0\xfe\xff"];
    let text = marks.iter().find_map(|mark| bytes.strip_prefix(*mark)).unwrap_or(bytes);
    let digits = text.iter().filter(|byte| **byte != 0 && !byte.is_ascii_whitespace());
    let is_hex = bytes.len() != KEY_BYTES && digits.clone().all(u8::is_ascii_hexdigit);
    let mut key = Zeroizing::new([0; KEY_BYTES]);
    match bytes.split_at_checked(KEY_BYTES)? {
        (raw, b"" | b"\n" | b"\r\n") if !is_hex => key.copy_from_slice(raw),
        _ if is_hex && digits.clone().count() == 2 * KEY_BYTES => {
            for (index, &digit) in digits.enumerate() {
                key[index / 2] = key[index / 2] << 4 | char::from(digit).to_digit(16)? as u8;
            }
        }
        _ => return None,
    }
    Some(key)
}
