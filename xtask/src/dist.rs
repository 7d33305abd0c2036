//! `cargo xtask dist`: the programs to ship, optimised, in one folder.

use std::env::consts::{DLL_PREFIX, DLL_SUFFIX};
use std::{env, fs};

use anyhow::{Context, Result};

use crate::cargo;

pub(crate) fn run() -> Result<()> {
    let root = cargo::workspace_root();
    let target = root.join(env::var_os("CARGO_TARGET_DIR").unwrap_or_else(|| "target".into()));
    let dist = root.join("target/dist");
    fs::create_dir_all(&dist).with_context(|| format!("cannot create {}", dist.display()))?;

    let extension = format!("{DLL_PREFIX}cartridge_sqlite{DLL_SUFFIX}");
    // One at a time, so that the extension gets none of the command's features, SQLite among them.
    for (package, file) in [("cartridge-cli", "cart"), ("cartridge-sqlite-ext", &extension)] {
        let mut build = cargo::command(&["build", "--release", "--locked", "--package", package]);
        cargo::run(build.arg("--target-dir").arg(&target))?;
        // A program that is running the old file must not see it change.
        let (draft, done) = (dist.join(format!(".{file}.new")), dist.join(file));
        fs::copy(target.join("release").join(file), &draft)
            .and_then(|_| fs::rename(&draft, &done))
            .with_context(|| format!("cannot write {}", done.display()))?;
        println!("{}", done.display());
    }
    Ok(())
}
