//! The first-level cache: from a path straight to where its bytes are, with no tree in between.

use bytes::Bytes;
use cartridge_arc::{Cache, Stats};
use cartridge_format::Sequence;
use smallvec::SmallVec;

use super::content::Content;
use crate::access::Guard;
use crate::engine::frame::Slice;
use crate::engine::store::Store;
use crate::{Result, View};

/// Past this, the lookups that the cache would save are nothing beside the copying.
const SLICES_MAX: usize = 128;

type Key = SmallVec<[u8; 40]>;

pub(crate) struct PathCache(Cache<Key, Cached>);

/// What a path led to at one commit. [`Stamps`](crate::engine::stamps::Stamps) say if it still does.
struct Cached {
    scope: u64,
    inode: u64,
    as_of: Sequence,
    /// The last session that the policy, which has not changed since, allowed to read it. Or zero.
    cleared: u64,
    layout: Layout,
}

/// A file without holes.
enum Layout {
    One(Slice),
    Many(Box<[Part]>),
}

enum Part {
    Inline(Bytes),
    Slice(Slice),
}

impl PathCache {
    pub(crate) fn new(bytes: usize) -> Self {
        Self(Cache::new(bytes))
    }

    pub(crate) fn stats(&self) -> Stats {
        self.0.stats()
    }
}

/// Reads that the caches alone can answer, as of commit `at`.
#[derive(Clone, Copy)]
pub(crate) struct CachedReads<'a> {
    pub(crate) store: &'a Store,
    pub(crate) scope: u64,
    pub(crate) at: Sequence,
    pub(crate) session: Option<u64>,
}

impl CachedReads<'_> {
    #[inline]
    fn with_layout<R>(self, path: &[u8], read: impl FnOnce(&Layout) -> Option<R>) -> Option<R> {
        self.store.paths.0.with(path, |cached| {
            let valid = cached.scope == self.scope
                && self.session.is_none_or(|session| session == cached.cleared)
                && cached.as_of <= self.at
                && self.store.stamps.unchanged_since(cached.inode, cached.as_of);
            if valid { read(&cached.layout) } else { None }
        })?
    }

    #[inline]
    fn append(self, slice: Slice, out: &mut Vec<u8>) -> Option<()> {
        let copy =
            |frame: &Bytes| frame.get(slice.range()).map(|bytes| out.extend_from_slice(bytes));
        self.store.pool.with_frame(slice.frame.0, self.at, copy)?
    }

    fn share(self, slice: Slice) -> Option<Bytes> {
        let cut = |frame: &Bytes| frame.get(slice.range()).map(|_| frame.slice(slice.range()));
        self.store.pool.with_frame(slice.frame.0, self.at, cut)?
    }

    /// Appends the file to `out`. `None` leaves `out` as it was.
    #[inline]
    pub(crate) fn read_into(self, path: &[u8], out: &mut Vec<u8>) -> Option<()> {
        let before = out.len();
        let done = self.with_layout(path, |layout| match layout {
            Layout::One(slice) => self.append(*slice, out),
            Layout::Many(parts) => {
                out.reserve(parts.iter().map(Part::len).sum());
                parts.iter().try_for_each(|part| match part {
                    Part::Slice(slice) => self.append(*slice, out),
                    Part::Inline(bytes) => {
                        out.extend_from_slice(bytes);
                        Some(())
                    }
                })
            }
        });
        if done.is_none() {
            out.truncate(before);
        }
        done
    }

    /// The file, without a copy unless it is in several pieces.
    #[inline]
    pub(crate) fn read_bytes(self, path: &[u8]) -> Option<Bytes> {
        // The outer `None` is a miss, and the inner one a file that has to be copied together.
        let shared = self.with_layout(path, |layout| match layout {
            Layout::One(slice) => self.share(*slice).map(Some),
            Layout::Many(parts) => match &parts[..] {
                [Part::Inline(bytes)] => Some(Some(bytes.clone())),
                _ => Some(None),
            },
        })?;
        shared.or_else(|| {
            let mut bytes = Vec::new();
            self.read_into(path, &mut bytes).map(|()| bytes.into())
        })
    }
}

impl Part {
    fn len(&self) -> usize {
        match self {
            Self::Inline(bytes) => bytes.len(),
            Self::Slice(slice) => slice.len as usize,
        }
    }

    fn of(content: Content) -> Option<Self> {
        match content {
            Content::Inline(bytes) => Some(Self::Inline(bytes.into())),
            Content::Slice(slice) => Some(Self::Slice(slice)),
            Content::Body { .. } => None,
        }
    }
}

impl View {
    pub(super) fn cached(&self) -> Option<CachedReads<'_>> {
        self.guard.as_ref().map(|guard| guard.follow()).transpose().ok()?;
        let session = Guard::cache_pass(&self.guard);
        Some(CachedReads {
            store: self.store(),
            scope: self.scope?,
            at: self.state.sequence,
            session,
        })
    }

    /// Offers the cache what `path` has just led to.
    pub(super) fn remember(&self, path: &[u8], inode: u64, content: &Content) -> Result<()> {
        let as_of = self.state.sequence;
        let Some(scope) = self.scope.filter(|_| self.store().stamps.unchanged_since(inode, as_of))
        else {
            return Ok(());
        };
        let Some(layout) = self.layout(content)? else { return Ok(()) };
        let parts = match &layout {
            Layout::One(_) => &[][..],
            Layout::Many(parts) => parts,
        };
        let inline: usize =
            parts.iter().filter(|part| matches!(part, Part::Inline(_))).map(Part::len).sum();
        let key = Key::from_slice(path);
        let heap = if key.spilled() { key.len() } else { 0 } + size_of_val(parts) + inline;
        // With hard links, the decision also rests on the other names.
        let lasting =
            self.guard.is_none() || !self.has_hard_links() || self.inode(inode)?.links == 1;
        let session = self.guard.as_ref().map(|guard| guard.session.id);
        let cleared =
            session.filter(|_| lasting).zip(self.judge()?).filter(|(_, judge)| judge.is_timeless());
        let cached = Cached {
            scope,
            inode,
            as_of,
            cleared: cleared.map_or(0, |(session, _)| session),
            layout,
        };
        self.store().paths.0.insert(key, cached, heap + Cache::<Key, Cached>::ENTRY_OVERHEAD);
        Ok(())
    }

    fn layout(&self, content: &Content) -> Result<Option<Layout>> {
        let (id, size) = match content {
            Content::Slice(slice) => return Ok(Some(Layout::One(*slice))),
            Content::Inline(_) => {
                return Ok(Some(Layout::Many(Part::of(content.clone()).into_iter().collect())));
            }
            Content::Body { id, size } => (*id, *size),
        };
        let (mut parts, mut end) = (Vec::new(), 0);
        for piece in self.pieces(id, 0).take(SLICES_MAX) {
            let piece = piece?;
            if piece.start != end {
                return Ok(None);
            }
            end = piece.end;
            parts.extend(Part::of(piece.content));
        }
        Ok((end == size).then(|| Layout::Many(parts.into())))
    }
}
