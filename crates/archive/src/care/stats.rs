//! What an archive is, and how it is doing.

use std::sync::atomic::Ordering;

use cartridge_format::{BLOCK_BYTES, Compression, FORMAT_MAJOR, NodeSize, TxnId};

use super::compact::Waste;
use crate::access::{Action, Resource};
use crate::engine::trees::{Register, TreeId};
use crate::{Cartridge, Result};

/// The choices that were made when an archive was created.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Info {
    /// Random bytes that tell it from any other archive. A copy of the file has the same.
    pub id: [u8; 16],
    /// The major and minor version of its format.
    pub format: (u16, u16),
    /// How content is compressed unless a transaction asks otherwise.
    pub compression: Compression,
    /// The size of its tree nodes.
    pub node_size: NodeSize,
    /// Whether every page and frame has a SHA-256.
    pub page_sha256: bool,
    /// Whether it is encrypted.
    pub encrypted: bool,
}

/// How one cache of one handle is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CacheStats {
    /// Lookups that found their entry.
    pub hits: u64,
    /// Lookups that did not.
    pub misses: u64,
    /// Entries that had to make room.
    pub evictions: u64,
    /// The memory in use.
    pub bytes: u64,
    /// The memory allowed.
    pub bytes_max: u64,
}

impl CacheStats {
    /// The share of lookups that were hits, or zero before the first.
    pub fn hit_ratio(&self) -> f64 {
        self.hits as f64 / (self.hits + self.misses).max(1) as f64
    }

    fn of(
        cartridge_arc::Stats { hits, misses, evictions, weight, capacity, .. }: cartridge_arc::Stats,
    ) -> Self {
        Self { hits, misses, evictions, bytes: weight as u64, bytes_max: capacity as u64 }
    }
}

/// An archive's space, and one handle's work.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Stats {
    /// The newest commit.
    pub txn: TxnId,
    /// The files, folders and links of this handle's branch, with hard links counted once.
    pub inodes: u64,
    /// The records of this handle's branch.
    pub records: u64,
    /// The commits that the history retains.
    pub commits_retained: u64,
    /// The size of the archive's file.
    pub file_bytes: u64,
    /// The part of it that is in use: content, trees, snapshots, history and log.
    pub used_bytes: u64,
    /// The rest, which new data takes before the file grows, once older readers have finished.
    pub free_bytes: u64,
    /// The part of `used_bytes` that holds file content and long values.
    pub content_bytes: u64,
    /// The part of `used_bytes` that is the log.
    pub log_bytes: u64,
    /// About how much compaction could give back.
    pub reclaimable_bytes: u64,
    /// The share of the file that is reclaimable, from 0 to 1.
    pub fragmentation: f64,
    /// How many keys and passphrases open it.
    pub key_slots: usize,
    /// The cache of tree nodes and content.
    pub pool: CacheStats,
    /// The cache of paths.
    pub paths: CacheStats,
    /// Lookups of absent keys that a Bloom filter answered without a read.
    pub reads_filtered: u64,
    /// How many times this handle has synced.
    pub syncs: u64,
}

impl Cartridge {
    /// How the archive was created.
    pub fn info(&self) -> Info {
        let header = self.engine().pager().header();
        Info {
            id: header.id,
            format: (FORMAT_MAJOR, header.minor),
            compression: header.compression,
            node_size: header.node_size,
            page_sha256: header.page_sha256,
            encrypted: header.encrypted,
        }
    }

    /// The archive's space and this handle's caches. It reads next to nothing.
    pub fn stats(&self) -> Result<Stats> {
        self.permit(Action::Administer, Resource::Archive)?;
        let (engine, view) = (self.engine(), self.view()?);
        let (slot, store) = (engine.head.lock().checkpoint.slot().clone(), &engine.store);
        let file_bytes = engine.pager().size()?;
        let waste = Waste::of(&view.state, &slot);
        let used_bytes = waste.used_bytes.min(file_bytes);
        let reclaimable_bytes = waste.reclaimable(file_bytes);
        Ok(Stats {
            txn: view.txn(),
            inodes: view.tree(TreeId::Inodes).len().saturating_sub(1),
            records: view.tree(TreeId::Records).len(),
            commits_retained: view
                .txn()
                .0
                .saturating_sub(view.state.register(Register::HistoryPruned)),
            file_bytes,
            used_bytes,
            free_bytes: file_bytes - used_bytes,
            content_bytes: view
                .state
                .register(Register::FrameBlocks)
                .saturating_mul(BLOCK_BYTES as u64),
            log_bytes: slot.log.map_or(0, |log| u64::from(log.blocks) * BLOCK_BYTES as u64),
            reclaimable_bytes,
            fragmentation: reclaimable_bytes as f64 / file_bytes.max(1) as f64,
            key_slots: slot.keyring.0.len(),
            pool: CacheStats::of(store.pool.stats()),
            paths: CacheStats::of(store.paths.stats()),
            reads_filtered: store.reads_filtered.load(Ordering::Relaxed),
            syncs: engine.pager().syncs(),
        })
    }
}
