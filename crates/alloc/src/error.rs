use crate::{Extent, ZONE_BLOCKS, ZONE_BYTES};

/// A refused request or damaged stored bytes. The failed call changed no block's state.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A request or an extent is empty or longer than a zone.
    #[error("an extent has 1 to {ZONE_BLOCKS} blocks, not {blocks}")]
    BadLength {
        /// The length given.
        blocks: u32,
    },
    /// The extent starts in one zone and ends in the next.
    #[error("extent {0} crosses a zone boundary")]
    CrossesZone(Extent),
    /// A claimed extent lies implausibly far past the last zone.
    #[error("extent {0} lies too far past the last zone")]
    TooFar(Extent),
    /// A claimed extent holds a live block.
    #[error("extent {0} is already live, in whole or in part")]
    AlreadyLive(Extent),
    /// A cancelled or retired extent holds a block that is not live.
    #[error("extent {0} is not wholly live")]
    NotLive(Extent),
    /// The figures in a stored summary contradict each other.
    #[error("damaged zone summary: {reason}")]
    BadSummary {
        /// The rule that the figures break.
        reason: &'static str,
    },
    /// A stored zone has the wrong size.
    #[error("zone {zone} is damaged: expected {ZONE_BYTES} bytes, found {found}")]
    ZoneLength {
        /// The zone's number.
        zone: u64,
        /// The bytes that the source returned.
        found: usize,
    },
    /// A stored zone has a block in more than one of its bitmaps.
    #[error("zone {zone} is damaged: a block is in two states at once")]
    ZoneOverlap {
        /// The zone's number.
        zone: u64,
    },
    /// A stored zone is not the one that its summary describes.
    #[error("zone {zone} is damaged: it does not match its summary")]
    ZoneMismatch {
        /// The zone's number.
        zone: u64,
    },
}
