#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod bulk;
mod bytes;
mod check;
mod error;
mod fences;
mod flush;
mod insert;
mod limits;
mod memory;
mod node;
mod path;
mod range;
mod remove;
mod store;
mod tree;

pub use bytes::{Key, Value};
pub use check::Visit;
pub use error::Error;
pub use limits::Limits;
pub use memory::MemoryStore;
pub use node::Node;
pub use range::Range;
pub use store::{PageRef, PageStore, Retired};
pub use tree::Tree;

const _: () = {
    const fn shareable<T: Clone + Send + Sync + 'static>() {}
    shareable::<Tree>();
    shareable::<Value>();
};
