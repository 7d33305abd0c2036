//! Denials and reads on their way to the disk. They have no commit of their own to travel in.

use std::fmt::Write;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use cartridge_audit::{ENTRY_BYTES_MAX, Entry, Kind, Operation, Ring};

use super::stored::SPOOL;
use super::tail::NAME_BYTES_MAX;
use super::{AuditSettings, NOTE_BYTES_MAX};
use crate::access::{Action, Resource};
use crate::engine::frame::FRAME_BYTES;
use crate::engine::trees::{KeyBuf, Register};
use crate::engine::{Engine, Txn};
use crate::{Durability, Error, ErrorKind, MAIN_BRANCH, Result, Timestamp};

const RING_ENTRIES: usize = 8192;
/// With more than this waiting, sessions wait too.
const BACKLOG_MAX: usize = 8 * RING_ENTRIES;

/// What a session's entries say about it.
#[derive(Debug)]
pub(crate) struct Identity {
    /// Random, so that sessions of different processes differ.
    pub(crate) session: u32,
    pub(crate) address: String,
    /// Its other attributes, as a JSON list of pairs.
    pub(crate) note: String,
}

impl Identity {
    pub(crate) fn new(engine: &Engine, attributes: &[(String, String)]) -> Self {
        let is_address = |(key, value): &&(String, String)| {
            key.eq_ignore_ascii_case("aws:SourceIp") && value.len() <= 255
        };
        let address = attributes.iter().find(is_address);
        let (mut pairs, mut room) = (Vec::new(), NOTE_BYTES_MAX - 2);
        for (key, value) in attributes.iter().filter(|pair| Some(*pair) != address) {
            let pair = format!("[{},{}]", quoted(key), quoted(value));
            if let Some(left) = room.checked_sub(pair.len() + 1) {
                pairs.push(pair);
                room = left;
            }
        }
        Self {
            session: u32::from_le_bytes(engine.options.environment.random()).max(1),
            address: address.map_or(String::new(), |(_, value)| value.clone()),
            note: if pairs.is_empty() { String::new() } else { format!("[{}]", pairs.join(",")) },
        }
    }
}

fn quoted(text: &str) -> String {
    let mut out = String::from('"');
    for letter in text.chars() {
        match letter {
            '"' | '\\' | ..' ' => drop(write!(out, "\\u{:04x}", letter as u32)),
            _ => out.push(letter),
        }
    }
    out + "\""
}

/// One handle's entries that are not stored yet.
#[derive(Debug, Default)]
pub(crate) struct Journal {
    /// Encoded entries. It is made on first use, which most handles never get to.
    ring: OnceLock<Ring<Vec<u8>>>,
    /// Those in the ring, and those that a commit has taken and may yet put back.
    pending: AtomicUsize,
    /// The disk was too full for them. Commits leave them alone, so that deleting works.
    starved: AtomicBool,
    /// The handle has gone, and only views are left to flush.
    pub(crate) closed: AtomicBool,
    /// The weight of the tail that could not be sealed, or zero.
    pub(super) seal_failed_at: AtomicU64,
}

impl Journal {
    #[inline]
    pub(crate) fn is_pending(&self) -> bool {
        self.pending.load(Ordering::SeqCst) > 0
    }

    /// Whether a commit should take entries along, so that they come before it in the log.
    #[inline]
    pub(crate) fn wants_a_lift(&self) -> bool {
        self.is_pending() && !self.starved.load(Ordering::Relaxed)
    }

    /// Spools all that waits in `txn`, which `commit` then commits. A failure loses nothing.
    pub(crate) fn carry<T>(
        &self,
        mut txn: Txn,
        commit: impl FnOnce(Txn, bool) -> Result<T>,
    ) -> Result<T> {
        let ring = self.ring.get_or_init(|| Ring::new(RING_ENTRIES));
        let entries = ring.take();
        let outcome = spool(&mut txn, &entries).and_then(|()| commit(txn, !entries.is_empty()));
        self.starved.store(outcome.as_ref().is_err_and(Error::is_full), Ordering::Relaxed);
        match outcome {
            Ok(_) => drop(self.pending.fetch_sub(entries.len(), Ordering::SeqCst)),
            Err(_) => ring.put_back(entries),
        }
        outcome
    }
}

fn spool(txn: &mut Txn, entries: &[Vec<u8>]) -> Result<()> {
    let mut row = Vec::new();
    for (index, entry) in entries.iter().enumerate() {
        row.extend_from_slice(entry);
        if row.len() > FRAME_BYTES - ENTRY_BYTES_MAX || index + 1 == entries.len() {
            let key =
                KeyBuf::default().bytes(&[SPOOL]).number(txn.base.txn.0).number(txn.next_id());
            txn.put_audit(&key, &std::mem::take(&mut row))?;
        }
    }
    txn.edit.view.state_mut().adjust(Register::AuditTail, entries.len() as u64, 0);
    Ok(())
}

