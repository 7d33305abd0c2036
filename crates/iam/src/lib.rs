#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod condition;
mod diagnostic;
mod evaluator;
mod index;
mod parse;
mod pattern;
mod policy;
mod request;
mod statement;
mod value;
mod vocabulary;

pub use diagnostic::{Diagnostic, Invalid, Severity};
pub use evaluator::Evaluator;
pub use policy::{Decision, Explanation, Policy, StatementRef};
pub use request::{Context, Request};
pub use vocabulary::Vocabulary;
