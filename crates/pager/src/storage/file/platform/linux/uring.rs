//! Batched writes through io_uring.
//!
//! The ring only ever makes progress on a batch. Whatever it leaves, through a short write, an
//! error or a refusal, the caller writes with `pwritev`, which also reports any lasting error.

#![allow(unsafe_code)]

use std::fs::File;
use std::os::fd::AsRawFd;
use std::time::Duration;
use std::{fmt, io, process, thread};

use io_uring::{IoUring, opcode, types};
use parking_lot::Mutex;

use crate::storage::file::batch::Run;

const ENTRIES: u32 = 256;

/// With fewer runs than this, handing them to the ring costs more than the calls it saves.
const RUNS_MIN: usize = 16;

/// The kernel passes buffered writes to a worker thread. On ext4 that makes scattered 4 KiB writes
/// half again as slow as `pwritev`, and the two draw level when runs average this length.
const MEAN_RUN_BYTES_MIN: usize = 64 << 10;

/// A ring that is made on first use, and given up for good if the kernel refuses it.
pub(crate) struct Ring(Mutex<State>);

enum State {
    Untried,
    Active { ring: Box<IoUring>, process: u32 },
    Off,
}

impl Ring {
    pub(crate) fn new(allowed: bool) -> Self {
        Self(Mutex::new(if allowed { State::Untried } else { State::Off }))
    }

    pub(crate) fn is_active(&self) -> bool {
        matches!(*self.0.lock(), State::Active { .. })
    }

    /// Writes what it can of `runs`, and advances each past what was written.
    pub(in crate::storage::file) fn write(&self, file: &File, runs: &mut [Run<'_>]) {
        let bytes: usize = runs.iter().flat_map(|run| run.rest().1).map(|slice| slice.len()).sum();
        if runs.len() < RUNS_MIN || bytes / runs.len() < MEAN_RUN_BYTES_MIN {
            return;
        }
        let mut state = self.0.lock();
        if let Err(error) = state.write(file, runs) {
            tracing::debug!(%error, "using positioned writes instead of io_uring");
            // Dropping the ring also discards entries that were queued and never submitted.
            *state = State::Off;
        }
    }
}

impl State {
    fn write(&mut self, file: &File, runs: &mut [Run<'_>]) -> io::Result<()> {
        if let Self::Untried = self {
            if rustix::fs::fstatfs(file)?.f_type as u64 == libc::TMPFS_MAGIC as u64 {
                return Err(io::Error::other("on tmpfs the ring is slower at every size"));
            }
            *self = Self::Active { ring: Box::new(IoUring::new(ENTRIES)?), process: process::id() };
        }
        let Self::Active { ring, process } = self else { return Ok(()) };
        if *process != process::id() {
            return Err(io::Error::other(
                "the ring belongs to the process that this was forked from",
            ));
        }
        runs.chunks_mut(ENTRIES as usize).try_for_each(|runs| submit(ring, file, runs))
    }
}

/// Writes up to one ring's worth. After an error the ring must be dropped, not used again.
fn submit(ring: &mut IoUring, file: &File, runs: &mut [Run<'_>]) -> io::Result<()> {
    let mut queue = ring.submission();
    for (index, run) in runs.iter().enumerate() {
        let (offset, slices) = run.rest();
        // The ring takes an offset of -1 to mean the file's cursor.
        i64::try_from(offset).map_err(io::Error::other)?;
        let fd = types::Fd(file.as_raw_fd());
        let entry = opcode::Writev::new(fd, slices.as_ptr().cast(), slices.len() as u32)
            .offset(offset)
            .build()
            .user_data(index as u64);
        // SAFETY: `IoSlice` has the layout of `iovec`. The slices and their bytes are borrowed, and
        // left alone, until `complete` has seen the kernel finish every entry that it took.
        unsafe { queue.push(&entry) }.map_err(io::Error::other)?;
    }
    drop(queue);

    let mut results = Vec::with_capacity(runs.len());
    let mut outcome = complete(ring, runs.len(), &mut results);
    for (index, result) in results {
        match usize::try_from(result) {
            Ok(written) => runs[index].advance(written),
            Err(_) if matches!(-result, libc::EINTR | libc::EAGAIN | libc::ENOSPC) => {}
            Err(_) => outcome = Err(io::Error::from_raw_os_error(-result)),
        }
    }
    outcome
}

/// Submits `queued` entries. Even on failure, it returns only once the kernel holds none of them.
fn complete(ring: &mut IoUring, queued: usize, results: &mut Vec<(usize, i32)>) -> io::Result<()> {
    let mut outcome = Ok(());
    loop {
        results.extend(ring.completion().map(|entry| (entry.user_data() as usize, entry.result())));
        if outcome.is_ok() {
            if results.len() == queued {
                return outcome;
            }
            match ring.submit_and_wait(queued - results.len()) {
                Err(error) if error.kind() != io::ErrorKind::Interrupted => outcome = Err(error),
                _ => {}
            }
        } else if results.len() + ring.submission().len() == queued {
            return outcome;
        } else {
            // The call that waits is the one that failed, but completions arrive without it.
            thread::sleep(Duration::from_micros(100));
        }
    }
}

impl fmt::Debug for Ring {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ring").field("active", &self.is_active()).finish()
    }
}
