//! What crosses between SQLite and the VFS.

use std::ffi::{c_int, c_void};
use std::path::{Path, PathBuf};
use std::ptr::null_mut;
use std::sync::Arc;

use cartridge_vfs::{
    Change, FCNTL_COMPACT, FCNTL_VERIFY, MemoryStore, Result, Store, Version, View,
};
use rusqlite::{Connection, ErrorCode, ffi};

use crate::{open, register};

fn control<T>(sql: &Connection, code: c_int, data: &mut T) -> c_int {
    // SAFETY: each caller passes what its code takes.
    unsafe {
        ffi::sqlite3_file_control(sql.handle(), c"main".as_ptr(), code, (&raw mut *data).cast())
    }
}

/// Calls a method of the connection's database file.
macro_rules! call {
    ($sql:expr, $method:ident($($argument:expr),*)) => {{
        let mut file: *mut ffi::sqlite3_file = null_mut();
        control($sql, ffi::SQLITE_FCNTL_FILE_POINTER, &mut file);
        // SAFETY: the file is open, and each caller passes what its method takes.
        unsafe { (*(*file).pMethods).$method.unwrap()(file, $($argument),*) }
    }};
}

#[test]
fn a_read_past_the_end_zero_fills_and_reports_a_short_read() {
    let store = Arc::new(MemoryStore::new());
    store.put("file", [7; 150]);
    let sql = open(&register("short", store), "file").unwrap();
    for (offset, stored) in [(0, 64), (86, 64), (100, 50), (150, 0), (1 << 40, 0)] {
        let mut buffer = [0xff_u8; 64];
        let code = call!(&sql, xRead(buffer.as_mut_ptr().cast(), 64, offset));
        assert_eq!(code, if stored == 64 { ffi::SQLITE_OK } else { ffi::SQLITE_IOERR_SHORT_READ });
        assert_eq!(buffer, std::array::from_fn(|at| if at < stored { 7 } else { 0 }));
    }
}

#[test]
fn a_batch_of_writes_is_one_commit_or_none() {
    let store = Arc::new(MemoryStore::new());
    let sql = open(&register("batch", store.clone()), "file").unwrap();
    call!(&sql, xLock(ffi::SQLITE_LOCK_SHARED));
    call!(&sql, xLock(ffi::SQLITE_LOCK_EXCLUSIVE));
    for (end, offset) in
        [(ffi::SQLITE_FCNTL_ROLLBACK_ATOMIC_WRITE, 6), (ffi::SQLITE_FCNTL_COMMIT_ATOMIC_WRITE, 3)]
    {
        assert_eq!(control(&sql, ffi::SQLITE_FCNTL_BEGIN_ATOMIC_WRITE, &mut ()), ffi::SQLITE_OK);
        call!(&sql, xWrite(c"ab".as_ptr().cast(), 2, 0));
        call!(&sql, xWrite(c"cd".as_ptr().cast(), 2, offset));
        assert_eq!(store.commits(), 0);
        assert_eq!(control(&sql, end, &mut ()), ffi::SQLITE_OK);
    }
    assert_eq!((store.commits(), store.get("file").unwrap()), (1, b"ab\0cd".to_vec()));
}

#[test]
fn a_fetched_page_outlives_its_version() {
    let store = Arc::new(MemoryStore::new());
    store.put("file", [7; 4096]);
    let sql = open(&register("fetch", store.clone()), "file").unwrap();
    let mut page: *mut c_void = null_mut();
    call!(&sql, xFetch(512, 512, &raw mut page));
    assert!(page.is_null());
    control(&sql, ffi::SQLITE_FCNTL_MMAP_SIZE, &mut i64::MAX.clone());
    call!(&sql, xFetch(512, 512, &raw mut page));
    assert!(!page.is_null());
    store.put("file", [8; 4096]);
    call!(&sql, xLock(ffi::SQLITE_LOCK_SHARED));
    // SAFETY: the page has not been given back.
    assert_eq!(unsafe { *page.cast::<[u8; 512]>() }, [7; 512]);
    assert_eq!(call!(&sql, xUnfetch(512, page)), ffi::SQLITE_OK);
}

#[test]
fn a_vfs_and_its_store_go_with_the_last_connection() {
    let store = Arc::new(MemoryStore::new());
    // SAFETY: the name is a string.
    let is_registered = || unsafe { !ffi::sqlite3_vfs_find(c"brief".as_ptr()).is_null() };
    for _ in 0..3 {
        let sql = open(&register("brief", store.clone()), "app.db").unwrap();
        sql.execute_batch("PRAGMA journal_mode = WAL; ATTACH 'b.db' AS b; VACUUM b").unwrap();
        assert!(is_registered());
        drop(sql);
        assert!(!is_registered() && Arc::strong_count(&store) == 1);
    }
}

/// Panics in every commit.
struct Faulty(MemoryStore);

impl Store for Faulty {
    fn resolve(&self, path: &Path) -> Result<PathBuf> {
        self.0.resolve(path)
    }

    fn view(&self) -> Result<Box<dyn View>> {
        self.0.view()
    }

    fn commit(&self, _: &[Change<'_>], _: bool) -> Result<Vec<Version>> {
        std::panic::resume_unwind(Box::new(()))
    }

    fn flush(&self) -> Result<()> {
        self.0.flush()
    }

    fn try_lock(&self, path: &Path) -> Result<bool> {
        self.0.try_lock(path)
    }

    fn unlock(&self, path: &Path) {
        self.0.unlock(path);
    }

    fn verify(&self) -> Result<()> {
        Err(cartridge_vfs::Error::new(cartridge_vfs::ErrorKind::Damaged, "it is faulty"))
    }

    fn compact(&self) -> Result<u64> {
        Ok(42)
    }
}

#[test]
fn a_panic_is_an_io_error_and_closing_gives_the_lock_back() {
    let vfs = register("panic", Arc::new(Faulty(MemoryStore::new())));
    for _ in 0..2 {
        let error = open(&vfs, "app.db").unwrap().execute("CREATE TABLE t (n)", []).unwrap_err();
        assert_eq!(error.sqlite_error_code(), Some(ErrorCode::SystemIoFailure));
    }
}

#[test]
fn file_controls_and_pragmas_reach_the_store() {
    let sql = open(&register("care", Arc::new(Faulty(MemoryStore::new()))), "app.db").unwrap();
    let mut freed = 0_i64;
    assert_eq!((control(&sql, FCNTL_COMPACT, &mut freed), freed), (ffi::SQLITE_OK, 42));
    assert_eq!(control(&sql, FCNTL_VERIFY, &mut ()), ffi::SQLITE_IOERR_CORRUPTFS);
    let error = sql.execute_batch("PRAGMA cartridge_verify").unwrap_err();
    assert_eq!(error.to_string(), "it is faulty");
}

#[test]
fn a_connection_without_locks_reads_one_version_and_cannot_write() {
    let store = Arc::new(MemoryStore::new());
    let vfs = register("frozen", store);
    let writer = open(&vfs, "app.db").unwrap();
    writer.execute_batch("CREATE TABLE t (n); INSERT INTO t VALUES (1)").unwrap();
    let frozen =
        ["immutable", "nolock"].map(|key| open(&vfs, &format!("file:app.db?{key}=1")).unwrap());
    writer.execute("UPDATE t SET n = 2", []).unwrap();
    for sql in frozen {
        assert_eq!(sql.query_row("SELECT n FROM t", [], |row| row.get(0)), Ok(1));
        let error = sql.execute("DELETE FROM t", []).unwrap_err();
        assert_eq!(error.sqlite_error_code(), Some(ErrorCode::ReadOnly));
    }
}
