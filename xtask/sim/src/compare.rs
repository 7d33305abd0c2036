//! Reading an archive through its public interface, and failing where it differs from the model.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::io::{Read, Seek, SeekFrom};
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use cartridge_archive::{Cartridge, Difference, ErrorKind, File, TxnId, View, WalkEntry};
use fastrand::Rng;
use sha2::{Digest, Sha256};

use crate::model::{Commit, Content, Model, Node, Stat, Volume};
use crate::workload::{PATHS, pick};

/// A larger file is mostly holes, and is not read whole.
const WHOLE_BYTES_MAX: u64 = 4 << 20;
/// A gap in a file this small may be stored as zeroes.
const HOLES_START: u64 = 2048;
/// The warnings that a crash may leave: a torn slot or keyring, and a commit that was dropped whole.
const SCARS: [&str; 3] = ["one meta slot", "copy of the key slots", "is incomplete"];

pub(crate) fn same<T: PartialEq + Debug>(what: &str, found: T, expected: T) -> Result<()> {
    if found == expected {
        return Ok(());
    }
    let [found, expected] = [found, expected].map(|value| format!("{value:?}"));
    // From just before they part, since a list of contents can be very long.
    let common = found.bytes().zip(expected.bytes()).take_while(|(a, b)| a == b).count();
    let start = found.floor_char_boundary(common.saturating_sub(150));
    bail!("{what}: found {:.400}, expected {:.400}", &found[start..], &expected[start..])
}

/// Everything: each volume, the lists of them, the history and the settings.
pub(crate) fn archive(cart: &Cartridge, model: &Model) -> Result<()> {
    let view = cart.view()?;
    same("the newest commit", view.txn().0, model.txn)?;
    history(&view, model)?;
    volume(&view, &model.main)?;
    same("the settings", cart.settings()?, model.settings)?;

    let snapshots = cart.snapshots().list()?;
    same("the number of snapshots", snapshots.len(), model.snapshots.len())?;
    for (found, saved) in snapshots.iter().zip(&model.snapshots) {
        same(
            "a snapshot",
            (&*found.name, &*found.description, found.branch.as_deref(), found.txn.0, found.time),
            (saved.name, saved.description, saved.origin, saved.txn, saved.time),
        )?;
        volume(&cart.snapshots().view(saved.name)?, &saved.volume).context(saved.name)?;
    }
    let branches = cart.branches().list()?;
    same("the number of branches", branches.len(), model.branches.len())?;
    for (found, saved) in branches.iter().zip(model.branches.values()) {
        same(
            "a branch",
            (&*found.name, found.snapshot.as_deref(), found.txn.0, found.time),
            (saved.name, saved.origin, saved.txn, saved.time),
        )?;
        volume(&cart.branches().open(saved.name)?.view()?, &saved.volume).context(saved.name)?;
    }
    Ok(())
}

/// The archive's own check. Returns whether it warned, which only a fault excuses.
pub(crate) fn verify(cart: &Cartridge, after_fault: bool) -> Result<bool> {
    let report = cart.verify()?;
    ensure!(report.problems.is_empty(), "verify found {:.800}", format!("{:?}", report.problems));
    let is_scar = |warning: &String| after_fault && SCARS.iter().any(|scar| warning.contains(scar));
    ensure!(report.warnings.iter().all(is_scar), "verify warned {:?}", report.warnings);
    Ok(!report.warnings.is_empty())
}

fn history(view: &View, model: &Model) -> Result<()> {
    let (commits, expected) = (view.commits()?.collect::<Result<Vec<_>, _>>()?, &model.history.0);
    same("the number of retained commits", commits.len(), expected.len())?;
    for (commit, expected) in commits.into_iter().zip(expected) {
        let mutations = commit.mutations().collect::<Result<_, _>>()?;
        let (txn, time, actor, branch) = (commit.txn.0, commit.time, commit.actor, commit.branch);
        let found = Commit { txn, time, actor, branch, mutations }.without_repeats();
        same("a commit", &found, expected)?;
    }
    let pruned = model.txn - expected.len() as u64;
    let refusal = |txn| view.commits_after(TxnId(txn)).err().map(|error| error.kind());
    same("asking for the retained commits", refusal(pruned), None)?;
    same("asking for a pruned commit", pruned.checked_sub(1).and_then(refusal), {
        (pruned > 0).then_some(ErrorKind::Pruned)
    })
}

