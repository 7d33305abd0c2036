//! Giving an extracted file its owner, extended attributes, mode and time.

use std::ffi::OsString;

use crate::host::Attempt;
use crate::host::node::Node;
use crate::{Error, ErrorKind, Metadata, Result};

const SET_USER_ID: u32 = 0o4000;
const SET_GROUP_ID: u32 = 0o2000;
/// Like set-user-id, this attribute gives a program privileges.
const CAPABILITIES: &str = "security.capability";

/// How much of a file's ownership is restored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Owners {
    All,
    /// All that an ordinary user can do is choose among their own groups.
    Groups,
    None,
}

impl Owners {
    pub(super) fn new(wanted: bool) -> Self {
        match wanted {
            true if rustix::process::geteuid().is_root() => Self::All,
            true => Self::Groups,
            false => Self::None,
        }
    }
}

/// The mode that a file has while it is being written.
pub(super) fn first_mode(stored: &Metadata, xattrs: &[(OsString, Vec<u8>)]) -> u32 {
    // What everyone may read need not be hidden, and then usually needs no second change of mode.
    // An attribute may be an access list that makes exceptions.
    if stored.mode & 0o444 == 0o444 && xattrs.is_empty() { 0o644 } else { 0o600 }
}

/// Whatever the host refuses goes to `warn`, since the content is still worth having.
pub(super) fn restore(
    node: Node<'_>,
    stored: &Metadata,
    xattrs: &[(OsString, Vec<u8>)],
    owners: Owners,
    warn: &mut dyn FnMut(Error),
) -> Result<()> {
    let found = node.stat().trying_to("read its metadata")?;
    let (mut has_user, mut has_group) = (found.uid == stored.uid, found.gid == stored.gid);
    // The owner comes first: changing it clears the set-id bits and capabilities.
    match owners {
        Owners::All if !(has_user && has_group) => {
            match node.set_owner(Some(stored.uid), stored.gid).trying_to("restore its owner") {
                Ok(()) => (has_user, has_group) = (true, true),
                Err(error) => warn(error),
            }
        }
        Owners::Groups if !has_group => has_group = node.set_owner(None, stored.gid).is_ok(),
        Owners::None => (has_user, has_group) = (false, false),
        _ => {}
    }

    // An access list changes the mode, so it comes after the attributes that need write permission.
    let (lists, others): (Vec<_>, Vec<_>) =
        xattrs.iter().partition(|(name, _)| name.as_encoded_bytes().starts_with(b"system."));
    for (name, value) in others.into_iter().chain(lists) {
        if (has_user || name != CAPABILITIES)
            && let Err(error) = node.set_xattr(name, value)
        {
            warn(Error::io(&format!("restore the attribute {name:?}"), error.into()));
        }
    }

    let unless = |kept, bit| if kept { 0 } else { bit };
    let mode = stored.mode & !unless(has_user, SET_USER_ID) & !unless(has_group, SET_GROUP_ID);
    let is_right = mode == found.mode && mode <= 0o777 && xattrs.is_empty();
    if !stored.is_symlink() && !is_right {
        node.set_mode(mode).trying_to("restore its mode").unwrap_or_else(&mut *warn);
    }

    match node.set_modified(stored.modified).trying_to("restore its time") {
        Err(error) => warn(error),
        // Outside these years, a filesystem may put its own limit in the time's place and not say so.
        Ok(()) if !(0..=i32::MAX.into()).contains(&stored.modified.seconds()) => {
            if node.stat().is_ok_and(|now| now.modified.seconds() != stored.modified.seconds()) {
                warn(Error::new(
                    ErrorKind::Io,
                    "its time is outside what this filesystem can hold",
                ));
            }
        }
        Ok(()) => {}
    }
    Ok(())
}
