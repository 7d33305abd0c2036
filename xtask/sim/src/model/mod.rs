//! What an archive should hold and answer, in plain maps that are copied for every version.

mod content;
mod diff;
mod draft;
mod history;
mod namespace;
mod volume;

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hasher};
use std::sync::Arc;

use cartridge_archive::ErrorKind::{AlreadyExists, InvalidInput, NotEncrypted, NotFound, WrongKey};
use cartridge_archive::{Durability, ErrorKind, Mutation, Settings, Timestamp};

pub(crate) use self::content::Content;
use self::draft::Draft;
pub(crate) use self::history::Commit;
use self::history::History;
pub(crate) use self::volume::{Node, Stat, Volume};
use crate::workload::{Action, Config, Key, Op};

pub(crate) type Refusable<T> = Result<T, ErrorKind>;

/// What a call returns.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Reply {
    Done,
    Found(bool),
    Number(u64),
    Names(Vec<String>),
    Streamed { size: u64, read_hash: u64 },
}

impl Reply {
    pub(crate) fn streamed(size: u64, read: &[u8]) -> Self {
        let mut hasher = DefaultHasher::new();
        hasher.write(read);
        Self::Streamed { size, read_hash: hasher.finish() }
    }
}

/// What a step that is not refused should do.
#[derive(Default)]
pub(crate) struct Prediction {
    pub(crate) replies: Vec<Refusable<Reply>>,
    /// What a transaction reads just before it ends.
    pub(crate) draft: Option<Arc<Volume>>,
    /// Whether its success promises that everything so far survives a power cut.
    pub(crate) durable: bool,
}

/// A snapshot or a branch.
#[derive(Clone, Debug)]
pub(crate) struct Saved {
    pub(crate) name: &'static str,
    pub(crate) description: &'static str,
    /// A snapshot's branch, or a branch's snapshot.
    pub(crate) origin: Option<&'static str>,
    pub(crate) txn: u64,
    pub(crate) time: Timestamp,
    pub(crate) volume: Arc<Volume>,
}

/// A whole archive.
#[derive(Clone, Debug)]
pub(crate) struct Model {
    pub(crate) txn: u64,
    pub(crate) main: Arc<Volume>,
    pub(crate) branches: BTreeMap<&'static str, Saved>,
    /// Oldest first.
    pub(crate) snapshots: Vec<Saved>,
    pub(crate) history: History,
    pub(crate) settings: Settings,
    /// Empty if it is not encrypted.
    pub(crate) keys: Vec<Key>,
    last_id: u64,
}

impl Model {
    pub(crate) fn new(config: &Config) -> Self {
        Self {
            txn: 0,
            main: Arc::new(Volume::new()),
            branches: BTreeMap::new(),
            snapshots: Vec::new(),
            history: History::default(),
            settings: Settings::default(),
            keys: config.encrypted.then_some(Key(0)).into_iter().collect(),
            last_id: 0,
        }
    }

    pub(crate) fn volume(&self, branch: Option<&str>) -> Refusable<&Arc<Volume>> {
        branch.map_or(Ok(&self.main), |name| Ok(&self.branches.get(name).ok_or(NotFound)?.volume))
    }

    fn set_volume(&mut self, branch: Option<&str>, volume: Arc<Volume>) {
        match branch.and_then(|name| self.branches.get_mut(name)) {
            Some(branch) => branch.volume = volume,
            None => self.main = volume,
        }
    }

    fn snapshot(&self, name: &str) -> Refusable<Arc<Volume>> {
        let saved = self.snapshots.iter().find(|saved| saved.name == name);
        Ok(saved.ok_or(NotFound)?.volume.clone())
    }

