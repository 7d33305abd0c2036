//! `cart keygen`, and reading back what it writes.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use cartridge_archive::audit::{SigningKey, VerifyingKey};
use zeroize::Zeroizing;

use crate::failure::Exit;
use crate::json::Row;
use crate::{Context, Failure, Result, secret, text};

/// Make an Ed25519 key pair for signing
///
/// KEY is the secret, and only its owner can read it. KEY.pub is for whoever checks signatures.
/// Each is 64 hex digits. Neither is ever overwritten.
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Example:
  cart keygen audit.key
  cart audit checkpoint app.cart --sign audit.key
  cart audit verify app.cart --trust audit.key.pub")]
pub(crate) struct Keygen {
    /// Where the secret key goes
    key: PathBuf,
}

impl Keygen {
    pub(crate) fn run(self, context: &Context) -> Result {
        let mut seed = Zeroizing::new([0; 32]);
        getrandom::fill(&mut *seed)
            .map_err(|error| Failure::failed(format!("cannot get random bytes: {error}")))?;
        let public = SigningKey::from_bytes(&seed).verifying_key().to_bytes();
        let public_path = self.key.with_added_extension("pub");
        // The public half first, so that a refusal never leaves a secret on the disk.
        write_new(&public_path, 0o644, &public)?;
        write_new(&self.key, 0o600, &seed).inspect_err(|_| drop(fs::remove_file(&public_path)))?;
        let folder = self.key.parent().filter(|folder| !folder.as_os_str().is_empty());
        if let Ok(folder) = File::open(folder.unwrap_or(Path::new("."))) {
            folder
                .sync_all()
                .map_err(|error| Failure::io("sync the folder", error).at(&self.key))?;
        }
        let row = Row::new().name("key", &self.key).name("public_key_file", &public_path);
        context.out.summary(
            row.value("public_key", text::hex(&public)),
            format!("wrote {} and {}", self.key.display(), public_path.display()),
        )
    }
}

fn write_new(path: &Path, mode: u32, key: &[u8; 32]) -> Result {
    let created = OpenOptions::new().write(true).create_new(true).mode(mode).open(path);
    let mut file = created.map_err(|error| match error.kind() {
        io::ErrorKind::AlreadyExists => {
            Failure::new(Exit::Failed, "already-exists", "it already exists")
                .hint("a key is never overwritten; choose another name")
                .at(path)
        }
        _ => Failure::io("create the key file", error).at(path),
    })?;
    let mut line = Zeroizing::new([b'\n'; 65]);
    for (digits, byte) in line.chunks_exact_mut(2).zip(key) {
        digits.copy_from_slice(
            &[byte >> 4, byte & 15].map(|it| b"0123456789abcdef"[usize::from(it)]),
        );
    }
    file.write_all(&*line).and_then(|()| file.sync_all()).map_err(|error| {
        drop(fs::remove_file(path));
        Failure::io("write the key file", error).at(path)
    })
}

pub(crate) fn signing_key(path: &Path) -> Result<SigningKey> {
    // Any 32 bytes are a secret key, so the mistake would otherwise go unnoticed.
    if path.extension().is_some_and(|extension| extension == "pub") {
        return Err(Failure::usage("signing needs the secret key, and not the .pub file").at(path));
    }
    Ok(SigningKey::from_bytes(&*secret::read_key(path, MAKE)?))
}

pub(crate) fn verifying_key(path: &Path) -> Result<VerifyingKey> {
    VerifyingKey::from_bytes(&*secret::read_key(path, MAKE)?).map_err(|_| {
        Failure::new(Exit::Denied, "bad-key-file", "this is not a public key").at(path).hint(MAKE)
    })
}

const MAKE: &str = "`cart keygen KEY` writes a secret KEY and a public KEY.pub";
