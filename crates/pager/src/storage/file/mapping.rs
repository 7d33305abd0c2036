//! Reads through shared, read-only memory mappings.
//!
//! Other processes write to these pages, so no slice of one is ever made.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering, fence};

use memmap2::{MmapOptions, MmapRaw};
use parking_lot::RwLock;

use super::size_of_file;
use crate::storage::BELL_OFFSET;
use crate::storage::bounds::{BELL_END, check_read};

/// The change counter, mapped once the file is long enough to hold it.
#[derive(Debug, Default)]
pub(super) struct Bell {
    /// Holds `None` where the counter exists but cannot be mapped.
    map: OnceLock<Option<MmapRaw>>,
}

const _: () = assert!(BELL_OFFSET.is_multiple_of(8));

impl Bell {
    /// Whether the file has been seen to hold the counter.
    pub(super) fn is_present(&self) -> bool {
        self.map.get().is_some()
    }

    #[inline]
    pub(super) fn load(&self, file: &File) -> u64 {
        match self.map.get() {
            Some(Some(map)) => {
                // SAFETY: `map` is 8 aligned bytes that outlive the reference. A relaxed load of
                // them is allowed on read-only memory on 64-bit targets, and no other maps it.
                let counter = unsafe { &*map.as_ptr().cast::<AtomicU64>() };
                let value = counter.load(Ordering::Relaxed);
                fence(Ordering::Acquire);
                u64::from_le(value)
            }
            _ => self.load_unmapped(file),
        }
    }

    #[cold]
    fn load_unmapped(&self, file: &File) -> u64 {
        let mut bytes = [0; (BELL_END - BELL_OFFSET) as usize];
        if file.read_exact_at(&mut bytes, BELL_OFFSET).is_err() {
            return 0;
        }
        // The read shows that the page exists, and `shrink` never takes it away.
        self.map.get_or_init(|| {
            if cfg!(not(target_pointer_width = "64")) {
                return None;
            }
            MmapOptions::new().offset(BELL_OFFSET).len(bytes.len()).map_raw_read_only(file).ok()
        });
        u64::from_le_bytes(bytes)
    }
}

/// A mapping of the whole file, replaced when the file outgrows it.
#[derive(Debug, Default)]
pub(super) struct Mapping(RwLock<View>);

#[derive(Debug, Default)]
enum View {
    #[default]
    Unmapped,
    Mapped(MmapRaw),
    Refused,
}

impl Mapping {
    /// Copies a range out, or returns `None` if the file cannot be mapped.
    pub(super) fn read(&self, file: &File, offset: u64, len: usize) -> io::Result<Option<Vec<u8>>> {
        if len == 0 {
            return Ok(Some(Vec::new()));
        }
        // Views only get longer or are refused, so the second turn returns.
        loop {
            let view = self.0.read();
            if matches!(*view, View::Refused) {
                return Ok(None);
            }
            // Asked every time: another handle may have shrunk the file, and a page past the end
            // faults where a read should fail.
            let size = size_of_file(file)?;
            check_read(offset, len, size)?;
            if let View::Mapped(map) = &*view
                && offset + len as u64 <= map.len() as u64
            {
                let mut bytes = Vec::<u8>::new();
                bytes.try_reserve_exact(len)?;
                // SAFETY: the source lies within the mapping, which `view` keeps alive, and the
                // copy fills `len` bytes of a separate buffer that has room for them.
                unsafe {
                    map.as_ptr()
                        .add(offset as usize)
                        .copy_to_nonoverlapping(bytes.as_mut_ptr(), len);
                    bytes.set_len(len);
                }
                return Ok(Some(bytes));
            }
            drop(view);
            self.cover(file, size);
        }
    }

    /// Keeps this handle's reads out until the guard is dropped.
    pub(super) fn pause(&self) -> impl Sized + '_ {
        self.0.write()
    }

    fn cover(&self, file: &File, size: u64) {
        let mut view = self.0.write();
        if matches!(&*view, View::Mapped(map) if map.len() as u64 >= size) {
            return;
        }
        // Mapping past the end costs only addresses, and lets the file double before the next remap.
        *view = usize::try_from(size.next_power_of_two())
            .ok()
            .and_then(|len| MmapOptions::new().len(len).map_raw_read_only(file).ok())
            .map_or(View::Refused, View::Mapped);
    }
}
