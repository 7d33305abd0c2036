//! One change, as `cart diff` and `cart log` both show it.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use cartridge_archive::{Difference, FileType, Mutation};

use crate::json::Row;

#[derive(Debug)]
pub(crate) struct Change<'a> {
    /// Scripts depend on these words.
    kind: &'static str,
    subject: Subject<'a>,
}

#[derive(Debug)]
enum Subject<'a> {
    Archive,
    Path(&'a Path, Option<FileType>),
    Pair(&'a Path, &'a Path),
    Record(&'a [u8], Option<&'a [u8]>),
    Name(&'a str),
}

impl<'a> From<&'a Difference> for Change<'a> {
    fn from(difference: &'a Difference) -> Self {
        use {Difference as D, Subject::*};
        let (kind, subject) = match difference {
            D::Added { path, file_type } => ("added", Path(path, Some(*file_type))),
            D::Removed { path, file_type } => ("removed", Path(path, Some(*file_type))),
            D::Modified { path } => ("modified", Path(path, None)),
            D::Metadata { path } => ("metadata", Path(path, None)),
            D::Renamed { from, to } => ("renamed", Pair(from, to)),
            D::RecordAdded { key } => ("record-added", Record(key, None)),
            D::RecordRemoved { key } => ("record-removed", Record(key, None)),
            D::RecordModified { key } => ("record-modified", Record(key, None)),
            _ => ("unknown", Archive),
        };
        Self { kind, subject }
    }
}

impl<'a> From<&'a Mutation> for Change<'a> {
    fn from(mutation: &'a Mutation) -> Self {
        use {Mutation as M, Subject::*};
        let (kind, subject) = match mutation {
            M::Write { path } => ("write", Path(path, None)),
            M::Create { path } => ("create", Path(path, None)),
            M::Remove { path } => ("remove", Path(path, None)),
            M::Metadata { path } => ("metadata", Path(path, None)),
            M::Rename { from, to } => ("rename", Pair(from, to)),
            M::Copy { from, to } => ("copy", Pair(from, to)),
            M::Link { from, to } => ("link", Pair(from, to)),
            M::Put { key, value } => ("record-put", Record(key, Some(value))),
            M::Delete { key } => ("record-delete", Record(key, None)),
            M::CreateSnapshot { name } => ("snapshot-create", Name(name)),
            M::RestoreSnapshot { name } => ("snapshot-restore", Name(name)),
            M::DeleteSnapshot { name } => ("snapshot-delete", Name(name)),
            M::CreateBranch { name } => ("branch-create", Name(name)),
            M::DeleteBranch { name } => ("branch-delete", Name(name)),
            M::Settings => ("settings", Archive),
            M::Keys => ("keys", Archive),
            M::Audit => ("audit", Archive),
            M::Policy => ("policy", Archive),
            _ => ("unknown", Archive),
        };
        Self { kind, subject }
    }
}

impl Change<'_> {
    pub(crate) fn row(&self) -> Row {
        let row = Row::new().value("change", self.kind);
        match self.subject {
            Subject::Archive => row,
            Subject::Path(path, None) => row.name("path", path),
            Subject::Path(path, Some(kind)) => {
                row.name("path", path).value("type", kind.to_string())
            }
            Subject::Pair(from, to) => row.name("from", from).name("to", to),
            Subject::Record(key, None) => row.bytes("key", key),
            Subject::Record(key, Some(value)) => row.bytes("key", key).bytes("value", value),
            Subject::Name(name) => row.value("name", name),
        }
    }

    pub(crate) fn line(&self) -> Vec<u8> {
        let subject: &[&[u8]] = match self.subject {
            Subject::Archive => return self.kind.into(),
            Subject::Path(path, _) => &[path.as_os_str().as_bytes()],
            Subject::Pair(from, to) => {
                &[from.as_os_str().as_bytes(), b" -> ", to.as_os_str().as_bytes()]
            }
            Subject::Record(key, _) => &[key],
            Subject::Name(name) => &[name.as_bytes()],
        };
        [format!("{:<8} ", self.kind).into_bytes(), subject.concat()].concat()
    }
}
