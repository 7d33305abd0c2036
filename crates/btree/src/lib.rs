#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod bulk;
mod bytes;
mod check;
mod copy;
mod diff;
mod error;
mod fences;
mod flush;
mod insert;
mod limits;
mod memory;
mod node;
mod packer;
mod path;
mod range;
mod relocate;
mod remove;
mod repack;
mod store;
mod survey;
mod tree;

pub use bytes::{Key, Value};
pub use check::Visit;
pub use copy::Copies;
pub use error::Error;
pub use limits::Limits;
pub use memory::MemoryStore;
pub use node::Node;
pub use range::Range;
pub use store::{PageRef, PageStore, Retired};
pub use survey::Surveyed;
pub use tree::Tree;

const _: () = {
    const fn shareable<T: Clone + Send + Sync + 'static>() {}
    shareable::<Tree>();
    shareable::<Value>();
};