/// Every name, byte and piece of metadata, and every record.
pub(crate) fn volume(view: &View, model: &Volume) -> Result<()> {
    let (mut seen, mut inodes, mut last) = (0, BTreeMap::new(), None);
    for entry in view.walk("/")? {
        let entry = entry?;
        let path = entry.path.to_str().context("a name is not UTF-8")?.trim_end_matches('/');
        let id = model.names.get(path).with_context(|| format!("{path} should not exist"))?;
        let inode = entry.metadata.inode;
        same("the node of an inode", *inodes.entry(inode).or_insert(id), id)?;
        node(&entry, &model.nodes[id]).with_context(|| format!("at {path:?}"))?;
        ensure!(last.as_ref().is_none_or(|last| *last < entry.path), "{path} is out of order");
        (seen, last) = (seen + 1, Some(entry.path));
    }
    same("the number of names", seen, model.names.len())?;
    same("the number of inodes", inodes.len(), model.nodes.len())?;

    same("the number of records", view.records().len(), model.records.len() as u64)?;
    let mut records = view.records().with_prefix("");
    for (key, value) in &model.records {
        let found = records.next().transpose()?;
        same("a record", found.as_ref().map(|(k, v)| (k, &v[..])), Some((key, &value[..])))?;
    }
    same("a last record", records.next().transpose()?, None)
}

fn node(entry: &WalkEntry<'_>, model: &Node) -> Result<()> {
    let found = &entry.metadata;
    let stat = Stat {
        mode: found.mode,
        owner: (found.uid, found.gid),
        links: found.links,
        modified: found.modified,
        changed: found.changed,
        created: found.created,
    };
    same(
        "the metadata",
        (found.file_type, found.size, found.device, stat),
        (model.kind, model.content.size, model.device, model.stat),
    )?;
    let xattrs = model.xattrs.iter().map(|(name, value)| (name.into(), value.to_vec()));
    same("the extended attributes", entry.xattrs()?, xattrs.collect())?;
    if let Some(target) = entry.link_target()? {
        let target = target.into_os_string().into_encoded_bytes();
        same("the target", target, model.content.read(0, model.content.size))?;
    }
    if found.is_file() { content(&entry.open()?, &model.content) } else { Ok(()) }
}

fn content(file: &File<'_>, model: &Content) -> Result<()> {
    let read = |offset, len| {
        let mut bytes = vec![0xa5; len];
        same("the length of a read", file.read_at(&mut bytes, offset)?, len).map(|()| bytes)
    };
    let mut end = 0;
    let runs = model.runs.iter().map(|(offset, run)| (*offset, &run[..]));
    for (offset, run) in runs.chain([(model.size, &[][..])]) {
        if end < offset {
            let zeroes = read(end, (offset - end).min(2 * HOLES_START) as usize)?;
            ensure!(zeroes.iter().all(|&byte| byte == 0), "the hole at {end} is not zeroes");
            let data = file.data_after(end.max(HOLES_START))?;
            ensure!(data.is_none_or(|data| data.start >= offset), "the hole at {end} holds data");
        }
        ensure!(read(offset, run.len())? == run, "the {} bytes at {offset} differ", run.len());
        end = offset + run.len() as u64;
    }
    Ok(())
}

/// Reads by path through the handle, which is where its caches answer.
pub(crate) fn cached_reads(cart: &Cartridge, model: &Volume) -> Result<()> {
    for (index, path) in PATHS.into_iter().enumerate() {
        let expected = model.read(path);
        if expected.is_ok_and(|content| content.size > WHOLE_BYTES_MAX) {
            continue;
        }
        let found =
            if index % 2 == 0 { cart.read(path) } else { cart.read_bytes(path).map(Vec::from) };
        let expected = expected.map(|content| content.read(0, content.size));
        same(path, found.map_err(|error| error.kind()), expected)?;
    }
    Ok(())
}

