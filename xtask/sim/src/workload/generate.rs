//! Random steps. A model runs alongside, so that most of them name something that exists.

use cartridge_archive::Durability;
use fastrand::Rng;

use super::edits::Edits;
use super::{Action, CODECS, HANDLES, Key, Op, Scale, one_in, pick};
use crate::model::Model;

const SNAPSHOTS: [&str; 3] = ["s1", "s2", "s3"];
const BRANCHES: [&str; 2] = ["b1", "b2"];

/// An endless source of steps.
pub(crate) struct Generator {
    rng: Rng,
    scale: Scale,
    model: Model,
    handle: usize,
    // These differ between workloads. With one mix for all, long runs of one thing would never occur.
    handles: usize,
    deferred_in_ten: u8,
    transactions_in_100: u8,
}

impl Generator {
    pub(crate) fn new(mut rng: Rng, scale: Scale, model: Model) -> Self {
        Self {
            handles: pick(&mut rng, &[1, 1, 2, HANDLES]),
            deferred_in_ten: pick(&mut rng, &[0, 2, 5, 9]),
            transactions_in_100: pick(&mut rng, &[50, 65, 80, 95]),
            handle: 0,
            rng,
            scale,
            model,
        }
    }

    pub(crate) fn with_handles(self, handles: usize) -> Self {
        Self { handles, ..self }
    }

    fn transaction(&mut self, branch: Option<&str>) -> Action {
        let rng = &mut self.rng;
        let volume = self.model.volume(branch).unwrap_or(&self.model.main);
        let (count, many) = (pick(rng, &[1, 1, 1, 2, 3, 6]), self.scale > Scale::Small);
        let mut source = Edits { rng, scale: self.scale, volume };
        let mut edits = if many && one_in(source.rng, 7) { source.many() } else { Vec::new() };
        edits.extend((0..count).map(|_| source.one()));
        let durability = match rng.u8(..10) < self.deferred_in_ten {
            true => Durability::Deferred,
            false => Durability::Immediate,
        };
        Action::Transact {
            edits,
            compression: one_in(rng, 8).then(|| pick(rng, &CODECS)),
            actor: pick(rng, &["", "agent"]),
            end: (!one_in(rng, 12)).then_some(durability),
        }
    }

    fn chore(&mut self) -> Action {
        let rng = &mut self.rng;
        let taken: Vec<_> = self.model.snapshots.iter().map(|saved| saved.name).collect();
        let snapshot = pick(rng, if taken.is_empty() { &SNAPSHOTS } else { &taken });
        let key = Key(rng.u8(..4));
        match rng.u8(..40) {
            0..=5 => Action::CreateSnapshot(pick(rng, &SNAPSHOTS), pick(rng, &["", "before"])),
            6..=8 => Action::RestoreSnapshot(snapshot),
            9..=10 => Action::DeleteSnapshot(snapshot),
            11 => Action::PruneSnapshots(rng.usize(..3)),
            12..=14 => Action::CreateBranch(pick(rng, &BRANCHES), rng.bool().then_some(snapshot)),
            15 => Action::DeleteBranch(pick(rng, &BRANCHES)),
            16..=18 => self.configure(),
            19 => Action::ReplaceKey(key),
            20..=21 => Action::AddKey(key),
            22 => Action::RemoveKey(key),
            23..=25 => Action::Compact,
            26..=27 => Action::Vacuum { keep_history: rng.bool(), alone: !one_in(rng, 4) },
            28..=29 => Action::Flush,
            30..=33 => Action::Close,
            34..=35 => Action::HoldView,
            36..=37 => Action::DropViews,
            _ => Action::Diff,
        }
    }

    fn configure(&mut self) -> Action {
        let (rng, mut settings) = (&mut self.rng, self.model.settings);
        match rng.u8(..7) {
            0..=1 => settings.history_commits_max = pick(rng, &[0, 1, 3, 10]),
            2 => settings.history_bytes_max = pick(rng, &[0, 100, 5000, 300_000]),
            3 => settings.file_bytes_max = Some(pick(rng, &[0, 3000, 100_000, 1 << 20])),
            4 => settings.archive_bytes_max = Some(pick(rng, &[1, 256 << 10, 2 << 20])),
            _ => settings = Default::default(),
        }
        Action::Configure(settings)
    }
}

impl Iterator for Generator {
    type Item = Op;

    fn next(&mut self) -> Option<Op> {
        if one_in(&mut self.rng, 3) {
            self.handle = self.rng.usize(..self.handles);
        }
        let name = pick(&mut self.rng, &BRANCHES);
        let odds = if self.model.branches.contains_key(name) { 2 } else { 60 };
        let branch = one_in(&mut self.rng, odds).then_some(name);
        let action = match self.rng.u8(..100) < self.transactions_in_100 {
            true => self.transaction(branch),
            false => self.chore(),
        };
        let op = Op { handle: self.handle, branch, action };
        // A step that is refused is worth taking too.
        _ = self.model.apply(&op, Default::default());
        Some(op)
    }
}
