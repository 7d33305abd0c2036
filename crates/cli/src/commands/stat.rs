//! `cart stat`.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use cartridge_archive::{FileType, Metadata, View};

use crate::context::Setbacks;
use crate::json::Row;
use crate::{Context, Result, text};

/// Show all that is known of a file, folder or link
///
/// That is its size, mode, owner, times, SHA-256, link target and extended attributes.
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  cart stat app.cart notes/today.md
  cart stat app.cart notes/today.md --json | jq -r .sha256")]
pub(crate) struct Stat {
    /// The archive
    archive: PathBuf,
    /// What to describe
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Describe what a symbolic link leads to, not the link
    #[arg(short = 'L', long)]
    dereference: bool,
}

struct Found {
    path: PathBuf,
    metadata: Metadata,
    target: Option<PathBuf>,
    xattrs: Vec<(std::ffi::OsString, Vec<u8>)>,
}

impl Stat {
    pub(crate) fn run(self, context: &Context) -> Result {
        let view = context.read(&self.archive)?;
        Setbacks::during(context, |setbacks| {
            let found = self.paths.iter().filter_map(|path| setbacks.note(self.find(&view, path)));
            found.enumerate().try_for_each(|(index, found)| match (context.out.json, index) {
                (true, _) => context.out.row(found.row()),
                (false, 0) => found.print(context),
                (false, _) => context.out.line("").and_then(|()| found.print(context)),
            })
        })
    }

    fn find(&self, view: &View, path: &Path) -> cartridge_archive::Result<Found> {
        let path = if self.dereference { &view.canonicalize(path)? } else { path };
        let entry = view.walk(path)?.next().expect("a walk begins with its own path")?;
        let (target, xattrs, mut metadata) =
            (entry.link_target()?, entry.xattrs()?, entry.metadata);
        if metadata.is_file() && metadata.sha256.is_none() {
            metadata.sha256 = Some(view.digest(path)?);
        }
        Ok(Found { path: entry.path, metadata, target, xattrs })
    }
}

impl Found {
    fn row(&self) -> Row {
        let xattrs = self
            .xattrs
            .iter()
            .map(|(name, value)| Row::new().name("name", name).bytes("value", value));
        describe(&self.path, &self.metadata, self.target.as_deref())
            .time("changed", self.metadata.changed)
            .time("created", self.metadata.created)
            .list("xattrs", xattrs)
    }

    fn print(&self, context: &Context) -> Result {
        let Self { path, metadata, target, xattrs } = self;
        let name = |label: &str, name: &Path| context.out.labelled(&format!("{label:<10}"), name);
        let fact = |label: &str, value: String| name(label, value.as_ref());
        name("path", path)?;
        fact("type", metadata.file_type.to_string())?;
        target.iter().try_for_each(|target| name("target", target))?;
        metadata
            .device
            .iter()
            .try_for_each(|(major, minor)| fact("device", format!("{major},{minor}")))?;
        fact("size", metadata.size.to_string())?;
        metadata.sha256.iter().try_for_each(|digest| fact("sha256", text::hex(digest)))?;
        fact("mode", format!("{:04o} ({})", metadata.mode, permissions(metadata)))?;
        fact("owner", format!("{}:{}", metadata.uid, metadata.gid))?;
        fact("links", metadata.links.to_string())?;
        fact("inode", metadata.inode.to_string())?;
        fact("modified", text::exact_time(metadata.modified))?;
        fact("changed", text::exact_time(metadata.changed))?;
        fact("created", text::exact_time(metadata.created))?;
        // Values are often binary, so they are escaped in a pipe too. `--json` has them exactly.
        xattrs.iter().try_for_each(|(name, value)| {
            fact("xattr", format!("{}={}", text::escape(name.as_bytes()), text::escape(value)))
        })
    }
}

/// The fields that `ls` and `stat` share.
pub(super) fn describe(path: &Path, metadata: &Metadata, target: Option<&Path>) -> Row {
    Row::new()
        .name("path", path)
        .name("name", path.file_name().unwrap_or(path.as_os_str()))
        .value("type", metadata.file_type.to_string())
        .value("size", metadata.size)
        .value("mode", metadata.mode)
        .value("uid", metadata.uid)
        .value("gid", metadata.gid)
        .value("links", metadata.links)
        .value("inode", metadata.inode)
        .time("modified", metadata.modified)
        .value("sha256", metadata.sha256.map(|digest| text::hex(&digest)))
        .maybe_name("target", target)
        .value("device", metadata.device.map(|(major, minor)| vec![major, minor]))
}

/// Such as `drwxr-xr-x`.
pub(super) fn permissions(metadata: &Metadata) -> String {
    let mut text = String::from(match metadata.file_type {
        FileType::File => '-',
        FileType::Directory => 'd',
        FileType::Symlink => 'l',
        FileType::Fifo => 'p',
        FileType::CharDevice => 'c',
        FileType::BlockDevice => 'b',
        FileType::Socket => 's',
        _ => '?',
    });
    for (shift, special, letter) in [(6, 0o4000, 's'), (3, 0o2000, 's'), (0, 0o1000, 't')] {
        let bits = metadata.mode >> shift;
        text.push(if bits & 4 != 0 { 'r' } else { '-' });
        text.push(if bits & 2 != 0 { 'w' } else { '-' });
        text.push(match (metadata.mode & special != 0, bits & 1 != 0) {
            (true, true) => letter,
            (true, false) => letter.to_ascii_uppercase(),
            (false, true) => 'x',
            (false, false) => '-',
        });
    }
    text
}
