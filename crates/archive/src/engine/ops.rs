//! The body of a log record: a transaction number, then operations.
//!
//! Operations say what was put where, and not which nodes changed or what was freed. Replay works
//! that out again, so a log outlives changes to how trees split and merge.

use cartridge_format::Damage;
use cartridge_format::wire::{Put, Reader};

use super::frame::FrameId;
use super::trees::{LOGGED_REGISTERS, REGISTER_MAX, TreeId};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Op<'a> {
    Put {
        tree: TreeId,
        key: &'a [u8],
        value: &'a [u8],
    },
    Delete {
        tree: TreeId,
        key: &'a [u8],
    },
    /// The operations that follow apply to this branch.
    Branch {
        name: &'a str,
    },
    /// A new frame. `head` is empty if its blocks were written before the record.
    Frame {
        id: FrameId,
        entry: &'a [u8],
        head: &'a [u8],
        tail: &'a [u8],
    },
    Register {
        index: usize,
        value: u64,
    },
}

impl<'a> Op<'a> {
    pub(crate) fn encode(self, out: &mut Vec<u8>) {
        match self {
            Self::Put { tree, key, value } => {
                out.put(&[1, tree as u8]);
                out.put_bytes(key);
                out.put_bytes(value);
            }
            Self::Delete { tree, key } => {
                out.put(&[2, tree as u8]);
                out.put_bytes(key);
            }
            Self::Branch { name } => {
                out.push(3);
                out.put_bytes(name.as_bytes());
            }
            Self::Frame { id, entry, head, tail } => {
                out.push(4);
                out.put_varint(id.0);
                [entry, head, tail].into_iter().for_each(|part| out.put_bytes(part));
            }
            Self::Register { index, value } => {
                out.put(&[5, index as u8]);
                out.put_varint(value);
            }
        }
    }

    pub(crate) fn decode(reader: &mut Reader<'a>) -> Result<Self, Damage> {
        let tree = |reader: &mut Reader<'_>| {
            TreeId::from_code(reader.u8()?).ok_or_else(|| reader.malformed())
        };
        Ok(match reader.u8()? {
            1 => Self::Put { tree: tree(reader)?, key: reader.bytes()?, value: reader.bytes()? },
            2 => Self::Delete { tree: tree(reader)?, key: reader.bytes()? },
            3 => Self::Branch { name: reader.text()? },
            4 => Self::Frame {
                id: FrameId(reader.varint()?),
                entry: reader.bytes()?,
                head: reader.bytes()?,
                tail: reader.bytes()?,
            },
            5 => Self::Register {
                index: reader.bounded(LOGGED_REGISTERS as u64 - 1)? as usize,
                value: reader.bounded(REGISTER_MAX)?,
            },
            _ => return Err(reader.malformed()),
        })
    }
}
