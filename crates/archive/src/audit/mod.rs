//! The audit trail: who changed, read or was refused what, in a log that shows tampering.
//!
//! A commit already stores its actor, time and mutations in the history, so it does next to nothing
//! more for the audit. Its entries are *derived* from that. They and the *spooled* denials and reads
//! are the log's tail, until they are *sealed* in batches: hashed, compressed and indexed.
//!
//! ```
//! use cartridge_archive::audit::Query;
//! # let cart = cartridge_archive::Cartridge::in_memory()?;
//!
//! cart.write("plan.md", "first")?;
//! let saved = cart.audit().head()?;
//! cart.remove_file("plan.md")?;
//!
//! assert_eq!(cart.audit().entries(Query::new().path("plan.md"))?.count(), 2);
//! assert_eq!(cart.audit().verify(Some(&saved))?.head.size, 2);
//! # Ok::<(), cartridge_archive::Error>(())
//! ```

mod entries;
mod index;
mod journal;
mod notes;
mod retention;
mod seal;
mod settings;
mod stored;
mod tail;
mod trail;

pub use cartridge_audit::{
    Checkpoint, Consistency, Details, Entry, Error as ProofError, Head, Inclusion, Kind, Month,
    Operation, Proof, Query, SigningKey, Value, Verified, VerifyingKey,
};

pub use self::entries::Entries;
pub(crate) use self::journal::{Identity, Journal};
pub use self::notes::{NOTE_BYTES_MAX, VALUE_BYTES_MAX};
pub(crate) use self::seal::Ready;
pub use self::settings::{AuditSettings, Detail};
pub(crate) use self::stored::{SEGMENTS, SPOOL, Stored};
pub(crate) use self::tail::Tail;
pub use self::trail::Trail;
use crate::access::{Action, Resource};
use crate::history::Event;
use crate::{Cartridge, Durability, Error, ErrorKind, Result};

/// The audit trail of a [`Cartridge`]. There is one for all branches, and a restore does not rewind it.
///
/// A session needs [`Action::ReadAudit`] to read it, and then sees every entry. It needs
/// [`Action::AdministerAudit`] to sign, prune or configure it.
#[derive(Clone, Copy, Debug)]
pub struct Audit<'a>(&'a Cartridge);

impl Cartridge {
    /// Its audit trail.
    pub fn audit(&self) -> Audit<'_> {
        Audit(self)
    }
}

impl Audit<'_> {
    /// The log as it is now, with this handle's denials and reads so far.
    pub fn trail(self) -> Result<Trail> {
        self.0.permit(Action::ReadAudit, Resource::Archive)?;
        self.durable().map(Trail::of)
    }

    /// A head that a crash could take back would later look like tampering.
    fn durable(self) -> Result<Stored> {
        let engine = self.0.engine();
        match engine.flush_journal(engine.options.busy_timeout) {
            // They stay in the ring, and what is stored can still be read.
            Err(error) if error.is_full() || error.kind() == ErrorKind::Busy => {}
            outcome => outcome?,
        }
        let state = engine.latest()?;
        if state.sequence > engine.head.lock().checkpoint.slot().sequence {
            engine.pager().sync_through_read(state.sequence)?;
        }
        Ok(Stored::of(state))
    }

    /// See [`Trail::entries`].
    pub fn entries(self, query: Query) -> Result<Entries> {
        self.trail()?.entries(query)
    }

    /// See [`Trail::head`].
    pub fn head(self) -> Result<Head> {
        self.trail()?.head()
    }

    /// See [`Trail::verify`].
    pub fn verify(self, saved: Option<&Head>) -> Result<Verified> {
        self.trail()?.verify(saved)
    }

    /// Verifies the log, signs its head, and adds the checkpoint to it as an entry.
    pub fn checkpoint(self, key: &SigningKey) -> Result<Checkpoint> {
        self.0.permit(Action::AdministerAudit, Resource::Archive)?;
        let head = Trail::of(self.durable()?).verify(None)?.head;
        self.0.transact(|tx| {
            let checkpoint = Checkpoint::sign(head, tx.now.micros(), key);
            tx.set_durability(Durability::Immediate);
            tx.record(Event::AuditCheckpoint(&checkpoint.to_string())).map(|()| checkpoint)
        })
    }

    /// Hashes, compresses and indexes all recent entries now, rather than when enough have gathered.
    ///
    /// It changes no entry and no head.
    pub fn seal(self) -> Result<()> {
        self.0.permit(Action::AdministerAudit, Resource::Archive)?;
        self.0.engine().seal_tail()
    }
}

impl From<ProofError> for Error {
    fn from(error: ProofError) -> Self {
        let kind = match error {
            ProofError::Malformed(damage) => return damage.into(),
            ProofError::Syntax { .. } => ErrorKind::InvalidInput,
            ProofError::TooLarge { .. } => ErrorKind::TooLarge,
            ProofError::NoSuchEntry { .. } => ErrorKind::NotFound,
            ProofError::Pruned { .. } => ErrorKind::Pruned,
            _ => return Self::inconsistent(error),
        };
        Self::new(kind, error.to_string())
    }
}
