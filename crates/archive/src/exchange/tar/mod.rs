//! Tar files: v7, ustar, GNU and pax on the way in, and pax on the way out.
//!
//! The `tar` crate gives the layout of a header. The sequence of members is read here, because an
//! import has to bound extended headers, see holes, and notice a missing end marker.

mod header;
mod pax;
mod read;
mod sparse;
mod write;

pub(super) use header::{is_first_block, why_not};
pub(super) use read::import;
pub(super) use write::Writer;

pub(super) const BLOCK_BYTES: usize = 512;

/// How many bytes fill the block in which `len` bytes end.
fn padding(len: u64) -> usize {
    (len.wrapping_neg() % BLOCK_BYTES as u64) as usize
}
