#![doc = include_str!("../README.md")]

mod archives;
mod entry;
mod request;
