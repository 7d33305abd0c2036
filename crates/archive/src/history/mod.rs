//! The commit stream: who changed what, and when.
//!
//! A commit's mutations are one run of bytes. Its end is in the commit's own entry, keyed by
//! transaction; any whole frames of it before that are keyed by transaction and position.
//!
//! The audit log derives its newest entries from this tree. So a commit that retention has pruned is
//! only hidden, until the audit has sealed it.

mod mutation;
mod read;
mod write;

pub use mutation::Mutation;
pub(crate) use mutation::{CONTEXT_NOTE, Event, VALUES_NOTE};
pub(crate) use read::Head;
pub use read::{Commit, Commits, Mutations};
pub(crate) use write::Recorder;
