//! What reads, `verify` and salvage owe the owner of a damaged archive.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use cartridge_archive::{Cartridge, ErrorKind, Loss, LossKind, Report, Result, SalvageReport};

use super::sample::{Sample, Version, bytes_at, contents, view_of};

/// The paths and record keys that could be read.
#[derive(Default)]
pub(crate) struct Readable {
    paths: BTreeSet<(Version, PathBuf)>,
    keys: BTreeSet<(Version, Vec<u8>)>,
}

#[track_caller]
fn or_damaged<T>(outcome: Result<T>) -> Option<T> {
    outcome.inspect_err(|error| assert_eq!(error.kind(), ErrorKind::Damaged, "{error}")).ok()
}

/// Every read is right or fails as damage, and `verify` names exactly the files that fail.
pub(crate) fn reads(sample: &Sample, cart: &Cartridge) -> (Report, Readable) {
    let (report, mut readable) = (cart.verify().unwrap(), Readable::default());
    for (version, expected) in &sample.contents {
        let Some(view) = or_damaged(view_of(cart, version)) else {
            assert!(!report.is_ok());
            continue;
        };
        let own = report
            .problems
            .iter()
            .filter(|it| (&it.snapshot, &it.branch) == (&version.0, &version.1));
        let own: Vec<_> = own.collect();
        let named = |path: &Path| own.iter().any(|problem| problem.path.as_deref() == Some(path));
        for (path, item) in &expected.paths {
            let bytes = or_damaged(bytes_at(&view, path));
            let xattrs = or_damaged(view.xattrs(path));
            assert!(bytes.as_ref().is_none_or(|bytes| *bytes == item.bytes), "{path:?}");
            assert!(xattrs.as_ref().is_none_or(|xattrs| *xattrs == item.xattrs), "{path:?}");
            assert!(or_damaged(view.symlink_metadata(path)).is_none_or(|it| it == item.metadata));
            // A second hard link is not in its inode, so two blocks can hold all trace of it.
            let by_folder = item.metadata.links > 1 && path.parent().is_some_and(named);
            if bytes.is_none() || xattrs.is_none() {
                assert!(named(path) || by_folder, "{version:?} {path:?} is not among {own:#?}");
            } else if item.metadata.is_file() && item.metadata.links == 1 {
                assert!(!named(path), "{version:?} {path:?} reads, but is among {own:#?}");
            }
            readable.paths.extend(bytes.map(|_| (version.clone(), path.clone())));
        }
        for (key, value) in &expected.records {
            match or_damaged(view.records().get(key)) {
                Some(found) => {
                    assert!(found.as_ref() == Some(value));
                    readable.keys.insert((version.clone(), key.clone()));
                }
                None => {
                    assert!(
                        own.iter()
                            .any(|it| it.key.as_ref() == Some(key)
                                || it.cause.contains("some records"))
                    )
                }
            }
        }
    }
    (report, readable)
}

/// Nothing that is `readable` is lost, and whatever differs in the new archive is reported.
pub(crate) fn salvage(sample: &Sample, bytes: &[u8], readable: &Readable) -> SalvageReport {
    let (report, cart) = sample.salvage(bytes);
    let (found, losses) = (contents(&cart), &report.losses);
    assert!(!report.is_complete() || found == sample.contents, "a loss is not reported");
    if losses.iter().any(|loss| loss.kind == LossKind::Commits) {
        assert!(readable.paths.is_empty(), "{losses:#?}");
        return report;
    }
    for (version, expected) in &sample.contents {
        let Some(found) = found.get(version) else {
            assert!(readable.paths.iter().all(|(other, _)| other != version));
            continue;
        };
        let own = losses.iter().filter(|it| (&it.snapshot, &it.branch) == (&version.0, &version.1));
        let own: Vec<&Loss> = own.collect();
        let says = |path: &Path, kinds: &[LossKind]| {
            own.iter().any(|loss| kinds.contains(&loss.kind) && loss.path.as_deref() == Some(path))
        };
        for (path, item) in &expected.paths {
            let fine = match found.paths.get(path) {
                Some(kept) if kept == item => true,
                Some(kept) if kept.bytes != item.bytes => says(path, &[LossKind::Stale]),
                Some(_) => says(path, &[LossKind::Metadata, LossKind::Stale]) || path == "/",
                None => {
                    let gone =
                        |path| says(path, &[LossKind::Gone, LossKind::Partial, LossKind::Stale]);
                    !readable.paths.contains(&(version.clone(), path.clone()))
                        && path.ancestors().any(gone)
                }
            };
            assert!(fine, "{version:?} {path:?} with {own:#?}");
        }
        for path in found.paths.keys().filter(|path| !expected.paths.contains_key(*path)) {
            let made = says(path, &[LossKind::Stale, LossKind::Metadata]);
            assert!(made || path.starts_with("/lost+found"), "{version:?} {path:?} with {own:#?}");
        }
        for key in expected.records.keys().chain(found.records.keys()) {
            let covers = |loss: &&Loss| match (&loss.key_range, found.records.contains_key(key)) {
                (Some((low, high)), false) => {
                    low <= key && high.as_ref().is_none_or(|high| key < high)
                }
                (_, kept) => {
                    loss.key.as_ref() == Some(key) && kept == (loss.kind == LossKind::Stale)
                }
            };
            if found.records.get(key) != expected.records.get(key) {
                assert!(
                    own.iter().any(covers)
                        && !readable.keys.contains(&(version.clone(), key.clone()))
                );
            }
        }
    }
    report
}

/// Judges all three. Returns whether the open or `verify` noticed anything.
pub(crate) fn all(sample: &Sample, bytes: &[u8]) -> bool {
    let (noticed, readable) = match or_damaged(sample.open(bytes)) {
        Some(cart) => {
            let (report, readable) = reads(sample, &cart);
            (!report.is_ok() || !report.warnings.is_empty(), readable)
        }
        None => (true, Readable::default()),
    };
    if noticed {
        salvage(sample, bytes, &readable);
    }
    noticed
}

/// Says which case failed.
pub(crate) struct Case(pub(crate) String);

impl Drop for Case {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("in the case of {}", self.0);
        }
    }
}
