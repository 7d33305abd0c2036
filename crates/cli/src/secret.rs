//! Keys from files, and passphrases from the environment or a prompt.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use cartridge_archive::Secret;
use zeroize::Zeroizing;

use crate::failure::{Exit, Failure, Result};
use crate::text::{count, escape};

pub(crate) const PASSPHRASE: &str = "CART_PASSPHRASE";
pub(crate) const NEW_PASSPHRASE: &str = "CART_NEW_PASSPHRASE";

const KEY_BYTES: usize = 32;
/// Room for any spelling of a key, and an end to reading a device that has none.
const KEY_FILE_BYTES_MAX: usize = 1024;

pub(crate) fn from_key_file(path: &Path) -> Result<Secret> {
    let hint = "`head -c 32 /dev/urandom > FILE` makes a key; a passphrase goes in CART_PASSPHRASE";
    Ok(Secret::key(&*read_key(path, hint)?))
}

/// The 32 bytes of a key file. `hint` says how to make one.
pub(crate) fn read_key(path: &Path, hint: &str) -> Result<Zeroizing<[u8; KEY_BYTES]>> {
    // A buffer that grew would leave copies of the key behind.
    let mut buffer = Zeroizing::new([0; KEY_FILE_BYTES_MAX + 1]);
    let len = File::open(path)
        .and_then(|file| fill(file, &mut *buffer))
        .map_err(|error| Failure::io("read the key file", error).at(path))?;
    decode_key(&buffer[..len]).map_err(|found| {
        let message = format!("a key file has 32 raw bytes or 64 hex digits, but this {found}");
        Failure::new(Exit::Denied, "bad-key-file", message).at(path).hint(hint)
    })
}

fn fill(mut file: File, buffer: &mut [u8]) -> io::Result<usize> {
    let mut len = 0;
    while len < buffer.len() {
        match file.read(&mut buffer[len..]) {
            Ok(0) => break,
            Ok(read) => len += read,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(len)
}

/// The key, or what the file is instead.
fn decode_key(bytes: &[u8]) -> Result<Zeroizing<[u8; KEY_BYTES]>, String> {
    let mut key = Zeroizing::new([0; KEY_BYTES]);
    if bytes.len() == KEY_BYTES {
        key.copy_from_slice(bytes);
        return Ok(key);
    } else if bytes.len() > KEY_FILE_BYTES_MAX {
        return Err(format!("has more than {KEY_FILE_BYTES_MAX} bytes"));
    }
    match (hex_digits(bytes), bytes.split_at_checked(KEY_BYTES)) {
        (Some(digits), _) if digits.len() == 2 * KEY_BYTES => {
            for (byte, pair) in key.iter_mut().zip(digits.chunks(2)) {
                *byte = pair[0] << 4 | pair[1];
            }
        }
        // Before the next case: 32 digits and a line end are half a key, not a raw one.
        (Some(digits), _) => {
            return Err(format!("has {}", count(digits.len() as u64, "hex digit")));
        }
        (None, Some((raw, b"\n" | b"\r\n"))) => key.copy_from_slice(raw),
        (None, _) => return Err(format!("has {}, not all hex", count(bytes.len() as u64, "byte"))),
    }
    Ok(key)
}

/// The values of the digits, if `bytes` are hex and white space in any Unicode encoding.
fn hex_digits(bytes: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
    let marks: [&[u8]; 4] = [b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff", b"\0\0\xfe\xff"];
    let text = marks.iter().find_map(|mark| bytes.strip_prefix(*mark)).unwrap_or(bytes);
    let mut digits = Zeroizing::new(Vec::with_capacity(text.len()));
    // ASCII in UTF-16 or UTF-32, in either byte order, is the same bytes with zeroes between.
    for &byte in text.iter().filter(|byte| **byte != 0 && !byte.is_ascii_whitespace()) {
        digits.push(char::from(byte).to_digit(16)? as u8);
    }
    Some(digits)
}

/// The passphrase in an environment variable, if that is set.
pub(crate) fn from_variable(variable: &str) -> Result<Option<Secret>> {
    let value = std::env::var_os(variable).map(|value| Zeroizing::new(value.into_vec()));
    value.map(|value| passphrase(&value, variable)).transpose()
}

fn passphrase(bytes: &[u8], source: &str) -> Result<Secret> {
    match bytes {
        [] => Err(Failure::new(Exit::Denied, "empty-passphrase", format!("{source} is empty"))
            .hint("a passphrase needs at least one character")),
        _ => Ok(Secret::passphrase(bytes)),
    }
}

/// Whether a person is there to ask. A script with every stream redirected must not hang.
pub(crate) fn can_prompt() -> bool {
    (io::stdin().is_terminal() || io::stderr().is_terminal()) && File::open("/dev/tty").is_ok()
}

fn ask(question: &str) -> Result<Zeroizing<String>> {
    rpassword::prompt_password(question).map(Zeroizing::new).map_err(|error| {
        Failure::new(Exit::Denied, "key-needed", format!("cannot read a passphrase: {error}"))
    })
}

/// Asks for a passphrase that `archive` has. `what` says which.
pub(crate) fn prompt(what: &str, archive: &Path) -> Result<Secret> {
    let answer = ask(&format!("{what} for {}: ", escape(archive.as_os_str().as_bytes())))?;
    passphrase(answer.as_bytes(), "the passphrase")
}

/// Asks twice, since a slip here would lock the archive for good.
pub(crate) fn prompt_new(archive: &Path) -> Result<Secret> {
    let answer = ask(&format!("New passphrase for {}: ", escape(archive.as_os_str().as_bytes())))?;
    let secret = passphrase(answer.as_bytes(), "the passphrase")?;
    match ask("The same again: ")? == answer {
        true => Ok(secret),
        false => Err(Failure::new(Exit::Denied, "wrong-key", "the two passphrases differ")
            .hint("nothing was changed; run the command again")),
    }
}
