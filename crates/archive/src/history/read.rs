//! Reading the commit stream.

use std::fmt;
use std::ops::Bound;
use std::sync::Arc;

use cartridge_btree::{Key, Range, Value};
use cartridge_format::wire::{Put, Reader};
use cartridge_format::{Damage, TxnId};

use super::mutation::Mutation;
use super::write::COMMIT_BYTES;
use crate::access::{Action, Guard, Resource};
use crate::engine::ViewRef;
use crate::engine::frame::FRAME_BYTES;
use crate::engine::store::SharedStore;
use crate::engine::trees::{KeyBuf, Register, TreeId};
use crate::fs::Content;
use crate::limits::{KEY_BYTES_MAX, VALUE_BYTES_MAX};
use crate::{Cartridge, Error, ErrorKind, MAIN_BRANCH, Result, Timestamp, View};

/// A commit's own entry in the history tree.
pub(crate) struct Head {
    /// The mutations' bytes after the last whole chunk.
    pub(crate) end: Content,
    pub(crate) time: Timestamp,
    pub(crate) actor: String,
    pub(crate) branch: String,
    pub(crate) mutations: u64,
    pub(crate) chunks: u64,
    /// If its mutations are audit entries: its session, or zero for the owner.
    pub(crate) audited_session: Option<u32>,
}

impl Head {
    /// The transaction, if `key` is a commit's own and not a chunk's.
    pub(crate) fn txn_of(key: &[u8]) -> Result<Option<TxnId>, Damage> {
        let mut reader = Reader::new(key, "a commit's key");
        let txn = TxnId(reader.ordered()?);
        Ok(reader.is_empty().then_some(txn))
    }

    /// What the commit counts for against the retention.
    pub(crate) fn bytes(&self) -> u64 {
        COMMIT_BYTES + self.chunks * FRAME_BYTES as u64 + self.end.size()
    }

    /// What it counts for in the audit's tail. Bytes count too, since they may be waiting to be freed.
    pub(crate) fn weight(&self) -> u64 {
        self.mutations.max(1).saturating_add(self.bytes() / 2048)
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(128);
        self.end.encode(&mut out);
        self.time.encode(&mut out);
        out.put_bytes(self.actor.as_bytes());
        out.put_bytes(self.branch.as_bytes());
        out.put_varint(self.mutations);
        out.put_varint(self.chunks);
        out.put_varint(self.audited_session.map_or(0, |session| u64::from(session) + 1));
        out
    }

    pub(crate) fn decode(value: &[u8]) -> Result<Self, Damage> {
        let reader = &mut Reader::new(value, "a commit");
        Ok(Self {
            end: Content::decode(reader)?,
            time: Timestamp::decode(reader)?,
            actor: reader.text()?.to_owned(),
            branch: reader.text()?.to_owned(),
            mutations: reader.varint()?,
            chunks: reader.bounded(1 << 40)?,
            audited_session: reader.bounded(1 << 32)?.checked_sub(1).map(|session| session as u32),
        })
    }
}

/// One commit of the stream.
#[derive(Clone)]
#[non_exhaustive]
pub struct Commit<'a> {
    /// Its number.
    pub txn: TxnId,
    /// When its transaction began.
    pub time: Timestamp,
    /// Who made it, by their own account. It may be empty.
    pub actor: String,
    /// The branch that it changed, or `None` for the main line.
    pub branch: Option<String>,
    /// How many mutations it has.
    pub mutation_count: u64,
    stored_count: u64,
    chunks: u64,
    end: Content,
    view: ViewRef<'a>,
    /// The view's guard, on the commit's own branch.
    guard: Option<Arc<Guard>>,
}

/// The private fields hold mutations that a session may not see.
impl fmt::Debug for Commit<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Commit")
            .field("txn", &self.txn)
            .field("time", &self.time)
            .field("actor", &self.actor)
            .field("branch", &self.branch)
            .field("mutation_count", &self.mutation_count)
            .finish_non_exhaustive()
    }
}

impl<'a> Commit<'a> {
    /// What it changed, in order. They are read as they are needed.
    pub fn mutations(&self) -> Mutations<'a> {
        Mutations {
            commit: self.clone(),
            left: self.stored_count,
            next_chunk: 0,
            buffer: Vec::new(),
            used: 0,
        }
    }
}

/// The iterator of [`Commit::mutations`]. It ends at the first error.
pub struct Mutations<'a> {
    commit: Commit<'a>,
    left: u64,
    next_chunk: u64,
    buffer: Vec<u8>,
    used: usize,
}

impl fmt::Debug for Mutations<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Mutations").field("commit", &self.commit).finish_non_exhaustive()
    }
}