    /// Takes one step at the time `now`. One that is refused changes nothing.
    pub(crate) fn apply(&mut self, op: &Op, now: Timestamp) -> Refusable<Prediction> {
        let volume = self.volume(op.branch)?.clone();
        let mut prediction = Prediction { durable: true, ..Prediction::default() };
        let (mut actor, mut branch) = ("", op.branch);
        let mutations = match op.action {
            Action::Transact { ref edits, actor: named, end, .. } => {
                let mut draft = Draft {
                    volume: Volume::clone(&volume),
                    mutations: Vec::new(),
                    last_id: self.last_id,
                    now,
                    file_bytes_max: self.settings.file_bytes_max.unwrap_or(u64::MAX),
                };
                prediction.replies = edits.iter().map(|edit| draft.apply(edit)).collect();
                prediction.durable = end == Some(Durability::Immediate);
                let volume = prediction.draft.insert(Arc::new(draft.volume)).clone();
                if end.is_none() {
                    return Ok(prediction);
                }
                self.set_volume(branch, volume);
                (self.last_id, actor) = (draft.last_id, named);
                let txn = self.txn + u64::from(!draft.mutations.is_empty());
                prediction.replies.push(Ok(Reply::Number(txn)));
                draft.mutations
            }
            Action::PruneSnapshots(keep) => {
                let own = self.snapshots.iter().filter(|saved| saved.origin == branch);
                let mut names: Vec<_> = own.map(|saved| saved.name.to_owned()).collect();
                names.truncate(names.len().saturating_sub(keep));
                self.snapshots.retain(|saved| names.iter().all(|name| name != saved.name));
                prediction.replies.push(Ok(Reply::Names(names.clone())));
                names.into_iter().map(|name| Mutation::DeleteSnapshot { name }).collect()
            }
            Action::DeleteBranch(name) => {
                self.branches.remove(name).ok_or(NotFound)?;
                branch = None;
                vec![Mutation::DeleteBranch { name: name.into() }]
            }
            Action::Configure(new) => {
                let too_low = new.archive_bytes_max.is_some_and(|limit| limit < 256 << 10);
                if too_low || new.file_bytes_max == Some(0) {
                    return Err(InvalidInput);
                }
                let changed = std::mem::replace(&mut self.settings, new) != new;
                changed.then_some(Mutation::Settings).into_iter().collect()
            }
            Action::Vacuum { keep_history, .. } => {
                if !keep_history {
                    self.history = History::default();
                }
                Vec::new()
            }
            _ => {
                let mutation = self.keep_house(op, volume, now)?;
                prediction.durable = mutation.is_some();
                mutation.into_iter().collect()
            }
        };
        if !mutations.is_empty() {
            self.txn += 1;
            let (actor, branch) = (actor.into(), branch.map(Into::into));
            let commit = Commit { txn: self.txn, time: now, actor, branch, mutations };
            self.history.push(commit, &self.settings);
        }
        Ok(prediction)
    }

    /// The steps that are always one mutation, and those that change nothing.
    fn keep_house(
        &mut self,
        op: &Op,
        volume: Arc<Volume>,
        time: Timestamp,
    ) -> Refusable<Option<Mutation>> {
        let txn = self.txn + 1;
        Ok(Some(match op.action {
            Action::CreateSnapshot(name, _) if self.snapshot(name).is_ok() => Err(AlreadyExists)?,
            Action::CreateSnapshot(name, description) => {
                let origin = op.branch;
                self.snapshots.push(Saved { name, description, origin, txn, time, volume });
                Mutation::CreateSnapshot { name: name.into() }
            }
            Action::RestoreSnapshot(name) => {
                self.set_volume(op.branch, self.snapshot(name)?);
                Mutation::RestoreSnapshot { name: name.into() }
            }
            Action::DeleteSnapshot(name) => {
                self.snapshot(name)?;
                self.snapshots.retain(|saved| saved.name != name);
                Mutation::DeleteSnapshot { name: name.into() }
            }
            Action::CreateBranch(name, _) if self.branches.contains_key(name) => {
                Err(AlreadyExists)?
            }
            Action::CreateBranch(name, origin) => {
                let volume = origin.map_or(Ok(volume), |snapshot| self.snapshot(snapshot))?;
                let saved = Saved { name, description: "", origin, txn, time, volume };
                self.branches.insert(name, saved);
                Mutation::CreateBranch { name: name.into() }
            }
            Action::ReplaceKey(key) => self.rekey(vec![key])?,
            Action::AddKey(key) => self.rekey([&self.keys[..], &[key]].concat())?,
            Action::RemoveKey(key) if self.keys.is_empty() || self.keys.contains(&key) => {
                self.rekey(self.keys.iter().copied().filter(|other| *other != key).collect())?
            }
            Action::RemoveKey(_) => Err(WrongKey)?,
            _ => return Ok(None),
        }))
    }

    fn rekey(&mut self, keys: Vec<Key>) -> Refusable<Mutation> {
        match keys.len() {
            _ if self.keys.is_empty() => Err(NotEncrypted),
            1..=4 => {
                self.keys = keys;
                Ok(Mutation::Keys)
            }
            _ => Err(InvalidInput),
        }
    }
}
