//! What is known of a zone without loading it.

use std::array;

use crate::{BLOCKS, Error};

/// The layout of a zone's free space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Shape {
    /// One past the last block that is not free.
    pub(crate) used_end: u16,
    /// The longest free run below `used_end`.
    pub(crate) longest_hole: u16,
    /// Aligned groups of four free blocks, in the whole zone.
    pub(crate) quads: u16,
}

impl Shape {
    const EMPTY: Self = Self { used_end: 0, longest_hole: 0, quads: BLOCKS as u16 / 4 };

    pub(crate) fn longest_run(self) -> u16 {
        self.longest_hole.max(BLOCKS as u16 - self.used_end)
    }

    /// Whether a zone with `used` blocks that are not free could have this shape.
    fn admits(self, used: usize) -> bool {
        let (end, longest) = (usize::from(self.used_end), usize::from(self.longest_hole));
        used + longest <= end
            && end <= BLOCKS
            && (used == 0) == (end == 0)
            && (longest == 0) == (used == end)
            && ((BLOCKS - end) / 4..=(BLOCKS - used) / 4).contains(&self.quads.into())
    }
}

/// A zone's figures at present, whether it is loaded or not.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Figures {
    pub(crate) live: u16,
    pub(crate) pending: u16,
    pub(crate) live_end: u16,
    pub(crate) shape: Shape,
    /// The generation of the pending blocks that will be released next.
    pub(crate) due: Option<u64>,
}

/// The part of a zone that is always in memory. Store it whenever the zone itself is stored.
///
/// It describes the free space as stored and as it will be after each release, so that the
/// allocator's figures stay exact for zones that were never loaded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ZoneSummary {
    /// Of the older and the younger pending set.
    pub(crate) generations: [u64; 2],
    pub(crate) live: u16,
    pub(crate) pending: [u16; 2],
    /// With no, one and both pending sets released.
    pub(crate) shapes: [Shape; 3],
}

impl ZoneSummary {
    /// The size of an encoded summary.
    pub const BYTES: usize = 40;

    pub(crate) const EMPTY: Self =
        Self { generations: [0; 2], live: 0, pending: [0; 2], shapes: [Shape::EMPTY; 3] };

    /// The stored form, laid out as the crate's documentation describes.
    pub fn encode(&self) -> [u8; Self::BYTES] {
        let counts = [self.live, self.pending[0], self.pending[1]];
        let shapes = self.shapes.map(|shape| [shape.used_end, shape.longest_hole, shape.quads]);
        let generations = self.generations.into_iter().flat_map(u64::to_le_bytes);
        let fields = counts.iter().chain(shapes.as_flattened()).flat_map(|n| n.to_le_bytes());
        let mut bytes = [0; Self::BYTES];
        bytes.iter_mut().zip(generations.chain(fields)).for_each(|(to, from)| *to = from);
        bytes
    }

    /// Reads the stored form.
    ///
    /// # Errors
    ///
    /// [`Error::BadSummary`] if the figures contradict each other.
    pub fn decode(bytes: &[u8; Self::BYTES]) -> Result<Self, Error> {
        let field = |index: usize| u16::from_le_bytes(bytes[16..].as_chunks().0[index]);
        let summary = Self {
            generations: array::from_fn(|set| u64::from_le_bytes(bytes.as_chunks().0[set])),
            live: field(0),
            pending: [field(1), field(2)],
            shapes: array::from_fn(|released| Shape {
                used_end: field(3 + 3 * released),
                longest_hole: field(4 + 3 * released),
                quads: field(5 + 3 * released),
            }),
        };
        summary.check().map_err(|reason| Error::BadSummary { reason })?;
        Ok(summary)
    }

    fn check(&self) -> Result<(), &'static str> {
        if self.pending[1] != 0
            && (self.pending[0] == 0 || self.generations[0] >= self.generations[1])
        {
            return Err("the pending sets are out of order");
        }
        for (released, shape) in self.shapes.iter().enumerate() {
            if !shape.admits(usize::from(self.live) + self.still_pending(released)) {
                return Err("the free space does not fit the block counts");
            }
        }
        for set in 0..2 {
            let (before, after) = (self.shapes[set], self.shapes[set + 1]);
            if self.pending[set] == 0 && (self.generations[set] != 0 || before != after) {
                return Err("an empty pending set has a generation or an effect");
            }
            if after.used_end > before.used_end
                || after.quads < before.quads
                || after.longest_run() < before.longest_run()
            {
                return Err("a release would shrink the free space");
            }
        }
        Ok(())
    }

    fn still_pending(&self, released: usize) -> usize {
        self.pending[released..].iter().copied().map(usize::from).sum()
    }

    /// The figures once the first `released` pending sets are free.
    pub(crate) fn figures(&self, released: usize) -> Figures {
        let pending = self.still_pending(released) as u16;
        Figures {
            live: self.live,
            pending,
            live_end: self.shapes[2].used_end,
            shape: self.shapes[released],
            due: (pending != 0).then(|| self.generations[released]),
        }
    }
}
