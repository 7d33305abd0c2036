//! New content on its way into frames: packed, compressed on all cores, and placed in order.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;

use bytes::Bytes;
use cartridge_format::{Compression, Nonce};

use super::Txn;
use super::frame::{FRAME_BYTES, Frame, FrameId, Packed, Slice, Unwritten};
use super::store::Store;
use super::trees::Register;
use crate::{Error, Result};

/// Frames in flight. Half are placed at a time, so the other cores always have the rest to do.
const QUEUE_FRAMES: usize = 64;
/// Up to this much content goes in the log record itself, and so needs no write of its own.
const LOGGED_BYTES_MAX: usize = 64 << 10;
/// Content this long compresses well enough alone.
const ALONE_BYTES_MIN: usize = FRAME_BYTES * 3 / 4;

/// The content of a transaction's frames, until they are in the frames tree and on the disk.
pub(crate) struct Staged {
    /// The transaction's first frame.
    pub(super) first: FrameId,
    /// The highest inode number from before the transaction.
    pub(super) last_old_inode: u64,
    /// The frame that small writes are being added to.
    pack: Option<(FrameId, Compression, Vec<u8>)>,
    closed: BTreeMap<FrameId, Bytes>,
}

impl Staged {
    pub(super) fn new(first: FrameId, last_old_inode: u64) -> Self {
        Self { first, last_old_inode, pack: None, closed: BTreeMap::new() }
    }

    pub(super) fn holds(&self, frame: FrameId) -> bool {
        self.pack.as_ref().is_some_and(|pack| pack.0 == frame) || self.closed.contains_key(&frame)
    }

    pub(super) fn slice(&self, slice: Slice) -> Option<Bytes> {
        match &self.pack {
            Some((id, _, pack)) if *id == slice.frame => {
                pack.get(slice.range()).map(Bytes::copy_from_slice)
            }
            _ => {
                let frame = self.closed.get(&slice.frame)?;
                frame.get(slice.range()).map(|_| frame.slice(slice.range()))
            }
        }
    }
}

/// One frame to compress, by whichever thread gets to it first.
struct Job {
    id: FrameId,
    raw: Bytes,
    codec: Compression,
    nonce: Option<Nonce>,
    started: AtomicBool,
    packed: OnceLock<Packed>,
}

impl Job {
    fn finish(&self, store: &Store) -> &Packed {
        self.packed
            .get_or_init(|| Packed::new(&store.pager, self.id, &self.raw, self.codec, self.nonce))
    }

    /// Does the job unless another thread has it in hand.
    fn offer(&self, store: &Store) -> bool {
        let mine = !self.started.swap(true, Ordering::Relaxed);
        if mine {
            self.finish(store);
        }
        mine
    }
}

#[derive(Default)]
pub(super) struct Queue {
    jobs: VecDeque<Arc<Job>>,
    /// Frames that have their blocks, and stay staged until those are written.
    placed: Vec<FrameId>,
    /// The thread that is writing the ones before them.
    writing: Option<(JoinHandle<cartridge_pager::Result<()>>, Vec<FrameId>)>,
}

impl Drop for Queue {
    fn drop(&mut self) {
        // The next transaction may be given the same blocks. A failure has poisoned the pager itself.
        self.writing.take().map(|(thread, _)| thread.join());
    }
}

impl Txn {
    fn staged(&mut self) -> &mut Staged {
        self.edit.view.staged.as_mut().expect("a transaction's view has staged content")
    }

    /// Numbers new frames from after `last`, once frames have been stored under numbers of their own.
    pub(crate) fn resume_frames_after(&mut self, last: u64) {
        self.edit.view.state_mut().set_register(Register::LastFrame, last);
    }

    fn next_frame(&mut self) -> FrameId {
        let state = self.edit.view.state_mut();
        state.adjust(Register::LastFrame, 1, 0);
        FrameId(state.register(Register::LastFrame))
    }

