//! Everything that can be done to an archive, with any outcome allowed but a panic.

use std::io::Read;
use std::time::Duration;

use cartridge_archive::storage::{MemoryStorage, SimDisk};
use cartridge_archive::{Cartridge, ErrorKind, Options, View};

/// Salvages, reads and changes `bytes`. Returns whether they opened.
pub(crate) fn exercise(options: &Options, bytes: &[u8]) -> bool {
    let options = options.clone().busy_timeout(Duration::ZERO);
    let new = MemoryStorage::new();
    match options.salvage_in(MemoryStorage::from_bytes(bytes.to_vec()), new.handle(), |_, _| {}) {
        Ok(_) => assert_eq!(options.open_in(new).unwrap().verify().unwrap().problems, []),
        Err(error) => {
            let refused = matches!(error.kind(), ErrorKind::Unsupported | ErrorKind::NotAnArchive);
            let opens = || options.open_in(MemoryStorage::from_bytes(bytes.to_vec())).is_ok();
            assert!(refused || !opens(), "{error}");
        }
    }

    let disk = SimDisk::from_bytes(bytes);
    disk.set_capacity(Some(64 << 20));
    let Ok(cart) = options.open_in(disk.handle()) else { return false };
    read(&cart);
    let _ = (cart.verify(), cart.stats(), cart.settings());
    write(&cart);
    let _ = cart.compact();
    let _ = cart.vacuum();
    let _ = cart.close();
    true
}

fn read(cart: &Cartridge) {
    let snapshots = cart.snapshots().list().unwrap_or_default();
    let branches = cart.branches().list().unwrap_or_default();
    let views: Vec<View> = (snapshots.iter().map(|snapshot| cart.snapshots().view(&snapshot.name)))
        .chain(branches.iter().map(|branch| cart.branches().open(&branch.name)?.view()))
        .chain([cart.view()])
        .flatten()
        .collect();
    for view in &views {
        for entry in view.walk("/").into_iter().flatten().flatten() {
            let _ = (entry.xattrs(), entry.link_target(), view.metadata(&entry.path));
            // A vast hole is a valid file, and reading all of it is the caller's choice.
            if entry.metadata.size < 1 << 20 {
                let _ = (view.read(&entry.path), view.read_bytes(&entry.path));
            } else if let Ok(file) = entry.open() {
                let _ = (file.data_after(0), file.take(1 << 20).read_to_end(&mut Vec::new()));
            }
        }
        view.records().with_prefix("").rev().for_each(drop);
        let _ = (view.diff(&views[0]), views[0].diff(view));
    }
    for commit in cart.commits().into_iter().flatten().flatten() {
        commit.mutations().for_each(drop);
    }
}

fn write(cart: &Cartridge) {
    let _ = cart.write("new/file", [7; 5000]);
    let _ = cart.append("medium", "more");
    let _ = cart.write_at("large", [1; 3000], 131_000);
    let _ = cart.set_len("sparse", 20_300);
    let _ = cart.copy("d0", "d3");
    let _ = cart.rename("d1/sub", "d2/moved");
    let _ = cart.snapshots().create("later");
    let _ = cart.records().put("huge", "small");
    let _ = cart.records().delete("framed");
    for path in ["d0", "d1", "d2", "medium", "large"] {
        let _ = cart.remove_all(path);
    }
    let _ = cart.branches().open("trial").and_then(|trial| trial.remove_all("d0"));
    let _ = cart.snapshots().restore("first");
    let _ = cart.snapshots().delete("first");
    let _ = cart.branches().delete("trial");
}
