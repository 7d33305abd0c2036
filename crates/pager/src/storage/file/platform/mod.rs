//! What differs between 64-bit Linux and other Unixes.

#[cfg(all(target_os = "linux", target_pointer_width = "64"))]
mod linux;
// Built everywhere, so that the fallback is compiled and tested on Linux too.
#[cfg_attr(all(target_os = "linux", target_pointer_width = "64"), allow(dead_code))]
mod portable;

#[cfg(all(target_os = "linux", target_pointer_width = "64"))]
pub(super) use linux::*;
#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
pub(super) use portable::*;
