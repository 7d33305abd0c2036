//! What is recorded.

use std::fmt;

use super::Audit;
use crate::Result;
use crate::access::{Action, Resource};
use crate::engine::stamps::Touched;
use crate::engine::state::State;
use crate::engine::trees::Register;
use crate::history::Event;

/// How much an entry says about the content of a file or record that changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Detail {
    /// Nothing: only its name.
    #[default]
    Names,
    /// Its SHA-256 before and after, where that is known without reading a large file.
    Digests,
    /// Its bytes before and after, up to [`VALUE_BYTES_MAX`](super::VALUE_BYTES_MAX), and digests
    /// beyond that. Deleted content then stays in the archive until its entries are pruned.
    Values,
}

impl fmt::Display for Detail {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["names", "digests", "values"][*self as usize])
    }
}

/// What an archive's audit trail records. It binds every writer, and a restore does not change it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct AuditSettings {
    /// Every change, by anyone. On by default. Changes to the audit itself are always recorded.
    pub changes: bool,
    /// All that the policy refuses a session. On by default.
    pub denials: bool,
    /// All that a session reads or lists. Off by default. The owner's reads are never recorded.
    pub reads: bool,
    /// How much is said about content.
    pub detail: Detail,
}

impl AuditSettings {
    #[inline]
    pub(crate) fn of(state: &State) -> Self {
        let bits = state.register(Register::AuditSettings);
        let detail = match bits >> 3 & 3 {
            1 => Detail::Digests,
            2 => Detail::Values,
            _ => Detail::Names,
        };
        Self { changes: bits & 1 == 0, denials: bits & 2 == 0, reads: bits & 4 != 0, detail }
    }

    fn bits(self) -> u64 {
        let flags = u64::from(!self.changes) | u64::from(!self.denials) << 1;
        flags | u64::from(self.reads) << 2 | (self.detail as u64) << 3
    }
}

impl Audit<'_> {
    /// What is recorded.
    pub fn settings(self) -> Result<AuditSettings> {
        self.0.permit(Action::ReadAudit, Resource::Archive)?;
        Ok(AuditSettings::of(&*self.0.engine().latest()?))
    }

    /// Changes what is recorded, in one commit, which is itself recorded.
    pub fn configure(self, change: impl FnOnce(&mut AuditSettings)) -> Result<AuditSettings> {
        self.0.transact(|tx| {
            tx.permit(Action::AdministerAudit, Resource::Archive)?;
            let old = AuditSettings::of(&tx.state);
            let mut new = old;
            change(&mut new);
            if new != old {
                let AuditSettings { changes, denials, reads, detail } = new;
                tx.record(Event::AuditSettings(&format!(
                    r#"{{"changes":{changes},"denials":{denials},"reads":{reads},"detail":"{detail}"}}"#
                )))?;
                let edit = &mut tx.txn.edit;
                edit.view.state_mut().set_register(Register::AuditSettings, new.bits());
                // A read that the path cache serves is not recorded. A checkpoint empties it in
                // other processes too.
                (edit.touched, edit.ops) = (Touched::everything(), None);
            }
            Ok(new)
        })
    }
}