/// A few of the other ways to read, chosen at random.
pub(crate) fn samples(view: &View, model: &Volume, rng: &mut Rng) -> Result<()> {
    let path = pick(rng, &model.names.keys().collect::<Vec<_>>());
    let node = model.node(path).expect("just listed");
    let metadata = view.symlink_metadata(path)?;
    same(path, metadata.file_type, node.kind)?;
    if metadata.is_dir() {
        let names = view.read_dir(path)?.map(|entry| Ok(entry?.name.display().to_string()));
        let below = model.below(path).into_iter().map(|inner| inner[path.len() + 1..].to_owned());
        let children = below.filter(|name| !name.contains('/')).collect();
        same("a listing", names.collect::<Result<Vec<_>>>()?, children)?;
    } else if metadata.is_file() {
        let (offset, len) = (rng.u64(..=metadata.size), rng.u64(..200_000));
        let (mut file, mut bytes) = (view.open_file(path)?, Vec::new());
        file.seek(SeekFrom::Start(offset))?;
        file.take(len).read_to_end(&mut bytes)?;
        same(path, bytes, node.content.read(offset, len))?;
        if metadata.size <= WHOLE_BYTES_MAX {
            let bytes = node.content.read(0, metadata.size);
            same("a digest", view.digest(path)?, Sha256::digest(&bytes).into())?;
            same(path, view.read(path)?, bytes)?;
        }
    }
    record_samples(view, model, rng)
}

fn record_samples(view: &View, model: &Volume, rng: &mut Rng) -> Result<()> {
    let keys: Vec<&[u8]> = model.records.keys().map(|key| &key[..]).chain([&b"k"[..]]).collect();
    let (key, records) = (pick(rng, &keys), view.records());
    same("a record", records.get(key)?.as_deref(), model.records.get(key).map(|value| &**value))?;

    let prefix = &key[..rng.usize(..=key.len().min(3))];
    let found = records.with_prefix(prefix).keys().rev().collect::<Result<Vec<_>, _>>()?;
    let expected = model.records.keys().filter(|key| key.starts_with(prefix)).rev().cloned();
    same("the keys with a prefix", found, expected.collect())?;

    let bound = |rng: &mut Rng| -> Bound<Vec<u8>> {
        let key = pick(rng, &keys);
        pick(rng, &[Included(key), Excluded(key), Unbounded]).map(Vec::from)
    };
    let range = (bound(rng), bound(rng));
    let mut found = records.range::<Vec<u8>>(range.clone());
    let mut expected = (model.records.iter())
        .filter(|(key, _)| std::ops::RangeBounds::<Vec<u8>>::contains(&range, *key))
        .map(|(key, value)| (key.clone(), value.to_vec()));
    loop {
        let (found, expected) = match rng.bool() {
            true => (found.next(), expected.next()),
            false => (found.next_back(), expected.next_back()),
        };
        same("a range of records", &found.transpose()?, &expected)?;
        if expected.is_none() {
            return Ok(());
        }
    }
}

/// The differences between two views, both ways round.
pub(crate) fn diff(one: (&View, &Volume), other: (&View, &Volume)) -> Result<()> {
    let listed = |differences: Vec<Difference>| {
        let is_root = |difference: &Difference| matches!(difference, Difference::Metadata { path } if path == Path::new("/"));
        let below = differences.into_iter().filter(|difference| !is_root(difference));
        let mut lines: Vec<_> = below.map(|difference| format!("{difference:?}")).collect();
        lines.sort();
        lines
    };
    for (old, new) in [(one, other), (other, one)] {
        let found = old.0.diff(new.0)?;
        if let Some(expected) = old.1.diff(new.1) {
            same("a diff", listed(found), listed(expected))?;
        }
    }
    Ok(())
}
