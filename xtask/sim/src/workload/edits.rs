//! Random calls inside a transaction. Names are few, so that they collide.

use cartridge_archive::{FileType, Timestamp};
use fastrand::Rng;

use super::data::length;
use super::{Attrs, Data, Edit, Scale, Stroke, one_in, pick};
use crate::model::Volume;

pub(crate) const PATHS: [&str; 12] =
    ["a", "b", "c", "é", "d", "e", "d/a", "d/b", "d/e", "d/e/a", "e/a", "/e/d/b"];
const ODD_PATHS: [&str; 12] =
    ["/", "", "..", "d/", "a/", "d/.", "d/../b", "d/e/..", "e/../../a", "./d//a", "a/b", "n\0l"];
const TARGETS: [&str; 9] = ["a", "b", "d", "/d/e", "../a", "/", "e/", "../..", ""];
const KEYS: [&[u8]; 8] = [b"", b"k", b"k\0", b"k1", b"k\xff", b"k\xff\xff", b"l", b"\xff"];
const XATTRS: [&str; 4] = ["user.a", "user.b", "user.a", ""];
const SPECIALS: [FileType; 5] =
    [FileType::Fifo, FileType::Socket, FileType::CharDevice, FileType::BlockDevice, FileType::File];

/// Makes edits that mostly suit `volume`.
pub(super) struct Edits<'a> {
    pub(super) rng: &'a mut Rng,
    pub(super) scale: Scale,
    pub(super) volume: &'a Volume,
}

