//! Memory for cached frames, on huge pages where the kernel has them.
//!
//! Copying out of a large cache is bound by address translation. On ordinary pages it takes a third
//! longer than copying out of the kernel's own cache, which has large ones.

use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use parking_lot::Mutex;

pub(crate) const SLOT_BYTES: usize = 128 << 10;
const HUGE_PAGE_BYTES: usize = 2 << 20;
const BLOCK_BYTES: usize = 4 * HUGE_PAGE_BYTES;
/// Free slots beyond these give their memory back, since the pool now holds something else instead.
const WARM_SLOTS_MAX: usize = 2 * BLOCK_BYTES / SLOT_BYTES;

pub(crate) struct Slab(Arc<Mutex<Free>>);

#[derive(Default)]
struct Free {
    warm: Vec<BytesMut>,
    cold: Vec<BytesMut>,
    blocks_left: usize,
}

/// A slot in use. It returns to its slab when the last reader lets go.
struct Slot {
    bytes: BytesMut,
    home: Arc<Mutex<Free>>,
}

impl Slab {
    /// A slab that will grow to about `bytes`.
    pub(crate) fn new(bytes: usize) -> Self {
        Self(Arc::new(Mutex::new(Free { blocks_left: bytes / BLOCK_BYTES, ..Free::default() })))
    }

    /// A copy of `bytes`, which fit in a slot, unless every slot is taken.
    pub(crate) fn copy(&self, bytes: &[u8]) -> Option<Bytes> {
        assert!(bytes.len() <= SLOT_BYTES);
        let mut slot = self.0.lock().take()?;
        slot.extend_from_slice(bytes);
        Some(Bytes::from_owner(Slot { bytes: slot, home: self.0.clone() }))
    }
}

impl Free {
    fn take(&mut self) -> Option<BytesMut> {
        if let Some(slot) = self.warm.pop().or_else(|| self.cold.pop()) {
            return Some(slot);
        }
        self.blocks_left = self.blocks_left.checked_sub(1)?;
        // The bytes before the first huge page boundary and after the last are never touched.
        let mut block = BytesMut::with_capacity(BLOCK_BYTES + HUGE_PAGE_BYTES);
        let mut block = block.split_off(block.as_ptr().addr().wrapping_neg() % HUGE_PAGE_BYTES);
        drop(block.split_off(BLOCK_BYTES));
        advise(&mut block, Advice::Huge);
        self.warm.extend(
            (1..BLOCK_BYTES / SLOT_BYTES).rev().map(|index| block.split_off(index * SLOT_BYTES)),
        );
        Some(block)
    }
}

impl AsRef<[u8]> for Slot {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let (mut slot, mut free) = (std::mem::take(&mut self.bytes), self.home.lock());
        slot.clear();
        if free.warm.len() < WARM_SLOTS_MAX {
            free.warm.push(slot);
        } else {
            advise(&mut slot, Advice::Unused);
            free.cold.push(slot);
        }
    }
}

enum Advice {
    Huge,
    Unused,
}

/// Tells the kernel about the capacity of an empty buffer. It is free to take no notice.
#[cfg(target_os = "linux")]
#[expect(unsafe_code, reason = "there is no safe madvise for heap memory")]
fn advise(empty: &mut BytesMut, advice: Advice) {
    let advice = match advice {
        Advice::Huge => libc::MADV_HUGEPAGE,
        Advice::Unused => libc::MADV_DONTNEED,
    };
    let spare = empty.spare_capacity_mut();
    // SAFETY: the range is whole pages that this buffer alone owns, and that hold no value. At most,
    // the kernel replaces their contents with zeroes.
    unsafe { libc::madvise(spare.as_mut_ptr().cast(), spare.len(), advice) };
}

#[cfg(not(target_os = "linux"))]
fn advise(_: &mut BytesMut, _: Advice) {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_are_separate_aligned_and_reused() {
        let slab = Slab::new(7 * BLOCK_BYTES);
        let fill = |round: u8| {
            (0..200)
                .map(|n: u8| slab.copy(&vec![n ^ round; SLOT_BYTES]).unwrap())
                .collect::<Vec<_>>()
        };
        let places = |slots: &[Bytes]| {
            slots.iter().map(|slot| slot.as_ptr().addr()).collect::<std::collections::BTreeSet<_>>()
        };
        let (kept, dropped) = (fill(0), places(&fill(1)));
        let again = fill(2);
        assert_eq!(std::iter::from_fn(|| slab.copy(&[])).collect::<Vec<_>>().len(), 7 * 64 - 400);
        assert!(
            places(&kept).iter().all(|place| place % SLOT_BYTES == 0 && !dropped.contains(place))
        );
        assert!(places(&again).intersection(&dropped).count() > 140);
        for (n, (kept, again)) in (0..).zip(kept.iter().zip(&again)) {
            assert!(kept.iter().all(|&byte| byte == n) && again.iter().all(|&byte| byte == n ^ 2));
        }
    }
}
