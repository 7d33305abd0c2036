//! Choosing the checkpoint to salvage from, and replaying its log.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use cartridge_format::wire::Reader;
use cartridge_format::{BlockId, TxnId};
use cartridge_pager::{FoundCheckpoint, Record, Wreck};
use foldhash::HashMap;

use super::forest::Forest;
use super::nodes::Nodes;
use super::remains::Changes;
use super::report::{Loss, LossKind, SalvageReport};
use crate::Result;
use crate::engine::frame::{Frame, FrameId};
use crate::engine::ops::Op;
use crate::engine::trees::{KeyBuf, LOGGED_REGISTERS, REGISTER_MAX, TreeId};

/// A checkpoint's trees, and what the commits of its log changed.
pub(super) struct Source<'a> {
    pub(super) forest: Forest<'a>,
    pub(super) txn: TxnId,
    pub(super) registers: [u64; LOGGED_REGISTERS],
    /// By branch and tree. The main line and the global trees have no branch.
    pub(super) changes: BTreeMap<(Option<&'a str>, TreeId), Changes>,
    /// The stored bytes of frames that never left the log.
    pub(super) logged: HashMap<FrameId, &'a [u8]>,
}

/// Whether a tree holds anything that cannot be worked out again, or done without.
fn is_salvaged(id: TreeId) -> bool {
    use TreeId::*;
    match id {
        Inodes | Entries | Links | Pieces | Xattrs | Records | Frames | Tails | Volumes
        | Policy | Audit => true,
        Digests | Shares | History | Garbage => false,
    }
}

fn lost_commits(txns: RangeInclusive<u64>, why: &str) -> Loss {
    let cause = match txns.into_inner() {
        (first, last) if first == last => format!("commit {first} is lost: {why}"),
        (first, last) => format!("commits {first} to {last} are lost: {why}"),
    };
    Loss::new(LossKind::Commits, cause)
}

impl<'a> Source<'a> {
    pub(super) fn choose(
        wreck: &'a Wreck,
        nodes: &'a Nodes,
        report: &mut SalvageReport,
    ) -> Result<Self> {
        let size = wreck.pager.size()?;
        let newest = wreck.checkpoints.first();
        let expected = newest.map_or(0, |found| BlockId(found.slot.blocks).offset());
        if size < expected {
            report.warn(format_args!("truncated: {size} bytes are left of at least {expected}"));
        }
        // Ordinary damage to a durable checkpoint is no reason to undo its commits.
        let chosen = match newest {
            Some(found) if size < expected || !found.proven => most_readable(wreck, nodes),
            _ => newest,
        };
        let mut source = Self {
            forest: Forest::new(nodes, &wreck.pages, chosen),
            txn: TxnId(0),
            registers: [0; LOGGED_REGISTERS],
            changes: BTreeMap::new(),
            logged: HashMap::default(),
        };
        let Some(found) = chosen else {
            source.txn = newest_trace(wreck, TxnId(0));
            let cause =
                "no checkpoint is left, so the settings are lost and anything may be out of date";
            report.losses.push(Loss::new(LossKind::Commits, cause));
            return Ok(source);
        };

        source.txn = found.slot.txn;
        source.registers.iter_mut().zip(&found.slot.registers).for_each(|(to, from)| *to = *from);
        for root in &found.slot.roots {
            if TreeId::ALL.iter().all(|id| id.name() != root.name) {
                let cause =
                    format!("the {:?} tree belongs to a later version of Cartridge", root.name);
                report.losses.push(Loss::new(LossKind::Gone, cause));
            }
        }
        let known = source.replay(wreck, nodes, found, report);
        let later = wreck
            .checkpoints
            .iter()
            .take_while(|later| later.slot.generation > found.slot.generation);
        let mut last = later
            .map(|later| TxnId(later.slot.txn.0 + later.log.records.len() as u64))
            .fold(known, TxnId::max);
        if wreck.slot_damage.iter().all(Option::is_some) {
            last = newest_trace(wreck, last);
        }
        if last > known {
            let why = "too little is left of the newest checkpoint, so an earlier one was used";
            report.losses.push(lost_commits(known.0 + 1..=last.0, why));
        }
        Ok(source)
    }

