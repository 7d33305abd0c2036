//! Looking after an archive: statistics, verification, compaction, vacuum and keys.

mod census;
mod compact;
mod keys;
mod salvage;
mod stats;
mod vacuum;
mod verify;

pub use compact::Compaction;
pub(crate) use compact::Compactor;
pub use keys::Keys;
pub use salvage::{Loss, LossKind, SalvageReport};
pub use stats::{CacheStats, Info, Stats};
pub use vacuum::VacuumOptions;
pub use verify::{Problem, Report};
