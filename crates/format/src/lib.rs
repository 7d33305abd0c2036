//! Byte layouts, checksums and compression of the Cartridge file format
