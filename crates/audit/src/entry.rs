//! One event: a fixed part, and details beside it.

use std::fmt;

use cartridge_format::Damage;
use cartridge_format::wire::{Put, Reader};

/// The most that one entry takes, with all its details.
pub const ENTRY_BYTES_MAX: usize = 64 << 10;
pub(crate) const FIXED_BYTES: usize = 24;

macro_rules! codes {
    ($(#[$doc:meta])* $name:ident { $($(#[$each:meta])* $variant:ident = $code:literal $text:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum $name {
            $($(#[$each])* $variant = $code,)*
        }

        impl $name {
            /// Its name, in lower case.
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)*
                }
            }

            fn decode(reader: &mut Reader<'_>) -> Result<Self, Damage> {
                match reader.u8()? {
                    $($code => Ok(Self::$variant),)*
                    _ => Err(reader.malformed()),
                }
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(self.name())
            }
        }
    };
}

codes! {
    /// What was done, or tried.
    Operation {
        /// Something that has no other name here.
        #[default]
        Other = 0 "other",
        /// It was read.
        Read = 1 "read",
        /// It was listed, or looked for.
        List = 2 "list",
        /// It was made.
        Create = 3 "create",
        /// It was given content, and made if it was missing.
        Write = 4 "write",
        /// It was removed, with everything below it.
        Delete = 5 "delete",
        /// Its mode, owner, times or attributes changed.
        Metadata = 6 "metadata",
        /// It was moved to the target.
        Rename = 7 "rename",
        /// It was copied to the target.
        Copy = 8 "copy",
        /// The target became another name for it.
        Link = 9 "link",
        /// Everything went back to it.
        Restore = 10 "restore",
        /// It was maintained or configured.
        Administer = 11 "administer",
        /// Old entries were dropped. The note is the [`Head`](crate::Head) of all that are gone.
        Prune = 12 "prune",
        /// The log was signed. The note is the [`Checkpoint`](crate::Checkpoint).
        Checkpoint = 13 "checkpoint",
        /// The log was rebuilt, with entries missing. The note is as for [`Prune`](Self::Prune).
        Salvage = 14 "salvage",
    }
}

codes! {
    /// What sort of thing an operation was done to.
    Kind {
        /// The store as a whole.
        #[default]
        Archive = 0 "archive",
        /// A file, folder or link, named by its path from the root.
        File = 1 "file",
        /// A record, named by its key.
        Record = 2 "record",
        /// A snapshot.
        Snapshot = 3 "snapshot",
        /// A branch.
        Branch = 4 "branch",
        /// The store's settings.
        Settings = 5 "settings",
        /// The secrets that open it.
        Keys = 6 "keys",
        /// Its policy.
        Policy = 7 "policy",
        /// Its commit stream.
        History = 8 "history",
        /// This log.
        Audit = 9 "audit",
    }
}

/// What a resource held.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    /// The SHA-256 of its bytes.
    Digest([u8; 32]),
    /// The bytes themselves.
    Bytes(Vec<u8>),
}

/// What an entry may say besides its fixed part. Empty ones take no space.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Details {
    /// The second name of a rename, a copy or a link.
    pub target: Vec<u8>,
    /// The branch, unless it is the main line.
    pub branch: String,
    /// Where the request came from.
    pub address: String,
    /// Any text, such as JSON.
    pub note: String,
    /// What the resource held before.
    pub before: Option<Value>,
    /// What it held afterwards.
    pub after: Option<Value>,
}

/// One event.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// Microseconds from the start of 1970 in UTC. In a log, it never goes backwards.
    pub time_micros: i64,
    /// The transaction that made the change, or zero if nothing changed.
    pub txn: u64,
    /// Tells one session of an actor from another, or is zero outside any.
    pub session: u32,
    /// Who did it.
    pub actor: String,
    /// What they did.
    pub operation: Operation,
    /// Whether it was refused.
    pub denied: bool,
    /// What sort of thing they did it to.
    pub kind: Kind,
    /// That thing's name, if it has one.
    pub name: Vec<u8>,
    /// The rest.
    pub details: Details,
}

