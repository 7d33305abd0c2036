//! Rebuilding every volume, each as a change to the one that it most resembles.

use cartridge_btree::Tree;
use foldhash::HashMap;

use super::output::Output;
use super::report::{Loss, LossKind, SalvageReport, between};
use super::source::Source;
use super::volume::{self, Trees};
use crate::Result;
use crate::engine::trees::TreeId;
use crate::engine::volume::{Saved, Volume, VolumeKind};

/// The longest name, origin and description together.
const TEXT_BYTES_MAX: usize = 1400;

/// A snapshot or a branch.
struct Version {
    kind: VolumeKind,
    name: String,
    saved: Saved,
}

impl Version {
    /// The branch that it is a state of, which is empty for the main line.
    fn line(&self) -> &str {
        match self.kind {
            VolumeKind::Branch => &self.name,
            VolumeKind::Snapshot => &self.saved.origin,
        }
    }
}

fn within(kind: VolumeKind, name: &str, loss: Loss) -> Loss {
    let named = |wanted| (kind == wanted).then(|| name.to_owned());
    Loss { snapshot: named(VolumeKind::Snapshot), branch: named(VolumeKind::Branch), ..loss }
}

pub(super) fn rebuild(
    out: &mut Output<'_>,
    source: &mut Source<'_>,
    report: &mut SalvageReport,
) -> Result<()> {
    let versions = list(source, report);
    let origins: HashMap<_, _> =
        (versions.iter().filter(|version| version.kind == VolumeKind::Branch))
            .map(|branch| (&branch.name[..], &branch.saved.origin[..]))
            .collect();
    let mut order: Vec<_> = versions.iter().map(Some).chain([None]).collect();
    order.sort_by_key(|version| match version {
        Some(past) if past.kind == VolumeKind::Snapshot => {
            (!past.line().is_empty(), past.saved.txn.0)
        }
        Some(_) => (true, u64::MAX),
        None => (false, u64::MAX),
    });

    let empty = Volume(std::array::from_fn(|_| Tree::new(out.tx.store().limits)));
    let (mut tips, mut snapshots) = (HashMap::<&str, Volume>::default(), HashMap::default());
    let (mut main, mut elsewhere) = (empty.clone(), Vec::new());
    for version in order {
        let line = version.map_or("", Version::line);
        let origin = || snapshots.get(origins.get(line)?);
        let base = tips.get(line).or_else(origin).or(tips.get("")).unwrap_or(&empty).clone();
        for root in base.0.iter().filter_map(Tree::root) {
            out.tx.txn.edit.share(root.as_bytes())?;
        }
        out.tx.txn.edit.view.state_mut().main = base;
        let losses = volume::rebuild(out, &trees_of(source, version, report))?;
        out.tx.txn.flush_volumes()?;
        let volume = out.tx.volume().clone();
        tips.insert(line, volume.clone());

        let Some(Version { kind, name, saved }) = version else {
            main = volume;
            report.losses.extend(losses);
            continue;
        };
        elsewhere.extend(losses.into_iter().map(|loss| within(*kind, name, loss)));
        let saved = Saved { volume, ..saved.clone() };
        out.tx.txn.edit.put(TreeId::Volumes, &kind.key(name), &saved.encode())?;
        match kind {
            VolumeKind::Branch => report.branches += 1,
            VolumeKind::Snapshot => {
                report.snapshots += 1;
                snapshots.insert(&name[..], saved.volume);
            }
        }
    }
    out.tx.txn.edit.view.state_mut().main = main;
    report.losses.append(&mut elsewhere);
    Ok(())
}

fn list(source: &mut Source<'_>, report: &mut SalvageReport) -> Vec<Version> {
    let remains = source.forest.named(TreeId::Volumes);
    let store = &remains.nodes.store;
    remains.damage.iter().for_each(|damage| report.warn(damage));
    for kind in [VolumeKind::Branch, VolumeKind::Snapshot] {
        let code = [kind as u8];
        for gap in &remains.gaps {
            if *gap.span.low < [code[0] + 1][..] && gap.span.ends_after(&code) {
                let low = gap.span.low.strip_prefix(&code).unwrap_or_default();
                let high = gap.span.high.as_ref().and_then(|high| high.strip_prefix(&code));
                let cause =
                    format!("a {} {} may be lost: {}", kind.noun(), between(low, high), gap.cause);
                report.losses.push(Loss::new(LossKind::Gone, cause));
            }
        }
    }

    let mut versions = Vec::new();
    for item in remains.from(&[]) {
        let named = item.as_ref().ok().and_then(|item| {
            let kinds = [VolumeKind::Branch, VolumeKind::Snapshot];
            let kind = kinds.into_iter().find(|kind| item.key.first() == Some(&(*kind as u8)))?;
            Some((kind, std::str::from_utf8(&item.key[1..]).ok()?, item))
        });
        let Some((kind, name, item)) = named else {
            report
                .losses
                .push(Loss::new(LossKind::Gone, "a snapshot or branch is lost with its name"));
            continue;
        };
        let mut lose = |loss| report.losses.push(within(kind, name, loss));
        match Saved::decode(&item.value, store) {
            // Its roots will be others, and may take more room.
            Ok(saved)
                if name.len() + saved.origin.len() + saved.description.len() > TEXT_BYTES_MAX =>
            {
                lose(Loss::new(LossKind::Gone, "its name or description is over the limit"));
            }
            Ok(saved) => {
                if !item.sure {
                    lose(Loss::new(
                        LossKind::Stale,
                        "it may be an older version, or have been deleted",
                    ));
                }
                versions.push(Version { kind, name: name.into(), saved });
            }
            Err(error) => lose(Loss::new(LossKind::Gone, error)),
        }
    }

    let mut changed: Vec<_> = source.changes.keys().filter_map(|(branch, _)| *branch).collect();
    changed.dedup();
    for name in changed {
        if !versions.iter().any(|known| known.kind == VolumeKind::Branch && known.name == name) {
            let loss = Loss::new(LossKind::Gone, "only its last few changes are left");
            report.losses.push(within(VolumeKind::Branch, name, loss));
        }
    }
    versions
}

fn trees_of<'a>(
    source: &mut Source<'a>,
    version: Option<&Version>,
    report: &mut SalvageReport,
) -> Trees<'a> {
    let mut remains = |id: TreeId| {
        let root = match version {
            Some(version) => source.forest.root_of(&version.saved.volume.0[id as usize]),
            None => source.forest.root(id),
        };
        let mut remains = source.forest.remains(id, root);
        remains.damage.iter().for_each(|damage| report.warn(damage));
        if version.is_none_or(|version| version.kind == VolumeKind::Branch) {
            let wanted = (version.map(|branch| &branch.name[..]), id);
            let changes = source.changes.iter_mut().find(|(key, _)| **key == wanted);
            remains.changes =
                changes.map(|(_, changes)| std::mem::take(changes)).unwrap_or_default();
        }
        remains
    };
    Trees {
        inodes: remains(TreeId::Inodes),
        entries: remains(TreeId::Entries),
        links: remains(TreeId::Links),
        pieces: remains(TreeId::Pieces),
        xattrs: remains(TreeId::Xattrs),
        records: remains(TreeId::Records),
    }
}
