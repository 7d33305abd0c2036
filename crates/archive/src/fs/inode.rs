//! Inodes and folder entries, as the trees hold them.

use cartridge_format::Damage;
use cartridge_format::wire::{Put, Reader};
use smallvec::SmallVec;

use super::content::Content;
use super::resolve::is_valid_name;
use crate::engine::trees::{KeyBuf, TreeId};
use crate::{Attributes, Error, FileType, Metadata, Result, Timestamp, Transaction, View};

/// The root folder. It is stored only once it differs from [`Inode::root`].
pub(crate) const ROOT: u64 = 1;
/// For a smaller file, an entry in the digests tree would cost more than it could save.
pub(super) const DEDUP_BYTES_MIN: u64 = 2048;

const HAS_DIGEST: u8 = 1;
const CHANGED_IS_MODIFIED: u8 = 2;
const CREATED_IS_CHANGED: u8 = 4;

/// A value in the entries tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    pub(crate) kind: FileType,
    pub(crate) inode: u64,
}

impl Entry {
    pub(crate) const ROOT: Self = Self { kind: FileType::Directory, inode: ROOT };

    pub(crate) fn encode(self) -> KeyBuf {
        let mut out = KeyBuf::default().bytes(&[self.kind as u8]);
        out.put_varint(self.inode);
        out
    }

    #[inline]
    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, Damage> {
        let mut reader = Reader::new(bytes, "a folder entry");
        match (FileType::from_code(reader.u8()?), reader.varint()?) {
            (Some(kind), inode) if inode > ROOT => Ok(Self { kind, inode }),
            _ => Err(reader.malformed()),
        }
    }
}

/// One name in one folder.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Link {
    pub(crate) parent: u64,
    pub(crate) name: SmallVec<[u8; 48]>,
}

impl Link {
    pub(crate) fn new(parent: u64, name: &[u8]) -> Self {
        Self { parent, name: SmallVec::from_slice(name) }
    }

    /// Its key in the entries tree.
    pub(crate) fn key(&self) -> KeyBuf {
        KeyBuf::of(self.parent).bytes(&self.name)
    }

    /// Undoes [`key`](Self::key). No name that could lead elsewhere on a host gets past this.
    pub(crate) fn from_key(key: &[u8]) -> Result<Self, Damage> {
        let mut reader = Reader::new(key, "a file's name");
        let link = Self::new(reader.ordered()?, reader.rest());
        reader.require(is_valid_name(&link.name))?;
        Ok(link)
    }
}

/// A value in the inodes tree.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Inode {
    pub(crate) content: Content,
    pub(crate) kind: FileType,
    pub(crate) mode: u32,
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    pub(crate) links: u32,
    pub(crate) modified: Timestamp,
    pub(crate) changed: Timestamp,
    pub(crate) created: Timestamp,
    /// Never set for a file with holes.
    pub(crate) digest: Option<[u8; 32]>,
    pub(crate) device: (u32, u32),
    /// One of its names, so that a changed or damaged inode leads to a path without a search.
    pub(crate) link: Link,
}

impl Inode {
    pub(crate) fn new(kind: FileType, link: Link, (uid, gid): (u32, u32), now: Timestamp) -> Self {
        let mode = match kind {
            FileType::Directory => 0o755,
            FileType::Symlink => 0o777,
            _ => 0o644,
        };
        Self {
            content: Content::default(),
            kind,
            mode,
            uid,
            gid,
            links: 1,
            modified: now,
            changed: now,
            created: now,
            digest: None,
            device: (0, 0),
            link,
        }
    }

    pub(crate) fn root() -> Self {
        Self::new(FileType::Directory, Link::default(), (0, 0), Timestamp::default())
    }

    pub(crate) fn apply(&mut self, attributes: &Attributes) {
        self.mode = attributes.mode.unwrap_or(self.mode);
        self.uid = attributes.uid.unwrap_or(self.uid);
        self.gid = attributes.gid.unwrap_or(self.gid);
        self.modified = attributes.modified.unwrap_or(self.modified);
        self.created = attributes.created.unwrap_or(self.created);
    }

