//! What a simulated user does to an archive.

mod data;
mod edits;
mod generate;

use cartridge_archive::{
    Compression, Durability, FileType, NodeSize, Options, Secret, Settings, Stretch, Timestamp,
};
use fastrand::Rng;

pub(crate) use self::data::Data;
pub(crate) use self::edits::PATHS;
pub(crate) use self::generate::Generator;
use crate::model::Model;

/// The most handles that are open at once.
pub(crate) const HANDLES: usize = 3;

/// How much data a workload moves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scale {
    /// Contents of a few blocks at most.
    Small,
    /// Contents of up to a few frames, and dozens of names at a time.
    Medium,
    /// Contents of over a mebibyte, and hundreds of names at a time.
    Large,
}

/// An archive's options, and what is done to it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Workload {
    /// How the archive is created and opened.
    pub config: Config,
    /// The steps. Any of them may be left out, and the rest is still a workload.
    pub ops: Vec<Op>,
}

impl Workload {
    /// The workload of `len` steps that `seed` stands for.
    pub fn generate(seed: u64, scale: Scale, len: usize) -> Self {
        let mut rng = Rng::with_seed(seed);
        let config = Config::generate(&mut rng);
        let ops = Generator::new(rng, scale, Model::new(&config)).take(len).collect();
        Self { config, ops }
    }
}

/// How an archive is created and opened.
#[derive(Clone, Copy, Debug)]
pub struct Config {
    pub(crate) seed: u64,
    pub(crate) encrypted: bool,
    compression: Compression,
    node_size: NodeSize,
    page_sha256: bool,
    cache_bytes: usize,
    auto_compact: bool,
}

const CODECS: [Compression; 3] = [Compression::None, Compression::Lz4, Compression::Zstd];

impl Config {
    fn generate(rng: &mut Rng) -> Self {
        Self {
            seed: rng.u64(..),
            encrypted: one_in(rng, 3),
            compression: pick(rng, &CODECS),
            node_size: if one_in(rng, 4) { NodeSize::Large } else { NodeSize::Small },
            page_sha256: one_in(rng, 5),
            cache_bytes: pick(rng, &[0, 32 << 10, 1 << 20, 16 << 20, 16 << 20]),
            auto_compact: !one_in(rng, 4),
        }
    }

    pub(crate) fn options(&self, key: Option<Key>) -> Options {
        let options = Options::new()
            .compression(self.compression)
            .node_size(self.node_size)
            .page_sha256(self.page_sha256)
            .cache_bytes(self.cache_bytes)
            .auto_compact(self.auto_compact)
            .background(false)
            .busy_timeout(std::time::Duration::ZERO);
        key.into_iter().fold(options, |options, key| options.secret(key.secret()))
    }
}

/// A raw key if it is even, and a passphrase if it is odd.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key(pub(crate) u8);

impl Key {
    pub(crate) fn secret(self) -> Secret {
        match self.0 % 2 {
            0 => Secret::key(&[self.0; 32]),
            _ => Secret::stretched([self.0; 9], Stretch::new(8, 1, 1).expect("the lowest cost")),
        }
    }
}

/// One step, by one handle, on one branch. It makes at most one commit.
#[derive(Clone, Debug)]
pub struct Op {
    /// A handle that is closed is opened first.
    pub(crate) handle: usize,
    pub(crate) branch: Option<&'static str>,
    pub(crate) action: Action,
}

impl From<Action> for Op {
    fn from(action: Action) -> Self {
        Self { handle: 0, branch: None, action }
    }
}

impl From<Edit> for Op {
    fn from(edit: Edit) -> Self {
        let end = Some(Durability::Immediate);
        Action::Transact { edits: vec![edit], compression: None, actor: "", end }.into()
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Action {
    /// With no `end`, the transaction is dropped.
    Transact {
        edits: Vec<Edit>,
        compression: Option<Compression>,
        actor: &'static str,
        end: Option<Durability>,
    },
    /// A name and a description.
    CreateSnapshot(&'static str, &'static str),
    RestoreSnapshot(&'static str),
    DeleteSnapshot(&'static str),
    PruneSnapshots(usize),
    /// A name, and the snapshot to start from.
    CreateBranch(&'static str, Option<&'static str>),
    DeleteBranch(&'static str),
    Configure(Settings),
    ReplaceKey(Key),
    AddKey(Key),
    RemoveKey(Key),
    Compact,
    /// If `alone`, all views and other handles go first.
    Vacuum {
        keep_history: bool,
        alone: bool,
    },
    Flush,
    Close,
    HoldView,
    DropViews,
    /// Compares the branch with every snapshot, and with the views that this handle holds.
    Diff,
}

/// One call inside a transaction. Of two paths, the source comes first.
#[derive(Clone, Debug)]
pub(crate) enum Edit {
    Write(String, Data, Attrs),
    /// With `true`, the source fails where it should have ended.
    WriteFrom(String, Data, Attrs, bool),
    Append(String, Data),
    WriteAt(String, Data, u64),
    SetLen(String, u64),
    PunchHole(String, u64, u64),
    /// With `true`, the file is created or emptied first.
    Stream(String, bool, Vec<Stroke>),
    CreateDir(String),
    CreateDirAll(String),
    Symlink(String, String),
    Special(String, FileType, (u32, u32)),
    HardLink(String, String),
    Rename(String, String),
    Copy(String, String),
    RemoveFile(String),
    RemoveDir(String),
    RemoveAll(String),
    SetAttributes(String, Attrs),
    SetXattr(String, &'static str, Data),
    RemoveXattr(String, &'static str),
    Put(Vec<u8>, Data),
    Delete(Vec<u8>),
}

/// One call on an open file.
#[derive(Clone, Debug)]
pub(crate) enum Stroke {
    Write(Data),
    WriteAt(Data, u64),
    Seek(u64),
    SetLen(u64),
    Read(u64),
    Flush,
}

/// The library's `Attributes`, with fields that the model can read.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Attrs {
    pub(crate) mode: Option<u32>,
    pub(crate) owner: Option<(u32, u32)>,
    pub(crate) modified: Option<Timestamp>,
    pub(crate) created: Option<Timestamp>,
}

pub(crate) fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.u32(..choices.len() as u32) as usize]
}

pub(crate) fn one_in(rng: &mut Rng, odds: u32) -> bool {
    rng.u32(..odds) == 0
}
