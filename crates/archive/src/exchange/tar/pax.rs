//! Extended headers: records of the form `LENGTH KEY=VALUE\n`.

use std::collections::BTreeMap;
use std::str::FromStr;

use super::header::is_zero;
use super::sparse::Map;
use crate::Timestamp;
use crate::exchange::{Error, Result};

/// The most that one extended header or long name may hold, and all that apply to one member.
const EXTENSION_BYTES_MAX: u64 = 16 << 20;
const XATTR_PREFIX: &[u8] = b"SCHILY.xattr.";
const NANOS_PER_SECOND: i128 = 1_000_000_000;

/// What extended headers say in place of a member's own header.
#[derive(Clone, Default)]
pub(super) struct Overrides {
    pub(super) path: Option<Vec<u8>>,
    pub(super) link: Option<Vec<u8>>,
    pub(super) size: Option<u64>,
    pub(super) uid: Option<u32>,
    pub(super) gid: Option<u32>,
    pub(super) modified: Option<Timestamp>,
    pub(super) created: Option<Timestamp>,
    pub(super) major: Option<u32>,
    pub(super) minor: Option<u32>,
    pub(super) xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
    pub(super) sparse: Sparse,
    /// Roughly the most memory that all this takes.
    pub(super) weight: u64,
}

/// The `GNU.sparse` records.
#[derive(Clone, Default)]
pub(super) struct Sparse {
    pub(super) name: Option<Vec<u8>>,
    pub(super) size: Option<u64>,
    /// From version 1 on, the map starts the content.
    pub(super) version: Option<u32>,
    pub(super) map: Map,
}

impl Overrides {
    /// Takes in the records of one extended header.
    pub(super) fn apply(&mut self, mut records: &[u8]) -> Result<()> {
        while records.first().is_some_and(|&byte| byte != 0) {
            let (key, value, rest) = split_record(records).ok_or_else(malformed)?;
            self.set(key, value)?;
            check_extension(self.weight)?;
            records = rest;
        }
        if is_zero(records) { Ok(()) } else { Err(malformed()) }
    }

    fn set(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        // An empty value takes back what a global header said.
        let given = Some(value).filter(|value| !value.is_empty());
        let weight = &mut self.weight;
        let mut keep = |bytes: &[u8]| {
            *weight += bytes.len() as u64 + 64;
            bytes.to_vec()
        };
        match key {
            b"path" => self.path = given.map(keep),
            b"linkpath" => self.link = given.map(keep),
            b"size" => self.size = given.map(decimal).transpose()?,
            b"uid" => self.uid = given.map(decimal).transpose()?,
            b"gid" => self.gid = given.map(decimal).transpose()?,
            b"mtime" => self.modified = given.map(parse_time).transpose()?,
            b"LIBARCHIVE.creationtime" => self.created = given.map(parse_time).transpose()?,
            b"SCHILY.devmajor" => self.major = given.map(decimal).transpose()?,
            b"SCHILY.devminor" => self.minor = given.map(decimal).transpose()?,
            b"GNU.sparse.name" => self.sparse.name = given.map(keep),
            b"GNU.sparse.major" => self.sparse.version = given.map(decimal).transpose()?,
            b"GNU.sparse.size" | b"GNU.sparse.realsize" => {
                self.sparse.size = given.map(decimal).transpose()?;
            }
            b"GNU.sparse.offset" | b"GNU.sparse.numbytes" | b"GNU.sparse.map" => {
                for number in value.split(|&byte| byte == b',') {
                    self.weight += 8;
                    self.sparse.map.push(decimal(number)?)?;
                }
            }
            _ => {
                if let Some(name) = key.strip_prefix(XATTR_PREFIX) {
                    self.xattrs.insert(keep(&unescape(name)), keep(value));
                }
            }
        }
        Ok(())
    }
}

pub(super) fn check_extension(bytes: u64) -> Result<()> {
    if bytes > EXTENSION_BYTES_MAX {
        let limit = EXTENSION_BYTES_MAX >> 20;
        return Err(Error::refused(format!("an extended header is over the limit of {limit} MiB")));
    }
    Ok(())
}

