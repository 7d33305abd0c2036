//! Bulk-loads a tree, changes it while a snapshot reads the old state, then frees the old pages.

use std::ops::Bound::Unbounded;

use cartridge_btree::{Error, Limits, MemoryStore, Tree};

fn main() -> Result<(), Error> {
    let limits = Limits::new(4096, MemoryStore::PAGE_REF_BYTES);
    let mut store = MemoryStore::new();
    let entries = (0..100_000).map(|n| (format!("sensor/{n:06}"), "idle"));
    let mut tree = Tree::bulk_load(limits, entries, |node, _| store.write(node))?;
    println!("{} entries in {} pages", tree.len(), store.pages());

    let snapshot = tree.clone();
    let mut retired = Vec::new();
    tree.insert(&store, b"sensor/099999", b"busy", &mut retired)?;
    println!("one change made {} nodes dirty", tree.dirty_nodes());
    tree.flush(|node, _| store.write(node))?;

    for (name, tree) in [("snapshot", &snapshot), ("current", &tree)] {
        if let Some(entry) = tree.range(&store, Unbounded, Unbounded).next_back() {
            let (key, value) = entry?;
            println!("{name}: {key:?} is {value:?}");
        }
    }

    drop(snapshot);
    for old in retired {
        store.free(&old.page);
    }
    println!("{} pages remain", store.pages());
    Ok(())
}
