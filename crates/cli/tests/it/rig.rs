//! Runs `cart` in a folder of its own.

use std::ffi::OsStr;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};

use serde_json::Value;

/// A temporary folder, which is the working directory of each command.
pub(crate) struct Rig(tempfile::TempDir);

impl Rig {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(crate) fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    /// Writes a file on the host, and the folders above it.
    pub(crate) fn write(&self, name: impl AsRef<Path>, bytes: impl AsRef<[u8]>) {
        let path = self.path(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, bytes).unwrap();
    }

    pub(crate) fn read(&self, name: impl AsRef<Path>) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    /// A command whose arguments are the words of `line`. [`Cart::arg`] adds any other.
    pub(crate) fn cart(&self, line: &str) -> Cart {
        let mut command = Command::new(env!("CARGO_BIN_EXE_cart"));
        command.args(line.split_whitespace()).current_dir(self.0.path()).env("TZ", "UTC");
        for variable in ["CART_PASSPHRASE", "CART_NEW_PASSPHRASE", "CART_ACTOR"] {
            command.env_remove(variable);
        }
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        Cart { command, input: Vec::new() }
    }

    /// Runs a command that must succeed, and returns what it printed.
    #[track_caller]
    pub(crate) fn ok(&self, line: &str) -> String {
        self.cart(line).ok().text()
    }

    /// Runs a command that must exit with `code`, and returns its standard error.
    #[track_caller]
    pub(crate) fn fails(&self, code: i32, line: &str) -> String {
        self.cart(line).exits(code).stderr
    }

    /// Stores a file in `a.cart`.
    #[track_caller]
    pub(crate) fn put(&self, path: &str, bytes: impl AsRef<[u8]>) {
        self.cart("put a.cart").arg(path).input(bytes).ok();
    }

    /// Where the file `name` on the host first has `bytes`.
    pub(crate) fn find(&self, name: &str, bytes: &[u8]) -> Option<usize> {
        self.read(name).windows(bytes.len()).position(|window| window == bytes)
    }

    /// Runs a command with `--json`, and returns its rows.
    #[track_caller]
    pub(crate) fn json(&self, line: &str) -> Vec<Value> {
        self.cart(line).arg("--json").ok().rows()
    }
}

#[must_use]
pub(crate) struct Cart {
    pub(crate) command: Command,
    input: Vec<u8>,
}

impl Cart {
    pub(crate) fn arg(mut self, argument: impl AsRef<OsStr>) -> Self {
        self.command.arg(argument);
        self
    }

    pub(crate) fn env(mut self, variable: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(variable, value);
        self
    }

    pub(crate) fn input(self, bytes: impl AsRef<[u8]>) -> Self {
        Self { input: bytes.as_ref().to_vec(), ..self }
    }

    /// Starts it, and leaves its streams to the caller.
    pub(crate) fn spawn(mut self) -> Child {
        self.command.spawn().unwrap()
    }

    #[track_caller]
    pub(crate) fn ok(self) -> Ran {
        self.exits(0)
    }

    #[track_caller]
    pub(crate) fn exits(mut self, code: i32) -> Ran {
        let mut child = self.command.spawn().unwrap();
        let stdin = child.stdin.take();
        let Output { status, stdout, stderr } = std::thread::scope(|scope| {
            // A command that fails need not read its input.
            scope.spawn(|| stdin.map(|mut stdin| stdin.write_all(&self.input)));
            child.wait_with_output().unwrap()
        });
        let stderr = String::from_utf8(stderr).expect("standard error is always escaped");
        assert_eq!(status.code(), Some(code), "{:?}\n{stderr}", self.command.get_args());
        Ran { stdout, stderr }
    }
}

pub(crate) struct Ran {
    pub(crate) stdout: Vec<u8>,
    pub(crate) stderr: String,
}

impl Ran {
    pub(crate) fn text(&self) -> String {
        str::from_utf8(&self.stdout).unwrap().to_owned()
    }

    pub(crate) fn rows(&self) -> Vec<Value> {
        self.text().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

/// Bytes that do not compress, the same for the same `seed`.
pub(crate) fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

#[track_caller]
pub(crate) fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "expected {part:?} in:\n{text}");
}
