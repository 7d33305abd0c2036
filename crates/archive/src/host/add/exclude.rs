//! The globs that keep paths out of an add.

use globset::{Candidate, Glob, GlobBuilder, GlobSet, GlobSetBuilder};

use crate::host::trail::split_last;
use crate::{Error, Result};

#[derive(Clone, Debug)]
pub(super) struct Pattern {
    glob: Glob,
    whole_path: bool,
    folders_only: bool,
}

impl Pattern {
    pub(super) fn parse(text: &str) -> Result<Self> {
        let malformed = |why: &dyn std::fmt::Display| {
            Error::invalid(format!("`{text}` is not a glob that can be used: {why}"))
        };
        let trimmed = text.trim_end_matches('/');
        let relative = trimmed.trim_start_matches("./").trim_start_matches('/');
        if relative.is_empty() {
            return Err(malformed(&"it names nothing"));
        }
        let glob = GlobBuilder::new(relative).literal_separator(true).build();
        Ok(Self {
            glob: glob.map_err(|error| malformed(error.kind()))?,
            whole_path: trimmed.contains('/'),
            folders_only: trimmed.len() < text.len(),
        })
    }
}

struct Globs {
    names: GlobSet,
    paths: GlobSet,
}

impl Globs {
    fn new<'a>(patterns: impl Iterator<Item = &'a Pattern>) -> Result<Self> {
        let (mut names, mut paths) = (GlobSetBuilder::new(), GlobSetBuilder::new());
        for pattern in patterns {
            if pattern.whole_path { &mut paths } else { &mut names }.add(pattern.glob.clone());
        }
        let build = |set: GlobSetBuilder| {
            set.build().map_err(|error| Error::invalid(format!("cannot use the globs: {error}")))
        };
        Ok(Self { names: build(names)?, paths: build(paths)? })
    }

    fn matches(&self, path: &[u8], in_source: &[u8]) -> bool {
        let matches = |set: &GlobSet, text: &[u8]| {
            !set.is_empty() && set.is_match_candidate(&Candidate::from_bytes(text))
        };
        let mut spellings =
            [path, in_source].into_iter().filter_map(|path| path.strip_prefix(b"/"));
        matches(&self.names, split_last(path).1) || spellings.any(|path| matches(&self.paths, path))
    }
}

pub(super) struct Excludes {
    anything: Globs,
    folders: Globs,
}

impl Excludes {
    pub(super) fn new(patterns: &[Pattern]) -> Result<Self> {
        Ok(Self {
            anything: Globs::new(patterns.iter().filter(|pattern| !pattern.folders_only))?,
            folders: Globs::new(patterns.iter().filter(|pattern| pattern.folders_only))?,
        })
    }

    /// Whether `path` of the archive, which is `in_source` below its source, is left out.
    pub(super) fn matches(&self, path: &[u8], in_source: &[u8], is_folder: bool) -> bool {
        self.anything.matches(path, in_source)
            || (is_folder && self.folders.matches(path, in_source))
    }
}