impl Mutations<'_> {
    fn read(&mut self) -> Result<Mutation> {
        loop {
            let mut reader = Reader::new(&self.buffer[self.used..], "a commit's mutations");
            let cut_short = match Mutation::decode(&mut reader) {
                Ok(mutation) => {
                    self.used = self.buffer.len() - reader.rest().len();
                    match mutation {
                        Some(mutation) => return Ok(mutation),
                        None => continue,
                    }
                }
                Err(damage) => damage,
            };
            let Commit { txn, chunks, end, view, .. } = &self.commit;
            self.buffer.drain(..std::mem::take(&mut self.used));
            let content = match self.next_chunk.cmp(chunks) {
                _ if self.buffer.len() > VALUE_BYTES_MAX + 2 * KEY_BYTES_MAX => {
                    return Err(cut_short.into());
                }
                std::cmp::Ordering::Less => {
                    let chunk =
                        view.get(TreeId::History, &KeyBuf::of(txn.0).number(self.next_chunk))?;
                    Content::from_value(&chunk.ok_or(cut_short)?)?
                }
                std::cmp::Ordering::Equal => end.clone(),
                std::cmp::Ordering::Greater => return Err(cut_short.into()),
            };
            self.buffer.extend_from_slice(&view.small_bytes(content)?);
            self.next_chunk += 1;
        }
    }
}

impl Iterator for Mutations<'_> {
    type Item = Result<Mutation>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            self.left = self.left.checked_sub(1)?;
            let shown = self.read().and_then(|mutation| match &self.commit.guard {
                Some(guard) => Ok(guard.judge(None)?.censor(mutation)),
                None => Ok(Some(mutation)),
            });
            if let Some(shown) = shown.inspect_err(|_| self.left = 0).transpose() {
                return Some(shown);
            }
        }
    }
}

/// Commits, oldest first, from either end.
pub struct Commits<'a> {
    range: Range<SharedStore>,
    view: ViewRef<'a>,
}

impl<'a> Commits<'a> {
    fn after(view: ViewRef<'a>, txn: Option<TxnId>) -> Result<Self> {
        view.permit(Action::ReadHistory, Resource::Archive)?;
        let pruned = view.state.register(Register::HistoryPruned);
        if let Some(txn) = txn.filter(|txn| txn.0 < pruned) {
            let message = format!(
                "commit {} has been pruned: the history starts at {}",
                txn.next(),
                pruned + 1
            );
            return Err(Error::new(ErrorKind::Pruned, message));
        }
        let start = KeyBuf::of(txn.map_or(pruned, |txn| txn.0).saturating_add(1));
        Ok(Self {
            range: view.range(TreeId::History, Bound::Included(&start), Bound::Unbounded),
            view,
        })
    }

    fn commit(view: &ViewRef<'a>, entry: Result<(Key, Value)>) -> Result<Option<Commit<'a>>> {
        let (key, value) = entry?;
        let Some(txn) = Head::txn_of(&key)? else { return Ok(None) };
        let Head { end, time, actor, branch, mutations, chunks, .. } = Head::decode(&value)?;
        let branch = Some(branch).filter(|branch| !branch.is_empty());
        let guard = view
            .guard
            .as_ref()
            .map(|guard| guard.on(branch.as_deref().unwrap_or(MAIN_BRANCH), None));
        let (mutation_count, stored_count, view) = (mutations, mutations, view.clone());
        let mut commit = Commit {
            txn,
            time,
            actor,
            branch,
            mutation_count,
            stored_count,
            chunks,
            end,
            view,
            guard,
        };
        if let Some(judge) = commit.view.judge()? {
            // A session sees neither the rest of a commit nor how much of it there is.
            if commit
                .branch
                .as_deref()
                .is_some_and(|name| !judge.allows(Action::UseBranch, Resource::Branch(name)))
            {
                return Ok(None);
            }
            commit.mutation_count =
                commit.mutations().try_fold(0, |count, mutation| mutation.map(|_| count + 1))?;
        }
        Ok(Some(commit).filter(|commit| commit.mutation_count > 0))
    }
}

impl<'a> Iterator for Commits<'a> {
    type Item = Result<Commit<'a>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.range.find_map(|entry| Self::commit(&self.view, entry).transpose())
    }
}

impl DoubleEndedIterator for Commits<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        (&mut self.range).rev().find_map(|entry| Self::commit(&self.view, entry).transpose())
    }
}

impl fmt::Debug for Commits<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Commits").finish_non_exhaustive()
    }
}

impl View {
    /// Every retained commit up to this view's, on all branches.
    pub fn commits(&self) -> Result<Commits<'_>> {
        Commits::after(self.into(), None)
    }

    /// The commits after `txn`, or [`ErrorKind::Pruned`] if any of them is no longer retained.
    pub fn commits_after(&self, txn: TxnId) -> Result<Commits<'_>> {
        Commits::after(self.into(), Some(txn))
    }
}

impl Cartridge {
    /// See [`View::commits`].
    pub fn commits(&self) -> Result<Commits<'static>> {
        Commits::after(self.view()?.into(), None)
    }

    /// See [`View::commits_after`].
    pub fn commits_after(&self, txn: TxnId) -> Result<Commits<'static>> {
        Commits::after(self.view()?.into(), Some(txn))
    }
}
