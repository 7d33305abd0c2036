//! The library, as its users meet it.

mod audit;
mod damage;
#[cfg(feature = "exchange")]
mod exchange;
mod files;
mod golden;
mod host;
mod opening;
mod races;
mod recovery;
mod rig;
mod salvage;
mod sessions;
mod sessions_leaks;
#[cfg(feature = "sqlite")]
mod sessions_sqlite;
mod sharing;
mod space;
#[cfg(feature = "sqlite")]
mod sqlite;
mod transactions;
mod versions;
