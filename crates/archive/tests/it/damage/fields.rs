//! Edits that keep the framing of a node, log record or slot, so that a vast number gets through.

use cartridge_format::wire::{Put, Reader};
use cartridge_format::{
    BLOCK_BYTES, BlockId, Header, LogPlace, RECORD_HEADER_BYTES, RawSlot, RecordHeader, SLOT_BLOCKS,
};
use fastrand::Rng;

use super::forge::Target;

/// A number at the edge of some limit.
fn edge(rng: &mut Rng) -> u64 {
    let power =
        1u128 << rng.choice([0, 1, 2, 3, 5, 12, 17, 22, 32, 40, 47, 48, 59, 60, 63, 64]).unwrap();
    (power - u128::from(rng.bool())).min(u64::MAX.into()) as u64
}

/// Replaces one of the first varints of `field`, or of the last.
fn widen(rng: &mut Rng, field: &mut Vec<u8>) {
    let starts: Vec<_> = (0..field.len()).filter(|&at| at == 0 || field[at - 1] < 0x80).collect();
    let (skipped, mut number) = (rng.usize(..starts.len().clamp(1, 12)), Vec::new());
    let start = if rng.u8(..4) > 0 { starts.get(skipped) } else { starts.iter().nth_back(skipped) };
    let start = start.copied().unwrap_or(0);
    let end = (start..field.len()).find(|&at| field[at] < 0x80).map_or(field.len(), |at| at + 1);
    number.put_varint(edge(rng));
    field.splice(start..end, number);
}

/// Changes one value of a node. The last entries make room, if any is needed.
pub(crate) fn change_node(rng: &mut Rng, body: &mut [u8]) {
    let number = |at: usize| usize::from(u16::from_le_bytes([body[at], body[at + 1]]));
    let (count, table) = (number(2), 6 + number(4));
    let end = |index: usize| {
        table + 4 * count + index.checked_sub(1).map_or(0, |last| number(table + 2 * last))
    };
    let mut parts: Vec<_> =
        (0..2 * count).map(|index| body[end(index)..end(index + 1)].to_vec()).collect();
    let value = 2 * rng.usize(..count) + 1;
    match rng.u8(..6) {
        0 => parts[value] = parts[2 * rng.usize(..count) + 1].clone(),
        1 => drop(parts.drain(value - 1..=value)),
        _ => widen(rng, &mut parts[value]),
    }
    while table + parts.iter().map(|part| 2 + part.len()).sum::<usize>() > body.len() {
        parts.truncate(parts.len() - 2);
    }
    let (mut encoded, mut end) = (body[..table].to_vec(), 0);
    encoded[2..4].copy_from_slice(&(parts.len() as u16 / 2).to_le_bytes());
    for part in &parts {
        end += part.len() as u16;
        encoded.put(&end.to_le_bytes());
    }
    encoded.put(&parts.concat());
    encoded.resize(body.len(), 0);
    body.copy_from_slice(&encoded);
}

/// Changes one field of a log record that has its block to itself.
pub(crate) fn change_record(rng: &mut Rng, bytes: &mut [u8], target: &Target) {
    let mut reader = Reader::new(&bytes[target.body.clone()], "a record");
    // Each field, and whether its length goes before it.
    let mut fields = Vec::new();
    let mut shape: &[u8] = b"n";
    loop {
        for kind in shape {
            let mut field = Vec::new();
            match kind {
                b'n' => field.put_varint(reader.varint().unwrap()),
                _ => field.put(reader.bytes().unwrap()),
            }
            fields.push((field, *kind == b's'));
        }
        let Ok(code) = reader.u8() else { break };
        fields.push((vec![code], false));
        shape = [&b"nss"[..], b"ns", b"s", b"nsss", b"nn"][usize::from(code) - 1];
    }
    let (field, _) = rng.choice(&mut fields).unwrap();
    widen(rng, field);
    let mut body = Vec::new();
    for (field, counted) in fields {
        if counted { body.put_bytes(&field) } else { body.put(&field) }
    }
    let (LogPlace { start, salt, .. }, at) =
        (slot_of(bytes).1.log.unwrap(), target.body.start - RECORD_HEADER_BYTES);
    let offset = at as u64 - start.offset();
    let (header, mut record) =
        (RecordHeader::decode(&bytes[at..], salt, offset).unwrap(), Vec::new());
    RecordHeader { len: body.len() as u32, ..header }.encode(salt, offset, &mut record);
    record.put(&body);
    bytes[at..][..record.len()].copy_from_slice(&record);
}

pub(crate) fn slot_of(bytes: &[u8]) -> (Header, cartridge_format::Slot) {
    let header = Header::decode(bytes).unwrap();
    let raw = RawSlot::verify(&bytes[BLOCK_BYTES..2 * BLOCK_BYTES], SLOT_BLOCKS[0]).unwrap();
    let slot = raw.open(&header, None).unwrap();
    (header, slot)
}

/// Changes some numbers of the slot.
pub(crate) fn change_slot(rng: &mut Rng, bytes: &mut [u8]) {
    let (header, mut slot) = slot_of(bytes);
    for _ in 0..rng.u8(1..=3) {
        let (number, root, other) =
            (edge(rng), rng.usize(..slot.roots.len()), rng.usize(..slot.roots.len()));
        match rng.u8(..16) {
            0 => slot.generation.0 = number,
            1 => slot.sequence.0 = number,
            2 => slot.txn.0 = number,
            3 => slot.blocks = number,
            4 => slot.log = Some(LogPlace { start: BlockId(number), blocks: 16, salt: 1 }),
            5 => slot.space = slot.space.map(|(_, top)| (number, top)).filter(|_| number > 0),
            6 => slot.copy = Some(BlockId(number)),
            7 => slot.roots[root].entries = number,
            8 => slot.roots[root].page = slot.roots[other].page,
            9 => drop(slot.roots.remove(root)),
            _ => *rng.choice(&mut slot.registers).unwrap() = number,
        }
    }
    bytes[BLOCK_BYTES..3 * BLOCK_BYTES].copy_from_slice(&slot.encode(&header, None).repeat(2));
}
