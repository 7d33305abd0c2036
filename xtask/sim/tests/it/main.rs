//! The archive against its model, without faults and with them.

mod crashes;
mod model;
