//! Inclusion and consistency proofs, as RFC 9162 defines them.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use crate::chain::{leaf_hash, node_hash, root_of};
use crate::head::{Hex, parse};
use crate::{Entry, Error, Hash, Head};

/// Walks down from the root towards leaf `index`, until `arrived` at a subtree. Returns that
/// subtree, and the siblings on the way back up.
fn descend(
    index: u64,
    size: u64,
    arrived: impl Fn(&Range<u64>) -> bool,
) -> (Range<u64>, Vec<Range<u64>>) {
    let (mut at, mut siblings) = (0..size, Vec::new());
    while !arrived(&at) {
        let split = at.start + (1 << (at.end - at.start - 1).ilog2());
        let (left, right) = (at.start..split, split..at.end);
        let (next, sibling) = if index < split { (left, right) } else { (right, left) };
        siblings.push(sibling);
        at = next;
    }
    siblings.reverse();
    (at, siblings)
}

/// The subtrees whose hashes prove leaf `index`, which is below `size`.
pub(crate) fn inclusion_path(index: u64, size: u64) -> Vec<Range<u64>> {
    descend(index, size, |at| at.end - at.start == 1).1
}

/// The subtrees whose hashes prove that `new` leaves start with `old` ones, which are no more.
pub(crate) fn consistency_path(old: u64, new: u64) -> Vec<Range<u64>> {
    if old == 0 {
        return Vec::new();
    }
    let (last, siblings) = descend(old - 1, new, |at| at.end == old);
    // A subtree that starts at zero is the old tree itself, whose root the verifier has.
    (last.start > 0).then_some(last).into_iter().chain(siblings).collect()
}

/// Shows that an entry is among those that a head stands for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Inclusion {
    /// The head.
    pub head: Head,
    /// The entry's number, from zero.
    pub index: u64,
    /// The entry.
    pub entry: Entry,
    /// The leaf hash of the entry before it, or zeroes.
    pub previous: Hash,
    /// The hashes beside the way from its leaf to the root.
    pub path: Vec<Hash>,
}

impl Inclusion {
    /// Succeeds if the entry is in the log whose head is `trusted`.
    pub fn verify(&self, trusted: &Head) -> Result<(), Error> {
        if self.head != *trusted {
            return Err(Error::OtherHead);
        } else if self.index >= self.head.size {
            return Err(Error::BadProof);
        }
        let (siblings, mut encoded) = (inclusion_path(self.index, self.head.size), Vec::new());
        self.entry.encode(&mut encoded);
        let mut root = leaf_hash(&self.previous, &encoded);
        for (sibling, hash) in siblings.iter().zip(&self.path) {
            let on_left = sibling.start < self.index;
            root = if on_left { node_hash(hash, &root) } else { node_hash(&root, hash) };
        }
        holds(siblings.len() == self.path.len() && root == self.head.root)
    }
}

/// Shows that a log has only been added to between two heads.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Consistency {
    /// The earlier head.
    pub old: Head,
    /// The later one.
    pub new: Head,
    /// The hashes from which both roots follow.
    pub path: Vec<Hash>,
}

impl Consistency {
    /// Succeeds if `trusted` is one of the two heads, and the later goes on from the earlier.
    pub fn verify(&self, trusted: &Head) -> Result<(), Error> {
        let Self { old, new, path } = self;
        if trusted != old && trusted != new {
            return Err(Error::OtherHead);
        } else if old.size > new.size {
            return Err(Error::BadProof);
        } else if old.size == 0 {
            let same_if_empty = new.size > 0 || old == new;
            return holds(path.is_empty() && old.root == root_of(&[]) && same_if_empty);
        }
        let subtrees = consistency_path(old.size, new.size);
        let mut steps = subtrees.iter().zip(path).peekable();
        let last = steps.next_if(|(subtree, _)| subtree.end == old.size);
        let mut old_root = last.map_or(old.root, |(_, hash)| *hash);
        let mut new_root = old_root;
        for (subtree, hash) in steps {
            if subtree.start < old.size {
                (old_root, new_root) = (node_hash(hash, &old_root), node_hash(hash, &new_root));
            } else {
                new_root = node_hash(&new_root, hash);
            }
        }
        holds(subtrees.len() == path.len() && (old_root, new_root) == (old.root, new.root))
    }
}

fn holds(good: bool) -> Result<(), Error> {
    if good { Ok(()) } else { Err(Error::BadProof) }
}

/// Either proof, to be passed around as one line of text.
#[derive(Clone, Debug, PartialEq, Eq)]
#[expect(clippy::large_enum_variant, reason = "proofs are handled one at a time")]
pub enum Proof {
    /// Of one entry.
    Inclusion(Inclusion),
    /// Of two heads.
    Consistency(Consistency),
}

impl Proof {
    /// See [`Inclusion::verify`] and [`Consistency::verify`].
    pub fn verify(&self, trusted: &Head) -> Result<(), Error> {
        match self {
            Self::Inclusion(proof) => proof.verify(trusted),
            Self::Consistency(proof) => proof.verify(trusted),
        }
    }
}

impl fmt::Display for Proof {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Inclusion(Inclusion { head, index, entry, previous, path }) => {
                let mut encoded = Vec::new();
                entry.encode(&mut encoded);
                let (previous, entry, path) =
                    (Hex(previous), Hex(&encoded), Hex(path.as_flattened()));
                write!(f, "inclusion:{head}:{index}:{previous}:{entry}:{path}")
            }
            Self::Consistency(Consistency { old, new, path }) => {
                write!(f, "consistency:{old}:{new}:{}", Hex(path.as_flattened()))
            }
        }
    }
}

impl FromStr for Proof {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        parse(text, "an audit proof", |fields| match fields.word()? {
            "inclusion" => {
                let (head, index, previous) = (fields.head()?, fields.number()?, fields.array()?);
                let (encoded, mut again) = (fields.bytes()?, Vec::new());
                let entry = Entry::decode(&mut &encoded[..]).ok()?;
                entry.encode(&mut again);
                let path = fields.hashes().filter(|_| again == encoded)?;
                Some(Self::Inclusion(Inclusion { head, index, entry, previous, path }))
            }
            "consistency" => {
                let (old, new) = (fields.head()?, fields.head()?);
                Some(Self::Consistency(Consistency { old, new, path: fields.hashes()? }))
            }
            _ => None,
        })
    }
}
