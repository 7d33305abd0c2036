//! A two-level bitmap with one bit for each block of a zone.

use std::iter;
use std::ops::Range;

use crate::BLOCKS;

const WORDS: usize = BLOCKS / 64;
pub(crate) const BYTES: usize = BLOCKS / 8;

const _: () = assert!(WORDS == u128::BITS as usize);

/// Bit words, under two summary words that let a search skip empty and full stretches.
#[derive(Clone, Debug)]
pub(crate) struct Bitmap {
    words: [u64; WORDS],
    /// Bit `w` is set when word `w` has a bit set.
    with_set: u128,
    /// Bit `w` is set when word `w` has a bit clear.
    with_clear: u128,
    count: usize,
}

impl Bitmap {
    pub(crate) const EMPTY: Self =
        Self { words: [0; WORDS], with_set: 0, with_clear: u128::MAX, count: 0 };

    fn from_words(word: impl Fn(usize) -> u64) -> Self {
        let mut bitmap = Self::EMPTY;
        (0..WORDS).for_each(|index| bitmap.store(index, word(index)));
        bitmap.count = bitmap.words.iter().map(|word| word.count_ones() as usize).sum();
        bitmap
    }

    pub(crate) fn decode(bytes: &[u8; BYTES]) -> Self {
        let (words, _) = bytes.as_chunks();
        Self::from_words(|index| u64::from_le_bytes(words[index]))
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.extend(self.words.iter().flat_map(|word| word.to_le_bytes()));
    }

    pub(crate) fn union(&self, other: &Self) -> Self {
        Self::from_words(|index| self.words[index] | other.words[index])
    }

    pub(crate) fn complement(&self) -> Self {
        Self::from_words(|index| !self.words[index])
    }

    pub(crate) fn count(&self) -> usize {
        self.count
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub(crate) fn get(&self, bit: usize) -> bool {
        self.words[bit / 64] >> (bit % 64) & 1 == 1
    }

    pub(crate) fn all(&self, range: Range<usize>) -> bool {
        masks(range).all(|(index, mask)| self.words[index] & mask == mask)
    }

    pub(crate) fn any(&self, range: Range<usize>) -> bool {
        masks(range).any(|(index, mask)| self.words[index] & mask != 0)
    }

    /// Sets a range in which every bit is clear.
    #[inline]
    pub(crate) fn set(&mut self, range: Range<usize>) {
        debug_assert!(!self.any(range.clone()));
        self.count += range.len();
        masks(range).for_each(|(index, mask)| self.store(index, self.words[index] | mask));
    }

    /// Clears a range in which every bit is set.
    #[inline]
    pub(crate) fn clear(&mut self, range: Range<usize>) {
        debug_assert!(self.all(range.clone()));
        self.count -= range.len();
        masks(range).for_each(|(index, mask)| self.store(index, self.words[index] & !mask));
    }

    #[inline]
    fn store(&mut self, index: usize, word: u64) {
        let old = std::mem::replace(&mut self.words[index], word);
        if (old == 0) != (word == 0) {
            self.with_set ^= 1 << index;
        }
        if (old == u64::MAX) != (word == u64::MAX) {
            self.with_clear ^= 1 << index;
        }
    }

    /// The summary word for bits equal to `value`, and the mask that turns such bits into ones.
    fn seeking(&self, value: bool) -> (u128, u64) {
        if value { (self.with_set, 0) } else { (self.with_clear, u64::MAX) }
    }

    /// The first bit equal to `value` at or after `from`, or the bitmap's length.
    #[inline]
    pub(crate) fn next(&self, value: bool, from: usize) -> usize {
        let (summary, flip) = self.seeking(value);
        let index = from / 64;
        let Some(word) = self.words.get(index) else { return BLOCKS };
        let rest = (word ^ flip) >> (from % 64);
        if rest != 0 {
            return from + rest.trailing_zeros() as usize;
        }
        let later = summary & (u128::MAX << index << 1);
        if later == 0 {
            return BLOCKS;
        }
        let index = later.trailing_zeros() as usize;
        index * 64 + (self.words[index] ^ flip).trailing_zeros() as usize
    }

    /// One past the last bit equal to `value` below `limit`, or zero.
    #[inline]
    pub(crate) fn end_before(&self, value: bool, limit: usize) -> usize {
        let (summary, flip) = self.seeking(value);
        let Some(last) = limit.checked_sub(1) else { return 0 };
        let index = last / 64;
        let rest = (self.words[index] ^ flip) << (63 - last % 64);
        if rest != 0 {
            return limit - rest.leading_zeros() as usize;
        }
        let Some(index) = (summary & !(u128::MAX << index)).checked_ilog2() else { return 0 };
        let index = index as usize;
        (index + 1) * 64 - (self.words[index] ^ flip).leading_zeros() as usize
    }

    /// The first run of set bits within a range, cut to that range.
    pub(crate) fn run_within(&self, range: &Range<usize>) -> Option<Range<usize>> {
        let start = self.next(true, range.start);
        (start < range.end).then(|| start..self.next(false, start).min(range.end))
    }

    /// The maximal runs of set bits, ascending.
    pub(crate) fn runs(&self) -> impl Iterator<Item = Range<usize>> {
        iter::successors(self.run_within(&(0..BLOCKS)), |run| self.run_within(&(run.end..BLOCKS)))
    }

    /// The first place, in word `from_word` or later, where `length` (1 to 64) bits are set.
    pub(crate) fn first_run(&self, length: usize, from_word: usize) -> Option<usize> {
        let mut candidates = self.with_set & (u128::MAX << from_word);
        while candidates != 0 {
            let index = candidates.trailing_zeros() as usize;
            candidates &= candidates - 1;
            // A run that starts in this word ends in the next at the latest.
            let next = self.words.get(index + 1).copied().unwrap_or(0);
            let mut starts = u128::from(next) << 64 | u128::from(self.words[index]);
            let mut covered = 1;
            while covered < length {
                let step = covered.min(length - covered);
                starts &= starts >> step;
                covered += step;
            }
            if starts as u64 != 0 {
                return Some(index * 64 + starts.trailing_zeros() as usize);
            }
        }
        None
    }
}

/// The words that a non-empty range touches, each with the mask of its bits in the range.
#[inline]
fn masks(range: Range<usize>) -> impl Iterator<Item = (usize, u64)> {
    (range.start / 64..range.end.div_ceil(64)).map(move |index| {
        let below = range.start.saturating_sub(index * 64);
        let above = ((index + 1) * 64).saturating_sub(range.end);
        (index, (u64::MAX << below) & (u64::MAX >> above))
    })
}
