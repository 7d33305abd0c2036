//! Storage back ends, buffer pool, commit log and meta slots of a Cartridge file.

pub mod storage;
