//! An archive with some of everything, what it holds, and where.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;

use cartridge_archive::storage::MemoryStorage;
use cartridge_archive::{
    Attributes, Cartridge, FileType, Metadata, Options, Result, SalvageReport, Secret,
    SeededEnvironment, Timestamp, View,
};
use cartridge_format::{LogPlace, PageHeader, PageKind, RawSlot, SLOT_BLOCKS, Slot};

use crate::rig::{assert_sound, noise, quiet};

pub(crate) const BLOCK: usize = 4096;

// The numbers of trees, as page headers have them.
pub(crate) const INODES: u8 = 0;
pub(crate) const ENTRIES: u8 = 1;
pub(crate) const PIECES: u8 = 3;
pub(crate) const RECORDS: u8 = 5;
pub(crate) const VOLUMES: u8 = 11;

/// The main line, a snapshot or a branch: the `snapshot` and `branch` of a problem or a loss.
pub(crate) type Version = (Option<String>, Option<String>);
pub(crate) const MAIN: Version = (None, None);

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Item {
    pub(crate) metadata: Metadata,
    /// A file's content, or a link's target.
    pub(crate) bytes: Vec<u8>,
    pub(crate) xattrs: Vec<(OsString, Vec<u8>)>,
}

#[derive(Clone, Default, PartialEq)]
pub(crate) struct Contents {
    pub(crate) paths: BTreeMap<PathBuf, Item>,
    pub(crate) records: BTreeMap<Vec<u8>, Vec<u8>>,
}

pub(crate) fn bytes_at(view: &View, path: &PathBuf) -> Result<Vec<u8>> {
    match view.symlink_metadata(path)?.file_type {
        FileType::File => view.read(path),
        FileType::Symlink => Ok(view.read_link(path)?.into_os_string().into_encoded_bytes()),
        _ => Ok(Vec::new()),
    }
}

pub(crate) fn view_of(cart: &Cartridge, version: &Version) -> Result<View> {
    match version {
        (Some(snapshot), _) => cart.snapshots().view(snapshot),
        (_, Some(branch)) => cart.branches().open(branch)?.view(),
        _ => cart.view(),
    }
}

/// Everything in a sound archive.
pub(crate) fn contents(cart: &Cartridge) -> BTreeMap<Version, Contents> {
    let snapshots = cart.snapshots().list().unwrap().into_iter().map(|it| (Some(it.name), None));
    let branches = cart.branches().list().unwrap().into_iter().map(|it| (None, Some(it.name)));
    let read = |version: Version| {
        let view = view_of(cart, &version).unwrap();
        let paths = view.walk("/").unwrap().map(Result::unwrap).map(|entry| {
            let (bytes, xattrs) = (bytes_at(&view, &entry.path).unwrap(), entry.xattrs().unwrap());
            (entry.path, Item { metadata: entry.metadata, bytes, xattrs })
        });
        let records = view.records().with_prefix("").map(Result::unwrap).collect();
        (version, Contents { paths: paths.collect(), records })
    };
    snapshots.chain(branches).chain([MAIN]).map(read).collect()
}

pub(crate) fn options(encrypted: bool) -> Options {
    let options = quiet().cache_bytes(8 << 20).environment(Arc::new(SeededEnvironment::new(7)));
    if encrypted { options.secret(Secret::key(&[9; 32])) } else { options }
}

/// Compressible to a few blocks, and different everywhere.
fn prose(seed: u64, len: usize) -> Vec<u8> {
    noise(seed, len / 32 + 1).into_iter().flat_map(|byte| [byte; 32]).take(len).collect()
}

pub(crate) fn long_name(number: u64) -> String {
    format!("/d{}/sub/{number:03}-{}", number % 3, "n".repeat(120))
}

/// Keys that differ so late that a branch holds few of them, and the tree has three levels.
pub(crate) fn long_key(number: u64) -> String {
    format!("{}{}{number:02}", number / 8, "k".repeat(1000))
}

pub(crate) struct Sample {
    pub(crate) options: Options,
    pub(crate) bytes: Vec<u8>,
    pub(crate) contents: BTreeMap<Version, Contents>,
}

impl Sample {
    pub(crate) fn build(options: Options, fill: impl FnOnce(&Cartridge)) -> Self {
        let storage = MemoryStorage::new();
        let cart = options.create_in(storage.handle()).unwrap();
        fill(&cart);
        assert_sound(&cart);
        Self { contents: contents(&cart), bytes: storage.to_bytes(), options }
    }

    /// Closed, with nothing in the file that is not in use.
    pub(crate) fn closed(options: Options) -> Self {
        Self::build(options, |cart| {
            fill(cart);
            cart.compact().unwrap();
            cart.clone().close().unwrap();
        })
    }

    /// As a killed process leaves it. The last of its five logged commits changes only a setting.
    pub(crate) fn logged(options: Options) -> Self {
        Self::build(options, |cart| {
            fill(cart);
            cart.write("logged/small", "only in the log").unwrap();
            cart.write("logged/beside", prose(20, 150_000)).unwrap();
            cart.transact(|tx| {
                tx.remove_file(long_name(7))?;
                tx.write("logged/framed", noise(21, 2500))?;
                tx.records().put(long_key(3), "logged")
            })
            .unwrap();
            cart.branches().open("trial").unwrap().write("logged", "on the branch").unwrap();
            cart.configure(|settings| settings.history_commits_max = 999_999).unwrap();
        })
    }

