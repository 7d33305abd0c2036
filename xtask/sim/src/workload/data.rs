//! Contents, described in a few numbers.

use cartridge_archive::Bytes;
use fastrand::Rng;

use super::{Scale, one_in, pick};

/// The sizes at which the archive stores content another way.
const THRESHOLDS: [usize; 12] =
    [0, 16, 512, 1024, 1536, 1900, 2048, 4096, 64 << 10, 96 << 10, 128 << 10, 1 << 20];

/// Some bytes. Equal descriptions give equal bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Data {
    /// A length and a seed. It does not compress.
    Noise(usize, u32),
    /// The same, but it compresses, and still no two places look alike.
    Text(usize, u32),
}

impl Data {
    pub(super) fn generate(rng: &mut Rng, scale: Scale) -> Self {
        let len = length(rng, scale);
        // Few seeds, so that files are often twins.
        let seed = if rng.bool() { rng.u32(..2) } else { rng.u32(..1000) };
        if rng.bool() { Self::Noise(len, seed) } else { Self::Text(len, seed) }
    }

    pub(crate) fn len(self) -> u64 {
        let (Self::Noise(len, _) | Self::Text(len, _)) = self;
        len as u64
    }

    pub(crate) fn bytes(self) -> Bytes {
        let (Self::Noise(len, seed) | Self::Text(len, seed)) = self;
        let (mut bytes, mut rng) = (vec![0; len], Rng::with_seed(seed.into()));
        match self {
            Self::Noise(..) => rng.fill(&mut bytes),
            Self::Text(..) => bytes.chunks_mut(64).for_each(|line| {
                line.fill(rng.u8(b'a'..=b'z'));
                let start = line.len().saturating_sub(4);
                rng.fill(&mut line[start..]);
            }),
        }
        bytes.into()
    }
}

/// A size, which is often at or next to a threshold.
pub(super) fn length(rng: &mut Rng, scale: Scale) -> usize {
    let thresholds = match scale {
        Scale::Medium if one_in(rng, 4) => &THRESHOLDS[8..11],
        Scale::Large if one_in(rng, 3) => &THRESHOLDS[8..],
        _ => &THRESHOLDS[..8],
    };
    let threshold = pick(rng, thresholds);
    match rng.u8(..4) {
        0 => threshold,
        1 => (threshold + pick(rng, &[0, 2])).saturating_sub(1),
        _ => rng.usize(..=2 * threshold + 40),
    }
}
