//! The cache and the Bloom filter, through their public interfaces.

mod bloom;
mod model;
mod policy;
mod threads;
