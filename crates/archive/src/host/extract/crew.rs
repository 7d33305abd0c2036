//! Writing many files on all cores.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;
use std::thread;

use super::leaf::Writer;
use super::{Note, Target};
use crate::WalkEntry;

/// More threads than this mostly wait for the filesystem's locks.
const THREADS_MAX: usize = 8;
/// A thread takes neighbouring files up to this cost. They share frames, and a folder.
const SHARE_BYTES: u64 = 8 << 20;
/// Creating a file costs about as much as writing this much.
const FILE_COST_BYTES: u64 = 16 << 10;

/// Writes `files`, whose folders exist. `notes` is called on this thread only.
pub(super) fn write_all(target: &Target, files: &[WalkEntry<'_>], notes: &mut dyn FnMut(Note)) {
    let mut cost = 0;
    let shares = files.split_inclusive(|file| {
        cost += FILE_COST_BYTES + file.metadata.size;
        cost >= SHARE_BYTES && std::mem::take(&mut cost) > 0
    });
    let (shares, taken) = (shares.collect::<Vec<_>>(), AtomicUsize::new(0));
    let work = |notes: &mut dyn FnMut(Note)| {
        let mut writer = Writer::new(target, notes);
        while let Some(share) = shares.get(taken.fetch_add(1, Ordering::Relaxed)) {
            share.iter().for_each(|file| _ = writer.write(file));
        }
    };
    let threads = thread::available_parallelism().map_or(1, usize::from);
    let threads = threads.min(THREADS_MAX).min(shares.len());
    if threads > 1 {
        thread::scope(|scope| {
            let (sender, receiver) = mpsc::sync_channel(256);
            for sender in std::iter::repeat_n(sender, threads) {
                // The receiver is gone only if the observer has panicked.
                let worker = move || work(&mut |note| _ = sender.send(note));
                if thread::Builder::new().spawn_scoped(scope, worker).is_err() {
                    break;
                }
            }
            receiver.into_iter().for_each(&mut *notes);
        });
    }
    // Everything, if it was too little for threads or none could be started.
    work(notes);
}
