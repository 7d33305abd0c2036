//! A new file that takes its name only once it is whole.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::fs::{AtFlags, Mode, OFlags, linkat, openat, unlinkat};
use rustix::io::Errno;

use super::platform;

/// The process's umask narrows this, as for any new file.
const FILE_MODE: Mode = Mode::from_raw_mode(0o666);

const HIDDEN_NAME_TRIES: usize = 16;

#[derive(Debug)]
pub(super) struct Draft {
    /// Held open, so that a change of working directory cannot redirect `publish`.
    folder: File,
    name: OsString,
    stage: Stage,
}

#[derive(Debug)]
enum Stage {
    Unnamed,
    Hidden(String),
    /// Has its name, which may not be durable yet.
    Named,
}

impl Draft {
    pub(super) fn create(path: &Path) -> io::Result<(File, Self)> {
        let mut draft = Self::prepare(path)?;
        let file = match platform::create_unnamed(&draft.folder, FILE_MODE) {
            Some(file) => file,
            None => draft.create_hidden()?,
        };
        Ok((file, draft))
    }

    fn prepare(path: &Path) -> io::Result<Self> {
        // `file_name` overlooks a final `/` or `/.`, either of which names a folder.
        let name = path
            .file_name()
            .filter(|name| path.as_os_str().as_bytes().ends_with(name.as_bytes()))
            .ok_or_else(|| io::Error::new(ErrorKind::InvalidInput, "the path names no file"))?;
        let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let folder = rustix::fs::open(parent.unwrap_or(Path::new(".")), flags, Mode::empty())?;
        Ok(Self { folder: folder.into(), name: name.to_owned(), stage: Stage::Unnamed })
    }

    fn create_hidden(&mut self) -> io::Result<File> {
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        for _ in 0..HIDDEN_NAME_TRIES {
            let hidden = format!(".cartridge-{}-{:08x}.tmp", std::process::id(), fastrand::u32(..));
            match openat(&self.folder, &hidden, flags, FILE_MODE) {
                Ok(fd) => {
                    self.stage = Stage::Hidden(hidden);
                    return Ok(fd.into());
                }
                Err(Errno::EXIST | Errno::INTR) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
        Err(io::Error::other("found no free temporary name"))
    }

    pub(super) fn publish(&mut self, file: &File) -> io::Result<()> {
        match &self.stage {
            Stage::Unnamed => platform::link_unnamed(file, &self.folder, &self.name)?,
            Stage::Hidden(hidden) => rename_new(&self.folder, hidden, &self.name)?,
            Stage::Named => {}
        }
        self.stage = Stage::Named;
        // The link count is in the file's inode, and the name is in the folder's.
        file.sync_all()?;
        match self.folder.sync_all() {
            // Some network and FUSE file systems have no way to sync a folder.
            Err(e) if matches!(e.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported) => {
                Ok(())
            }
            outcome => outcome,
        }
    }
}

/// Renames without replacing. FAT has no links and NFS has no such rename, so both are tried.
fn rename_new(folder: &File, from: &str, to: &OsStr) -> io::Result<()> {
    #[cfg(any(target_os = "linux", target_vendor = "apple"))]
    match rustix::fs::renameat_with(folder, from, folder, to, rustix::fs::RenameFlags::NOREPLACE) {
        Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => {}
        outcome => return Ok(outcome?),
    }
    linkat(folder, from, folder, to, AtFlags::empty())?;
    remove_hidden(folder, from);
    Ok(())
}

fn remove_hidden(folder: &File, hidden: &str) {
    if let Err(error) = unlinkat(folder, hidden, AtFlags::empty()) {
        tracing::warn!(%error, hidden, "could not remove a temporary file");
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if let Stage::Hidden(hidden) = &self.stage {
            remove_hidden(&self.folder, hidden);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::io::Write;

    use super::*;

    #[test]
    fn hidden_drafts_replace_nothing_and_leave_nothing() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("new");
        let publish = |contents: &[u8]| {
            let mut draft = Draft::prepare(&path)?;
            let mut file = draft.create_hidden()?;
            file.write_all(contents)?;
            draft.publish(&file)
        };
        publish(b"first").unwrap();
        assert_eq!(publish(b"second").unwrap_err().kind(), ErrorKind::AlreadyExists);
        assert_eq!(fs::read(&path).unwrap(), b"first");
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }
}
