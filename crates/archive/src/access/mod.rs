//! Policies, and the sessions that they confine.
//!
//! A session is a [`Cartridge`](crate::Cartridge) with a [`Guard`], which its views and
//! transactions inherit. No path is resolved without saying what it is needed for, and the guard
//! judges the path that it resolves to, so every spelling and every link meets the same check.

mod action;
mod allowance;
mod guard;
mod paths;
mod policy;
mod session;
mod versions;

pub use action::Action;
pub(crate) use action::Resource;
pub(crate) use allowance::Charge;
pub(crate) use guard::{Entrance, Guard, Judge};
pub(crate) use paths::Need;
pub(crate) use policy::PolicyCache;
pub use policy::{POLICY_BYTES_MAX, Policies};
pub use session::SessionOptions;