fn malformed() -> Error {
    Error::corrupt("an extended header is malformed")
}

/// The key and value of the first record, and what follows it. A value can hold any bytes.
fn split_record(records: &[u8]) -> Option<(&[u8], &[u8], &[u8])> {
    let space = records.iter().position(|&byte| byte == b' ')?;
    let (record, rest) = records.split_at_checked(decimal(&records[..space]).ok()?)?;
    let pair = record.get(space + 1..)?.strip_suffix(b"\n")?;
    let equals = pair.iter().position(|&byte| byte == b'=')?;
    Some((&pair[..equals], &pair[equals + 1..], rest))
}

pub(super) fn decimal<T: FromStr>(digits: &[u8]) -> Result<T> {
    let digits = Some(digits).filter(|digits| digits.iter().all(u8::is_ascii_digit));
    digits
        .and_then(|digits| str::from_utf8(digits).ok()?.parse().ok())
        .ok_or_else(|| Error::corrupt("an extended header has a number that is not in range"))
}

fn parse_time(text: &[u8]) -> Result<Timestamp> {
    let (sign, text) = text.strip_prefix(b"-").map_or((1, text), |rest| (-1, rest));
    let mut halves = text.splitn(2, |&byte| byte == b'.');
    let whole: u64 = decimal(halves.next().unwrap_or_default())?;
    let mut fraction = [b'0'; 9];
    fraction.iter_mut().zip(halves.next().unwrap_or_default()).for_each(|(to, from)| *to = *from);
    let nanos = sign * (i128::from(whole) * NANOS_PER_SECOND + decimal::<i128>(&fraction)?);
    let seconds = nanos.div_euclid(NANOS_PER_SECOND).try_into().map_err(|_| malformed())?;
    Ok(Timestamp::new(seconds, nanos.rem_euclid(NANOS_PER_SECOND) as u32))
}

/// `=` would end a key, so GNU tar writes it as `%3D`, and `%` as `%25`.
fn unescape(mut name: &[u8]) -> Vec<u8> {
    let mut plain = Vec::new();
    loop {
        let (byte, rest) = match name {
            [] => return plain,
            [b'%', b'3', b'D', rest @ ..] => (b'=', rest),
            [b'%', b'2', b'5', rest @ ..] => (b'%', rest),
            [byte, rest @ ..] => (*byte, rest),
        };
        plain.push(byte);
        name = rest;
    }
}

/// The content of an extended header that is being written.
#[derive(Default)]
pub(super) struct Records(pub(super) Vec<u8>);

impl Records {
    pub(super) fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        let (key, value) = (key.as_ref(), value.as_ref());
        // The length counts its own digits.
        let rest = key.len() + value.len() + 3;
        let digits = |len: usize| len.ilog10() as usize + 1;
        let len = (rest + digits(rest + digits(rest))).to_string();
        self.0.extend([len.as_bytes(), b" ", key, b"=", value, b"\n"].concat());
    }

    pub(super) fn put_time(&mut self, key: &str, time: Timestamp) {
        let nanos = i128::from(time.seconds()) * NANOS_PER_SECOND + i128::from(time.nanoseconds());
        let sign = if nanos < 0 { "-" } else { "" };
        let (whole, fraction) = (nanos.abs() / NANOS_PER_SECOND, nanos.abs() % NANOS_PER_SECOND);
        let text = format!("{sign}{whole}.{fraction:09}");
        self.put(key, text.trim_end_matches('0').trim_end_matches('.'));
    }

    pub(super) fn put_xattr(&mut self, name: &[u8], value: &[u8]) {
        let mut key = XATTR_PREFIX.to_vec();
        for &byte in name {
            match byte {
                b'=' => key.extend(b"%3D"),
                b'%' => key.extend(b"%25"),
                _ => key.push(byte),
            }
        }
        self.put(key, value);
    }
}
