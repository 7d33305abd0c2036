//! The archive's policy: storing it, and having the newest one ready.

use std::ops::Bound;
use std::path::Path;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use cartridge_iam::{Decision, Evaluator, Explanation, Policy};

use super::session::Session;
use super::{Action, Guard, Resource, SessionOptions};
use crate::engine::Engine;
use crate::engine::frame::FRAME_BYTES;
use crate::engine::state::State;
use crate::engine::trees::{KeyBuf, Register, TreeId};
use crate::fs::{Content, Last, bytes_of};
use crate::{Cartridge, Error, FileType, Result, Transaction, TxnId, View};

/// The longest policy document.
pub const POLICY_BYTES_MAX: usize = 1 << 20;

/// A policy, ready to decide.
pub(super) struct Compiled {
    /// The transaction that stored it.
    version: u64,
    pub(super) evaluator: Evaluator,
    pub(super) reads_time: bool,
    pub(super) reads_size: bool,
    pub(super) reading_depends_on_volume: bool,
}

/// The policy that a handle's sessions used last.
#[derive(Default)]
pub(crate) struct PolicyCache(ArcSwapOption<Compiled>);

impl View {
    /// The stored document. It is empty if there is none.
    pub(crate) fn policy_bytes(&self) -> Result<Vec<u8>> {
        let mut document = Vec::new();
        for chunk in self.range(TreeId::Policy, Bound::Unbounded, Bound::Unbounded) {
            document.extend_from_slice(&self.small_bytes(Content::from_value(&chunk?.1)?)?);
            if document.len() > POLICY_BYTES_MAX {
                return Err(Error::inconsistent("the policy is over its limit"));
            }
        }
        Ok(document)
    }
}

impl Engine {
    /// The newest policy that this handle or `state` knows. One that cannot be read is an error,
    /// and so denies everything.
    pub(super) fn policy_for(&self, state: Option<&State>) -> Result<Option<Arc<Compiled>>> {
        let latest = self.latest_briefly()?;
        let newer = |state: &&State| {
            state.register(Register::PolicyTxn) > latest.register(Register::PolicyTxn)
        };
        let state = state.filter(newer).unwrap_or(&latest);
        let version = state.register(Register::PolicyTxn);
        if state.global(TreeId::Policy).is_empty() {
            return Ok(None);
        }
        if let Some(compiled) =
            self.policy.0.load_full().filter(|compiled| compiled.version == version)
        {
            return Ok(Some(compiled));
        }
        let document = View::of(Arc::new(state.clone())).policy_bytes()?;
        let policy = Policy::parse(&document)
            .map_err(|error| Error::inconsistent(format_args!("the stored policy: {error}")))?;
        let (reads_time, reads_size) = (policy.reads_time(), policy.reads("cart:size"));
        let reading_depends_on_volume = ["cart:branch", "cart:snapshot"]
            .iter()
            .any(|key| policy.reads_for(Action::Read.name(), key));
        let evaluator = Evaluator::new(policy);
        let compiled = Arc::new(Compiled {
            version,
            evaluator,
            reads_time,
            reads_size,
            reading_depends_on_volume,
        });
        self.policy.0.store(Some(compiled.clone()));
        Ok(Some(compiled))
    }
}

impl Transaction {
    /// Stores a document that has been checked. An empty one removes the policy.
    pub(crate) fn store_policy(&mut self, document: &[u8], txn: TxnId) -> Result<()> {
        for index in 0..self.tree(TreeId::Policy).len() {
            self.txn.edit.delete(TreeId::Policy, &KeyBuf::of(index))?;
        }
        for (index, chunk) in (0..).zip(document.chunks(FRAME_BYTES)) {
            let content = self.store_content(chunk, 1536)?;
            self.txn.edit.put(TreeId::Policy, &KeyBuf::of(index), &content.to_value())?;
        }
        self.txn.edit.view.state_mut().set_register(Register::PolicyTxn, txn.0);
        Ok(())
    }

    /// Replaces the policy with a JSON document, or with `None` removes it, as part of this commit.
    ///
    /// It binds every session, in every process, from the commit on. A document with any error is
    /// refused, with its line and column. No policy binds the owner.
    pub fn set_policy(&mut self, document: Option<&[u8]>) -> Result<()> {
        self.operate(|tx| {
            tx.permit(Action::PutPolicy, Resource::Archive)?;
            if let Some(document) = document {
                if document.len() > POLICY_BYTES_MAX {
                    return Err(Error::too_large("the policy", POLICY_BYTES_MAX));
                }
                Policies::check(document)
                    .map_err(|error| Error::invalid(format!("the policy is not valid: {error}")))?;
            }
            tx.pending_policy = Some(document.unwrap_or_default().to_vec());
            Ok(())
        })
    }
}

