#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod allocator;
mod bitmap;
mod error;
mod extent;
mod free_map;
mod image;
mod index;
mod summary;
mod zone;

pub use allocator::{Allocator, Usage, ZoneSource};
pub use error::Error;
pub use extent::Extent;
pub use image::BlockState;
pub use summary::ZoneSummary;

/// Blocks in a zone. No extent crosses from one zone into the next.
pub const ZONE_BLOCKS: u64 = 8192;

/// The size of an encoded zone: two generations and three bitmaps.
pub const ZONE_BYTES: usize = 2 * size_of::<u64>() + 3 * bitmap::BYTES;

/// [`ZONE_BLOCKS`] in the type of offsets within a zone.
const BLOCKS: usize = ZONE_BLOCKS as usize;

const _: () = assert!(ZONE_BYTES == 3088);
// Summaries store offsets and counts, up to the whole zone, in 16 bits.
const _: () = assert!(BLOCKS <= u16::MAX as usize);
