//! Limits and retention, which are stored in the archive and bind every writer.

use crate::access::{Action, Resource};
use crate::engine::state::State;
use crate::engine::trees::{REGISTER_MAX, Register};
use crate::history::Event;
use crate::{Cartridge, Error, Result};

/// Less would not hold the trees of a few files.
const ARCHIVE_BYTES_MIN: u64 = 256 << 10;

/// An archive's limits and retention. A restore does not change them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// The size past which the archive's file does not grow. At least 256 KiB.
    pub archive_bytes_max: Option<u64>,
    /// The size past which no file in the archive grows.
    pub file_bytes_max: Option<u64>,
    /// How many commits the commit stream retains: 100,000 by default. Zero keeps none.
    pub history_commits_max: u64,
    /// How many bytes of commits it retains, before compression: 64 MiB by default. The newest
    /// commit is kept whatever its size.
    pub history_bytes_max: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            archive_bytes_max: None,
            file_bytes_max: None,
            history_commits_max: 100_000,
            history_bytes_max: 64 << 20,
        }
    }
}

impl Settings {
    pub(crate) fn of(state: &State) -> Self {
        let default = Self::default();
        let or = |register, default| state.register(register).checked_sub(1).unwrap_or(default);
        Self {
            archive_bytes_max: state.limit(Register::ArchiveBytesMax),
            file_bytes_max: state.limit(Register::FileBytesMax),
            history_commits_max: or(Register::HistoryCommitsMax, default.history_commits_max),
            history_bytes_max: or(Register::HistoryBytesMax, default.history_bytes_max),
        }
    }

    pub(crate) fn retains_history(&self) -> bool {
        self.history_commits_max > 0 && self.history_bytes_max > 0
    }

    pub(crate) fn store(&self, state: &mut State) {
        state.set_register(Register::ArchiveBytesMax, self.archive_bytes_max.unwrap_or(0));
        state.set_register(Register::FileBytesMax, self.file_bytes_max.unwrap_or(0));
        state.set_register(
            Register::HistoryCommitsMax,
            self.history_commits_max.min(REGISTER_MAX) + 1,
        );
        state.set_register(Register::HistoryBytesMax, self.history_bytes_max.min(REGISTER_MAX) + 1);
    }
}

impl Cartridge {
    /// The archive's limits and retention.
    pub fn settings(&self) -> Result<Settings> {
        Ok(Settings::of(&*self.engine().latest()?))
    }

    /// Changes them, in one commit, and prunes the history to match.
    ///
    /// What is already over a limit stays, and cannot grow.
    ///
    /// ```
    /// # let cart = cartridge_archive::Cartridge::in_memory()?;
    /// cart.configure(|settings| settings.file_bytes_max = Some(4))?;
    /// assert!(cart.write("greeting", "hello").is_err());
    /// # Ok::<(), cartridge_archive::Error>(())
    /// ```
    pub fn configure(&self, change: impl FnOnce(&mut Settings)) -> Result<Settings> {
        self.permit(Action::Administer, Resource::Archive)?;
        let mut retains_less = false;
        let settings = self.transact(|tx| {
            let old = Settings::of(&tx.state);
            let mut new = old;
            change(&mut new);
            if new.archive_bytes_max.is_some_and(|limit| limit < ARCHIVE_BYTES_MIN) {
                return Err(Error::invalid(format!(
                    "an archive's limit must be at least {ARCHIVE_BYTES_MIN} bytes"
                )));
            } else if new.file_bytes_max == Some(0) {
                return Err(Error::invalid("a file's limit must be at least one byte"));
            }
            if new != old {
                new.store(tx.txn.edit.view.state_mut());
                tx.record(Event::Settings)?;
            }
            retains_less = new.history_commits_max < old.history_commits_max
                || new.history_bytes_max < old.history_bytes_max;
            Ok(Settings::of(&tx.state))
        })?;
        // Pruned commits are only hidden until the audit has sealed them. The settings stand either way.
        if retains_less && let Err(error) = self.engine().seal_tail() {
            tracing::debug!(%error, "pruned commits keep their space for now");
        }
        Ok(settings)
    }
}
