//! The paths and contents that every engine is given. All of it repeats from run to run.

use std::collections::HashSet;
use std::fmt;
use std::fs::File;
use std::hash::{DefaultHasher, Hasher};
use std::io::{self, BufRead, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use cartridge_archive::Cartridge;
use fastrand::Rng;

use crate::harness::KIB;
use crate::{docs, table};

const FILES_PER_FOLDER: usize = 1000;
const PATH_BYTES: usize = "d042/file-0042345.bin".len();

/// The path of file `number`. Paths sort as their numbers do.
pub(crate) fn path(number: usize) -> String {
    path_in(number / FILES_PER_FOLDER, number)
}

fn path_in(folder: usize, number: usize) -> String {
    format!("d{folder:03}/file-{number:07}.bin")
}

/// Paths end to end, so that fetching the next one costs a timed loop no cache miss.
pub(crate) struct Paths(String);

impl Paths {
    fn new(paths: impl Iterator<Item = String>) -> Self {
        Self(paths.inspect(|path| assert_eq!(path.len(), PATH_BYTES, "too many files")).collect())
    }

    /// The first `count` paths, folder by folder.
    pub(crate) fn sorted(count: usize) -> Self {
        Self::new((0..count).map(path))
    }

    /// The same paths in random order.
    pub(crate) fn shuffled(count: usize) -> Self {
        let mut numbers: Vec<_> = (0..count).collect();
        Rng::with_seed(1).shuffle(&mut numbers);
        Self::new(numbers.into_iter().map(path))
    }

    /// `count` random picks from the first `among` paths.
    pub(crate) fn picks(count: usize, among: usize, rng: &mut Rng) -> Self {
        Self::new((0..count).map(|_| path(rng.usize(..among))))
    }

    /// `count` paths numbered from `first`, in random folders of the first `among` paths.
    pub(crate) fn fresh(first: usize, count: usize, among: usize, rng: &mut Rng) -> Self {
        let folder = |rng: &mut Rng| rng.usize(..among) / FILES_PER_FOLDER;
        Self::new((first..first + count).map(|number| path_in(folder(rng), number)))
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len() / PATH_BYTES
    }

    pub(crate) fn iter(&self) -> impl DoubleEndedIterator<Item = &str> + ExactSizeIterator + Clone {
        (0..self.len()).map(|index| &self.0[index * PATH_BYTES..][..PATH_BYTES])
    }
}

/// Files of one size, in the order in which they are to be written.
pub(crate) struct Files {
    paths: Paths,
    contents: Vec<u8>,
    pub(crate) file_bytes: usize,
    /// Whether the paths ascend.
    pub(crate) sorted: bool,
}

impl Files {
    pub(crate) fn len(&self) -> usize {
        self.paths.len()
    }

    pub(crate) fn total_bytes(&self) -> usize {
        self.contents.len()
    }

    pub(crate) fn iter(
        &self,
    ) -> impl DoubleEndedIterator<Item = (&str, &[u8])> + ExactSizeIterator + Clone {
        self.paths.iter().zip(self.contents.chunks_exact(self.file_bytes))
    }
}

impl fmt::Display for Files {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} files of {}", table::count(self.len()), table::size(self.file_bytes as f64))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Content {
    /// Random bytes
    Incompressible,
    /// Pieces of the Rust toolchain's HTML docs
    Real,
}

/// Gives out contents of one kind and never the same twice, so that deduplication gains nothing.
pub(crate) enum Source {
    Incompressible(Rng),
    Real { unread: Vec<PathBuf>, text: Vec<u8>, taken: usize, seen: HashSet<u64> },
}

impl Source {
    pub(crate) fn incompressible() -> Self {
        Self::Incompressible(Rng::with_seed(2))
    }

    pub(crate) fn real(docs: &Path) -> Result<Self> {
        let mut unread = docs::files_under(docs)?;
        unread.retain(|path| path.extension().is_some_and(|extension| extension == "html"));
        // Neighbouring pages are much alike, and would be no fair sample.
        Rng::with_seed(3).shuffle(&mut unread);
        Ok(Self::Real { unread, text: Vec::new(), taken: 0, seen: HashSet::new() })
    }

    pub(crate) fn files(&mut self, paths: Paths, file_bytes: usize) -> Result<Files> {
        let mut contents = vec![0; paths.len() * file_bytes];
        contents.chunks_exact_mut(file_bytes).try_for_each(|piece| self.fill(piece))?;
        let sorted = paths.iter().is_sorted();
        Ok(Files { paths, contents, file_bytes, sorted })
    }

    fn fill(&mut self, piece: &mut [u8]) -> Result<()> {
        match self {
            Self::Incompressible(rng) => rng.fill(piece),
            Self::Real { unread, text, taken, seen } => loop {
                while text.len() - *taken < piece.len() {
                    text.drain(..std::mem::take(taken));
                    let page = unread.pop().context("the HTML docs are too small for this run")?;
                    File::open(page)?.read_to_end(text)?;
                }
                piece.copy_from_slice(&text[*taken..][..piece.len()]);
                *taken += piece.len();
                let mut hasher = DefaultHasher::new();
                hasher.write(piece);
                if seen.insert(hasher.finish()) {
                    break;
                }
            },
        }
        Ok(())
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Incompressible(_) => "incompressible",
            Self::Real { .. } => "real",
        })
    }
}

/// The incompressible content of file `number`, for sets too large to keep in memory.
pub(crate) fn numbered(number: usize) -> [u8; KIB] {
    let mut content = [0; KIB];
    Rng::with_seed(number as u64).fill(&mut content);
    content
}

/// Writes the first `count` [`numbered`] files in one transaction.
pub(crate) fn load_numbered(cart: &Cartridge, count: usize) -> Result<()> {
    Ok(cart.transact(|tx| (0..count).try_for_each(|n| tx.write(path(n), numbered(n))))?)
}

/// An endless incompressible stream, whose bytes do not depend on how they are read.
pub(crate) struct Noise {
    rng: Rng,
    block: io::Cursor<Vec<u8>>,
}

impl Noise {
    pub(crate) fn new(seed: u64) -> Self {
        let mut block = io::Cursor::new(vec![0; 64 * KIB]);
        block.consume(64 * KIB);
        // Forked, so that it does not begin with the numbered file of the same seed.
        Self { rng: Rng::with_seed(seed).fork(), block }
    }
}

impl Read for Noise {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.block.fill_buf()?.is_empty() {
            self.rng.fill(self.block.get_mut());
            self.block.set_position(0);
        }
        self.block.read(buffer)
    }
}
