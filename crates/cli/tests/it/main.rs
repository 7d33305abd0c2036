//! Tests that run the `cart` binary.

mod audit;
mod bad_archives;
mod care;
mod create;
mod encryption;
mod exchange;
mod files;
mod host;
mod policy;
mod processes;
mod records;
mod rig;
mod salvage;
mod sql;
mod streams;
mod versions;
