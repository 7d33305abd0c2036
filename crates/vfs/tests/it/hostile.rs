//! The VFS reads the schema's pages and leftover journals itself, so their bytes may be anything.

use std::sync::Arc;

use cartridge_vfs::MemoryStore;
use rusqlite::{Connection, OpenFlags, ffi};

use crate::{open, register};

#[test]
fn no_stored_bytes_make_it_panic() {
    let folder = tempfile::tempdir().unwrap();
    let read = |name: &str| std::fs::read(folder.path().join(name)).unwrap();
    let plain = Connection::open(folder.path().join("app.db")).unwrap();
    plain.execute_batch("PRAGMA page_size = 512; PRAGMA synchronous = OFF").unwrap();
    for table in 0..12 {
        let column = "c".repeat(1 + table * 120);
        plain.execute_batch(&format!("CREATE TABLE t{table} ({column})")).unwrap();
    }
    plain.execute_batch("BEGIN; DROP TABLE t3").unwrap();
    let (database, journal) = (read("app.db"), read("app.db-journal"));
    plain.execute_batch("ROLLBACK; PRAGMA journal_mode = WAL; DROP TABLE t3").unwrap();
    let files =
        [("app.db", database), ("app.db-journal", journal), ("app.db-wal", read("app.db-wal"))];

    let store = Arc::new(MemoryStore::new());
    let vfs = register("hostile", store.clone());
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..3000 {
        for (name, bytes) in &files {
            let mut bytes = bytes.clone();
            for _ in 0..rng.usize(..12) {
                let page = rng.usize(..bytes.len() / 512) * 512 * rng.usize(..2);
                bytes[page + rng.usize(..128)] = [0, 1, 5, 13, 0xff, rng.u8(..)][rng.usize(..6)];
            }
            bytes.truncate(rng.usize(..4 * bytes.len()));
            store.put(name, bytes);
        }
        let flags = OpenFlags::SQLITE_OPEN_READ_ONLY;
        let outcome = Connection::open_with_flags_and_vfs("app.db", flags, vfs.name())
            .and_then(|sql| sql.execute_batch("SELECT * FROM t1"));
        let code = outcome.err().and_then(|error| Some(error.sqlite_error()?.extended_code.get()));
        // A caught panic would show as one of these.
        let caught = [
            ffi::SQLITE_CANTOPEN,
            ffi::SQLITE_IOERR_LOCK,
            ffi::SQLITE_IOERR_READ,
            ffi::SQLITE_IOERR_SHMLOCK,
        ];
        assert!(code.is_none_or(|code| !caught.contains(&code)));
    }
    assert!(open(&vfs, &"long".repeat(200)).is_err());
}