    /// Stores up to a frame of content. Put the slice in a tree before storing any more.
    pub(crate) fn store(&mut self, bytes: &[u8]) -> Result<Slice> {
        assert!((1..=FRAME_BYTES).contains(&bytes.len()));
        self.edit.changes += 1;
        if self.queue.jobs.len() >= QUEUE_FRAMES {
            self.place(QUEUE_FRAMES / 2, false)?;
            self.write_behind()?;
        }
        let (codec, len) = (self.compression, bytes.len() as u32);
        if bytes.len() >= ALONE_BYTES_MIN {
            let frame = self.next_frame();
            self.enqueue(frame, codec, Bytes::copy_from_slice(bytes), true);
            return Ok(Slice { frame, offset: 0, len });
        }
        let fits = |pack: &mut (_, Compression, Vec<u8>)| {
            pack.1 == codec && pack.2.len() + bytes.len() <= FRAME_BYTES
        };
        let full = self.staged().pack.take_if(|pack| !fits(pack));
        // A transaction that filled one pack will probably fill the next.
        let capacity = if full.is_some() { FRAME_BYTES } else { bytes.len() };
        if let Some((id, codec, raw)) = full {
            self.enqueue(id, codec, raw.into(), true);
        }
        if self.staged().pack.is_none() {
            self.staged().pack = Some((self.next_frame(), codec, Vec::with_capacity(capacity)));
        }
        let (frame, _, pack) = self.staged().pack.as_mut().expect("just opened");
        let slice = Slice { frame: *frame, offset: pack.len() as u32, len };
        pack.extend_from_slice(bytes);
        Ok(slice)
    }

    fn enqueue(&mut self, id: FrameId, codec: Compression, raw: Bytes, share: bool) {
        self.staged().closed.insert(id, raw.clone());
        let nonce = self.edit.store.pager.sealer().map(|(_, nonce)| nonce);
        let job = Arc::new(Job {
            id,
            raw,
            codec,
            nonce,
            started: AtomicBool::new(false),
            packed: OnceLock::new(),
        });
        if share {
            // Weak, so that a job which is still waiting for a core keeps no archive open.
            let (job, store) = (Arc::downgrade(&job), Arc::downgrade(&self.edit.store));
            rayon::spawn(move || {
                if let Some((job, store)) = job.upgrade().zip(store.upgrade()) {
                    job.offer(&store);
                }
            });
        }
        self.queue.jobs.push_back(job);
    }

    /// Writes the batch on another thread, if the handle may start one, while this one carries on.
    fn write_behind(&mut self) -> Result<()> {
        self.finish_writing()?;
        let (pager, placed) =
            (self.edit.store.pager.clone(), std::mem::take(&mut self.queue.placed));
        let mut batch = std::mem::take(&mut self.batch);
        if self.engine().options.background {
            let thread = std::thread::Builder::new().spawn(move || pager.write_ahead(&mut batch));
            self.queue.writing =
                Some((thread.map_err(|error| Error::io("start a thread", error))?, placed));
        } else {
            pager.write_ahead(&mut batch)?;
            self.unstage(placed);
        }
        Ok(())
    }

    /// Waits for that thread.
    pub(super) fn finish_writing(&mut self) -> Result<()> {
        let Some((thread, placed)) = self.queue.writing.take() else { return Ok(()) };
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        self.unstage(placed);
        Ok(())
    }

    fn unstage(&mut self, frames: Vec<FrameId>) {
        frames.iter().for_each(|id| drop(self.staged().closed.remove(id)));
    }

    /// Places all the content that is left, and writes what the log record will not hold.
    pub(super) fn place_all(&mut self) -> Result<()> {
        if let Some((id, codec, raw)) = self.staged().pack.take() {
            self.enqueue(id, codec, raw.into(), false);
        }
        let left: usize = self.queue.jobs.iter().map(|job| job.raw.len()).sum();
        self.place(self.queue.jobs.len(), self.edit.ops.is_some() && left <= LOGGED_BYTES_MAX)?;
        let placed = std::mem::take(&mut self.queue.placed);
        self.unstage(placed);
        self.write_now()
    }

    /// Gives the oldest `count` frames their blocks. The caller then writes the batch.
    fn place(&mut self, count: usize, in_log: bool) -> Result<()> {
        for _ in 0..count {
            let job = self.queue.jobs.pop_front().expect("counted by the caller");
            self.queue.placed.push(job.id);
            if self.edit.deltas.drop_if_unused(job.id) {
                continue;
            }
            // Work rather than wait. So this cannot deadlock when called from the pool itself.
            let store = &*self.edit.store;
            let mut others = self.queue.jobs.iter();
            job.offer(store);
            while job.packed.get().is_none() && others.any(|other| other.offer(store)) {}
            let packed = job.finish(store);

            let mut frame = Frame::new(packed, job.raw.len());
            let head = packed.stored.slice(..frame.head_len as usize);
            frame.runs = self.allocate_runs(frame.blocks())?;
            if !in_log {
                self.bytes_beside += head.len() as u64;
                Unwritten { runs: frame.runs.clone(), head: head.clone() }.stage(&mut self.batch);
            }
            let tail = &packed.stored[head.len()..];
            self.edit.add_frame(job.id, &frame, in_log.then_some(head), tail)?;
        }
        Ok(())
    }
}
