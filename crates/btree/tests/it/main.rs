//! Tests of the public interface.

mod copy;
mod damage;
mod diff;
mod forest;
mod format;
mod model;
mod relocate;
mod repack;
mod rig;
mod shape;
mod survey;
