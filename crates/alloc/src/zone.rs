//! One zone, loaded or not, and the moves of its blocks between states.

use std::ops::Range;

use crate::bitmap::Bitmap;
use crate::free_map::FreeMap;
use crate::image::Image;
use crate::summary::Figures;
use crate::{BLOCKS, BlockState, ZoneSource, ZoneSummary};

#[derive(Debug)]
pub(crate) struct Zone {
    /// Describes the bytes in the source. Out of date while the zone is dirty.
    stored: ZoneSummary,
    /// How many of the image's pending sets are free by now. They stay in the image until the
    /// next edit, so that a release never changes the zone's bytes or its summary.
    released: usize,
    dirty: bool,
    loaded: Option<Box<Loaded>>,
}

#[derive(Debug)]
pub(crate) struct Loaded {
    image: Image,
    free: FreeMap,
}

impl Zone {
    pub(crate) fn new(stored: ZoneSummary) -> Self {
        Self { stored, released: 0, dirty: false, loaded: None }
    }

    pub(crate) fn is_loaded(&self) -> bool {
        self.loaded.is_some()
    }

    pub(crate) fn load<S: ZoneSource>(&mut self, source: &S, number: u64) -> Result<(), S::Error> {
        let image = self.read(source, number)?;
        let free = FreeMap::new(&image.used(self.released));
        self.loaded = Some(Box::new(Loaded { image, free }));
        Ok(())
    }

    fn read<S: ZoneSource>(&self, source: &S, number: u64) -> Result<Image, S::Error> {
        // A new zone is not in the source yet, and an empty one has nothing more to tell.
        if self.stored == ZoneSummary::EMPTY {
            return Ok(Image::EMPTY);
        }
        Ok(Image::decode(number, &source.load(number)?, &self.stored)?)
    }

    pub(crate) fn unload(&mut self) {
        assert!(!self.dirty, "unloading would lose changes");
        self.loaded = None;
    }

    pub(crate) fn states<S: ZoneSource>(
        &self,
        source: &S,
        number: u64,
    ) -> Result<Vec<BlockState>, S::Error> {
        Ok(match &self.loaded {
            Some(loaded) => loaded.image.states(self.released),
            None => self.read(source, number)?.states(self.released),
        })
    }

    /// The live blocks of a loaded zone.
    pub(crate) fn live(&self) -> &Bitmap {
        &self.loaded.as_ref().expect("the zone is loaded").image.live
    }

    #[inline]
    pub(crate) fn figures(&self) -> Figures {
        let Some(loaded) = &self.loaded else { return self.stored.figures(self.released) };
        let live = &loaded.image.live;
        let pending = BLOCKS - live.count() - loaded.free.count();
        Figures {
            live: live.count() as u16,
            pending: pending as u16,
            live_end: live.end_before(true, BLOCKS) as u16,
            shape: loaded.free.shape(),
            due: (pending != 0).then(|| loaded.image.pending[self.released].generation),
        }
    }

    /// Frees the pending set that is due next.
    pub(crate) fn release_next(&mut self) {
        if let Some(loaded) = self.loaded.as_deref_mut() {
            let blocks = &loaded.image.pending[self.released].blocks;
            blocks.runs().for_each(|run| loaded.free.give(run));
        }
        self.released += 1;
    }

    /// Returns whether the zone was clean.
    pub(crate) fn mark_dirty(&mut self) -> bool {
        !std::mem::replace(&mut self.dirty, true)
    }

    pub(crate) fn mark_clean(&mut self) {
        self.stored = self.summary();
        self.dirty = false;
    }

    /// Opens a zone that is loaded and dirty for a change.
    #[inline]
    pub(crate) fn edit(&mut self) -> &mut Loaded {
        debug_assert!(self.dirty);
        let loaded = self.loaded.as_mut().expect("the zone is loaded");
        for _ in 0..std::mem::take(&mut self.released) {
            loaded.image.drop_pending(0);
        }
        loaded
    }

    pub(crate) fn summary(&self) -> ZoneSummary {
        match &self.loaded {
            Some(loaded) if self.dirty => loaded.image.summary(),
            _ => self.stored,
        }
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        match &self.loaded {
            Some(loaded) => loaded.image.encode(out),
            None if self.stored == ZoneSummary::EMPTY => Image::EMPTY.encode(out),
            None => panic!("only a dirty zone can be encoded"),
        }
    }
}

impl Loaded {
    /// Makes `length` blocks live and returns their offset. A free run must be that long.
    pub(crate) fn allocate(&mut self, length: usize, tail_is_hole: impl FnOnce() -> bool) -> usize {
        let start = self.free.find(length, tail_is_hole).expect("the index promised a free run");
        self.free.take(start..start + length);
        self.image.live.set(start..start + length);
        start
    }

    pub(crate) fn claim(&mut self, range: Range<usize>) {
        self.free.take_any(range.clone());
        self.image.remove_pending(range.clone());
        self.image.live.set(range);
    }

    pub(crate) fn cancel(&mut self, range: Range<usize>) {
        self.image.live.clear(range.clone());
        self.free.give(range);
    }

    pub(crate) fn retire(&mut self, range: Range<usize>, generation: u64) {
        self.image.live.clear(range.clone());
        self.image.add_pending(range, generation);
    }
}
