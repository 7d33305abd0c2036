//! `cart info`.

use std::collections::HashSet;
use std::path::PathBuf;

use cartridge_archive::View;

use crate::json::Row;
use crate::{Context, Result, text};

/// Show how an archive was made, what it holds and how its space is used
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  cart info app.cart
  cart info app.cart --json | jq .reclaimable_bytes")]
pub(crate) struct Info {
    /// The archive
    archive: PathBuf,
}

impl Info {
    pub(crate) fn run(self, context: &Context) -> Result {
        let cart = context.open_read(&self.archive)?;
        let (info, stats) = (cart.info(), cart.stats()?);
        let (entries, records) = match context.flags.at {
            Some(_) => count(&context.view(&cart)?)?,
            None => (stats.inodes, stats.records),
        };
        let snapshots = cart.snapshots().list()?.len();
        let branches = cart.branches().list()?.len() + 1;
        let format = format!("{}.{}", info.format.0, info.format.1);
        let compression = format!("{:?}", info.compression).to_lowercase();

        let row = Row::new()
            .value("id", text::hex(&info.id))
            .value("format", &*format)
            .value("compression", &*compression)
            .value("node_bytes", info.node_size.bytes())
            .value("page_sha256", info.page_sha256)
            .value("encrypted", info.encrypted)
            .value("key_slots", stats.key_slots)
            .value("txn", stats.txn.0)
            .value("commits_retained", stats.commits_retained)
            .value("snapshots", snapshots)
            .value("branches", branches)
            .value("entries", entries)
            .value("records", records)
            .value("file_bytes", stats.file_bytes)
            .value("used_bytes", stats.used_bytes)
            .value("content_bytes", stats.content_bytes)
            .value("log_bytes", stats.log_bytes)
            .value("free_bytes", stats.free_bytes)
            .value("reclaimable_bytes", stats.reclaimable_bytes)
            .value("fragmentation", stats.fragmentation);
        let encryption = match info.encrypted {
            true => format!("AES-256-GCM, {}", text::count(stats.key_slots as u64, "secret")),
            false => "none".into(),
        };
        let reclaimable = format!(
            "{} ({:.0}%)",
            text::size(stats.reclaimable_bytes),
            stats.fragmentation * 100.0
        );
        let facts = [
            ("id", text::hex(&info.id)),
            ("format", format),
            ("compression", compression),
            ("node size", text::size(info.node_size.bytes() as u64)),
            ("page checksums", if info.page_sha256 { "CRC32C, SHA-256" } else { "CRC32C" }.into()),
            ("encryption", encryption),
            ("newest commit", stats.txn.0.to_string()),
            ("commits retained", stats.commits_retained.to_string()),
            ("snapshots", snapshots.to_string()),
            ("branches", branches.to_string()),
            ("entries", entries.to_string()),
            ("records", records.to_string()),
            ("file size", text::size(stats.file_bytes)),
            ("  content", text::size(stats.content_bytes)),
            ("  trees and log", text::size(stats.used_bytes.saturating_sub(stats.content_bytes))),
            ("  free", text::size(stats.free_bytes)),
            ("reclaimable", reclaimable),
        ];
        context.out.facts(row, &facts)
    }
}

/// A snapshot's entries below the root, with hard links counted once, and its records.
fn count(view: &View) -> Result<(u64, u64)> {
    let (mut entries, mut linked) = (0, HashSet::new());
    for entry in view.walk("/")? {
        let entry = entry?;
        let again = entry.metadata.links > 1 && !linked.insert(entry.metadata.inode);
        entries += u64::from(entry.depth > 0 && !again);
    }
    Ok((entries, view.records().len()))
}
