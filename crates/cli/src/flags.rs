//! The flags that go after any subcommand, and the values that flags take.

use std::path::PathBuf;
use std::time::Duration;

use cartridge_archive::SessionOptions;

use crate::Failure;

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Shared options")]
pub(crate) struct Flags {
    /// Read the archive as this snapshot saved it
    #[arg(long, global = true, value_name = "SNAPSHOT")]
    pub(crate) at: Option<String>,
    /// Read and write this branch instead of main
    #[arg(long, global = true, value_name = "NAME")]
    pub(crate) branch: Option<String>,
    /// Do only what the archive's policy allows this principal
    #[arg(long = "as", global = true, value_name = "PRINCIPAL")]
    pub(crate) principal: Option<String>,
    /// Give the principal an attribute that the policy's conditions can test. It can be repeated
    #[arg(long, global = true, value_name = "KEY=VALUE", value_parser = attribute)]
    pub(crate) attribute: Vec<(String, String)>,
    /// Refuse to let the principal write more than this
    #[arg(long, global = true, value_name = "SIZE", value_parser = size)]
    pub(crate) quota: Option<u64>,
    /// Refuse to let the principal name more paths and keys than this in a second
    #[arg(long, global = true, value_name = "N")]
    pub(crate) rate_limit: Option<u32>,
    /// Unlock the archive, or encrypt a new one, with 32 raw bytes or 64 hex digits
    #[arg(long, global = true, value_name = "FILE")]
    pub(crate) key_file: Option<PathBuf>,
    /// Print one JSON object a line, for results and for errors
    #[arg(long, global = true)]
    pub(crate) json: bool,
    /// Hide progress and summaries, but not data, warnings or errors
    #[arg(short, long, global = true)]
    pub(crate) quiet: bool,
    /// Wait this long for another writer, then exit with 5
    #[arg(long, global = true, value_name = "SECONDS", default_value = "10", value_parser = seconds)]
    pub(crate) wait: Duration,
    /// Use this much memory for caches, such as 512K or 1GiB
    #[arg(long, global = true, value_name = "SIZE", default_value = "32M", value_parser = size)]
    pub(crate) cache: u64,
    /// Read through a memory mapping instead of system calls
    #[arg(long, global = true)]
    pub(crate) mmap: bool,
}

impl Flags {
    /// The session that `--as` and the flags that go with it describe.
    pub(crate) fn session(&self) -> Result<Option<(&str, SessionOptions)>, Failure> {
        let Some(principal) = &self.principal else {
            return match self.attribute.is_empty()
                && self.quota.is_none()
                && self.rate_limit.is_none()
            {
                true => Ok(None),
                false => Err(Failure::usage("--attribute, --quota and --rate-limit need --as")),
            };
        };
        let options = self
            .attribute
            .iter()
            .fold(SessionOptions::new(), |options, (key, value)| options.attribute(key, value));
        let options = self.quota.into_iter().fold(options, SessionOptions::quota);
        Ok(Some((principal, self.rate_limit.into_iter().fold(options, SessionOptions::rate_limit))))
    }
}

fn attribute(text: &str) -> Result<(String, String), &'static str> {
    let parts = text.split_once('=').filter(|(key, _)| !key.is_empty());
    parts
        .map(|(key, value)| (key.into(), value.into()))
        .ok_or("expected KEY=VALUE, such as team=docs")
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    // Longer than anyone waits, and short enough to add to any clock.
    const SECONDS_MAX: f64 = 1e9;
    match text.parse::<f64>() {
        Ok(seconds) if seconds >= 0.0 => Ok(Duration::from_secs_f64(seconds.min(SECONDS_MAX))),
        _ => Err("expected a number of seconds, such as 0, 2.5 or 60"),
    }
}

/// Parses a number of bytes. As in GNU tools, `K` and `KiB` are 1024, and `KB` is 1000.
pub(crate) fn size(text: &str) -> Result<u64, &'static str> {
    const EXPECTED: &str = "expected a size, such as 4096, 10M, 1.5GiB or 2GB";
    let text = text.trim().to_ascii_lowercase();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let scale: u128 = match unit.as_bytes() {
        [] | b"b" => 1,
        [prefix, rest @ ..] => {
            let power = b"kmgtpe".iter().position(|known| known == prefix).ok_or(EXPECTED)?;
            let base: u128 = match rest {
                b"" | b"i" | b"ib" => 1024,
                b"b" => 1000,
                _ => return Err(EXPECTED),
            };
            base.pow(power as u32 + 1)
        }
    };
    let (whole, fraction) = number.trim_end().split_once('.').unwrap_or((number.trim_end(), ""));
    let digits: u128 = format!("{whole}{fraction}").parse().map_err(|_| EXPECTED)?;
    let divisor = 10u128.checked_pow(fraction.len() as u32).ok_or(EXPECTED)?;
    if scale == 1 && !digits.is_multiple_of(divisor) {
        return Err(EXPECTED);
    }
    let bytes = digits.checked_mul(scale).and_then(|scaled| u64::try_from(scaled / divisor).ok());
    bytes.ok_or("the size is too large")
}

/// A size, or no limit.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limit(pub(crate) Option<u64>);

pub(crate) fn limit(text: &str) -> Result<Limit, &'static str> {
    match text.eq_ignore_ascii_case("none") {
        true => Ok(Limit(None)),
        false => size(text).map(|bytes| Limit(Some(bytes))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_binary_and_decimal_units() {
        for (text, bytes) in [
            ("0", 0),
            ("12B", 12),
            ("10M", 10 << 20),
            ("1GiB", 1 << 30),
            ("1.5 k", 1536),
            ("2GB", 2_000_000_000),
            ("18446744073709551615", u64::MAX),
        ] {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
        for text in ["", "M", "-1", "1.5", "1,5M", "1.2.3M", "16E", "10 bananas", "1é"] {
            assert!(size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_wait_is_any_number_that_is_not_negative() {
        assert_eq!(seconds("0.25"), Ok(Duration::from_millis(250)));
        assert!(seconds("inf").is_ok());
        assert!(seconds("-1").is_err() && seconds("NaN").is_err() && seconds("soon").is_err());
    }
}
