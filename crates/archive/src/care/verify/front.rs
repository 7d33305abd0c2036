//! Reading again what an open reads once: the header, the slots, their copies and the log.

use cartridge_format::{
    BLOCK_BYTES, BlockId, Checksum, Damage, Header, KEYRING_OFFSET, Keyring, PageHeader, PageKind,
    Pointer, RecordHeader,
};
use cartridge_pager::{Log, Pager};

use super::{Problem, Report};
use crate::engine::Head;
use crate::{Error, Result};

pub(super) fn check(pager: &Pager, head: &Head, report: &mut Report) {
    if let Err(error) = check_header(pager, report) {
        report.problems.push(Problem::new(format_args!("the header: {error}")));
    }
    match pager.read_checkpoint().map_err(Error::from) {
        Ok(newest) => report
            .warnings
            .extend(newest.spare_damage().map(|damage| format!("one meta slot: {damage}"))),
        Err(error) => report.problems.push(Problem::of(&error)),
    }
    if let Some(Err(error)) = head.checkpoint.slot().copy.map(|block| check_slot_copy(pager, block))
    {
        report.warnings.push(format!("the spare copy of the meta slots: {error}"));
    }
    let log = check_log(pager, head);
    // A later checkpoint may have begun a new log in the same blocks.
    if pager.is_current(&head.checkpoint).unwrap_or(true) {
        match log {
            Ok(false) => {}
            Ok(true) => report.warnings.push(format!(
                "commit {} is incomplete, as after a crash, and was left out",
                head.state.txn.next()
            )),
            Err(error) => report.problems.push(Problem::new(format_args!("the log: {error}"))),
        }
    }
}

fn check_header(pager: &Pager, report: &mut Report) -> Result<()> {
    let block = pager.read_unchecked(BlockId(0), BLOCK_BYTES)?;
    if let (true, Err(damage)) =
        (pager.header().encrypted, Keyring::decode(&block[KEYRING_OFFSET..]))
    {
        report.warnings.push(format!("the spare copy of the key slots: {damage}"));
    }
    match Header::decode(&block) {
        Ok(header) if header == *pager.header() => Ok(()),
        Ok(_) => Err(Error::inconsistent("it belongs to another archive")),
        Err(error) => Err(Error::inconsistent(error)),
    }
}

fn check_slot_copy(pager: &Pager, block: BlockId) -> Result<()> {
    let (header, len, crc) = PageHeader::peek(&pager.read_unchecked(block, PageHeader::BYTES)?)?;
    let (len, checksum) = (len.min(BLOCK_BYTES as u32), Checksum { crc, sha256: None });
    let pointer = Pointer { block, len, generation: header.generation, checksum };
    pager.read_page(&pointer, PageKind::SlotCopy)?;
    Ok(())
}

/// Fails unless the disk still has every record of `head`. Returns whether a torn one follows.
fn check_log(pager: &Pager, head: &Head) -> Result<bool> {
    let slot = head.checkpoint.slot();
    let Some(place) = slot.log else { return Ok(false) };
    let start = Log::start(place, slot.sequence);
    let end = start.read_new(pager)?.last().map_or(start, |last| last.after);
    let next = end.sequence().next();
    if end.sequence() < head.state.sequence {
        return Err(Damage::LostRecord { sequence: next }.into());
    }
    let bytes = pager.read_unchecked(place.start, place.blocks as usize * BLOCK_BYTES)?;
    let begun = [end.used_bytes(), end.used_bytes().next_multiple_of(BLOCK_BYTES as u64)]
        .iter()
        .any(|&at| {
            let header =
                RecordHeader::decode(bytes.get(at as usize..).unwrap_or_default(), place.salt, at);
            header.is_some_and(|header| header.sequence == next)
        });
    // A live writer may have appended it since the records were read.
    Ok(head.stranded_record || (begun && end.read_new(pager)?.is_empty()))
}
