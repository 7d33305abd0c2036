//! Changing what files hold.

use std::io::Read;
use std::ops::Bound;
use std::path::Path;

use cartridge_format::wire::Reader;
use sha2::{Digest, Sha256};

use super::content::{Content, INLINE_BYTES_MAX};
use super::inode::{DEDUP_BYTES_MIN, Entry, Inode};
use super::resolve::{Last, Located, bytes_of, require_file};
use crate::access::{Action, Need, Resource};
use crate::engine::frame::FRAME_BYTES;
use crate::engine::trees::{Register, TreeId};
use crate::history::Event;
use crate::{Attributes, Compression, Error, ErrorKind, FileType, Result, Transaction};

/// The largest file: one exbibyte.
pub const FILE_BYTES_MAX: u64 = 1 << 60;
/// Content this short is no longer than a reference to it would be.
const ALWAYS_INLINE: usize = 16;
/// A stream that ends within this is known whole, digest and all, before any of it is stored.
const STREAM_BYTES: usize = 8 * FRAME_BYTES;

/// Whether a file that starts so is read a page at a time, which compression would make slow.
fn is_database(start: &[u8]) -> bool {
    start.len() > FRAME_BYTES && start.starts_with(b"SQLite format 3\0")
}

impl Transaction {
    /// Creates or replaces a file, and any missing folders above it.
    pub fn write(&mut self, path: impl AsRef<Path>, bytes: impl AsRef<[u8]>) -> Result<()> {
        self.write_with(path, bytes, &Attributes::new())
    }

    /// Does what [`write`](Self::write) does, and sets `attributes`.
    pub fn write_with(
        &mut self,
        path: impl AsRef<Path>,
        bytes: impl AsRef<[u8]>,
        attributes: &Attributes,
    ) -> Result<()> {
        let (path, bytes) = (path.as_ref(), bytes.as_ref());
        self.change(path, |tx| {
            let located = tx.locate_for_writing(path, bytes.len() as u64)?;
            tx.check_size(bytes.len() as u64)?;
            tx.write_whole(located, bytes, attributes)
        })
    }

    /// Creates or replaces a file with all that `source` gives, and returns how much that was.
    ///
    /// Memory does not grow with the file. If `source` fails, the transaction is as it was before.
    pub fn write_from(
        &mut self,
        path: impl AsRef<Path>,
        mut source: impl Read,
        attributes: &Attributes,
    ) -> Result<u64> {
        let path = path.as_ref();
        let mut buffer = std::mem::take(&mut self.stream_buffer);
        let outcome =
            self.change(path, |tx| tx.write_stream(path, &mut source, &mut buffer, attributes));
        self.stream_buffer = buffer;
        outcome?.map_err(|error| error.at(path))
    }

    /// The inner error is one that has been undone.
    fn write_stream(
        &mut self,
        path: &Path,
        source: &mut dyn Read,
        buffer: &mut Vec<u8>,
        attributes: &Attributes,
    ) -> Result<Result<u64>> {
        let mut located = self.locate_for_writing(path, 0)?;
        let mut refill = |tx: &Self, buffer: &mut Vec<u8>, stored: u64| {
            buffer.clear();
            buffer.reserve_exact(STREAM_BYTES);
            let read = (&mut *source).take(STREAM_BYTES as u64).read_to_end(buffer);
            let size = stored + read.map_err(Error::from)? as u64;
            tx.judge()?.map(|judge| judge.admit(tx, &located, Need::Write { size })).transpose()?;
            tx.charge.check(size + located.weight())?;
            tx.check_size(size)
        };
        refill(self, buffer, 0)?;
        if buffer.len() < STREAM_BYTES {
            self.write_whole(located, buffer, attributes)?;
            return Ok(Ok(buffer.len() as u64));
        }
        let (id, mut size, mut hasher) = (self.txn.next_id(), 0, Sha256::new());
        let database = is_database(buffer);
        while !buffer.is_empty() {
            self.storing(database, |tx| tx.fill(id, size, buffer))?;
            hasher.update(&buffer);
            size += buffer.len() as u64;
            if buffer.len() < STREAM_BYTES {
                break;
            }
            if let Err(error) = refill(self, buffer, size) {
                self.discard(&Content::Body { id, size })?;
                return Ok(Err(error));
            }
        }
        let (mut content, digest) = (Content::Body { id, size }, hasher.finalize().into());
        self.charge.add(size + located.weight())?;
        self.create_parents(&mut located)?;
        if let Some(twin) = self.share_twin(&digest, size)? {
            self.discard(&std::mem::replace(&mut content, twin))?;
        }
        self.set_content(located, content, Some(digest), attributes)?;
        Ok(Ok(size))
    }

