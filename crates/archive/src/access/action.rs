//! What a policy can allow, and on what.

use std::fmt;
use std::str::FromStr;

use crate::Error;

macro_rules! actions {
    ($($(#[$doc:meta])* $variant:ident = $name:literal,)*) => {
        /// Something that a session may be allowed to do.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Action {
            $($(#[$doc])* $variant,)*
        }

        impl Action {
            /// Every action.
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// Its name in a policy, where case does not matter.
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

actions! {
    /// Read a file, a link's target, extended attributes or a record.
    Read = "cart:read",
    /// Change a file, its metadata or a record that exists.
    Write = "cart:write",
    /// Make a new file, folder, link or record.
    Create = "cart:create",
    /// Remove a name or a record.
    Delete = "cart:delete",
    /// List a folder, or see a name in a listing.
    List = "cart:list",
    /// Take a snapshot.
    CreateSnapshot = "cart:CreateSnapshot",
    /// See that a snapshot exists, and read from it what the session may read.
    ReadSnapshot = "cart:ReadSnapshot",
    /// Restore a snapshot, if the session may also make each change that this brings.
    RestoreSnapshot = "cart:RestoreSnapshot",
    /// Delete a snapshot.
    DeleteSnapshot = "cart:DeleteSnapshot",
    /// Start a branch.
    CreateBranch = "cart:CreateBranch",
    /// See that a branch exists, and do on it what the session may do.
    UseBranch = "cart:UseBranch",
    /// Delete a branch.
    DeleteBranch = "cart:DeleteBranch",
    /// Read the commit stream, as far as it concerns what the session may see.
    ReadHistory = "cart:ReadHistory",
    /// Read the policy, or ask it to explain a decision.
    GetPolicy = "cart:GetPolicy",
    /// Replace or remove the policy, and so gain any other right.
    PutPolicy = "cart:PutPolicy",
    /// Read the whole audit log, whatever its entries name, and make proofs from it.
    ReadAudit = "cart:ReadAudit",
    /// Sign, seal and prune the audit log, and change what it records.
    AdministerAudit = "cart:AdministerAudit",
    /// Read statistics, verify, compact, vacuum, and change settings and keys.
    Administer = "cart:Administer",
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Action {
    type Err = Error;

    /// Takes a name in any case, with or without `cart:`.
    fn from_str(text: &str) -> Result<Self, Error> {
        let named = |action: &&Self| {
            [action.name(), &action.name()[5..]].iter().any(|name| name.eq_ignore_ascii_case(text))
        };
        Self::ALL.iter().find(named).copied().ok_or_else(|| {
            let names: Vec<_> = Self::ALL.iter().map(|action| action.name()).collect();
            Error::invalid(format!(
                "there is no action {text:?}; the actions are {}",
                names.join(", ")
            ))
        })
    }
}

/// What an action is done to.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Resource<'a> {
    /// A resolved path.
    File(&'a [u8]),
    /// A resolved path that also answers to its name with a slash at the end.
    Folder(&'a [u8]),
    Record(&'a [u8]),
    Snapshot(&'a str),
    Branch(&'a str),
    Archive,
}

impl<'a> Resource<'a> {
    pub(crate) fn path(path: &'a [u8], folder: bool) -> Self {
        if folder { Self::Folder(path) } else { Self::File(path) }
    }

    /// Its name in a policy.
    pub(super) fn name(self) -> std::borrow::Cow<'a, [u8]> {
        let (kind, name) = match self {
            Self::File(path) | Self::Folder(path) => return path.into(),
            Self::Archive => return b"archive"[..].into(),
            Self::Record(key) => ("record:", key),
            Self::Snapshot(name) => ("snapshot:", name.as_bytes()),
            Self::Branch(name) => ("branch:", name.as_bytes()),
        };
        [kind.as_bytes(), name].concat().into()
    }

    /// A folder's second name, by which `/home/ada/**` covers `/home/ada` too.
    pub(super) fn name_with_slash(self) -> Option<Vec<u8>> {
        match self {
            Self::Folder(path) if path != b"/" => Some([path, b"/"].concat()),
            _ => None,
        }
    }
}
