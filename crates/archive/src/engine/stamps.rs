//! When each inode last changed, so that the path cache needs no invalidation.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

use cartridge_format::Sequence;
use cartridge_format::wire::Reader;

use super::trees::TreeId;
use crate::FileType;
use crate::fs::Entry;

const SLOTS: usize = 1 << 15;

/// The inodes that one transaction changed.
#[derive(Debug, Default)]
pub(crate) struct Touched {
    inodes: Vec<u64>,
    everything: bool,
}

impl Touched {
    pub(crate) fn everything() -> Self {
        Self { inodes: Vec::new(), everything: true }
    }

    /// Notes that `key` no longer has the value `old`. What is new cannot have been cached.
    pub(crate) fn note(&mut self, tree: TreeId, key: &[u8], old: &[u8]) {
        let inode = match tree {
            _ if self.everything => return,
            TreeId::Inodes => Reader::new(key, "a key").ordered().ok(),
            // Other paths lead through a folder or a symbolic link, and nothing lists them.
            TreeId::Entries => Entry::decode(old)
                .ok()
                .filter(|entry| !matches!(entry.kind, FileType::Directory | FileType::Symlink))
                .map(|entry| entry.inode),
            // Entries remember which session may read them.
            TreeId::Policy => None,
            _ => return,
        };
        match inode {
            Some(inode) if self.inodes.len() < SLOTS => self.inodes.push(inode),
            _ => *self = Self::everything(),
        }
    }
}

/// The last commit to change each inode, or one that shares its slot.
#[derive(Debug, Default)]
pub(crate) struct Stamps {
    /// Made at the first change, so that a reader alone never pays for it.
    inodes: OnceLock<Box<[AtomicU64]>>,
    everything: AtomicU64,
}

impl Stamps {
    /// Records the changes of commit `sequence`. Call it before any reader can see that commit.
    pub(crate) fn record(&self, touched: &Touched, sequence: Sequence) {
        if touched.everything {
            self.everything.fetch_max(sequence.0, Ordering::SeqCst);
        }
        for &inode in &touched.inodes {
            let slots = self.inodes.get_or_init(|| (0..SLOTS).map(|_| AtomicU64::new(0)).collect());
            slots[inode as usize % SLOTS].fetch_max(sequence.0, Ordering::SeqCst);
        }
    }

    /// Whether `inode`, and every path to it, is certainly as it was at `sequence`.
    #[inline]
    pub(crate) fn unchanged_since(&self, inode: u64, sequence: Sequence) -> bool {
        let older = |stamp: &AtomicU64| stamp.load(Ordering::Acquire) <= sequence.0;
        older(&self.everything)
            && self.inodes.get().is_none_or(|slots| older(&slots[inode as usize % SLOTS]))
    }
}
