#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod bloom;
mod cache;
mod counters;
mod ghosts;
mod queue;
mod shard;

pub use bloom::Bloom;
pub use cache::{Cache, Stats};
