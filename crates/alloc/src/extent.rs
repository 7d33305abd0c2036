use std::fmt;
use std::ops::Range;

use crate::{BLOCKS, Error, ZONE_BLOCKS};

/// A run of adjacent blocks. Extents order by their first block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Extent {
    /// The first block.
    pub start: u64,
    /// The number of blocks.
    pub blocks: u32,
}

impl Extent {
    /// One past the last block. Saturates, since an extent may come from damaged bytes.
    pub const fn end(&self) -> u64 {
        self.start.saturating_add(self.blocks as u64)
    }

    /// The extent's zone and its offsets there.
    #[inline]
    pub(crate) fn locate(self) -> Result<(u64, Range<usize>), Error> {
        let offset = (self.start % ZONE_BLOCKS) as usize;
        let end = offset + checked_length(self.blocks)?;
        if end > BLOCKS {
            return Err(Error::CrossesZone(self));
        }
        Ok((self.start / ZONE_BLOCKS, offset..end))
    }
}

impl fmt::Display for Extent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}..{}", self.start, self.end())
    }
}

#[inline]
pub(crate) fn checked_length(blocks: u32) -> Result<usize, Error> {
    match u64::from(blocks) {
        1..=ZONE_BLOCKS => Ok(blocks as usize),
        _ => Err(Error::BadLength { blocks }),
    }
}