    /// Runs `store`, without compression for a database unless the caller has chosen one.
    fn storing<T>(&mut self, database: bool, store: impl FnOnce(&mut Self) -> T) -> T {
        let usual = self.txn.compression;
        if database && !self.compression_chosen {
            self.txn.compression = Compression::None;
        }
        let outcome = store(self);
        self.txn.compression = usual;
        outcome
    }

    /// Drops content that this transaction stored, so that the next file can have its blocks.
    fn discard(&mut self, content: &Content) -> Result<()> {
        self.release_content(content)?;
        if self.txn.is_large() { self.txn.reclaim() } else { Ok(()) }
    }

    /// Where a file is to be written that will have at least `size` bytes.
    pub(super) fn locate_for_writing(&mut self, path: &Path, size: u64) -> Result<Located> {
        let located = match self.last_folder.locate(&self.txn.edit.view, bytes_of(path)) {
            Some(located) => located,
            None => self.locate(bytes_of(path), Last::Follow, Need::Write { size })?,
        };
        match located.entry() {
            Some(entry) => require_file(entry.kind)?,
            None if located.wants_dir => return Err(ErrorKind::IsADirectory.into()),
            None => {}
        }
        Ok(located)
    }

    /// Judges a change that leaves an existing file `size` bytes long.
    pub(super) fn permit_size(&self, inode: u64, path: &[u8], size: u64) -> Result<()> {
        let entry = Some(Entry { kind: FileType::File, inode });
        self.judge()?.map_or(Ok(()), |judge| {
            judge.require_for_all_names(
                self,
                Action::Write,
                Resource::File(path),
                entry,
                Some(size),
            )
        })
    }

    pub(crate) fn check_size(&self, size: u64) -> Result<()> {
        let limit = self.state.limit(Register::FileBytesMax).unwrap_or(FILE_BYTES_MAX);
        if size > limit { Err(Error::too_large("the file's size", limit)) } else { Ok(()) }
    }

    fn write_whole(
        &mut self,
        mut located: Located,
        bytes: &[u8],
        attributes: &Attributes,
    ) -> Result<()> {
        self.charge.add(bytes.len() as u64 + located.weight())?;
        let digest = Sha256::digest(bytes).into();
        self.create_parents(&mut located)?;
        let content = match self.share_twin(&digest, bytes.len() as u64)? {
            Some(content) => content,
            None => {
                // A few small files sit in their inodes. Many are better packed and compressed.
                let inline_max = self.inline_bytes_left.clamp(ALWAYS_INLINE, INLINE_BYTES_MAX);
                if bytes.len() <= inline_max {
                    self.inline_bytes_left = self.inline_bytes_left.saturating_sub(bytes.len());
                }
                self.storing(is_database(bytes), |tx| tx.store_content(bytes, inline_max))?
            }
        };
        self.set_content(located, content, Some(digest), attributes)
    }

