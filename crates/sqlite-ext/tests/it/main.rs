//! The extension, loaded by the system's own `sqlite3` and `python3`.

mod python;
mod shell;

use std::env::consts::{DLL_PREFIX, DLL_SUFFIX};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

/// Cargo leaves the library beside this test's program.
fn library() -> PathBuf {
    let name = format!("{DLL_PREFIX}cartridge_sqlite{DLL_SUFFIX}");
    std::env::current_exe().unwrap().with_file_name(name)
}

/// A command for `program` in `folder`, or `None` if the test has to be skipped.
fn system(program: &str, folder: &Path) -> Option<Command> {
    let path = Path::new("/usr/bin").join(program);
    if !path.exists() {
        assert!(std::env::var("CARTRIDGE_NO_SKIPS").as_deref() != Ok("1"), "{path:?} is missing");
        // Past the test harness, which hides what a passing test prints.
        let note = format!("skipped: {} is missing\n", path.display());
        std::io::stderr().write_all(note.as_bytes()).unwrap();
        return None;
    }
    let mut command = Command::new(path);
    command.current_dir(folder).env_remove("CART_PASSPHRASE");
    Some(command)
}

/// What a command that must succeed prints.
#[track_caller]
fn output(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && errors.is_empty(), "{}: {errors}", output.status);
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn the_library_contains_no_sqlite() {
    let bytes = std::fs::read(library()).unwrap();
    let has = |text: &str| bytes.windows(text.len()).any(|window| window == text.as_bytes());
    assert!(has("sqlite3_extension_init"));
    assert!(!has("malformed database schema") && !has("libsqlite3.so"));
}
