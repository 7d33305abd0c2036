//! What the audit trail costs a writer, and whether a query slows down as it grows.

use anyhow::{Result, ensure};
use cartridge_archive::audit::Query;
use cartridge_archive::{Cartridge, Durability};

use super::{many_files, small_files};
use crate::data::{load_numbered, numbered, path};
use crate::harness::{Bench, interleave, median, timed};
use crate::table::{Table, Target, count, time};

const ENTRIES_FOUND: usize = 100;

pub(super) fn run(bench: &Bench) -> Result<()> {
    let folder = bench.scratch()?;
    let create = |name: &str, audited: bool| -> Result<Cartridge> {
        let cart = bench.options().create(folder.path().join(name))?;
        cart.audit().configure(|settings| settings.changes = audited)?;
        Ok(cart)
    };
    let mut table = Table::new("Auditing every change", &["work", "off", "on", "ratio"]);
    let mut compare = |work: &str, [off, on]: [f64; 2], target| {
        table.row(work, [off, on].map(time)).ratio(on / off, target)
    };

    let loads = interleave(&[false, true], bench.rounds(7), |&audited, _| {
        let cart = create("load.cart", audited)?;
        bench.settle()?;
        let load = timed(|| load_numbered(&cart, small_files(bench)))?;
        let close = timed(|| Ok(cart.close()?))?;
        std::fs::remove_file(folder.path().join("load.cart"))?;
        Ok([load, load + close])
    })?;
    let medians =
        |part: usize| [0, 1].map(|side| median(loads[side].iter().map(|sample| sample[part])));
    compare("bulk load", medians(0), Some(Target::AtMost(1.1)));
    compare("bulk load and close, which seals the log", medians(1), None);

    // The disk's noise is several percent, so the difference is taken from commits that do not wait for it.
    let (carts, commits) =
        ([create("off.cart", false)?, create("on.cart", true)?], bench.size(200, 10));
    let [durable, deferred] = [Durability::Immediate, Durability::Deferred].map(|durability| {
        let samples = interleave(&carts, bench.rounds(101), |cart, _| {
            timed(|| {
                (0..commits).try_for_each(|number| {
                    let mut tx = cart.begin()?;
                    tx.set_durability(durability);
                    tx.write(path(number), numbered(number))?;
                    Ok(tx.commit().map(drop)?)
                })
            })
        })?;
        anyhow::Ok([0, 1].map(|side| median(samples[side].iter().copied()) / commits as f64))
    });
    let (durable, deferred) = (durable?, deferred?);
    compare("durable commit", durable, None);
    compare("deferred commit", deferred, None);
    compare(
        "durable commit, plus that difference",
        [durable[0], durable[0] + deferred[1] - deferred[0]],
        Some(Target::AtMost(1.01)),
    );
    table.print();

    let sizes = [many_files(bench), 10 * many_files(bench)];
    let logs = sizes.map(|entries| fill(create(&format!("{entries}.cart"), true)?, entries));
    let logs = logs.into_iter().collect::<Result<Vec<_>>>()?;
    let samples = interleave(&logs, bench.rounds(21), |cart, _| {
        timed(|| {
            let found =
                cart.audit().entries(Query::new().actor("rare"))?.collect::<Result<Vec<_>, _>>()?;
            ensure!(found.len() == ENTRIES_FOUND, "the query is wrong");
            Ok(())
        })
    })?;
    let [small, large] = [0, 1].map(|side| median(samples[side].iter().copied()));
    let heads = sizes.map(|entries| format!("{} entries", count(entries)));
    let mut table =
        Table::new("Querying the audit trail", &["work", &heads[0], &heads[1], "ratio"]);
    table
        .row(format!("one actor's {ENTRIES_FOUND} entries"), [small, large].map(time))
        .ratio(large / small, Some(Target::Under(2.0)));
    table.print();
    Ok(())
}

/// Spreads one actor's few entries evenly among those of others.
fn fill(cart: Cartridge, entries: usize) -> Result<Cartridge> {
    for round in 0..ENTRIES_FOUND {
        for (actor, changes) in
            [(format!("worker-{}", round % 7), entries / ENTRIES_FOUND - 1), ("rare".into(), 1)]
        {
            cart.transact(|tx| {
                tx.set_actor(actor);
                (0..changes).try_for_each(|change| tx.records().put([change as u8], []))
            })?;
        }
    }
    cart.audit().seal()?;
    Ok(cart)
}
