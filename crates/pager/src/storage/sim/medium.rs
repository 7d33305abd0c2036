//! What is durable, what is merely written, and what a power cut makes of the difference.

use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;

use super::image::{BLOCK_BYTES, Image, Version, pieces};

/// The unit that a disk writes whole, or spoils whole.
const SECTOR_BYTES: u64 = 512;

/// Which unsynced writes a power cut keeps.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Style {
    Nothing,
    Everything,
    Prefix,
    AllButOne,
    OnlyLast,
    SomeWrites,
    SomeSectors,
    Garbage,
}

pub(super) const STYLES: [Style; 8] = [
    Style::Nothing,
    Style::Everything,
    Style::Prefix,
    Style::AllButOne,
    Style::OnlyLast,
    Style::SomeWrites,
    Style::SomeSectors,
    Style::Garbage,
];

#[derive(Clone)]
enum Change {
    Write { sectors: Range<u64>, version: Arc<Version> },
    Resize(u64),
}

/// A disk and the page cache in front of it.
#[derive(Clone, Default)]
pub(super) struct Medium {
    durable: Image,
    /// What reads see.
    cached: Image,
    unsynced: Vec<Change>,
}

impl Medium {
    pub(super) fn at_rest(image: Image) -> Self {
        Self { durable: image.clone(), cached: image, unsynced: Vec::new() }
    }

    pub(super) fn cached(&self) -> &Image {
        &self.cached
    }

    /// Writes `bytes`, which lie within the size.
    pub(super) fn write(&mut self, offset: u64, bytes: &[u8]) {
        if bytes.is_empty() {
            return;
        }
        self.cached.write(offset, bytes);
        let end = offset + bytes.len() as u64;
        let sectors = offset - offset % SECTOR_BYTES..end.next_multiple_of(SECTOR_BYTES);
        let version = Arc::new(self.cached.version(&sectors));
        self.unsynced.push(Change::Write { sectors, version });
    }

    pub(super) fn resize(&mut self, size: u64) {
        if size != self.cached.size() {
            self.cached.resize(size);
            self.unsynced.push(Change::Resize(size));
        }
    }

    pub(super) fn sync(&mut self) {
        // Not a copy of `cached`, which still shows what a failed sync lost.
        for change in self.unsynced.drain(..) {
            match change {
                Change::Write { sectors, version } => self.durable.adopt(&version, sectors),
                Change::Resize(size) => self.durable.resize(size),
            }
        }
    }

    /// Marks some written blocks clean without storing them, as Linux does when writeback fails.
    pub(super) fn fail_sync(&mut self, rng: &mut Rng) {
        let odds = odds(rng);
        for change in std::mem::take(&mut self.unsynced) {
            match change {
                Change::Write { sectors, version } => self.unsynced.extend(
                    pieces(sectors, BLOCK_BYTES)
                        .filter(|_| rng.f32() < odds)
                        .map(|sectors| Change::Write { sectors, version: Arc::clone(&version) }),
                ),
                Change::Resize(_) => self.unsynced.push(change),
            }
        }
    }

    /// Forgets what a failed sync lost. Writes that still wait for a sync stay.
    pub(super) fn evict(&mut self) {
        self.cached = self.crash(Style::Everything, &mut Rng::with_seed(0));
    }

    /// One of the images that a power cut could leave now.
    pub(super) fn crash(&self, style: Style, rng: &mut Rng) -> Image {
        let writes = self.unsynced.iter().filter(|c| matches!(c, Change::Write { .. })).count();
        let resizes = self.unsynced.len() - writes;
        // A file system journals changes of size in order, but apart from the data.
        let mut resizes_left = match style {
            Style::Nothing => 0,
            Style::Everything => resizes,
            _ if rng.bool() => resizes,
            _ => rng.usize(..=resizes),
        };
        let chosen = rng.usize(..writes.max(1));
        let odds = odds(rng);

        let mut image = self.durable.clone();
        let mut ordinal = 0;
        for change in &self.unsynced {
            let (sectors, version) = match change {
                Change::Write { sectors, version } => (sectors.clone(), version),
                Change::Resize(size) => {
                    if resizes_left > 0 {
                        resizes_left -= 1;
                        image.resize(*size);
                    }
                    continue;
                }
            };
            let whole = match style {
                Style::Nothing | Style::SomeSectors => false,
                Style::Everything => true,
                Style::Prefix => ordinal < chosen,
                Style::AllButOne => ordinal != chosen,
                Style::OnlyLast => ordinal + 1 == writes,
                Style::SomeWrites | Style::Garbage => rng.f32() < odds,
            };
            if whole {
                image.adopt(version, sectors.clone());
            }
            match style {
                Style::Prefix if ordinal == chosen => {
                    image.adopt(version, sectors.start..any_sector(&sectors, rng));
                }
                Style::SomeSectors => pieces(sectors, SECTOR_BYTES)
                    .filter(|_| rng.f32() < odds)
                    .for_each(|sector| image.adopt(version, sector)),
                Style::Garbage if ordinal == chosen => {
                    let mut garbage = [0; SECTOR_BYTES as usize];
                    rng.fill(&mut garbage);
                    image.write(any_sector(&sectors, rng), &garbage);
                }
                _ => {}
            }
            ordinal += 1;
        }
        image
    }
}

/// The chance that a piece survives. Even odds alone would never leave a long write nearly whole.
fn odds(rng: &mut Rng) -> f32 {
    [0.1, 0.5, 0.5, 0.9, 0.98][rng.u32(..5) as usize]
}

fn any_sector(sectors: &Range<u64>, rng: &mut Rng) -> u64 {
    rng.u64(sectors.start / SECTOR_BYTES..sectors.end / SECTOR_BYTES) * SECTOR_BYTES
}
