//! Tar and zip files, in and out.

mod damage;
mod forge;
mod hostile;
mod members;
mod round_trip;
mod tools;

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io::Cursor;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use cartridge_archive::exchange::{Error, ExportOptions, Format, ImportOptions, Input};
use cartridge_archive::{Attributes, Cartridge, FileType, Timestamp};

use crate::rig::noise;

const TARS: [Format; 3] = [Format::Tar, Format::TarGzip, Format::TarZstd];
const FORMATS: [Format; 4] = [Format::Tar, Format::TarGzip, Format::TarZstd, Format::Zip];

fn empty() -> Cartridge {
    Cartridge::in_memory().unwrap()
}

fn path(bytes: &[u8]) -> &Path {
    OsStr::from_bytes(bytes).as_ref()
}

fn export(cart: &Cartridge, format: Format) -> Vec<u8> {
    let mut bytes = Vec::new();
    cart.view().unwrap().export(&mut bytes, format, &ExportOptions::new()).unwrap();
    bytes
}

/// Imports and commits. After a failure it tries to commit all the same, which must not work.
fn import_into(cart: &Cartridge, bytes: &[u8], options: &ImportOptions) -> Result<(), Error> {
    let input = Input::from_seekable(Cursor::new(bytes))?;
    let mut tx = cart.begin().unwrap();
    let outcome = tx.import(input, options);
    assert_eq!(tx.commit().is_ok(), outcome.is_ok());
    outcome.map(drop)
}

#[track_caller]
fn import(bytes: &[u8]) -> Cartridge {
    let cart = empty();
    import_into(&cart, bytes, &ImportOptions::new()).unwrap();
    cart
}

#[track_caller]
fn refusal(bytes: &[u8]) -> Error {
    import_into(&empty(), bytes, &ImportOptions::new()).unwrap_err()
}

#[track_caller]
fn assert_says(error: &Error, words: &str) {
    assert!(error.to_string().contains(words), "expected {words:?} in: {error}");
}

/// All that a tar file holds of one name.
#[derive(Debug, PartialEq)]
struct Facts {
    kind: (FileType, Option<(u32, u32)>),
    mode_and_owner: (u32, u32, u32),
    modified: Timestamp,
    links: u32,
    digest: Option<[u8; 32]>,
    target: Option<PathBuf>,
    xattrs: Vec<(OsString, Vec<u8>)>,
}

fn facts(cart: &Cartridge) -> BTreeMap<PathBuf, Facts> {
    let entries = cart.walk("/").unwrap().skip(1).map(Result::unwrap);
    let facts = entries.map(|entry| {
        let metadata = &entry.metadata;
        let facts = Facts {
            kind: (metadata.file_type, metadata.device),
            mode_and_owner: (metadata.mode, metadata.uid, metadata.gid),
            modified: metadata.modified,
            links: metadata.links,
            digest: metadata.is_file().then(|| cart.digest(&entry.path).unwrap()),
            target: entry.link_target().unwrap(),
            xattrs: entry.xattrs().unwrap(),
        };
        (entry.path, facts)
    });
    facts.collect()
}

#[track_caller]
fn assert_same(found: BTreeMap<PathBuf, Facts>, expected: BTreeMap<PathBuf, Facts>) {
    assert_eq!(Vec::from_iter(found.keys()), Vec::from_iter(expected.keys()));
    for (found, expected) in found.iter().zip(&expected) {
        assert_eq!(found, expected);
    }
}

/// The runs of data in a file, as starts and ends.
fn runs(cart: &Cartridge, path: &str) -> Vec<(u64, u64)> {
    let file = cart.open_file(path).unwrap();
    let after = |offset| file.data_after(offset).unwrap();
    std::iter::successors(after(0), |run| after(run.end)).map(|run| (run.start, run.end)).collect()
}

/// What every format holds and any user can unpack, with times in steps of `step_nanos`.
fn portable(step_nanos: u32) -> Cartridge {
    let cart = empty();
    let mut tx = cart.begin().unwrap();
    tx.write("docs/plain.txt", "plain text\n".repeat(100)).unwrap();
    tx.write("docs/empty", "").unwrap();
    tx.write("docs/café ☕", "unicode").unwrap();
    tx.write("large.bin", noise(1, (1 << 20) + 777)).unwrap();
    tx.write("n".repeat(100), "fills the field").unwrap();
    tx.write("n".repeat(101), "one too many").unwrap();
    tx.write(["long-folder-name"; 10].join("/"), "fits with a prefix").unwrap();
    tx.write(["d".repeat(200), "e".repeat(200)].join("/"), "needs a record").unwrap();
    tx.create_dir_all("nothing/here").unwrap();
    tx.symlink("docs/plain.txt", "link").unwrap();
    tx.symlink("../t".repeat(60), "far").unwrap();
    let entries = tx.walk("/").unwrap().map(Result::unwrap);
    let paths: Vec<_> = entries.map(|entry| (entry.path, entry.metadata.file_type)).collect();
    for (index, (path, kind)) in paths.into_iter().enumerate() {
        let mode = match kind {
            FileType::Symlink => 0o777,
            FileType::Directory => 0o750,
            _ => [0o600, 0o755, 0o444][index % 3],
        };
        let nanos = 123_456_789 / step_nanos * step_nanos;
        let time = Timestamp::new(1_500_000_001 + index as i64, nanos);
        tx.set_attributes(path, &Attributes::new().mode(mode).modified(time)).unwrap();
    }
    tx.commit().unwrap();
    cart
}