/// An archive's policy: one document, in the language of AWS IAM, for all branches and snapshots.
///
/// ```
/// # let cart = cartridge_archive::Cartridge::in_memory()?;
/// cart.policy().set(r#"{
///     "Version": "2012-10-17",
///     "Statement": {"Effect": "Allow", "Action": "All", "Resource": "/home/${aws:username}/**"}
/// }"#)?;
/// let agent = cart.session("agent")?;
/// agent.write("home/agent/notes", "mine")?;
/// assert!(agent.write("home/other/notes", "not mine").is_err());
/// # Ok::<(), cartridge_archive::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Policies<'a>(&'a Cartridge);

impl Cartridge {
    /// Its policy.
    pub fn policy(&self) -> Policies<'_> {
        Policies(self)
    }
}

impl Policies<'_> {
    /// Parses a document as an archive would, so that a misspelt action or resource is an error.
    pub fn check(document: &[u8]) -> Result<Policy, cartridge_iam::Invalid> {
        Policy::parse_with(document, &Self::vocabulary())
    }

    /// The actions and the kinds of resource that an archive has.
    pub fn vocabulary() -> cartridge_iam::Vocabulary {
        cartridge_iam::Vocabulary::new()
            .actions(Action::ALL.iter().map(|action| action.name()))
            .resource_prefixes(["/", "cart://", "record:", "snapshot:", "branch:", "archive"])
            .keys(["cart:size", "cart:branch", "cart:snapshot"])
    }

    /// The document, byte for byte as it was given.
    pub fn get(self) -> Result<Option<Vec<u8>>> {
        self.0.permit(Action::GetPolicy, Resource::Archive)?;
        Ok(Some(View::of(self.0.engine().latest()?).policy_bytes()?)
            .filter(|document| !document.is_empty()))
    }

    /// See [`Transaction::set_policy`].
    pub fn set(self, document: impl AsRef<[u8]>) -> Result<()> {
        self.0.transact(|tx| tx.set_policy(Some(document.as_ref())))
    }

    /// Removes the policy, after which sessions can do nothing.
    pub fn remove(self) -> Result<()> {
        self.0.transact(|tx| tx.set_policy(None))
    }

    /// What the policy says of one request, and which statement decides it. `None` without a policy.
    ///
    /// `resource` is `record:KEY`, `snapshot:NAME`, `branch:NAME` or else a path, whose links are
    /// followed. It is ignored for an action on the whole archive.
    pub fn explain(
        self,
        principal: &str,
        options: SessionOptions,
        action: Action,
        resource: impl AsRef<Path>,
    ) -> Result<Option<Explanation>> {
        self.0.permit(Action::GetPolicy, Resource::Archive)?;
        let (view, name) = (self.0.view()?, bytes_of(resource.as_ref()));
        let text = |prefix: &str| std::str::from_utf8(name).ok()?.strip_prefix(prefix);
        let located;
        let (resource, size) = match action {
            Action::Read | Action::Write | Action::Create | Action::Delete | Action::List => {
                match name.strip_prefix(b"record:") {
                    Some(key) => (Resource::Record(key), 0),
                    None => {
                        let path = name.strip_prefix(b"cart://").unwrap_or(name);
                        let last = if action == Action::Delete { Last::Keep } else { Last::Follow };
                        located = view.resolve(path, last).map_err(|error| error.at(&resource))?;
                        let inode =
                            located.entry().map(|entry| view.inode(entry.inode)).transpose()?;
                        let folder = inode
                            .as_ref()
                            .map_or(located.wants_dir, |inode| inode.kind == FileType::Directory);
                        (
                            Resource::path(located.path(), folder),
                            inode.map_or(0, |inode| inode.content.size()),
                        )
                    }
                }
            }
            Action::CreateSnapshot
            | Action::ReadSnapshot
            | Action::RestoreSnapshot
            | Action::DeleteSnapshot => {
                (Resource::Snapshot(text("snapshot:").or(text("")).unwrap_or_default()), 0)
            }
            Action::CreateBranch | Action::UseBranch | Action::DeleteBranch => {
                (Resource::Branch(text("branch:").or(text("")).unwrap_or_default()), 0)
            }
            _ => (Resource::Archive, 0),
        };
        let guard = Guard::new(
            Session::new(self.0.engine(), principal, options)?,
            self.0.branch_name(),
            None,
        );
        let size = matches!(action, Action::Write | Action::Create).then_some(size);
        let answers = guard.judge_in_theory()?.ask(action, resource, size, |policy, request| {
            policy.evaluator.policy().explain(request)
        });
        let weight = |answer: &Explanation| match answer.decision {
            Decision::ExplicitDeny => 0,
            Decision::Allow => 1,
            Decision::ImplicitDeny => 2,
        };
        Ok(answers
            .and_then(|(first, second)| std::iter::once(first).chain(second).min_by_key(weight)))
    }
}
