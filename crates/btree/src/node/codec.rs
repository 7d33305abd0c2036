//! The stored form of a node, as the README lays it out.

use super::{HEADER_BYTES, KEY_BYTES_MAX, LEVEL_MAX, NODE_BYTES_MAX, Node, SLOT_BYTES, Slot, head};
use crate::{Error, PageRef};

impl Node {
    /// Validates the node in `bytes[start..]`, which zeros may follow, and keeps `bytes` as its
    /// memory without copying.
    pub fn decode(bytes: Vec<u8>, start: usize) -> Result<Node, Error> {
        // Slots address the heap with 32 bits, and need room to grow.
        if bytes.len() > i32::MAX as usize {
            return Err(Error::Oversized);
        }
        let body = bytes.get(start..).unwrap_or_default();
        let truncated = |expected| Error::Truncated { expected, found: body.len() };
        let &[level, flags, c0, c1, p0, p1] =
            body.first_chunk::<HEADER_BYTES>().ok_or_else(|| truncated(HEADER_BYTES))?;
        let (count, prefix_len) = (read_u16(c0, c1), read_u16(p0, p1));
        if level > LEVEL_MAX {
            return Err(Error::TooDeep { level });
        }
        if flags != 0 {
            return Err(Error::UnknownFlags { flags });
        }
        if count == 0 {
            return Err(Error::EmptyNode);
        }
        let table_at = HEADER_BYTES + prefix_len;
        let data_at = table_at + count * SLOT_BYTES;
        let table = body.get(table_at..data_at).ok_or_else(|| truncated(data_at))?;
        let data = &body[data_at..];

        let mut slots = Vec::with_capacity(count);
        let (mut at, mut suffix_bytes) = (0, 0);
        // A branch's first key is empty, so its second key needs a suffix unless it has a prefix.
        let first_compared = if level > 0 && prefix_len > 0 { 2 } else { 1 };
        let mut previous: (u32, &[u8]) = (0, &[]);
        for (index, &[k0, k1, v0, v1]) in table.as_chunks::<SLOT_BYTES>().0.iter().enumerate() {
            let (key_end, value_end) = (read_u16(k0, k1), read_u16(v0, v1));
            if key_end < at || value_end < key_end {
                return Err(Error::BadSlot { index });
            }
            if value_end > data.len() {
                return Err(truncated(data_at + value_end));
            }
            let (suffix, value_len) = (&data[at..key_end], value_end - key_end);
            let bad_child = value_len > PageRef::BYTES_MAX || (index == 0 && !suffix.is_empty());
            if prefix_len + suffix.len() > KEY_BYTES_MAX || (level > 0 && bad_child) {
                return Err(Error::BadSlot { index });
            }
            let current = (head(suffix), suffix);
            if index >= first_compared && current <= previous {
                return Err(Error::UnsortedKeys { index });
            }
            slots.push(Slot {
                head: current.0,
                offset: (start + data_at + at) as u32,
                suffix_len: suffix.len() as u16,
                value_len: value_len as u16,
            });
            suffix_bytes += suffix.len();
            (previous, at) = (current, value_end);
        }
        if data_at + at > NODE_BYTES_MAX {
            return Err(Error::Oversized);
        }
        if data[at..].iter().fold(0, |bits, byte| bits | byte) != 0 {
            return Err(Error::TrailingBytes { end: data_at + at });
        }
        Ok(Node {
            heap: bytes,
            slots,
            children: Vec::new(),
            prefix: (start + HEADER_BYTES) as u32..(start + table_at) as u32,
            suffix_bytes,
            value_bytes: at - suffix_bytes,
            run_end: count,
            run_len: 0,
            level,
        })
    }

    /// Appends exactly [`encoded_len`](Self::encoded_len) bytes to `out`.
    pub fn encode(&self, out: &mut Vec<u8>) {
        assert!(self.children.is_empty(), "a node is encoded before its children are stored");
        assert!(self.encoded_len() <= NODE_BYTES_MAX, "an overfull node was not split");
        out.reserve(self.encoded_len());
        out.extend_from_slice(&[self.level, 0]);
        out.extend_from_slice(&(self.len() as u16).to_le_bytes());
        out.extend_from_slice(&(self.prefix.len() as u16).to_le_bytes());
        out.extend_from_slice(self.prefix());
        let mut end = 0;
        for slot in &self.slots {
            for len in [slot.suffix_len, slot.value_len] {
                end += len;
                out.extend_from_slice(&u16::to_le_bytes(end));
            }
        }
        for slot in &self.slots {
            out.extend_from_slice(&self.heap[slot.suffix().start..slot.value().end]);
        }
    }

    /// The size of the stored form.
    pub fn encoded_len(&self) -> usize {
        HEADER_BYTES + self.len() * SLOT_BYTES + self.live_bytes()
    }
}

fn read_u16(low: u8, high: u8) -> usize {
    usize::from(u16::from_le_bytes([low, high]))
}
