//! Tests of the public interface.

mod damage;
mod format;
mod model;
mod rig;
mod shape;