    pub(crate) fn metadata(&self, inode: u64) -> Metadata {
        let Self {
            kind, mode, uid, gid, links, modified, changed, created, digest, device, ..
        } = *self;
        Metadata {
            file_type: kind,
            inode,
            size: self.content.size(),
            mode,
            uid,
            gid,
            links,
            modified,
            changed,
            created,
            sha256: digest,
            device: kind.is_device().then_some(device),
        }
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        let flag = |on, bit| if on { bit } else { 0 };
        let flags = flag(self.digest.is_some(), HAS_DIGEST)
            | flag(self.changed == self.modified, CHANGED_IS_MODIFIED)
            | flag(self.created == self.changed, CREATED_IS_CHANGED);
        self.content.encode(out);
        out.put(&[self.kind as u8, flags]);
        [self.mode, self.uid, self.gid, self.links]
            .into_iter()
            .for_each(|number| out.put_varint(number.into()));
        self.modified.encode(out);
        if flags & CHANGED_IS_MODIFIED == 0 {
            self.changed.encode(out);
        }
        if flags & CREATED_IS_CHANGED == 0 {
            self.created.encode(out);
        }
        if let Some(digest) = &self.digest {
            out.put(digest);
        }
        if self.kind.is_device() {
            out.put_varint(self.device.0.into());
            out.put_varint(self.device.1.into());
        }
        out.put_varint(self.link.parent);
        out.put_bytes(&self.link.name);
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, Damage> {
        let reader = &mut Reader::new(bytes, "an inode");
        let content = Content::decode(reader)?;
        let kind = FileType::from_code(reader.u8()?).ok_or_else(|| reader.malformed())?;
        let flags = reader.u8()?;
        let mode = reader.bounded(0o7777)? as u32;
        let (uid, gid, links) = (reader.varint32()?, reader.varint32()?, reader.varint32()?);
        let modified = Timestamp::decode(reader)?;
        let changed =
            if flags & CHANGED_IS_MODIFIED != 0 { modified } else { Timestamp::decode(reader)? };
        let created =
            if flags & CREATED_IS_CHANGED != 0 { changed } else { Timestamp::decode(reader)? };
        let digest = (flags & HAS_DIGEST != 0).then(|| reader.array()).transpose()?;
        let device =
            if kind.is_device() { (reader.varint32()?, reader.varint32()?) } else { (0, 0) };
        let link = Link::new(reader.varint()?, reader.bytes()?);
        reader
            .require(reader.is_empty() && (link == Link::default() || is_valid_name(&link.name)))?;
        reader.require(kind == FileType::File || !matches!(content, Content::Body { .. }))?;
        Ok(Self {
            content,
            kind,
            mode,
            uid,
            gid,
            links,
            modified,
            changed,
            created,
            digest,
            device,
            link,
        })
    }
}

/// The key that the digests tree has for an inode, if any.
pub(crate) fn digest_key(number: u64, inode: &Inode) -> Option<KeyBuf> {
    let digest = inode.digest.filter(|_| inode.content.size() >= DEDUP_BYTES_MIN)?;
    Some(KeyBuf::default().bytes(&digest[..8]).number(number))
}

impl View {
    pub(crate) fn find_inode(&self, number: u64) -> Result<Option<Inode>> {
        match self.get(TreeId::Inodes, &KeyBuf::of(number))? {
            Some(value) => Ok(Some(Inode::decode(&value)?)),
            None => Ok((number == ROOT).then(Inode::root)),
        }
    }

    /// An inode that something refers to.
    pub(crate) fn inode(&self, number: u64) -> Result<Inode> {
        self.find_inode(number)?
            .ok_or_else(|| Error::inconsistent(format_args!("inode {number} is missing")))
    }

    /// The inode that the entry `link` names. A folder must name that entry too, which rules out loops.
    pub(crate) fn inode_at(&self, link: &Link, entry: Entry) -> Result<Inode> {
        let inode = self.inode(entry.inode)?;
        if inode.kind != entry.kind || (inode.kind == FileType::Directory && inode.link != *link) {
            return Err(Error::inconsistent(format_args!(
                "inode {} disagrees with its name",
                entry.inode
            )));
        }
        Ok(inode)
    }

    #[inline]
    pub(crate) fn entry(&self, parent: u64, name: &[u8]) -> Result<Option<Entry>> {
        let value = self.get(TreeId::Entries, &KeyBuf::of(parent).bytes(name))?;
        Ok(value.map(|value| Entry::decode(&value)).transpose()?)
    }
}

impl Transaction {
    /// Stores or removes an inode, and keeps the digests tree in step.
    pub(super) fn set_inode(&mut self, number: u64, inode: Option<&Inode>) -> Result<()> {
        let key = KeyBuf::of(number);
        let old = match inode {
            Some(inode) => {
                self.scratch.clear();
                inode.encode(&mut self.scratch);
                self.txn.edit.put(TreeId::Inodes, &key, &self.scratch)?
            }
            None => self.txn.edit.delete(TreeId::Inodes, &key)?,
        };
        let old = old
            .map(|old| Inode::decode(&old))
            .transpose()?
            .and_then(|old| digest_key(number, &old));
        let new = inode.and_then(|inode| digest_key(number, inode));
        if old.as_deref() != new.as_deref() {
            old.map(|key| self.txn.edit.delete(TreeId::Digests, &key)).transpose()?;
            new.map(|key| self.txn.edit.put(TreeId::Digests, &key, &[])).transpose()?;
        }
        Ok(())
    }
}