    /// The content of a file with this digest, with a reference taken, if the volume has one.
    fn share_twin(&mut self, digest: &[u8; 32], size: u64) -> Result<Option<Content>> {
        if size < DEDUP_BYTES_MIN {
            return Ok(None);
        }
        let (prefix, mut twin) = (&digest[..8], None);
        // Eight bytes can be made to collide, so the whole digest decides, and only a few are tried.
        for entry in self.range(TreeId::Digests, Bound::Included(prefix), Bound::Unbounded).take(4)
        {
            let (key, _) = entry?;
            let Some(number) = key.strip_prefix(prefix) else { break };
            let inode = self.inode(Reader::new(number, "a digest's key").ordered()?)?;
            if inode.digest.as_ref() == Some(digest) && inode.content.size() == size {
                twin = Some(inode.content);
                break;
            }
        }
        // Writing a file again is how people repair it, so damaged content is never shared.
        let Some(twin) = twin.filter(|twin| self.is_readable(twin)) else { return Ok(None) };
        self.share_content(&twin)?;
        Ok(Some(twin))
    }

    fn is_readable(&self, content: &Content) -> bool {
        match content {
            Content::Inline(_) => true,
            Content::Slice(slice) => self.frame_is_sound(slice.frame),
            Content::Body { id, .. } => self
                .pieces(*id, 0)
                .all(|piece| piece.is_ok_and(|piece| self.is_readable(&piece.content))),
        }
    }

    /// Gives the file at `located`, whose folder exists, new content.
    pub(super) fn set_content(
        &mut self,
        mut located: Located,
        content: Content,
        digest: Option<[u8; 32]>,
        attributes: &Attributes,
    ) -> Result<()> {
        let (now, mut before, after) = (self.now, Vec::new(), self.describe(&content, digest));
        let fill = |inode: &mut Inode| {
            (inode.digest, inode.modified, inode.changed) = (digest, now, now);
            inode.apply(attributes);
            std::mem::replace(&mut inode.content, content)
        };
        match located.entry() {
            Some(entry) => {
                let mut inode = self.inode(entry.inode)?;
                before = self.describe(&inode.content, inode.digest);
                let old = fill(&mut inode);
                self.set_inode(entry.inode, Some(&inode))?;
                self.release_content(&old)?;
            }
            None => self.create_next(&mut located, FileType::File, |inode| drop(fill(inode)))?,
        }
        self.note_values(&before, &after);
        self.record(Event::Write(located.path()))
    }

    /// Records the digest of a file that was streamed in, and shares a twin's content if it has one.
    pub(super) fn set_digest(&mut self, number: u64, digest: [u8; 32]) -> Result<()> {
        let mut inode = self.inode(number)?;
        if inode.digest.is_some() {
            return Ok(());
        }
        let twin = self.share_twin(&digest, inode.content.size())?;
        let own = twin.map(|twin| std::mem::replace(&mut inode.content, twin));
        inode.digest = Some(digest);
        self.set_inode(number, Some(&inode))?;
        own.map_or(Ok(()), |own| self.discard(&own))
    }

    /// Adds `bytes` to the end of a file, which is created if it is missing.
    pub fn append(&mut self, path: impl AsRef<Path>, bytes: impl AsRef<[u8]>) -> Result<()> {
        let (path, bytes) = (path.as_ref(), bytes.as_ref());
        self.change(path, |tx| {
            let located = tx.locate_for_writing(path, bytes.len() as u64)?;
            let Some(entry) = located.entry() else {
                tx.check_size(bytes.len() as u64)?;
                return tx.write_whole(located, bytes, &Attributes::new());
            };
            tx.patch(entry.inode, located.path(), tx.inode(entry.inode)?.content.size(), bytes)
        })
    }

    /// Writes `bytes` into an existing file at `offset`. A gap before them is a hole.
    pub fn write_at(
        &mut self,
        path: impl AsRef<Path>,
        bytes: impl AsRef<[u8]>,
        offset: u64,
    ) -> Result<()> {
        self.change_file(path.as_ref(), |tx, inode, path| {
            tx.patch(inode, path, offset, bytes.as_ref())
        })
    }

