//! Compression of one frame of content.

use std::cell::RefCell;
use std::fmt;

use crate::Damage;

/// Below this, the saving is not worth a decoder call on every read.
const RAW_BYTES_MIN: usize = 512;
const ZSTD_LEVEL: i32 = 3;

thread_local! {
    // A context is several hundred kilobytes: building one for each frame would double the cost.
    static ENCODER: RefCell<zstd::zstd_safe::CCtx<'static>> = RefCell::default();
    static DECODER: RefCell<zstd::zstd_safe::DCtx<'static>> = RefCell::default();
}

/// A way to compress content.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Compression {
    /// Store bytes as they are.
    None,
    /// LZ4 blocks: the quickest to read.
    Lz4,
    /// Zstandard at level 3: the smallest.
    #[default]
    Zstd,
}

impl Compression {
    /// The byte that stands for this choice on disk.
    pub const fn code(self) -> u8 {
        match self {
            Self::None => 0,
            Self::Lz4 => 1,
            Self::Zstd => 2,
        }
    }

    /// Undoes [`code`](Self::code).
    pub fn from_code(code: u8) -> Result<Self, Damage> {
        [Self::None, Self::Lz4, Self::Zstd]
            .into_iter()
            .find(|choice| choice.code() == code)
            .ok_or(Damage::Malformed { what: "a compression code" })
    }

    /// Compresses `raw`, or gives `None` if it is under 512 bytes or would shrink by under a tenth.
    pub fn compress(self, raw: &[u8]) -> Option<Vec<u8>> {
        if raw.len() < RAW_BYTES_MIN {
            return None;
        }
        let packed = match self {
            Self::None => return None,
            Self::Lz4 => lz4_flex::block::compress(raw),
            Self::Zstd => {
                let mut packed = Vec::with_capacity(zstd::zstd_safe::compress_bound(raw.len()));
                ENCODER.with_borrow_mut(|zstd| zstd.compress(&mut packed, raw, ZSTD_LEVEL)).ok()?;
                packed
            }
        };
        (packed.len() <= raw.len() - raw.len() / 10).then_some(packed)
    }

    /// Expands `stored`, which must yield exactly `raw_len` bytes. The caller bounds `raw_len`.
    pub fn expand(self, stored: Vec<u8>, raw_len: usize) -> Result<Vec<u8>, Damage> {
        let raw = match self {
            Self::None => Some(stored),
            Self::Lz4 => lz4_flex::block::decompress(&stored, raw_len).ok(),
            Self::Zstd => {
                let mut raw = Vec::with_capacity(raw_len);
                let outcome = DECODER.with_borrow_mut(|zstd| zstd.decompress(&mut raw, &stored));
                outcome.ok().map(|_| raw)
            }
        };
        raw.filter(|raw| raw.len() == raw_len)
            .ok_or(Damage::Malformed { what: "a compressed frame" })
    }
}

impl fmt::Display for Compression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::None => "none",
            Self::Lz4 => "lz4",
            Self::Zstd => "zstd",
        })
    }
}
