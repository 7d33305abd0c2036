//! Copying one volume's records. A value is kept whole or not at all.

use super::bodies::Bodies;
use super::output::{Output, Rewrite, Verdict};
use super::remains::Remains;
use super::report::{Loss, LossKind};
use crate::Result;
use crate::engine::trees::TreeId;
use crate::fs::Content;
use crate::limits::VALUE_BYTES_MAX;

pub(super) fn announce(records: &Remains<'_>, bodies: &mut Bodies) {
    for item in records.from(&[]).flatten() {
        Content::from_value(&item.value).iter().for_each(|content| bodies.expect(content, true));
    }
}

pub(super) fn copy(
    out: &mut Output<'_>,
    records: &Remains<'_>,
    bodies: &mut Bodies,
    losses: &mut Vec<Loss>,
) -> Result<()> {
    for gap in &records.gaps {
        let key_range = Some((gap.span.low.clone(), gap.span.high.clone()));
        losses.push(Loss { key_range, ..Loss::new(LossKind::Gone, &gap.cause) });
    }
    let (mut tree, mut last) = (Rewrite::start(out, TreeId::Records), Vec::new());
    for item in records.from(&[]) {
        let item = match item {
            Ok(item) => item,
            Err(error) => {
                let key_range = Some((last.clone(), None));
                losses.push(Loss { key_range, ..Loss::new(LossKind::Gone, error) });
                continue;
            }
        };
        let loss = match bring(out, bodies, &item.value)? {
            Ok(sure) => {
                tree.put(out, &item.key, &item.value)?;
                let cause = "it may be an older value, or have been deleted";
                (!(sure && item.sure)).then(|| Loss::new(LossKind::Stale, cause))
            }
            Err(cause) => Some(Loss::new(LossKind::Gone, cause)),
        };
        losses.extend(loss.map(|loss| Loss { key: Some(item.key.clone()), ..loss }));
        last = item.key;
    }
    tree.finish(out)
}

fn bring(out: &mut Output<'_>, bodies: &mut Bodies, value: &[u8]) -> Result<Verdict> {
    Ok(match Content::from_value(value) {
        Ok(content) if content.size() > VALUE_BYTES_MAX as u64 => {
            Err("it is over the limit".into())
        }
        Ok(content @ Content::Body { id, size }) => {
            let verdict = bodies.get(id, size).and_then(|body| match body.lost.is_empty() {
                true => Ok(!body.doubtful),
                false => Err(body.cause.clone()),
            });
            verdict.inspect(|_| bodies.keep(&content))
        }
        Ok(content) => out.bring(&content)?,
        Err(damage) => Err(damage.to_string()),
    })
}