fn entry_for(action: Action, resource: Resource<'_>) -> Entry {
    let (kind, name) = match resource {
        Resource::File(path) | Resource::Folder(path) => (Kind::File, path),
        Resource::Record(key) => (Kind::Record, key),
        Resource::Snapshot(name) => (Kind::Snapshot, name.as_bytes()),
        Resource::Branch(name) => (Kind::Branch, name.as_bytes()),
        Resource::Archive => (Kind::Archive, &[][..]),
    };
    let (operation, kind) = match action {
        Action::Read | Action::ReadSnapshot | Action::UseBranch => (Operation::Read, kind),
        Action::Write => (Operation::Write, kind),
        Action::List => (Operation::List, kind),
        Action::Create | Action::CreateSnapshot | Action::CreateBranch => (Operation::Create, kind),
        Action::Delete | Action::DeleteSnapshot | Action::DeleteBranch => (Operation::Delete, kind),
        Action::RestoreSnapshot => (Operation::Restore, kind),
        Action::ReadHistory => (Operation::Read, Kind::History),
        Action::GetPolicy => (Operation::Read, Kind::Policy),
        Action::PutPolicy => (Operation::Write, Kind::Policy),
        Action::Administer => (Operation::Administer, kind),
        Action::ReadAudit => (Operation::Read, Kind::Audit),
        Action::AdministerAudit => (Operation::Administer, Kind::Audit),
    };
    Entry::new(operation, kind, &name[..name.len().min(NAME_BYTES_MAX)])
}

impl Engine {
    /// Fails unless whatever a session does next can be recorded. With many entries waiting, the
    /// caller stores them, or waits until it can.
    #[inline]
    pub(crate) fn admit_session(self: &Arc<Self>, settings: AuditSettings) -> Result<()> {
        if self.options.read_only && (settings.denials || settings.reads) {
            let message = "a session needs a writable handle, to record it in the audit trail";
            return Err(Error::new(ErrorKind::ReadOnly, message));
        }
        match self.journal.ring.get().map_or(0, Ring::backlog) {
            0..RING_ENTRIES => Ok(()),
            // The turn may be this thread's own, and then its commit takes them along.
            RING_ENTRIES..BACKLOG_MAX => {
                if self.journal.wants_a_lift()
                    && let Err(error) = self.flush_journal(Duration::ZERO)
                {
                    tracing::trace!(%error, "audit entries wait");
                }
                Ok(())
            }
            _ => self.flush_journal(self.options.busy_timeout),
        }
    }

    /// Records that a session read something, or was refused.
    pub(crate) fn journal(
        self: &Arc<Self>,
        (actor, identity, branch): (&str, &Identity, &str),
        (action, resource): (Action, Resource<'_>),
        denied: bool,
    ) {
        let (mut entry, mut encoded) = (entry_for(action, resource), Vec::new());
        entry.time_micros = Timestamp::from(self.options.environment.now()).micros();
        (entry.actor, entry.session, entry.denied) = (actor.into(), identity.session, denied);
        let details = &mut entry.details;
        (details.address, details.note) = (identity.address.clone(), identity.note.clone());
        if branch != MAIN_BRANCH {
            details.branch = branch[..branch.floor_char_boundary(NAME_BYTES_MAX)].into();
        }
        entry.encode(&mut encoded);

        let first = self.journal.pending.fetch_add(1, Ordering::SeqCst) == 0;
        self.journal.ring.get_or_init(|| Ring::new(RING_ENTRIES)).push(encoded);
        if self.journal.closed.load(Ordering::SeqCst) {
            if let Err(error) = self.close() {
                tracing::warn!(%error, "an audit entry of a closed archive was not stored");
            }
        } else if first {
            self.wake_soon();
        }
    }

    /// Makes every entry so far durable, in a commit that takes no transaction number.
    pub(crate) fn flush_journal(self: &Arc<Self>, patience: Duration) -> Result<()> {
        if !self.journal.is_pending() {
            return Ok(());
        }
        self.journal.carry(Txn::begin_housekeeping(self, patience)?, |txn, any| match any {
            true => txn.commit_housekeeping(Durability::Immediate),
            // Another commit has them, and may still be waiting for its sync.
            false => txn.commit_nothing(Durability::Immediate).map(drop),
        })?;
        self.seal_unattended();
        Ok(())
    }

    /// Without a background thread, whoever commits seals a tail that has grown very long.
    #[inline]
    pub(crate) fn seal_unattended(self: &Arc<Self>) {
        if !self.options.background
            && self.latest_briefly().is_ok_and(|state| self.seal_is_due(&state, 16))
        {
            while let Ok(true) = self.seal_if_due(Duration::ZERO) {}
        }
    }
}
