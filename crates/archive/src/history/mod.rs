//! The commit stream: who changed what, and when.
//!
//! A commit's mutations are one run of bytes. Its end is in the commit's own entry, keyed by
//! transaction; any whole frames of it before that are keyed by transaction and position.

mod mutation;
mod read;
mod write;

pub(crate) use mutation::Event;
pub use mutation::Mutation;
pub use read::{Commit, Commits, Mutations};
pub(crate) use write::Recorder;