    pub(crate) fn open(&self, bytes: &[u8]) -> Result<Cartridge> {
        self.options.open_in(MemoryStorage::from_bytes(bytes.to_vec()))
    }

    /// Salvages `bytes` into an archive that must be sound.
    #[track_caller]
    pub(crate) fn salvage(&self, bytes: &[u8]) -> (SalvageReport, Cartridge) {
        let (old, new) = (MemoryStorage::from_bytes(bytes.to_vec()), MemoryStorage::new());
        let report = self.options.salvage_in(old, new.handle(), |_, _| {}).unwrap();
        let cart = self.options.open_in(new).unwrap();
        assert_sound(&cart);
        (report, cart)
    }

    pub(crate) fn blocks(&self) -> usize {
        self.bytes.len() / BLOCK
    }

    /// The archive with some blocks zeroed.
    pub(crate) fn without(&self, blocks: impl IntoIterator<Item = usize>) -> Vec<u8> {
        let mut bytes = self.bytes.clone();
        blocks.into_iter().for_each(|block| bytes[block * BLOCK..][..BLOCK].fill(0));
        bytes
    }

    /// The header and length of the page at `block`.
    pub(crate) fn page(&self, block: usize) -> Option<(PageHeader, usize)> {
        let (header, len, _) = PageHeader::peek(&self.bytes[block * BLOCK..]).ok()?;
        (header.block.0 == block as u64).then_some((header, len as usize))
    }

    /// The tree and level of a node that is stored in the clear.
    pub(crate) fn node(&self, block: usize) -> Option<(u8, u8)> {
        let (header, _) = self.page(block).filter(|(header, _)| header.kind == PageKind::Node)?;
        Some((header.tree, self.bytes[block * BLOCK + PageHeader::BYTES]))
    }

    /// The leaves of `tree`, old and new, that hold `text`.
    pub(crate) fn leaves_with(&self, tree: u8, text: &[u8]) -> Vec<usize> {
        let holds = |block: usize| {
            self.bytes[block * BLOCK..][..BLOCK].windows(text.len()).any(|it| it == text)
        };
        (0..self.blocks())
            .filter(|&block| self.node(block) == Some((tree, 0)) && holds(block))
            .collect()
    }

    pub(crate) fn slot(&self) -> Slot {
        let header = cartridge_format::Header::decode(&self.bytes).unwrap();
        let raw = RawSlot::verify(&self.bytes[BLOCK..2 * BLOCK], SLOT_BLOCKS[0]).unwrap();
        let key = raw.keyring.unlock(&Secret::key(&[9; 32]), header.id);
        raw.open(&header, key.map(|key| cartridge_format::Cipher::new(key, header.id)).as_ref())
            .unwrap()
    }

    pub(crate) fn root(&self, tree: &str) -> usize {
        self.slot().roots.iter().find(|root| root.name == tree).unwrap().page.block.0 as usize
    }

    /// The first block of each record of the log.
    pub(crate) fn record_blocks(&self) -> Vec<usize> {
        let Some(LogPlace { start, blocks, salt }) = self.slot().log else { return Vec::new() };
        let blocks = start.0 as usize..start.0 as usize + blocks as usize;
        blocks
            .filter(|block| self.bytes[block * BLOCK..].starts_with(&salt.to_le_bytes()))
            .collect()
    }
}

fn fill(cart: &Cartridge) {
    cart.configure(|settings| settings.file_bytes_max = Some(1 << 40)).unwrap();
    cart.transact(|tx| {
        for number in 0..60 {
            // The first few are inline, and the rest are packed.
            tx.write(long_name(number), noise(number, 20 + number as usize * 9))?;
        }
        tx.write("large", prose(1, 400_000))?;
        tx.write("medium", noise(2, 9000))?;
        tx.copy("large", "d0/copy")?;
        tx.write("sparse", "start")?;
        for number in 1..12 {
            tx.write_at("sparse", noise(number, 900), number * 5000)?;
        }
        tx.set_len("sparse", 70_000)?;
        tx.hard_link("medium", "d1/hard")?;
        tx.symlink("../large", "d2/soft")?;
        tx.create_special("d2/null", FileType::CharDevice, (1, 3))?;
        tx.create_dir("empty")?;
        tx.set_xattr("medium", "user.short", "value")?;
        tx.set_xattr("d0", "user.long", noise(3, 3000))?;
        tx.set_attributes(
            "d1",
            &Attributes::new().mode(0o750).uid(7).modified(Timestamp::new(5, 6)),
        )?;
        (0..32).try_for_each(|number| tx.records().put(long_key(number), noise(number, 700)))?;
        tx.records().put("framed", noise(4, 5000))?;
        tx.records().put("huge", prose(5, 140_000))
    })
    .unwrap();
    cart.snapshots().create_described("first", "as imported").unwrap();
    cart.transact(|tx| {
        tx.write(long_name(4), "rewritten")?;
        tx.remove_file(long_name(30))?;
        tx.write_at("large", "patched", 200_000)?;
        tx.records().delete(long_key(20))?;
        tx.records().put(long_key(9), "changed")
    })
    .unwrap();
    cart.branches().create_from("trial", "first").unwrap().write("d0/idea", "bold").unwrap();
    // A checkpoint, so that the log starts here.
    cart.snapshots().create("second").unwrap();
    cart.snapshots().delete("second").unwrap();
}
