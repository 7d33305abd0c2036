//! Python's `sqlite3` module.

use cartridge_archive::Cartridge;

use crate::{library, output, system};

const PRELUDE: &str = r#"
import os, signal, sqlite3, sys

for _ in range(2):
    loader = sqlite3.connect(":memory:")
    loader.enable_load_extension(True)
    loader.load_extension(sys.argv[1])
    loader.close()

def connect(archive="a.cart", more="", path="app.db", timeout=60):
    uri = f"file:/{path}?vfs=cartridge&archive={archive}{more}"
    return sqlite3.connect(uri, uri=True, isolation_level=None, timeout=timeout)

def refusal(action):
    try:
        action()
    except sqlite3.Error as error:
        return str(error)
"#;

/// Runs `script` in a new folder, and checks what it prints.
#[track_caller]
fn python(script: &str, expected: &str) -> Option<tempfile::TempDir> {
    let folder = tempfile::tempdir().unwrap();
    let mut command = system("python3", folder.path())?;
    assert_eq!(output(command.arg("-c").arg([PRELUDE, script].concat()).arg(library())), expected);
    Some(folder)
}

#[test]
fn processes_take_turns_and_a_killed_writer_leaves_no_trace() {
    let script = r#"
for mode in ["delete", "wal"]:
    db = connect(path=mode)
    db.executescript(f"PRAGMA journal_mode = {mode}; CREATE TABLE t (n); INSERT INTO t VALUES (0)")
    db.close()
    children = []
    for number in range(4):
        child = os.fork()
        if child == 0:
            db = connect(path=mode)
            for _ in range(40):
                db.execute("UPDATE t SET n = n + 1")
            db.executescript("PRAGMA cache_size = 2; BEGIN; INSERT INTO t VALUES (zeroblob(99999))")
            os.kill(os.getpid(), signal.SIGKILL)
        children.append(child)
    for child in children:
        os.waitpid(child, 0)
    db = connect(path=mode, timeout=0)
    db.execute("UPDATE t SET n = n + 1")
    print(db.execute("SELECT * FROM t, pragma_integrity_check").fetchall())
    db.close()
"#;
    let Some(folder) = python(script, "[(161, 'ok')]\n[(161, 'ok')]\n") else { return };
    assert!(Cartridge::open(folder.path().join("a.cart")).unwrap().verify().unwrap().is_ok());
}

#[test]
#[cfg(target_os = "linux")]
fn connections_share_one_handle_until_the_last_closes() {
    let script = r#"
def handles():
    paths = [f"/proc/self/fd/{fd}" for fd in os.listdir("/proc/self/fd")]
    return sum(os.path.exists(path) and os.path.samefile(path, "a.cart") for path in paths)

first, second = connect(), connect("./a.cart", path="two.db")
first.execute("CREATE TABLE t (n)")
print(handles())
first.close()
second.execute("CREATE TABLE t (n)")
second.close()
print(handles())
"#;
    python(script, "1\n0\n");
}

#[test]
fn what_is_ambiguous_or_unauthorised_is_refused() {
    let script = r#"
open("key", "wb").write(bytes(range(32)))
plain, secret = connect(), connect("b.cart", "&key_file=key")
print(refusal(lambda: connect("b.cart")))
print(refusal(lambda: plain.execute("ATTACH 'which.db' AS which")))
print(refusal(lambda: connect(more="&cache=shared")))
print(refusal(lambda: connect("missing.cart", "&mode=ro")), os.path.exists("missing.cart"))
plain.executescript("""
    ATTACH 'file:/app.db?archive=b.cart&key_file=key' AS b;
    BEGIN; CREATE TABLE t AS SELECT 1; CREATE TABLE b.t AS SELECT 2; COMMIT""")
print([db.execute("SELECT * FROM t").fetchone()[0] for db in (plain, secret)])
"#;
    let expected = "authorization denied\nunable to open database: which.db\n\
        unable to open database file\nunable to open database file False\n[1, 2]\n";
    python(script, expected);
}
