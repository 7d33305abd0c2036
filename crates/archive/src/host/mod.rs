//! Copying trees of files between an archive and the host's filesystem.
//!
//! [`Transaction::add`](crate::Transaction::add) copies in, and
//! [`View::extract`](crate::View::extract) copies out. Neither stops at a path that it cannot
//! handle: it tells the [`Observer`], counts the path in its summary, and goes on. So look at the
//! summary's `failed` before you call the copy complete.
//!
//! ```
//! use cartridge_archive::Cartridge;
//! use cartridge_archive::host::{AddOptions, ExtractOptions};
//!
//! # let scratch = tempfile::tempdir()?;
//! # let (project, out) = (scratch.path().join("project"), scratch.path().join("out"));
//! # std::fs::create_dir(&project)?;
//! # std::fs::write(project.join("main.c"), "int main;")?;
//! let cart = Cartridge::in_memory()?;
//! let added = cart.add([&project], &AddOptions::new().exclude("*.o")?, &mut ())?;
//! assert_eq!(added.failed, 0);
//!
//! let extracted = cart.extract(["/project"], &out, &ExtractOptions::new(), &mut ())?;
//! assert_eq!((extracted.files, extracted.failed), (1, 0));
//! assert!(out.join("project/main.c").exists());
//! # Ok::<(), cartridge_archive::Error>(())
//! ```

mod add;
mod extract;
mod node;
mod observer;
mod stat;
mod trail;

pub use add::{AddOptions, AddSummary, check_sources};
pub use extract::{ExtractOptions, ExtractSummary};
pub use observer::{Observer, Progress};

use crate::{Error, Result};

/// Says what a failed system call was for.
trait Attempt<T> {
    fn trying_to(self, action: &str) -> Result<T>;
}

impl<T, E: Into<std::io::Error>> Attempt<T> for Result<T, E> {
    fn trying_to(self, action: &str) -> Result<T> {
        self.map_err(|error| Error::io(action, error.into()))
    }
}
