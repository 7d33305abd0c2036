//! One member of an input, whatever its format.

use std::collections::BTreeMap;
use std::ops::Range;

use super::{Error, Result};
use crate::fs::PATH_BYTES_MAX;
use crate::{Attributes, FileType};

pub(super) struct Member {
    /// With `/` between its parts, and not yet checked.
    pub(super) name: Vec<u8>,
    pub(super) kind: Kind,
    pub(super) attributes: Attributes,
    pub(super) xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
}

pub(super) enum Kind {
    File {
        size: u64,
    },
    /// `runs` are in order, apart and within `size`. Only their bytes follow.
    Sparse {
        size: u64,
        runs: Vec<Range<u64>>,
    },
    Folder,
    Symlink {
        target: Vec<u8>,
    },
    HardLink {
        original: Vec<u8>,
    },
    Special {
        file_type: FileType,
        device: (u32, u32),
    },
}

/// The parts of a name that stays below wherever it starts from. `./` has none.
pub(super) fn parts_of(name: &[u8]) -> Result<Vec<&[u8]>> {
    let reason = if name.is_empty() {
        "the name is empty"
    } else if name.len() > PATH_BYTES_MAX {
        "the name is too long"
    } else if name.contains(&0) {
        "the name contains a NUL byte"
    } else if name.starts_with(b"/") {
        "the name is an absolute path"
    } else {
        let parts = name.split(|&byte| byte == b'/').filter(|part| !matches!(*part, b"" | b"."));
        let parts: Vec<_> = parts.collect();
        if !parts.contains(&&b".."[..]) {
            return Ok(parts);
        }
        "the name has a `..` component"
    };
    Err(Error::refused(reason))
}
