//! Changes to a file that have not reached the store.

use std::collections::BTreeMap;
use std::fmt;

use crate::Result;
use crate::scratch::Scratch;

/// The longest run given to a store at once.
const RUN_BYTES_MAX: usize = 1 << 20;

/// Where some bytes of the file are in a scratch.
#[derive(Clone, Copy)]
struct Extent {
    len: u64,
    source: u64,
}

/// Which parts of a file have changed. The new bytes are in a scratch that is kept beside it.
#[derive(Default)]
pub(crate) struct Layout {
    /// By their offsets in the file. They do not overlap.
    extents: BTreeMap<u64, Extent>,
    /// The old file shows through below this offset.
    kept: u64,
    size: u64,
}

impl Layout {
    /// No change to a file of `size` bytes.
    pub(crate) fn over(size: u64) -> Self {
        Self { extents: BTreeMap::new(), kept: size, size }
    }

    /// The extent that holds the byte at `offset`, from that byte on.
    fn from(&self, offset: u64) -> Option<Extent> {
        let (start, extent) = self.extents.range(..=offset).next_back()?;
        let skip = offset - start;
        (skip < extent.len).then(|| Extent { len: extent.len - skip, source: extent.source + skip })
    }

    /// Forgets the changes from `start` up to `end`.
    fn carve(&mut self, start: u64, end: u64) {
        if let Some(after) = self.from(end) {
            self.extents.insert(end, after);
        }
        self.extents.extract_if(start..end, |_, _| true).for_each(drop);
        if let Some((before, extent)) = self.extents.range_mut(..start).next_back() {
            extent.len = extent.len.min(start - before);
        }
    }

    /// Notes that the `len` bytes at `offset` are at `source` in the scratch.
    pub(crate) fn place(&mut self, offset: u64, len: u64, source: u64) {
        if offset < self.size {
            self.carve(offset, offset + len);
        }
        self.size = self.size.max(offset + len);
        match self.extents.range_mut(..offset).next_back() {
            Some((start, last))
                if (start + last.len, last.source + last.len) == (offset, source) =>
            {
                last.len += len;
            }
            _ => drop(self.extents.insert(offset, Extent { len, source })),
        }
    }

    pub(crate) fn set_size(&mut self, size: u64) {
        self.carve(size, u64::MAX);
        (self.kept, self.size) = (self.kept.min(size), size);
    }

    pub(crate) fn with<'a>(&'a self, scratch: &'a Scratch) -> Patch<'a> {
        Patch { layout: self, scratch }
    }
}

/// Changes with a scratch of their own.
pub(crate) struct Overlay {
    layout: Layout,
    scratch: Scratch,
    old_size: u64,
}

impl Overlay {
    pub(crate) fn new(size: u64, confidential: bool) -> Self {
        Self { layout: Layout::over(size), scratch: Scratch::new(confidential), old_size: size }
    }

    /// Starts again, over a file of `size` bytes.
    pub(crate) fn reset(&mut self, size: u64) {
        (self.layout, self.old_size) = (Layout::over(size), size);
        self.scratch.clear();
    }

    pub(crate) fn is_empty(&self) -> bool {
        let Layout { extents, kept, size } = &self.layout;
        extents.is_empty() && (*kept, *size) == (self.old_size, self.old_size)
    }

    pub(crate) fn write_at(&mut self, bytes: &[u8], offset: u64) -> Result<()> {
        let len = bytes.len() as u64;
        if let Some(extent) = self.layout.from(offset).filter(|extent| extent.len >= len) {
            return self.scratch.write_at(bytes, extent.source);
        }
        let source = self.scratch.size();
        self.scratch.write_at(bytes, source)?;
        self.layout.place(offset, len, source);
        Ok(())
    }

    pub(crate) fn set_size(&mut self, size: u64) {
        self.layout.set_size(size);
    }

    pub(crate) fn patch(&self) -> Patch<'_> {
        self.layout.with(&self.scratch)
    }
}

/// Fills a buffer from an offset of a file, with zeroes past its end.
pub(crate) type Reader<'a> = dyn FnMut(&mut [u8], u64) -> Result<()> + 'a;

/// Changes to one file: cut it to [`kept`](Self::kept), extend it with zeroes to
/// [`size`](Self::size), and write the [runs](Self::for_each_run).
#[derive(Clone, Copy)]
pub struct Patch<'a> {
    layout: &'a Layout,
    scratch: &'a Scratch,
}

