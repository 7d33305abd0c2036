//! `cart config`.

use std::path::PathBuf;

use crate::context::close;
use crate::flags::{Limit, limit, size};
use crate::json::Row;
use crate::{Context, Result, text};

/// Show or change an archive's size limits and how much history it keeps
///
/// The settings are stored in the archive, and bind every program that writes to it. What is already
/// over a limit stays, and cannot grow. In a size, K and KiB are 1024 bytes, and KB is 1000.
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  cart config app.cart
  cart config app.cart --max-size 1GiB --max-file-size 10M
  cart config app.cart --max-size none --keep-commits 1000")]
pub(crate) struct Config {
    /// The archive
    archive: PathBuf,
    /// Refuse to let the archive grow past this size, which is at least 256K
    #[arg(long, value_name = "SIZE|none", value_parser = limit)]
    max_size: Option<Limit>,
    /// Refuse to let any file in it grow past this size
    #[arg(long, value_name = "SIZE|none", value_parser = limit)]
    max_file_size: Option<Limit>,
    /// Retain this many commits for `cart log`, and drop older ones now
    #[arg(long, value_name = "N")]
    keep_commits: Option<u64>,
    /// Retain this many bytes of commits, and drop older ones now
    #[arg(long, value_name = "SIZE", value_parser = size)]
    keep_history_bytes: Option<u64>,
}

impl Config {
    pub(crate) fn run(self, context: &Context) -> Result {
        let Self { archive, max_size, max_file_size, keep_commits, keep_history_bytes } = self;
        let settings = if max_size.or(max_file_size).is_none()
            && keep_commits.or(keep_history_bytes).is_none()
        {
            context.open_whole(&archive)?.settings()?
        } else {
            let cart = context.open_write(&archive)?;
            let settings = cart.configure(|new| {
                new.archive_bytes_max = max_size.map_or(new.archive_bytes_max, |limit| limit.0);
                new.file_bytes_max = max_file_size.map_or(new.file_bytes_max, |limit| limit.0);
                new.history_commits_max = keep_commits.unwrap_or(new.history_commits_max);
                new.history_bytes_max = keep_history_bytes.unwrap_or(new.history_bytes_max);
            })?;
            close(cart)?;
            settings
        };
        let row = Row::new()
            .value("max_size", settings.archive_bytes_max)
            .value("max_file_size", settings.file_bytes_max)
            .value("keep_commits", settings.history_commits_max)
            .value("keep_history_bytes", settings.history_bytes_max);
        let exact = |bytes| format!("{bytes} ({})", text::size(bytes));
        let facts = [
            ("max-size", settings.archive_bytes_max.map_or("none".into(), exact)),
            ("max-file-size", settings.file_bytes_max.map_or("none".into(), exact)),
            ("keep-commits", settings.history_commits_max.to_string()),
            ("keep-history-bytes", exact(settings.history_bytes_max)),
        ];
        context.out.facts(row, &facts)
    }
}
