//! The library, as its users meet it.

mod files;
mod golden;
mod opening;
mod races;
mod recovery;
mod rig;
mod sharing;
mod space;
mod transactions;
mod versions;
