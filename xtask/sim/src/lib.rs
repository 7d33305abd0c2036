#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod campaign;
mod compare;
mod crash;
mod execute;
mod model;
mod process;
mod run;
mod scenario;
mod workload;

pub use campaign::{Campaign, Failure};
pub use crash::{Kind, Tally};
pub use process::SyncKind;
pub use scenario::check_against_model;
pub use workload::{Config, Op, Scale, Workload};
