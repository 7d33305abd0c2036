//! Keeps a database in a store, and copies it while a transaction is open.

use std::sync::Arc;

use cartridge_vfs::{MemoryStore, Vfs, api};
use rusqlite::{Connection, OpenFlags};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let store = Arc::new(MemoryStore::new());
    let chosen = store.clone();
    #[allow(unsafe_code)]
    // SAFETY: these are the functions of the SQLite that rusqlite links.
    let vfs = unsafe { Vfs::register(api!(rusqlite::ffi), "demo", move |_| Ok(chosen.clone())) }?;
    let open = |path| Connection::open_with_flags_and_vfs(path, OpenFlags::default(), vfs.name());

    let sql = open("app.db")?;
    sql.execute_batch("PRAGMA journal_mode = WAL; CREATE TABLE notes (text)")?;
    sql.execute("INSERT INTO notes VALUES ('committed')", [])?;
    sql.execute_batch("BEGIN; INSERT INTO notes VALUES ('not yet')")?;

    store.put("copy.db", store.get("app.db").ok_or("the database was not stored")?);
    let notes: String =
        open("copy.db")?.query_row("SELECT group_concat(text) FROM notes", [], |row| row.get(0))?;
    println!("the copy holds: {notes}");
    Ok(())
}
