//! Checking a header block, and reading its numbers.

use ::tar::Header;

use super::BLOCK_BYTES;
use crate::exchange::{Cause, Error, Result};

const CHECKSUM_AT: std::ops::Range<usize> = 148..156;
const MAGIC_AT: std::ops::Range<usize> = 257..262;

/// Whether a tar file can start with `block`. One without members is all zeroes.
pub(in crate::exchange) fn is_first_block(block: &[u8]) -> bool {
    block.len() == BLOCK_BYTES && (is_zero(block) || is_intact(Header::from_byte_slice(block)))
}

/// What is wrong with a first block that was evidently meant as a header.
pub(in crate::exchange) fn why_not(block: &[u8]) -> Option<Error> {
    (block.get(MAGIC_AT) == Some(b"ustar")).then(|| match block.len() {
        BLOCK_BYTES => Error::corrupt("the first header fails its checksum"),
        _ => Cause::Truncated.into(),
    })
}

pub(super) fn is_zero(bytes: &[u8]) -> bool {
    bytes.iter().fold(0, |any, byte| any | byte) == 0
}

pub(super) fn is_intact(header: &Header) -> bool {
    let mut bytes = *header.as_bytes();
    bytes[CHECKSUM_AT].fill(b' ');
    // Some old programs summed signed bytes.
    number::<i32>(&header.as_old().cksum, "checksum").is_ok_and(|stored| {
        stored == bytes.iter().map(|&byte| i32::from(byte)).sum()
            || stored == bytes.iter().map(|&byte| i32::from(byte as i8)).sum()
    })
}

/// A field in octal or, if its top bit is set, in two's complement. A blank one is zero.
pub(super) fn number<T: TryFrom<i128>>(field: &[u8], what: &str) -> Result<T> {
    let value = match field {
        [first @ 0x80..=0xff, rest @ ..] => {
            let top = i128::from((first << 1) as i8 >> 1);
            Some(rest.iter().fold(top, |value, &byte| value << 8 | i128::from(byte)))
        }
        _ => until_nul(field).trim_ascii().iter().try_fold(0, |value, &digit| {
            matches!(digit, b'0'..=b'7').then(|| value * 8 + i128::from(digit - b'0'))
        }),
    };
    value
        .and_then(|value| value.try_into().ok())
        .ok_or_else(|| Error::corrupt(format!("a header's {what} is not a number in range")))
}

pub(super) fn until_nul(bytes: &[u8]) -> &[u8] {
    &bytes[..bytes.iter().position(|&byte| byte == 0).unwrap_or(bytes.len())]
}
