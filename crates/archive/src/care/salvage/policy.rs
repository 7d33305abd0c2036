//! Copying the policy. Part of one, or an older one, could allow too much, so it is whole or gone.

use super::output::Output;
use super::report::{Loss, LossKind, SalvageReport};
use super::source::Source;
use crate::engine::trees::TreeId;
use crate::fs::Content;
use crate::{Policies, Result};

pub(super) fn copy(
    out: &mut Output<'_>,
    source: &mut Source<'_>,
    report: &mut SalvageReport,
) -> Result<()> {
    let mut remains = source.forest.named(TreeId::Policy);
    remains.changes = source.changes.remove(&(None, TreeId::Policy)).unwrap_or_default();
    let chunks = remains.from(&[]).map(|item| {
        let item = item.ok().filter(|item| item.sure)?;
        out.frames.bytes(&Content::from_value(&item.value).ok()?).ok()
    });
    let document = chunks
        .collect::<Option<Vec<_>>>()
        .filter(|_| remains.gaps.is_empty())
        .map(|chunks| chunks.concat());
    match document.filter(|document| document.is_empty() || Policies::check(document).is_ok()) {
        Some(document) => out.tx.store_policy(&document, report.txn)?,
        None => report.losses.push(Loss::new(
            LossKind::Gone,
            "the policy is unreadable, so sessions can do nothing until one is set",
        )),
    }
    Ok(())
}
