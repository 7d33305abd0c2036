//! Points in time.

use std::time::{Duration, SystemTime};

use cartridge_format::Damage;
use cartridge_format::wire::{Put, Reader};

const NANOS_PER_SECOND: u32 = 1_000_000_000;

/// A time to the nanosecond, over the whole range that a filesystem can hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp {
    seconds: i64,
    nanoseconds: u32,
}

impl Timestamp {
    /// `seconds` from the start of 1970 in UTC, negative before it, and then `nanoseconds` more.
    pub const fn new(seconds: i64, nanoseconds: u32) -> Self {
        let carry = (nanoseconds / NANOS_PER_SECOND) as i64;
        Self { seconds: seconds.saturating_add(carry), nanoseconds: nanoseconds % NANOS_PER_SECOND }
    }

    /// Whole seconds from the start of 1970, rounded down.
    pub const fn seconds(self) -> i64 {
        self.seconds
    }

    /// Nanoseconds past [`seconds`](Self::seconds).
    pub const fn nanoseconds(self) -> u32 {
        self.nanoseconds
    }

    /// The same time, if the platform can express it.
    pub fn to_system_time(self) -> Option<SystemTime> {
        let whole = Duration::from_secs(self.seconds.unsigned_abs());
        let epoch = SystemTime::UNIX_EPOCH;
        let time =
            if self.seconds < 0 { epoch.checked_sub(whole) } else { epoch.checked_add(whole) };
        time?.checked_add(Duration::from_nanos(self.nanoseconds.into()))
    }

    /// Whole microseconds from the start of 1970, or the nearest that fit.
    pub(crate) fn micros(self) -> i64 {
        self.seconds.saturating_mul(1_000_000).saturating_add((self.nanoseconds / 1000).into())
    }

    pub(crate) fn encode(self, out: &mut impl Put) {
        out.put_signed(self.seconds);
        out.put_varint(self.nanoseconds.into());
    }

    pub(crate) fn decode(reader: &mut Reader<'_>) -> Result<Self, Damage> {
        let seconds = reader.signed()?;
        Ok(Self { seconds, nanoseconds: reader.bounded((NANOS_PER_SECOND - 1).into())? as u32 })
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let nanos = match time.duration_since(SystemTime::UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        let second = i128::from(NANOS_PER_SECOND);
        Self::new(nanos.div_euclid(second) as i64, nanos.rem_euclid(second) as u32)
    }
}
