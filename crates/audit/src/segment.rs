//! A run of entries, as it is stored: fixed rows, with actors and details beside them.

use std::ops::Range;

use cartridge_format::Damage;
use cartridge_format::wire::{Put, Reader};

use crate::entry::FIXED_BYTES;
use crate::{Chain, Entry, Query};

/// The most entries in one segment.
pub const SEGMENT_ENTRIES_MAX: usize = 1024;
/// The most bytes in one segment.
pub const SEGMENT_BYTES_MAX: usize = 128 << 10;
/// The fixed part, a `u16` place among the actors, and the `u16` length of the details.
const ROW_BYTES: usize = FIXED_BYTES + 4;
/// The longest chain state, and three counts.
const FRONT_BYTES_MAX: usize = 2048;
const WHAT: &str = "an audit segment";

/// Consecutive entries of one month. It has at least one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Segment {
    start: Chain,
    actors: Vec<String>,
    actor_bytes: usize,
    rows: Vec<[u8; ROW_BYTES]>,
    details: Vec<u8>,
}

fn field(row: &[u8; ROW_BYTES], at: usize) -> usize {
    u16::from_le_bytes([row[FIXED_BYTES + at], row[FIXED_BYTES + at + 1]]).into()
}

fn time_of(row: &[u8; ROW_BYTES]) -> i64 {
    i64::from_le_bytes(std::array::from_fn(|at| row[at]))
}

impl Segment {
    pub(crate) fn after(start: Chain) -> Self {
        Self { start, actors: Vec::new(), actor_bytes: 0, rows: Vec::new(), details: Vec::new() }
    }

    pub(crate) fn has_room_for(&self, encoded_bytes: usize) -> bool {
        let rows = (self.rows.len() + 1) * ROW_BYTES;
        self.rows.len() < SEGMENT_ENTRIES_MAX
            && FRONT_BYTES_MAX + self.actor_bytes + rows + self.details.len() + encoded_bytes
                <= SEGMENT_BYTES_MAX
    }

    pub(crate) fn push(&mut self, fixed: &[u8], actor: &str, details: &[u8]) {
        let place = self.actors.iter().rposition(|known| known == actor).unwrap_or_else(|| {
            self.actors.push(actor.to_owned());
            self.actor_bytes += actor.len() + 3;
            self.actors.len() - 1
        });
        let mut row = [0; ROW_BYTES];
        row[..FIXED_BYTES].copy_from_slice(fixed);
        row[FIXED_BYTES..][..2].copy_from_slice(&(place as u16).to_le_bytes());
        row[FIXED_BYTES + 2..].copy_from_slice(&(details.len() as u16).to_le_bytes());
        self.rows.push(row);
        self.details.extend_from_slice(details);
    }

    /// The chain as it was before its first entry.
    pub fn start(&self) -> &Chain {
        &self.start
    }

    /// The numbers of its entries.
    pub fn indexes(&self) -> Range<u64> {
        self.start.size()..self.start.size() + self.rows.len() as u64
    }

    /// The time of its last entry.
    pub fn last_micros(&self) -> i64 {
        self.rows.last().map_or(i64::MIN, time_of)
    }

    /// Each actor that it names.
    pub fn actors(&self) -> &[String] {
        &self.actors
    }

    fn rows(&self) -> impl Iterator<Item = (u64, &[u8; ROW_BYTES], &[u8])> {
        let mut rest = &self.details[..];
        self.indexes().zip(&self.rows).map(move |(index, row)| {
            (index, row, rest.split_off(..field(row, 2)).expect("the lengths add up"))
        })
    }

    fn read(&self, row: &[u8; ROW_BYTES], details: &[u8], entry: &mut Entry) -> Result<(), Damage> {
        let details = &mut Reader::new(details, WHAT);
        entry.decode_parts(&row[..FIXED_BYTES], &self.actors[field(row, 0)], details)?;
        details.require(details.is_empty())
    }

    /// Shows `visit` each entry with its number.
    pub fn for_each<E: From<Damage>>(
        &self,
        mut visit: impl FnMut(u64, &mut Entry) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut entry = Entry::default();
        self.rows().try_for_each(|(index, row, details)| {
            self.read(row, details, &mut entry)?;
            visit(index, &mut entry)
        })
    }

    /// The entries that `query` matches. Actors and times are compared without reading details.
    pub fn select(&self, query: &Query) -> Result<Vec<(u64, Entry)>, Damage> {
        let wanted: Vec<_> = self.actors.iter().map(|actor| query.matches_actor(actor)).collect();
        let (mut found, mut entry) = (Vec::new(), Entry::default());
        for (index, row, details) in self.rows() {
            if wanted[field(row, 0)] && query.matches_time(time_of(row)) {
                self.read(row, details, &mut entry)?;
                if query.matches(index, &entry) {
                    found.push((index, std::mem::take(&mut entry)));
                }
            }
        }
        Ok(found)
    }

    /// The chain as it is after its last entry. This hashes them all.
    pub fn end(&self) -> Result<Chain, Damage> {
        let (mut chain, mut scratch) = (self.start.clone(), Vec::new());
        self.for_each(|_, entry| {
            chain.push(entry, &mut scratch, |_, _| {});
            Ok::<(), Damage>(())
        })?;
        Ok(chain)
    }

    /// Its stored form, which compresses well.
    pub fn to_bytes(&self) -> Vec<u8> {
        let rows = self.rows.as_flattened();
        let mut out = Vec::with_capacity(
            FRONT_BYTES_MAX + self.actor_bytes + rows.len() + self.details.len(),
        );
        out.put_bytes(&self.start.to_bytes());
        out.put_varint(self.actors.len() as u64);
        self.actors.iter().for_each(|actor| out.put_bytes(actor.as_bytes()));
        out.put_varint(self.rows.len() as u64);
        out.put(rows);
        out.put(&self.details);
        out
    }

    /// Undoes [`to_bytes`](Self::to_bytes). It checks the layout, and not the hashes.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Damage> {
        let (reader, count_max) = (&mut Reader::new(bytes, WHAT), SEGMENT_ENTRIES_MAX as u64);
        reader.require(bytes.len() <= SEGMENT_BYTES_MAX)?;
        let mut segment = Self::after(Chain::from_bytes(reader.bytes()?)?);
        for _ in 0..reader.bounded(count_max)? {
            let actor = reader.text()?;
            segment.actor_bytes += actor.len() + 3;
            segment.actors.push(actor.to_owned());
        }
        let count = reader.bounded(count_max)? as usize;
        segment.rows = reader.take(count * ROW_BYTES)?.as_chunks().0.to_vec();
        segment.details = reader.rest().to_vec();
        let Self { rows, actors, details, .. } = &segment;
        reader.require(
            count > 0
                && rows.iter().all(|row| field(row, 0) < actors.len())
                && rows.iter().map(|row| field(row, 2)).sum::<usize>() == details.len(),
        )?;
        Ok(segment)
    }
}
