//! A short tour: files and records in one commit, a snapshot, a branch, and the history.

use std::io::Write;

use cartridge_archive::{Cartridge, Result};

fn main() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let cart = Cartridge::open_or_create(folder.path().join("notes.cart"))?;

    cart.transact(|tx| {
        let mut note = tx.create_file("notes/friday.md")?;
        writeln!(note, "# Friday")?;
        note.close()?;
        tx.records().put("last-note", "friday")
    })?;
    cart.snapshots().create("friday")?;

    let draft = cart.branches().create_from("draft", "friday")?;
    draft.append("notes/friday.md", "Ship it.\n")?;
    draft.rename("notes", "journal")?;
    println!("the draft differs: {:?}", cart.view()?.diff(&draft.view()?)?);
    println!("the main line still reads {:?}", cart.read_to_string("notes/friday.md")?);

    for commit in cart.commits()? {
        let commit = commit?;
        println!("commit {}: {:?}", commit.txn, commit.mutations().collect::<Result<Vec<_>>>()?);
    }
    println!("problems: {:?}", cart.verify()?.problems);
    println!("{:?}", cart.vacuum()?);
    cart.close()
}
