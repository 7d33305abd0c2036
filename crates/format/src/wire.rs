//! Numbers and strings as bytes. Fixed-width numbers are little-endian.

use crate::Damage;

/// Appends encoded values to a buffer.
pub trait Put {
    /// Appends bytes as they are.
    fn put(&mut self, bytes: &[u8]);

    /// Appends seven bits a byte, lowest first, with the top bit set on all bytes but the last.
    fn put_varint(&mut self, mut value: u64) {
        while value >= 0x80 {
            self.put(&[value as u8 | 0x80]);
            value >>= 7;
        }
        self.put(&[value as u8]);
    }

    /// Appends a signed number as a varint whose lowest bit is the sign.
    fn put_signed(&mut self, value: i64) {
        self.put_varint(((value << 1) ^ (value >> 63)) as u64);
    }

    /// Appends a varint length, then the bytes.
    fn put_bytes(&mut self, bytes: &[u8]) {
        self.put_varint(bytes.len() as u64);
        self.put(bytes);
    }

    /// Appends a count of bytes, then that many big-endian bytes, so that keys sort as numbers do.
    fn put_ordered(&mut self, value: u64) {
        let skipped = value.leading_zeros() as usize / 8;
        self.put(&[8 - skipped as u8]);
        self.put(&value.to_be_bytes()[skipped..]);
    }
}

impl Put for Vec<u8> {
    #[inline]
    fn put(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }
}

/// Takes encoded values off the front of untrusted bytes.
#[derive(Clone, Debug)]
pub struct Reader<'a> {
    rest: &'a [u8],
    what: &'static str,
}

impl<'a> Reader<'a> {
    /// Reads `bytes`. Errors call them `what`.
    #[inline]
    pub fn new(bytes: &'a [u8], what: &'static str) -> Self {
        Self { rest: bytes, what }
    }

    /// The error for bytes that break a rule.
    pub fn malformed(&self) -> Damage {
        Damage::Malformed { what: self.what }
    }

    /// Fails unless `rule` holds.
    #[inline]
    pub fn require(&self, rule: bool) -> Result<(), Damage> {
        if rule { Ok(()) } else { Err(self.malformed()) }
    }

    /// Whether everything has been read.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    /// Takes all that is left.
    #[inline]
    pub fn rest(&mut self) -> &'a [u8] {
        std::mem::take(&mut self.rest)
    }

    /// Takes `len` bytes.
    #[inline]
    pub fn take(&mut self, len: usize) -> Result<&'a [u8], Damage> {
        let (front, rest) = self.rest.split_at_checked(len).ok_or_else(|| self.malformed())?;
        self.rest = rest;
        Ok(front)
    }

    /// Takes `N` bytes.
    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Damage> {
        let (front, rest) = self.rest.split_first_chunk().ok_or_else(|| self.malformed())?;
        self.rest = rest;
        Ok(*front)
    }

    /// Takes one byte.
    #[inline]
    pub fn u8(&mut self) -> Result<u8, Damage> {
        self.array().map(u8::from_le_bytes)
    }

    /// Takes a two-byte number.
    pub fn u16(&mut self) -> Result<u16, Damage> {
        self.array().map(u16::from_le_bytes)
    }

    /// Takes a four-byte number.
    #[inline]
    pub fn u32(&mut self) -> Result<u32, Damage> {
        self.array().map(u32::from_le_bytes)
    }

    /// Takes an eight-byte number.
    pub fn u64(&mut self) -> Result<u64, Damage> {
        self.array().map(u64::from_le_bytes)
    }

    /// Undoes [`Put::put_varint`].
    #[inline]
    pub fn varint(&mut self) -> Result<u64, Damage> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.u8()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                self.require(shift < 63 || byte <= 1)?;
                return Ok(value);
            }
        }
        Err(self.malformed())
    }

    /// Takes a varint that may not exceed `max`.
    #[inline]
    pub fn bounded(&mut self, max: u64) -> Result<u64, Damage> {
        let value = self.varint()?;
        self.require(value <= max)?;
        Ok(value)
    }

    /// Takes a varint that must fit in 32 bits.
    #[inline]
    pub fn varint32(&mut self) -> Result<u32, Damage> {
        Ok(self.bounded(u32::MAX.into())? as u32)
    }

    /// Undoes [`Put::put_signed`].
    #[inline]
    pub fn signed(&mut self) -> Result<i64, Damage> {
        let raw = self.varint()?;
        Ok((raw >> 1) as i64 ^ -((raw & 1) as i64))
    }

    /// Undoes [`Put::put_bytes`].
    #[inline]
    pub fn bytes(&mut self) -> Result<&'a [u8], Damage> {
        let len = self.varint32()?;
        self.take(len as usize)
    }

    /// Undoes [`Put::put_bytes`] for bytes that must be UTF-8.
    pub fn text(&mut self) -> Result<&'a str, Damage> {
        std::str::from_utf8(self.bytes()?).map_err(|_| self.malformed())
    }

    /// Undoes [`Put::put_ordered`].
    #[inline]
    pub fn ordered(&mut self) -> Result<u64, Damage> {
        let len = self.u8()?;
        let digits = self.take(len.into())?;
        self.require(len <= 8 && digits.first() != Some(&0))?;
        Ok(digits.iter().fold(0, |value, &digit| value << 8 | u64::from(digit)))
    }
}

/// The CRC32C of `bytes`, leaving out the four at `field` where the result is stored.
pub(crate) fn crc_around(bytes: &[u8], field: usize) -> u32 {
    crc32c::crc32c_append(crc32c::crc32c(&bytes[..field]), &bytes[field + 4..])
}

/// Computes [`crc_around`] and stores it at `field`.
pub(crate) fn store_crc(bytes: &mut [u8], field: usize) -> u32 {
    let crc = crc_around(bytes, field);
    bytes[field..field + 4].copy_from_slice(&crc.to_le_bytes());
    crc
}