impl Patch<'_> {
    /// How much of the old file stays. It is no more than the old size or the new one.
    pub fn kept(&self) -> u64 {
        self.layout.kept
    }

    /// The file's new size.
    pub fn size(&self) -> u64 {
        self.layout.size
    }

    /// Gives `write` each offset and the new bytes there, in order, with neighbours merged.
    pub fn for_each_run(&self, mut write: impl FnMut(u64, &[u8]) -> Result<()>) -> Result<()> {
        let (mut run, mut run_start) = (Vec::new(), 0);
        for (&start, extent) in &self.layout.extents {
            let mut done = 0;
            while done < extent.len {
                if run.len() == RUN_BYTES_MAX || run_start + run.len() as u64 != start + done {
                    if !run.is_empty() {
                        write(run_start, &run)?;
                    }
                    run.clear();
                    run_start = start + done;
                }
                let filled = run.len();
                let step = (extent.len - done).min((RUN_BYTES_MAX - filled) as u64);
                run.resize(filled + step as usize, 0);
                self.scratch.read_at(&mut run[filled..], extent.source + done)?;
                done += step;
            }
        }
        if run.is_empty() { Ok(()) } else { write(run_start, &run) }
    }

    /// Fills `buffer` from the changed file, given a way to read the old one.
    pub(crate) fn read(&self, mut buffer: &mut [u8], mut at: u64, old: &mut Reader) -> Result<()> {
        while !buffer.is_empty() {
            let extent = self.layout.from(at);
            let next = || self.layout.extents.range(at..).next().map(|(start, _)| start - at);
            let len = extent.map(|extent| extent.len).or_else(next).unwrap_or(u64::MAX);
            let (part, rest) = buffer.split_at_mut(len.min(buffer.len() as u64) as usize);
            if let Some(extent) = extent {
                self.scratch.read_at(part, extent.source)?;
            } else {
                let shown = self.kept().saturating_sub(at).min(part.len() as u64) as usize;
                if shown > 0 {
                    old(&mut part[..shown], at)?;
                }
                part[shown..].fill(0);
            }
            (at, buffer) = (at + part.len() as u64, rest);
        }
        Ok(())
    }

    /// Whether it leaves a file of `old_size` bytes as it is. It stops at the first difference.
    pub(crate) fn is_idle(&self, old_size: u64, old: &mut Reader) -> Result<bool> {
        if (self.kept(), self.size()) != (old_size, old_size) {
            return Ok(false);
        }
        let (mut before, mut after) = ([0; 512], [0; 512]);
        for (start, extent) in &self.layout.extents {
            for done in (0..extent.len).step_by(before.len()) {
                let len = (extent.len - done).min(before.len() as u64) as usize;
                old(&mut before[..len], start + done)?;
                self.scratch.read_at(&mut after[..len], extent.source + done)?;
                if before[..len] != after[..len] {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }
}

impl fmt::Debug for Patch<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Patch").field("size", &self.size()).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_overlay_reads_and_applies_as_the_same_changes_to_a_vector() {
        for seed in 0..300 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let old: Vec<u8> = (0..rng.usize(..200)).map(|_| rng.u8(1..)).collect();
            let (mut overlay, mut model) = (Overlay::new(old.len() as u64, false), old.clone());
            for _ in 0..30 {
                let (offset, len) = (rng.usize(..30) * 8, rng.usize(1..5) * 8);
                if rng.u8(..8) == 0 {
                    overlay.set_size(offset as u64);
                    model.resize(offset, 0);
                } else {
                    let bytes: Vec<u8> = (0..len).map(|_| rng.u8(1..)).collect();
                    overlay.write_at(&bytes, offset as u64).unwrap();
                    model.resize(model.len().max(offset + len), 0);
                    model[offset..offset + len].copy_from_slice(&bytes);
                }
                let (patch, mut read) = (overlay.patch(), vec![9; model.len()]);
                let from_old = &mut |buffer: &mut [u8], at: u64| {
                    buffer.copy_from_slice(&old[at as usize..][..buffer.len()]);
                    Ok(())
                };
                patch.read(&mut read, 0, from_old).unwrap();
                let mut applied = old[..patch.kept() as usize].to_vec();
                applied.resize(patch.size() as usize, 0);
                let apply = |at: u64, run: &[u8]| {
                    applied[at as usize..][..run.len()].copy_from_slice(run);
                    Ok(())
                };
                patch.for_each_run(apply).unwrap();
                assert_eq!((&read, &applied), (&model, &model), "seed {seed}");
            }
        }
    }
}
