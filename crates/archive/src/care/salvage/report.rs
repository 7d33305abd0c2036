//! What a salvage says of its work.

use std::fmt;
use std::ops::Range;
use std::path::PathBuf;

use cartridge_format::TxnId;

/// How much of something is lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum LossKind {
    /// It is not in the new archive. With no path or key, the cause says what is known of it.
    Gone,
    /// A file that could not be read whole. What is left is at [`Loss::kept_as`].
    Partial,
    /// It is whole, but its name or its folder's is lost. It is at [`Loss::kept_as`].
    Misplaced,
    /// It is in place, without some of its mode, owner, times, attributes or other names.
    Metadata,
    /// It was kept, but nothing shows that it is the newest version, or that it was not deleted.
    Stale,
    /// Whole commits are missing, so anything may be out of date.
    Commits,
    /// Entries of the audit log are missing, so heads from after the first of them no longer verify.
    Audit,
}

impl fmt::Display for LossKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Gone => "gone",
            Self::Partial => "partial",
            Self::Misplaced => "misplaced",
            Self::Metadata => "metadata",
            Self::Stale => "stale",
            Self::Commits => "commits",
            Self::Audit => "audit",
        })
    }
}

/// One thing that the new archive does not have as the old one had it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Loss {
    /// How much is lost.
    pub kind: LossKind,
    /// The snapshot that it affects.
    pub snapshot: Option<String>,
    /// The branch that it affects. With no snapshot either, it is the main line or the whole.
    pub branch: Option<String>,
    /// The file or folder, where that is known.
    pub path: Option<PathBuf>,
    /// The record's key.
    pub key: Option<Vec<u8>>,
    /// For records whose keys are lost: the lowest key, and the one that they all come before.
    pub key_range: Option<(Vec<u8>, Option<Vec<u8>>)>,
    /// Where the new archive has what is left, if that is not the old place.
    pub kept_as: Option<PathBuf>,
    /// The bytes of a partial file that are lost. They are holes now.
    pub ranges: Vec<Range<u64>>,
    /// What happened.
    pub cause: String,
}

impl Loss {
    pub(super) fn new(kind: LossKind, cause: impl ToString) -> Self {
        Self {
            kind,
            snapshot: None,
            branch: None,
            path: None,
            key: None,
            key_range: None,
            kept_as: None,
            ranges: Vec::new(),
            cause: cause.to_string(),
        }
    }
}

impl fmt::Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.snapshot.iter().try_for_each(|name| write!(f, "snapshot {name}: "))?;
        self.branch.iter().try_for_each(|name| write!(f, "branch {name}: "))?;
        self.path.iter().try_for_each(|path| write!(f, "{}: ", path.display()))?;
        self.key.iter().try_for_each(|key| write!(f, "record {}: ", key.escape_ascii()))?;
        if let Some((low, high)) = &self.key_range {
            write!(f, "records {}: ", between(low, high.as_deref()))?;
        }
        f.write_str(&self.cause)?;
        for (index, Range { start, end }) in self.ranges.iter().enumerate() {
            write!(f, "{} {start}..{end}", if index == 0 { "; lost bytes" } else { "," })?;
        }
        self.kept_as.iter().try_for_each(|path| write!(f, "; kept as {}", path.display()))
    }
}

/// A range of names, in words.
pub(super) fn between(low: &[u8], high: Option<&[u8]>) -> String {
    match (low.escape_ascii(), high.map(<[u8]>::escape_ascii)) {
        (_, None) if low.is_empty() => "of any name".into(),
        (_, Some(high)) if low.is_empty() => format!("before \"{high}\""),
        (low, None) => format!("from \"{low}\" on"),
        (low, Some(high)) => format!("from \"{low}\" up to \"{high}\""),
    }
}

/// What [`Options::salvage`](crate::Options::salvage) kept and lost.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SalvageReport {
    /// What the new archive lacks, or may have in an older version.
    pub losses: Vec<Loss>,
    /// Damage that was made good, and other things worth knowing.
    pub warnings: Vec<String>,
    /// The commit that the new archive stands for.
    pub txn: TxnId,
    /// The files, folders and links of its main line.
    pub entries: u64,
    /// The records of its main line.
    pub records: u64,
    /// How many snapshots it has.
    pub snapshots: u64,
    /// How many branches it has, besides the main line.
    pub branches: u64,
}

impl SalvageReport {
    /// Whether nothing was lost.
    pub fn is_complete(&self) -> bool {
        self.losses.is_empty()
    }

    /// Notes damage. A node that many snapshots share is mentioned once.
    pub(super) fn warn(&mut self, warning: impl ToString) {
        let warning = warning.to_string();
        if !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }
}