impl Edits<'_> {
    pub(super) fn one(&mut self) -> Edit {
        match self.rng.u8(..60) {
            0..=11 => Edit::Write(self.path(), self.data(), self.some_attrs()),
            12..=14 => {
                Edit::WriteFrom(self.path(), self.data(), self.some_attrs(), one_in(self.rng, 3))
            }
            15..=18 => Edit::Append(self.file().0, self.data()),
            19..=22 => {
                let (path, size) = self.file();
                Edit::WriteAt(path, self.data(), self.offset(size))
            }
            23..=24 => {
                let (path, size) = self.file();
                Edit::SetLen(path, self.offset(size))
            }
            25..=26 => {
                let (path, size) = self.file();
                Edit::PunchHole(path, self.offset(size), self.offset(size))
            }
            27..=29 => {
                let (path, size) = self.file();
                let strokes = (0..self.rng.u8(..6)).map(|_| self.stroke(size)).collect();
                Edit::Stream(path, self.rng.bool(), strokes)
            }
            30 => Edit::CreateDir(self.path()),
            31 => Edit::CreateDirAll(self.path()),
            32..=33 if one_in(self.rng, 8) => Edit::Symlink("./".repeat(900) + "a", self.path()),
            32..=33 => Edit::Symlink(pick(self.rng, &TARGETS).into(), self.path()),
            34 => Edit::Special(self.path(), pick(self.rng, &SPECIALS), (self.rng.u32(..), 3)),
            35..=36 => Edit::HardLink(self.existing(), self.path()),
            37..=40 => Edit::Rename(self.existing(), self.path()),
            41..=43 => Edit::Copy(self.existing(), self.path()),
            44..=45 => Edit::RemoveFile(self.existing()),
            46 => Edit::RemoveDir(self.existing()),
            47..=48 => Edit::RemoveAll(self.existing()),
            49 => Edit::SetAttributes(self.existing(), self.attrs()),
            50..=51 => Edit::SetXattr(self.existing(), pick(self.rng, &XATTRS), self.data()),
            52 => Edit::RemoveXattr(self.existing(), pick(self.rng, &XATTRS)),
            53..=57 => Edit::Put(self.key(), self.data()),
            _ => Edit::Delete(self.key()),
        }
    }

    /// Enough names to give a tree several levels, or to take them away again.
    pub(super) fn many(&mut self) -> Vec<Edit> {
        let count = self.rng.u32(10..if self.scale == Scale::Large { 400 } else { 60 });
        let (first, step) = (self.rng.u32(..40), self.rng.u32(1..4));
        let (kind, len) = (self.rng.u8(..8), pick(self.rng, &[10, 300, 700, 2500]));
        let (path, size) = self.file();
        let edit = |number: u32| {
            // Neighbours differ at the end and groups at the start, so neither prefix compression
            // nor short separators can keep the tree shallow.
            let name = |len| format!("{:03}{}{}", number / 6, "-".repeat(len), number % 6);
            let data = Data::Noise(len + number as usize % 7, number % 50);
            match kind {
                0..=1 => Edit::Write(format!("many/{}", name(240)), data, Attrs::default()),
                2..=3 => Edit::Put(name(900).into(), data),
                4 => Edit::RemoveFile(format!("many/{}", name(240))),
                5 => Edit::Delete(name(900).into()),
                6 => Edit::Append(path.clone(), data),
                _ => Edit::WriteAt(path.clone(), data, size / 2 + u64::from(number) * 1500),
            }
        };
        (0..count).map(|index| first + index * step).map(edit).collect()
    }

    fn data(&mut self) -> Data {
        Data::generate(self.rng, self.scale)
    }

    fn path(&mut self) -> String {
        match self.rng.u8(..60) {
            0 => "n".repeat(pick(self.rng, &[255, 256])),
            1..=4 => pick(self.rng, &ODD_PATHS).into(),
            _ => pick(self.rng, &PATHS).into(),
        }
    }

    fn existing(&mut self) -> String {
        // The short names first, or the many long ones would get all the attention.
        let len_max = if one_in(self.rng, 4) { usize::MAX } else { 20 };
        let paths: Vec<_> =
            self.volume.names.keys().skip(1).filter(|path| path.len() < len_max).collect();
        match paths.is_empty() || one_in(self.rng, 8) {
            true => self.path(),
            false => pick(self.rng, &paths).clone(),
        }
    }

    /// Probably a file, with its size.
    fn file(&mut self) -> (String, u64) {
        let found = (0..4).find_map(|_| {
            let path = self.existing();
            self.volume.read(&path).ok().map(|content| (path, content.size))
        });
        found.unwrap_or_else(|| (self.path(), 0))
    }

    fn offset(&mut self, size: u64) -> u64 {
        match self.rng.u8(..20) {
            0 => self.rng.u64(1 << 32..1 << 42),
            1..=2 => size,
            3..=5 => self.rng.u64(..=size) & !4095,
            6..=13 => self.rng.u64(..=size),
            _ => length(self.rng, self.scale) as u64,
        }
    }

    fn stroke(&mut self, size: u64) -> Stroke {
        match self.rng.u8(..11) {
            0 => Stroke::WriteAt(self.data(), self.offset(size)),
            1 => Stroke::Seek(self.offset(size)),
            2 => Stroke::SetLen(self.offset(size)),
            3 => Stroke::Read(self.data().len()),
            4 => Stroke::Flush,
            _ => Stroke::Write(self.data()),
        }
    }

    fn key(&mut self) -> Vec<u8> {
        match one_in(self.rng, 12) {
            true => vec![b'k'; pick(self.rng, &[1024, 1025])],
            false => pick(self.rng, &KEYS).into(),
        }
    }

    fn some_attrs(&mut self) -> Attrs {
        if one_in(self.rng, 5) { self.attrs() } else { Attrs::default() }
    }

    fn attrs(&mut self) -> Attrs {
        let rng = &mut *self.rng;
        let time = |rng: &mut Rng| Timestamp::new(rng.i64(-1 << 40..1 << 40), rng.u32(..1 << 29));
        Attrs {
            mode: rng.bool().then(|| pick(rng, &[0, 0o644, 0o755, 0o7777])),
            owner: rng.bool().then(|| (rng.u32(..), rng.u32(..3))),
            modified: rng.bool().then(|| time(rng)),
            created: rng.bool().then(|| time(rng)),
        }
    }
}
