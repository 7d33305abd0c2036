//! Copying the audit log.
//!
//! Every readable entry is chained again. If all are there, that gives the same hashes, and saved
//! heads still verify. If not, heads from after the first loss fail, and an entry says why.

use cartridge_audit::{Chain, Entry, Kind, Operation, Segment, Writer};

use super::output::Output;
use super::remains::Remains;
use super::report::{Loss, LossKind, SalvageReport};
use super::source::Source;
use crate::audit::{Ready, SEGMENTS, SPOOL, Tail};
use crate::engine::trees::{KeyBuf, Register, TreeId};
use crate::fs::Content;
use crate::{Error, Result};

/// The rows from `start` on that certainly belong to the tree.
fn sure_rows<'a>(
    remains: &'a Remains<'_>,
    start: &[u8],
) -> impl Iterator<Item = Result<(Vec<u8>, Vec<u8>)>> + use<'a> {
    let items = remains.from(start).filter(|item| item.as_ref().ok().is_none_or(|item| item.sure));
    items.map(|item| item.map(|item| (item.key, item.value)))
}

pub(super) fn copy(
    out: &mut Output<'_>,
    source: &mut Source<'_>,
    report: &mut SalvageReport,
) -> Result<()> {
    let [audit, history] = [TreeId::Audit, TreeId::History].map(|id| {
        let mut remains = source.forest.named(id);
        remains.changes = source.changes.remove(&(None, id)).unwrap_or_default();
        remains
    });
    let (frames, now, txn) = (&out.frames, out.tx.now, &mut out.tx.txn);
    let bytes = |value: &[u8]| frames.bytes(&Content::from_value(value)?);
    let (mut writer, mut ready, mut start) = (Writer::default(), Ready::default(), None::<Chain>);
    let mut sealed = source.registers[Register::AuditSealed as usize];
    // The old number of the next entry, why any are missing, and whether an entry covers the start.
    let (mut next, mut lost, mut accounted) = (0, None::<String>, false);
    let accounts = |entry: &Entry, start: &Option<Chain>| {
        matches!(entry.operation, Operation::Prune | Operation::Salvage)
            && (entry.kind, entry.denied) == (Kind::Audit, false)
            && start.as_ref().is_some_and(|start| start.head().to_string() == entry.details.note)
    };

    let rows = sure_rows(&audit, &[SEGMENTS]);
    for row in rows.take_while(|row| row.as_ref().ok().is_none_or(|row| row.0[0] == SEGMENTS)) {
        let read = row.and_then(|(_, value)| {
            let segment = Segment::from_bytes(&bytes(&value)?)?;
            Ok((segment.end()?, segment))
        });
        let (end, segment) = match read {
            Ok(read) => read,
            Err(error) => {
                lost.get_or_insert(error.to_string());
                continue;
            }
        };
        if start.is_none() {
            writer = Writer::resume(start.insert(segment.start().clone()).clone());
        } else if segment.start() != writer.chain() {
            lost.get_or_insert(format!(
                "the chain is broken before entry {}",
                segment.indexes().start
            ));
        }
        segment.for_each(|_, entry| {
            (sealed, accounted) = (sealed.max(entry.txn), accounted || accounts(entry, &start));
            writer.push(entry, &mut ready)
        })?;
        // The same segments, so that a copy of them in another archive is recognised.
        writer.flush(&mut ready)?;
        ready.write(txn)?;
        next = end.size();
    }
    let stored =
        sure_rows(&audit, &[]).next().filter(|row| row.as_ref().is_ok_and(|row| row.0 == [0]));
    match stored.map(|row| Ok::<_, Error>(Chain::from_bytes(&bytes(&row?.1)?)?)) {
        Some(Ok(chain)) if start.is_none() => writer = Writer::resume(start.insert(chain).clone()),
        Some(Ok(chain)) if chain.size() == next => {}
        None if audit.gaps.is_empty() => {}
        _ => drop(lost.get_or_insert("its newest sealed entries may be missing".into())),
    }

    let unsealed = KeyBuf::of(sealed.saturating_add(1));
    let gap = history.gap_within(&unsealed, &[0xff]).or(audit.gap_within(&[SPOOL], &[0xff]));
    lost = lost.or(gap.map(|gap| gap.cause.clone()));
    let fetch = |content: Content| frames.bytes(&content);
    let mut tail = Tail::new(sure_rows(&history, &unsealed), sure_rows(&audit, &[SPOOL]), fetch);
    let mut entry = Entry::default();
    loop {
        match tail.next_entry(&mut entry) {
            Ok(true) => {
                accounted |= accounts(&entry, &start);
                writer.push(&entry, &mut ready)?;
                ready.write(txn)?;
            }
            Ok(false) => break,
            Err(error) => drop(lost.get_or_insert(error.to_string())),
        }
    }

    let start = start.unwrap_or_default();
    let unaccounted =
        (start.size() > 0 && !accounted).then(|| "its oldest entries are missing".into());
    if let Some(cause) = lost.or(unaccounted) {
        report.losses.push(Loss::new(LossKind::Audit, format!("some audit entries: {cause}")));
        let mut entry = Entry::new(Operation::Salvage, Kind::Audit, "");
        (entry.time_micros, entry.details.note) = (now.micros(), start.head().to_string());
        entry.actor = out.tx.actor[..out.tx.actor.floor_char_boundary(255)].into();
        writer.push(&entry, &mut ready)?;
    }
    let txn = &mut out.tx.txn;
    writer.flush(&mut ready)?;
    ready.write(txn)?;
    txn.put_chain(writer.chain())?;
    let state = txn.edit.view.state_mut();
    state.set_register(Register::AuditSealed, report.txn.0);
    state.set_register(Register::AuditSettings, source.registers[Register::AuditSettings as usize]);
    Ok(())
}