    /// Returns the newest commit that has been either applied or reported.
    fn replay(
        &mut self,
        wreck: &Wreck,
        nodes: &Nodes,
        found: &'a FoundCheckpoint,
        report: &mut SalvageReport,
    ) -> TxnId {
        let (log, mut reached, mut certain) = (&found.log, found.slot.sequence, found.log.cut);
        for record in &log.records {
            match decode(nodes, record) {
                Ok((txn, ops)) if record.proven || reached_disk(wreck, &ops, &mut certain) => {
                    (self.txn, reached) = (txn, record.after.sequence());
                    self.apply(ops);
                }
                outcome => {
                    certain |= outcome.is_err();
                    break;
                }
            }
        }
        let (next, left) = (self.txn.0 + 1, log.last.0.saturating_sub(reached.0).min(REGISTER_MAX));
        if left > 0 && (certain || log.synced > reached) {
            report.losses.push(lost_commits(next..=self.txn.0 + left, "the log is damaged"));
            return TxnId(self.txn.0 + left);
        } else if log.cut {
            let cause =
                format!("any commits from {next} on are lost: the rest of the log is missing");
            report.losses.push(Loss::new(LossKind::Commits, cause));
        } else if left > 0 {
            report.warn(format_args!(
                "commit {next} is incomplete, as after a crash, and was left out"
            ));
        }
        self.txn
    }

    fn apply(&mut self, ops: Vec<Op<'a>>) {
        let mut branch = None;
        for op in ops {
            let mut change = |tree: TreeId, key: &[u8], value: Option<&[u8]>| {
                let changes = self.changes.entry((branch.filter(|_| tree.in_volume()), tree));
                changes.or_default().insert(key.to_vec(), value.map(Vec::from));
            };
            match op {
                Op::Put { tree, key, value } => change(tree, key, Some(value)),
                Op::Delete { tree, key } => change(tree, key, None),
                Op::Frame { id, entry, head, tail } => {
                    change(TreeId::Frames, &KeyBuf::of(id.0), Some(entry));
                    change(TreeId::Tails, &KeyBuf::of(id.0), Some(tail));
                    self.logged.extend((!head.is_empty()).then_some((id, head)));
                }
                Op::Branch { name } => branch = Some(name),
                Op::Register { index, value } => self.registers[index] = value,
            }
        }
    }
}

/// All of a record or none of it, so that no commit is applied in part.
fn decode<'a>(nodes: &Nodes, record: &'a Record) -> Result<(TxnId, Vec<Op<'a>>)> {
    let reader = &mut Reader::new(&record.body, "a log record");
    let (txn, mut ops) = (TxnId(reader.bounded(REGISTER_MAX)?), Vec::new());
    while !reader.is_empty() {
        let op = Op::decode(reader)?;
        if let Op::Put { key, value, .. } = op {
            nodes.admit(key, value)?;
        }
        ops.push(op);
    }
    Ok((txn, ops))
}

/// Whether the frames written beside a record are there. `damaged` is set if no crash explains it.
fn reached_disk(wreck: &Wreck, ops: &[Op<'_>], damaged: &mut bool) -> bool {
    ops.iter().all(|op| {
        let Op::Frame { entry, head: [], tail, .. } = op else { return true };
        let Ok(frame) = Frame::decode(entry, wreck.pager.header()) else { return true };
        let head = frame.read_head(&wreck.pager).unwrap_or_default();
        *damaged |= frame.runs.iter().any(|run| !wreck.unreadable(run.start..run.end()).is_empty());
        frame.verify(&[&head, *tail].concat()).is_ok()
    })
}

/// The newest checkpoint that is whole, unless a later one has more left in it.
fn most_readable<'a>(wreck: &'a Wreck, nodes: &Nodes) -> Option<&'a FoundCheckpoint> {
    let mut best = None;
    for found in &wreck.checkpoints {
        let mut forest = Forest::new(nodes, &wreck.pages, Some(found));
        let (mut entries, mut whole) = (0, true);
        for id in TreeId::ALL.into_iter().filter(|&id| is_salvaged(id)) {
            let remains = forest.named(id);
            entries += remains.sure_entries();
            whole &= remains.gaps.is_empty();
        }
        if best.is_none_or(|(_, most)| entries > most) {
            best = Some((found, entries));
        }
        if whole {
            break;
        }
    }
    best.map(|(found, _)| found)
}

/// The newest commit that any whole page was written for, if that is after `known`.
fn newest_trace(wreck: &Wreck, known: TxnId) -> TxnId {
    wreck.pages.iter().fold(known, |known, page| {
        let whole = || wreck.pager.read_page(&page.pointer, page.header.kind).is_ok();
        let later = (known.0 + 1..=REGISTER_MAX).contains(&page.header.txn.0);
        if later && whole() { page.header.txn } else { known }
    })
}
