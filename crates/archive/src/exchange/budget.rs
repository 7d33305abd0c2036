//! How much an input may expand to.

use std::cell::Cell;
use std::rc::Rc;

use super::{Cause, ImportOptions, Result};

const BYTES_FLOOR: u64 = 1 << 30;
/// Text reaches 10 and repetitive logs 100. Deflate turns zeroes into 1,030.
const BYTES_PER_INPUT_BYTE: u64 = 200;
const ENTRIES_FLOOR: u64 = 250_000;
const INPUT_BYTES_PER_ENTRY: u64 = 16;
/// Covers a member's header, an extended header and padding, which the limit on entries bounds.
const FREE_OVERHEAD_PER_ENTRY: u64 = 2048;

/// How much of the input there is, before decompression.
pub(super) struct Consumed {
    pub(super) so_far: Rc<Cell<u64>>,
    pub(super) at_most: Option<u64>,
}

/// What an import has used, and what it may.
pub(super) struct Budget {
    consumed: Consumed,
    max_bytes: Option<u64>,
    max_entries: Option<u64>,
    content: Cell<u64>,
    overhead: Cell<u64>,
    members: Cell<u64>,
    implied_folders: Cell<u64>,
}

impl Budget {
    pub(super) fn new(consumed: Consumed, options: &ImportOptions) -> Self {
        Self {
            consumed,
            max_bytes: options.max_bytes,
            max_entries: options.max_entries,
            content: Cell::new(0),
            overhead: Cell::new(0),
            members: Cell::new(0),
            implied_folders: Cell::new(0),
        }
    }

    pub(super) fn content(&self) -> u64 {
        self.content.get()
    }

    pub(super) fn members(&self) -> u64 {
        self.members.get()
    }

    /// Refuses at once what could not be afforded even after the whole input had been read.
    pub(super) fn foresee_content(&self, bytes: u64) -> Result<()> {
        match self.max_bytes.or(self.consumed.at_most.map(bytes_earned)) {
            Some(limit) => check_bytes(self.content().saturating_add(bytes), limit),
            None => Ok(()),
        }
    }

    pub(super) fn spend_content(&self, bytes: u64) -> Result<()> {
        let limit = self.max_bytes.unwrap_or(bytes_earned(self.consumed.so_far.get()));
        check_bytes(add(&self.content, bytes), limit)
    }

    /// Accounts for what is not files' content: headers, padding, and work that they cause.
    ///
    /// A low `max_bytes` does not apply, or it would count bytes that the user cannot see.
    pub(super) fn spend_overhead(&self, bytes: u64) -> Result<()> {
        let limit = bytes_earned(self.consumed.so_far.get()).max(self.max_bytes.unwrap_or(0));
        let free = self.members().saturating_mul(FREE_OVERHEAD_PER_ENTRY);
        check_bytes(add(&self.overhead, bytes).saturating_sub(free), limit)
    }

    pub(super) fn spend_member(&self) -> Result<()> {
        self.check_entries(add(&self.members, 1))
    }

    /// Accounts for a folder that is created only because a member's path leads through it.
    pub(super) fn spend_implied_folder(&self) -> Result<()> {
        self.check_entries(add(&self.implied_folders, 1))
    }

    pub(super) fn check_entries(&self, entries: u64) -> Result<()> {
        let earned = ENTRIES_FLOOR + self.consumed.so_far.get() / INPUT_BYTES_PER_ENTRY;
        let limit = self.max_entries.unwrap_or(earned);
        if entries > limit { Err(Cause::TooManyEntries { limit }.into()) } else { Ok(()) }
    }
}

fn bytes_earned(consumed: u64) -> u64 {
    consumed.saturating_mul(BYTES_PER_INPUT_BYTE).saturating_add(BYTES_FLOOR)
}

fn check_bytes(bytes: u64, limit: u64) -> Result<()> {
    if bytes > limit { Err(Cause::TooManyBytes { limit }.into()) } else { Ok(()) }
}

fn add(counter: &Cell<u64>, amount: u64) -> u64 {
    counter.update(|count| count.saturating_add(amount));
    counter.get()
}
