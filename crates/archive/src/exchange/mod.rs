//! Importing and exporting tar and zip files. It needs the `exchange` feature.
//!
//! Both directions stream: no member, and no list of members, is held in memory.
//!
//! ```
//! use cartridge_archive::Cartridge;
//! use cartridge_archive::exchange::{ExportOptions, Format, ImportOptions, Input};
//!
//! let cart = Cartridge::in_memory()?;
//! cart.write("notes/today.md", "# Friday")?;
//! let mut packed = Vec::new();
//! cart.view()?.export(&mut packed, Format::TarZstd, &ExportOptions::new())?;
//!
//! let mut tx = cart.begin()?;
//! tx.import(Input::from_reader(&packed[..])?, &ImportOptions::new().to("copy"))?;
//! tx.commit()?;
//! assert_eq!(cart.read("copy/notes/today.md")?, b"# Friday");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod budget;
mod destination;
mod error;
mod export;
mod format;
mod gzip;
mod import;
mod input;
mod member;
mod tar;
mod zip;

pub use error::{Cause, Error};
pub use export::{ExportOptions, Exported};
pub use format::Format;
pub use import::{ImportOptions, Imported};
pub use input::Input;

type Result<T> = std::result::Result<T, Error>;

/// How much is read or written at a time.
const BUFFER_BYTES: usize = 128 << 10;