    /// Cuts a file short, or extends it with a hole.
    pub fn set_len(&mut self, path: impl AsRef<Path>, size: u64) -> Result<()> {
        self.change_file(path.as_ref(), |tx, inode, path| tx.resize(inode, path, size))
    }

    /// Turns `len` bytes from `offset` into a hole, which reads as zeroes. The size stays.
    pub fn punch_hole(&mut self, path: impl AsRef<Path>, offset: u64, len: u64) -> Result<()> {
        self.change_file(path.as_ref(), |tx, number, path| {
            let inode = tx.inode(number)?;
            let size = inode.content.size();
            let end = offset.saturating_add(len).min(size);
            if offset >= end {
                return Ok(());
            }
            let id = tx.private_body(&inode.content)?;
            tx.clear(id, offset, end)?;
            tx.save_changed(number, path, inode, Content::Body { id, size })
        })
    }

    fn change_file(
        &mut self,
        path: &Path,
        change: impl FnOnce(&mut Self, u64, &[u8]) -> Result<()>,
    ) -> Result<()> {
        self.change(path, |tx| {
            let located = tx.locate_for_writing(path, 0)?;
            change(tx, located.existing()?.inode, located.path())
        })
    }

    pub(super) fn patch(
        &mut self,
        number: u64,
        path: &[u8],
        offset: u64,
        bytes: &[u8],
    ) -> Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        let inode = self.inode(number)?;
        let (old_size, end) = (inode.content.size(), offset.saturating_add(bytes.len() as u64));
        if end > old_size {
            self.check_size(end)?;
        }
        self.permit_size(number, path, end.max(old_size))?;
        self.charge.add(bytes.len() as u64)?;
        let content = match &inode.content {
            Content::Inline(old) if end <= INLINE_BYTES_MAX as u64 => {
                let mut new = old.clone();
                new.resize(new.len().max(end as usize), 0);
                new[offset as usize..end as usize].copy_from_slice(bytes);
                Content::Inline(new)
            }
            content => {
                let id = self.private_body(content)?;
                if offset == old_size {
                    self.extend(id, offset, bytes)?;
                } else {
                    self.clear(id, offset, end.min(old_size))?;
                    self.fill(id, offset, bytes)?;
                }
                Content::Body { id, size: end.max(old_size) }
            }
        };
        self.save_changed(number, path, inode, content)
    }

    pub(super) fn resize(&mut self, number: u64, path: &[u8], size: u64) -> Result<()> {
        let inode = self.inode(number)?;
        let old = inode.content.clone();
        if size > old.size() {
            self.check_size(size)?;
        }
        self.permit_size(number, path, size)?;
        match old {
            _ if size == old.size() => Ok(()),
            _ if size == 0 => {
                self.save_changed(number, path, inode, Content::default())?;
                self.release_content(&old)
            }
            Content::Inline(_) | Content::Slice(_) if size < old.size() => {
                self.save_changed(number, path, inode, old.part(0, size))
            }
            _ => {
                let id = self.private_body(&old)?;
                self.clear(id, size, old.size())?;
                self.save_changed(number, path, inode, Content::Body { id, size })
            }
        }
    }

    fn save_changed(
        &mut self,
        number: u64,
        path: &[u8],
        inode: Inode,
        content: Content,
    ) -> Result<()> {
        let digest = match &content {
            Content::Inline(bytes) => Some(Sha256::digest(bytes).into()),
            _ => None,
        };
        if self.audits_content() {
            // A body may have been changed in place by now, so only its digest still describes it.
            let before = match inode.content {
                Content::Inline(_) => self.describe(&inode.content, inode.digest),
                _ => Self::describe_digest(inode.digest),
            };
            let after = self.describe(&content, digest);
            self.note_values(&before, &after);
        }
        self.set_inode(
            number,
            Some(&Inode { content, digest, modified: self.now, changed: self.now, ..inode }),
        )?;
        self.record(Event::Write(path))
    }
}
