//! Which segments can hold the entries of an actor, a resource or a time.
//!
//! A segment has one row for its time, one for each actor, and one for each folder. A folder's row
//! is a Bloom filter of the names in it, so a million files add about a thousand rows.

use std::collections::BTreeMap;
use std::ops::Bound;

use cartridge_audit::{Kind, Query, Segment};
use cartridge_format::Damage;
use cartridge_format::wire::Reader;

use super::stored::{ACTORS, FOLDERS, Stored, TIMES};
use crate::Result;
use crate::engine::trees::{KeyBuf, TreeId};
use crate::fs::Content;

const FILTER_BYTES_MAX: usize = 1280;
const PROBES: u64 = 6;

/// FNV-1a, with the high bits folded into the low ones. A collision only costs a look at a segment.
fn hash(seed: u8, bytes: &[u8]) -> u64 {
    let step = |hash: u64, byte: &u8| (hash ^ u64::from(*byte)).wrapping_mul(0x100_0000_01b3);
    let hash = bytes.iter().fold(step(0xcbf2_9ce4_8422_2325, &seed), step);
    (hash ^ hash >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// Only files have folders.
fn split(kind: Kind, name: &[u8]) -> (&[u8], &[u8]) {
    let slash = name.iter().rposition(|&byte| byte == b'/').filter(|_| kind == Kind::File);
    name.split_at(slash.unwrap_or(0))
}

fn bits(name: u64, filter_bytes: usize) -> impl Iterator<Item = (usize, u8)> {
    (0..PROBES).map(move |probe| {
        let spread = ((name >> 32) + probe * (name & 0xffff_ffff)) & 0xffff_ffff;
        let bit = (spread * (8 * filter_bytes as u64)) >> 32;
        ((bit / 8) as usize, 1 << (bit % 8))
    })
}

fn prefix(space: u8, number: u64) -> KeyBuf {
    KeyBuf::default().bytes(&[space]).bytes(&number.to_be_bytes())
}

fn time_prefix(time_micros: i64) -> KeyBuf {
    prefix(TIMES, time_micros as u64 ^ 1 << 63)
}

/// A segment's rows in the index, as keys and the bytes of their values.
pub(super) fn rows(segment: &Segment) -> Result<Vec<(KeyBuf, Vec<u8>)>> {
    let mut folders: BTreeMap<u64, Vec<u64>> = BTreeMap::new();
    // The folder of the last name. Those above it have been entered.
    let (mut last, mut last_hash) = ((None, Vec::new()), 0);
    segment.for_each(|_, entry| {
        let (kind, target) = (entry.kind, &entry.details.target);
        for name in
            [Some(&entry.name), Some(target).filter(|it| !it.is_empty())].into_iter().flatten()
        {
            let (mut folder, leaf) = split(kind, name);
            if last.0 != Some(kind) || last.1 != folder {
                (last.0, last_hash) = (Some(kind), hash(kind as u8, folder));
                folder.clone_into(&mut last.1);
                while !folder.is_empty() {
                    let (above, own) = split(kind, folder);
                    folders.entry(hash(kind as u8, above)).or_default().push(hash(0, own));
                    folder = above;
                }
            }
            folders.entry(last_hash).or_default().push(hash(0, leaf));
        }
        Ok::<(), Damage>(())
    })?;

    let mut rows = vec![(time_prefix(segment.last_micros()), Vec::new())];
    let actors = segment.actors().iter();
    rows.extend(actors.map(|actor| (prefix(ACTORS, hash(0, actor.as_bytes())), Vec::new())));
    for (folder, mut names) in folders {
        names.sort_unstable();
        names.dedup();
        let mut filter = vec![0; (names.len() * 10).div_ceil(8).clamp(4, FILTER_BYTES_MAX)];
        for name in names {
            bits(name, filter.len()).for_each(|(byte, bit)| filter[byte] |= bit);
        }
        rows.push((prefix(FOLDERS, folder), filter));
    }
    let end = segment.indexes().end;
    Ok(rows.into_iter().map(|(key, value)| (key.number(end), value)).collect())
}

fn end_of(key: &[u8]) -> Result<u64, Damage> {
    let mut reader = Reader::new(key, "a key of the audit's index");
    reader.take(9).and_then(|_| reader.ordered())
}

impl Stored {
    /// The end of the first segment that has an entry from `time_micros` on.
    pub(super) fn first_end_since(&self, time_micros: i64) -> Result<Option<u64>> {
        let (start, end) = (time_prefix(time_micros), [TIMES + 1]);
        let mut rows = self.0.range(TreeId::Audit, Bound::Included(&start), Bound::Excluded(&end));
        rows.next().map(|row| Ok(end_of(&row?.0)?)).transpose()
    }

    /// The first end after `index` under `prefix`, whose filter may have `name`.
    fn posting(&self, prefix: &KeyBuf, name: Option<u64>, index: u64) -> Result<Option<u64>> {
        let (start, end) = (prefix.clone().number(index), prefix.clone().bytes(&[0xff]));
        for row in self.0.range(TreeId::Audit, Bound::Excluded(&start), Bound::Excluded(&end)) {
            let (key, value) = row?;
            let filter = self.0.small_bytes(Content::from_value(&value)?)?;
            let set =
                |(byte, bit): (usize, u8)| filter.get(byte).is_none_or(|bits| bits & bit != 0);
            if name.is_none_or(|name| bits(name, filter.len()).all(set)) {
                return Ok(Some(end_of(&key)?).filter(|&end| end > index));
            }
        }
        Ok(None)
    }

    /// The number of an entry, from `index` on, in the next segment that `query` may match.
    pub(super) fn next_candidate(&self, query: &Query, mut index: u64) -> Result<Option<u64>> {
        let actor =
            query.actor.as_ref().map(|actor| (prefix(ACTORS, hash(0, actor.as_bytes())), None));
        let below_root = |(kind, name): &&(Kind, Vec<u8>)| *kind != Kind::File || name.len() > 1;
        let resource = query.resource.as_ref().filter(below_root).map(|(kind, name)| {
            let (folder, leaf) = split(*kind, name);
            (prefix(FOLDERS, hash(*kind as u8, folder)), Some(hash(0, leaf)))
        });
        // Each list skips ahead to the other, until both name one segment.
        loop {
            let mut ends = (None, None);
            for (prefix, name) in actor.iter().chain(&resource) {
                let Some(end) = self.posting(prefix, *name, index)? else { return Ok(None) };
                (ends, index) = ((ends.0.or(Some(end)), Some(end)), end - 1);
            }
            if ends.0 == ends.1 {
                return Ok(Some(index));
            }
        }
    }
}
