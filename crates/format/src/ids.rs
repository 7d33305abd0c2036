//! The quantities that the format counts in.

use std::fmt;

/// The unit of allocation.
pub const BLOCK_BYTES: usize = 4096;

/// How many blocks `bytes` occupy.
pub const fn blocks_for(bytes: usize) -> u32 {
    bytes.div_ceil(BLOCK_BYTES) as u32
}

macro_rules! number {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u64);

        impl $name {
            /// The number after this one.
            #[must_use]
            pub const fn next(self) -> Self {
                Self(self.0.saturating_add(1))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

number! {
    /// A block's position in the file.
    BlockId
}
number! {
    /// A committed transaction. The first is 1, and there are no gaps.
    TxnId
}
number! {
    /// A checkpoint. The one that creation writes is 1.
    Generation
}
number! {
    /// Orders every log record and checkpoint, housekeeping included.
    Sequence
}

impl BlockId {
    /// The byte offset at which the block starts.
    pub const fn offset(self) -> u64 {
        self.0.saturating_mul(BLOCK_BYTES as u64)
    }
}
