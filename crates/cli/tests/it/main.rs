//! Tests that run the `cart` binary.

#![allow(dead_code)]

mod create;
mod rig;
