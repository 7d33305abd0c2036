//! The three ways in which a zip file holds a time.
//!
//! Every member has a DOS time, which is local and in steps of two seconds. Extra fields add whole
//! Unix seconds in 32 bits, and NTFS ticks of 100 ns.

use ::zip::{DateTime, ExtraField};
use jiff::tz::TimeZone;

use crate::Timestamp;

const TICKS_PER_SECOND: u64 = 10_000_000;
const SECONDS_FROM_1601_TO_1970: i64 = 11_644_473_600;
const DOS_FIRST: (u16, u16) = (0x0021, 0);
const DOS_LAST: (u16, u16) = (0xff9f, 0xbf7d);

/// The most exact of a member's times.
pub(super) fn modified<'a>(
    dos: Option<DateTime>,
    fields: impl Iterator<Item = &'a ExtraField>,
    zone: &TimeZone,
) -> Option<Timestamp> {
    let mut unix = None;
    for field in fields {
        match field {
            ExtraField::Ntfs(ntfs) if ntfs.mtime() != 0 => return Some(from_ticks(ntfs.mtime())),
            ExtraField::ExtendedTimestamp(times) => unix = times.mod_time(),
            _ => {}
        }
    }
    let seconds = match unix {
        // The top bit means before 1970 or after 2038, and only the DOS time says which.
        Some(bits) if dos.is_some_and(|dos| dos.year() >= 2038) => i64::from(bits),
        Some(bits) => i64::from(bits as i32),
        None => from_dos(dos?, zone)?,
    };
    Some(Timestamp::new(seconds, 0))
}

fn from_ticks(ticks: u64) -> Timestamp {
    let seconds = (ticks / TICKS_PER_SECOND) as i64 - SECONDS_FROM_1601_TO_1970;
    Timestamp::new(seconds, (ticks % TICKS_PER_SECOND) as u32 * 100)
}

fn from_dos(dos: DateTime, zone: &TimeZone) -> Option<i64> {
    let [month, day, hour, minute, second] =
        [dos.month(), dos.day(), dos.hour(), dos.minute(), dos.second()].map(|part| part as i8);
    let local = jiff::civil::DateTime::new(dos.year() as i16, month, day, hour, minute, second, 0);
    Some(zone.to_timestamp(local.ok()?).ok()?.as_second())
}

/// The nearest DOS date and time.
pub(super) fn to_dos(time: Timestamp, zone: &TimeZone) -> (u16, u16) {
    let exact = || {
        let local = zone.to_datetime(jiff::Timestamp::from_second(time.seconds()).ok()?);
        let [month, day, hour, minute, second] =
            [local.month(), local.day(), local.hour(), local.minute(), local.second()]
                .map(|part| part as u8);
        let year = local.year().try_into().ok()?;
        let dos = DateTime::from_date_and_time(year, month, day, hour, minute, second).ok()?;
        Some((dos.datepart(), dos.timepart()))
    };
    exact().unwrap_or(if time.seconds() < i32::MAX.into() { DOS_FIRST } else { DOS_LAST })
}

pub(super) fn to_unix(time: Timestamp) -> Option<u32> {
    let fits = i64::from(i32::MIN)..=i64::from(u32::MAX);
    fits.contains(&time.seconds()).then_some(time.seconds() as u32)
}

pub(super) fn to_ticks(time: Timestamp) -> Option<u64> {
    let seconds = u64::try_from(time.seconds().checked_add(SECONDS_FROM_1601_TO_1970)?).ok()?;
    seconds.checked_mul(TICKS_PER_SECOND)?.checked_add(u64::from(time.nanoseconds() / 100))
}
