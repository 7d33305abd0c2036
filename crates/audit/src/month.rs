//! The unit of retention.

use std::fmt;
use std::str::FromStr;

use crate::Error;

const MICROS_PER_DAY: i64 = 86_400_000_000;
/// The calendar repeats every 400 years.
const DAYS_PER_CYCLE: i64 = 146_097;

/// A calendar month in UTC. As text it is like `2026-03`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Month(i64);

impl Month {
    /// The month of a time in microseconds from the start of 1970.
    pub fn of(time_micros: i64) -> Self {
        let day = time_micros.div_euclid(MICROS_PER_DAY);
        // Months of average length are never more than a few days out.
        let guess = 1970 * 12 + (day * 4800).div_euclid(DAYS_PER_CYCLE);
        let begun = [guess + 1, guess].into_iter().find(|&month| Self(month).first_day() <= day);
        Self(begun.unwrap_or(guess - 1))
    }

    /// The month after it.
    #[must_use]
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }

    /// When it starts.
    pub fn start_micros(self) -> i64 {
        self.first_day().saturating_mul(MICROS_PER_DAY)
    }

    fn first_day(self) -> i64 {
        // In a year that starts in March, the leap day comes last.
        const DAYS_BEFORE: [i64; 12] = [0, 31, 61, 92, 122, 153, 184, 214, 245, 275, 306, 337];
        const DAYS_TO_1970: i64 = 719_468;
        let (year, month) = ((self.0 - 2).div_euclid(12), (self.0 - 2).rem_euclid(12));
        let leaps = year.div_euclid(4) - year.div_euclid(100) + year.div_euclid(400);
        365 * year + leaps + DAYS_BEFORE[month as usize] - DAYS_TO_1970
    }
}

impl fmt::Display for Month {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:04}-{:02}", self.0.div_euclid(12), self.0.rem_euclid(12) + 1)
    }
}

impl FromStr for Month {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let month =
            text.split_once('-').filter(|(year, _)| year.len() == 4).and_then(|(year, month)| {
                let (year, month) = (year.parse::<u16>().ok()?, month.parse::<u8>().ok()?);
                (1..=12).contains(&month).then(|| Self(i64::from(year) * 12 + i64::from(month) - 1))
            });
        month.ok_or(Error::Syntax { expected: "a month, such as 2026-03" })
    }
}