impl Entry {
    /// An entry with nothing else filled in.
    pub fn new(operation: Operation, kind: Kind, name: impl Into<Vec<u8>>) -> Self {
        Self { operation, kind, name: name.into(), ..Self::default() }
    }

    /// Appends the bytes that stand for it in hashes and proofs.
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put(&self.fixed(self.time_micros));
        out.put_bytes(self.actor.as_bytes());
        self.encode_details(out);
    }

    /// Takes one encoded entry off the front of `bytes`.
    pub fn decode(bytes: &mut &[u8]) -> Result<Self, Damage> {
        let (mut reader, mut entry) = (Reader::new(bytes, "an audit entry"), Self::default());
        let (fixed, actor) = (reader.take(FIXED_BYTES)?, reader.text()?);
        entry.decode_parts(fixed, actor, &mut reader)?;
        let rest = reader.rest();
        reader.require(bytes.len() - rest.len() <= ENTRY_BYTES_MAX)?;
        *bytes = rest;
        Ok(entry)
    }

    fn optional(&self) -> [Option<&[u8]>; 8] {
        let Details { target, branch, address, note, before, after } = &self.details;
        let mut parts = [None; 8];
        let texts = [&target[..], branch.as_bytes(), address.as_bytes(), note.as_bytes()];
        for (part, text) in parts.iter_mut().zip(texts) {
            *part = Some(text).filter(|text| !text.is_empty());
        }
        for (at, value) in [(4, before), (6, after)] {
            match value {
                Some(Value::Digest(digest)) => parts[at] = Some(digest),
                Some(Value::Bytes(bytes)) => parts[at + 1] = Some(bytes),
                None => {}
            }
        }
        parts
    }

    pub(crate) fn fixed(&self, time_micros: i64) -> [u8; FIXED_BYTES] {
        let present =
            self.optional().iter().rev().fold(0, |bits, part| bits << 1 | u8::from(part.is_some()));
        let mut fixed = [0; FIXED_BYTES];
        fixed[..8].copy_from_slice(&time_micros.to_le_bytes());
        fixed[8..16].copy_from_slice(&self.txn.to_le_bytes());
        fixed[16..20].copy_from_slice(&self.session.to_le_bytes());
        let codes = [self.operation as u8, self.denied.into(), self.kind as u8, present];
        fixed[20..].copy_from_slice(&codes);
        fixed
    }

    pub(crate) fn encode_details(&self, out: &mut Vec<u8>) {
        out.put_bytes(&self.name);
        self.optional().into_iter().flatten().for_each(|part| out.put_bytes(part));
    }

    /// Becomes the entry that has these parts, reusing its memory.
    pub(crate) fn decode_parts(
        &mut self,
        fixed: &[u8],
        actor: &str,
        details: &mut Reader<'_>,
    ) -> Result<(), Damage> {
        let fixed = &mut Reader::new(fixed, "an audit entry");
        (self.time_micros, self.txn) = (fixed.u64()? as i64, fixed.u64()?);
        (self.session, self.operation) = (fixed.u32()?, Operation::decode(fixed)?);
        (self.denied, self.kind) = (fixed.bounded(1)? == 1, Kind::decode(fixed)?);
        let present = fixed.u8()?;
        let has = |bit: u8| present >> bit & 1 == 1;
        actor.clone_into(&mut self.actor);
        details.bytes()?.clone_into(&mut self.name);

        let Details { target, branch, address, note, before, after } = &mut self.details;
        if has(0) { details.bytes()? } else { &[] }.clone_into(target);
        for (bit, text) in [(1, branch), (2, address), (3, note)] {
            if has(bit) { details.text()? } else { "" }.clone_into(text);
        }
        for (bit, value) in [(4, before), (6, after)] {
            *value = match (has(bit), has(bit + 1)) {
                (false, false) => None,
                (false, true) => Some(Value::Bytes(details.bytes()?.to_vec())),
                (true, false) => Some(Value::Digest(
                    details.bytes()?.try_into().map_err(|_| details.malformed())?,
                )),
                (true, true) => return Err(details.malformed()),
            };
        }
        Ok(())
    }
}
