//! Heads and proofs from a stored log.

use std::collections::BTreeMap;
use std::ops::Range;

use cartridge_format::Damage;

use crate::chain::{Node, root_of};
use crate::proof::{consistency_path, inclusion_path};
use crate::{Chain, Consistency, Entry, Error, Hash, Head, Inclusion, Segment};

/// A log that does not change while it is read: segments, and then entries that are in none yet.
pub trait Source {
    /// How it fails.
    type Error: From<Error> + From<Damage>;

    /// The chain after the last segment, even if that has been dropped.
    fn sealed(&self) -> Result<Chain, Self::Error>;

    /// The first segment with an entry whose number is `index` or more.
    fn segment(&self, index: u64) -> Result<Option<Segment>, Self::Error>;

    /// Shows `visit` each entry after the last segment.
    fn tail(&self, _visit: &mut dyn FnMut(&mut Entry)) -> Result<(), Self::Error> {
        Ok(())
    }

    /// Whether it is only a stretch of a log, and so need not account for the entries before it.
    fn is_excerpt(&self) -> bool {
        false
    }
}

impl Source for Vec<Segment> {
    type Error = Error;

    fn sealed(&self) -> Result<Chain, Error> {
        Ok(self.last().map(Segment::end).transpose()?.unwrap_or_default())
    }

    fn segment(&self, index: u64) -> Result<Option<Segment>, Error> {
        Ok(self.get(self.partition_point(|segment| segment.indexes().end <= index)).cloned())
    }
}

/// Answers questions about a [`Source`]. A proof reads a few segments, and hashes the tail.
#[derive(Clone, Debug)]
pub struct Log<S>(pub(crate) S);

impl<S: Source> Log<S> {
    /// The log that `source` holds.
    pub fn new(source: S) -> Self {
        Self(source)
    }

    /// What it reads.
    pub fn source(&self) -> &S {
        &self.0
    }

    /// The head of all its entries.
    pub fn head(&self) -> Result<Head, S::Error> {
        let (mut chain, mut scratch) = (self.0.sealed()?, Vec::new());
        self.0.tail(&mut |entry| chain.push(entry, &mut scratch, |_, _| {}))?;
        Ok(chain.head())
    }

    /// The chain before the first entry that is still there.
    pub fn start(&self) -> Result<Chain, S::Error> {
        self.0.segment(0)?.map_or_else(|| self.0.sealed(), |first| Ok(first.start().clone()))
    }

    /// Proves that entry `index` is among those of `head`, which may be an old one.
    pub fn prove_entry(&self, index: u64, head: &Head) -> Result<Inclusion, S::Error> {
        if index >= head.size {
            return Err(Error::NoSuchEntry { index, size: head.size }.into());
        }
        let path = self.path_under(head, inclusion_path(index, head.size))?;
        let (mut found, mut scratch) = (None, Vec::new());
        self.replay(index, |chain, entry| {
            let (wanted, previous) = (chain.size() == index, *chain.last());
            chain.push(entry, &mut scratch, |_, _| {});
            if wanted {
                found = Some((entry.clone(), previous));
            }
        })?;
        let (entry, previous) = found.ok_or(Error::Pruned { first: self.start()?.size() })?;
        let proof = Inclusion { head: *head, index, entry, previous, path };
        proof.verify(head).map_err(|_| Error::Broken { index: index + 1 })?;
        Ok(proof)
    }

    /// Proves that the log of `new` goes on from that of `old`.
    pub fn prove_consistency(&self, old: &Head, new: &Head) -> Result<Consistency, S::Error> {
        if old.size > new.size {
            return Err(Error::Shortened { expected: old.size, found: new.size }.into());
        }
        let path = self.path_under(new, consistency_path(old.size, new.size))?;
        let proof = Consistency { old: *old, new: *new, path };
        proof.verify(old).map_err(|_| Error::Rewritten { size: old.size })?;
        Ok(proof)
    }

    /// The hashes of `subtrees`, if `head` is one of this log's.
    fn path_under(
        &self,
        head: &Head,
        mut subtrees: Vec<Range<u64>>,
    ) -> Result<Vec<Hash>, S::Error> {
        subtrees.insert(0, 0..head.size);
        let mut hashes = self.hashes(&subtrees)?.into_iter();
        if hashes.next().transpose()? != Some(head.root) {
            return Err(Error::Rewritten { size: head.size }.into());
        }
        Ok(hashes.collect::<Result<_, _>>()?)
    }

    /// The hash of each subtree, or why the log cannot give it.
    pub(crate) fn hashes(
        &self,
        subtrees: &[Range<u64>],
    ) -> Result<Vec<Result<Hash, Error>>, S::Error> {
        let mut nodes: BTreeMap<Node, Option<Hash>> =
            subtrees.iter().cloned().flat_map(Node::covering).map(|node| (node, None)).collect();
        let ends: Vec<u64> = nodes.keys().map(|node| node.end).collect();
        let mut keep = |node, hash: &Hash| {
            if let Some(wanted) = nodes.get_mut(&node) {
                *wanted = Some(*hash);
            }
        };
        let (start, sealed) = (self.start()?, self.0.sealed()?.size());
        start.peaks().for_each(|(node, hash)| keep(node, hash));
        let (mut reached, mut scratch) = (start.size(), Vec::new());
        // A subtree is finished by its last leaf, from peaks that the leaf's segment starts with.
        for end in ends {
            if end > reached {
                reached = self
                    .replay(end - 1, |chain, entry| chain.push(entry, &mut scratch, &mut keep))?;
                if end > sealed {
                    break;
                }
            }
        }
        let hash = |subtree: &Range<u64>| {
            let peaks: Option<Vec<_>> =
                Node::covering(subtree.clone()).map(|node| nodes[&node]).collect();
            peaks.map(|peaks| root_of(&peaks)).ok_or(match subtree.end > reached {
                true => Error::Shortened { expected: subtree.end, found: reached },
                false => Error::Pruned { first: start.size() },
            })
        };
        Ok(subtrees.iter().map(hash).collect())
    }

    /// Has `push` add each entry of the segment that holds `index`, or of the tail, to the chain
    /// before it. Returns how far that got.
    fn replay(
        &self,
        index: u64,
        mut push: impl FnMut(&mut Chain, &mut Entry),
    ) -> Result<u64, S::Error> {
        let mut chain = self.0.sealed()?;
        if index >= chain.size() {
            self.0.tail(&mut |entry| push(&mut chain, entry))?;
        } else if let Some(segment) = self.0.segment(index)? {
            chain = segment.start().clone();
            segment.for_each(|_, entry| {
                push(&mut chain, entry);
                Ok::<(), Damage>(())
            })?;
        }
        Ok(chain.size())
    }
}
