//! The names and numbers of the trees and registers. They are part of the format.

/// One of an archive's trees.
///
/// The first [`VOLUME_TREES`] make up a volume, and each snapshot and branch has its own. The rest
/// exist once, so a restore does not rewind them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum TreeId {
    /// Inode number to inode.
    Inodes,
    /// Folder and name to inode number.
    Entries,
    /// The second and later names of inodes that have hard links.
    Links,
    /// Body and end offset to a piece of content.
    Pieces,
    /// Inode number and name to an extended attribute.
    Xattrs,
    /// The user's keys and values.
    Records,
    /// The start of a file's SHA-256, then its inode number.
    Digests,
    /// Frame number to where it is stored, and how often each part of it is used.
    Frames,
    /// Frame number to the last bytes of a frame that would mostly waste a block.
    Tails,
    /// Block number to reference count, for nodes with more than one parent.
    Shares,
    /// The commit stream.
    History,
    /// Snapshots and branches by name.
    Volumes,
    /// Subtrees of dropped volumes that have yet to be freed.
    Garbage,
    /// The policy document, in chunks.
    Policy,
    /// The audit log: its segments, their index, and denials and reads that are in none yet.
    Audit,
}

pub(crate) const VOLUME_TREES: usize = 7;
pub(crate) const GLOBAL_TREES: usize = TreeId::ALL.len() - VOLUME_TREES;

impl TreeId {
    pub(crate) const ALL: [Self; 15] = [
        Self::Inodes,
        Self::Entries,
        Self::Links,
        Self::Pieces,
        Self::Xattrs,
        Self::Records,
        Self::Digests,
        Self::Frames,
        Self::Tails,
        Self::Shares,
        Self::History,
        Self::Volumes,
        Self::Garbage,
        Self::Policy,
        Self::Audit,
    ];

    pub(crate) fn of_volume() -> impl Iterator<Item = Self> {
        Self::ALL.into_iter().take(VOLUME_TREES)
    }

    pub(crate) fn global() -> impl Iterator<Item = Self> {
        Self::ALL.into_iter().skip(VOLUME_TREES)
    }

    pub(crate) fn from_code(code: u8) -> Option<Self> {
        Self::ALL.get(usize::from(code)).copied()
    }

    /// Its name in a slot's directory of roots.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Inodes => "inodes",
            Self::Entries => "entries",
            Self::Links => "links",
            Self::Pieces => "pieces",
            Self::Xattrs => "xattrs",
            Self::Records => "records",
            Self::Digests => "digests",
            Self::Frames => "frames",
            Self::Tails => "tails",
            Self::Shares => "shares",
            Self::History => "history",
            Self::Volumes => "volumes",
            Self::Garbage => "garbage",
            Self::Policy => "policy",
            Self::Audit => "audit",
        }
    }

    pub(crate) fn in_volume(self) -> bool {
        (self as usize) < VOLUME_TREES
    }

    /// Whether each value starts with an optional [`Slice`](super::frame::Slice), which the engine
    /// counts as a reference.
    pub(crate) fn refers_to_frames(self) -> bool {
        matches!(
            self,
            Self::Inodes
                | Self::Pieces
                | Self::Xattrs
                | Self::Records
                | Self::History
                | Self::Policy
                | Self::Audit
        )
    }
}

/// A number that is kept in the slot. Each starts at zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Register {
    /// The last number given to an inode, a body or a piece of garbage.
    LastId,
    /// The last number given to a frame.
    LastFrame,
    /// The newest transaction that has been pruned from the commit stream.
    HistoryPruned,
    /// The size of the commit stream before compression.
    HistoryBytes,
    /// One more than the most commits to retain, or zero for the default.
    HistoryCommitsMax,
    /// One more than the most bytes of commits to retain, or zero for the default.
    HistoryBytesMax,
    /// The largest that the archive may grow, or zero.
    ArchiveBytesMax,
    /// The largest that a file may grow, or zero.
    FileBytesMax,
    /// The wasted bytes that the last full compaction could not recover.
    WasteLeft,
    /// The transaction that last changed the policy.
    PolicyTxn,
    /// What the audit log records.
    AuditSettings,
    /// The newest transaction whose audit entries are sealed. Later ones stay in the history tree.
    AuditSealed,
    /// About how much work sealing the rest would be, in entries.
    AuditTail,
    /// The blocks that stored nodes occupy. This and the rest follow from other changes.
    NodeBlocks,
    /// The bytes that stored nodes fill.
    NodeBytes,
    /// The blocks that frames occupy.
    FrameBlocks,
    /// The stored bytes of frames that nothing refers to any more.
    DeadBytes,
}

pub(crate) const REGISTERS: usize = Register::DeadBytes as usize + 1;
/// The registers that log records set. Replay works out the others.
pub(crate) const LOGGED_REGISTERS: usize = Register::NodeBlocks as usize;
/// The most that a register can hold.
pub(crate) const REGISTER_MAX: u64 = 1 << 60;

/// A short key, built on the stack.
#[derive(Clone, Debug, Default)]
pub(crate) struct KeyBuf(smallvec::SmallVec<[u8; 64]>);

impl KeyBuf {
    /// A key that starts with `number`, and sorts by it.
    #[inline]
    pub(crate) fn of(number: u64) -> Self {
        Self::default().number(number)
    }

    #[inline]
    pub(crate) fn number(mut self, number: u64) -> Self {
        cartridge_format::wire::Put::put_ordered(&mut self, number);
        self
    }

    #[inline]
    pub(crate) fn bytes(mut self, bytes: &[u8]) -> Self {
        self.0.extend_from_slice(bytes);
        self
    }
}

impl cartridge_format::wire::Put for KeyBuf {
    #[inline]
    fn put(&mut self, bytes: &[u8]) {
        // Numbers come a few bytes at a time, for which a call to copy them would be most of the cost.
        if bytes.len() <= 8 {
            bytes.iter().for_each(|&byte| self.0.push(byte));
        } else {
            self.0.extend_from_slice(bytes);
        }
    }
}

impl std::ops::Deref for KeyBuf {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.0
    }
}
