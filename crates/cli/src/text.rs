//! Names, times and sizes as people read them.

use std::fmt::Write;

use cartridge_archive::Timestamp;

/// Whether a terminal would act on `c`, or reorder the text around it, instead of showing it.
pub(crate) fn is_unprintable(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// `bytes` with control characters, and whatever is not UTF-8, spelt out.
pub(crate) fn escape(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                c if !is_unprintable(c) => text.push(c),
                c if c.is_ascii() => text.extend((c as u8).escape_ascii().map(char::from)),
                c => text.extend(c.escape_unicode()),
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}

pub(crate) fn hex(bytes: &[u8]) -> String {
    bytes.iter().fold(String::with_capacity(bytes.len() * 2), |mut text, byte| {
        let _ = write!(text, "{byte:02x}");
        text
    })
}

/// Such as `512 B` or `1.5 MiB`.
pub(crate) fn size(bytes: u64) -> String {
    match bytes.checked_ilog2().unwrap_or(0) as usize / 10 {
        0 => format!("{bytes} B"),
        power => {
            let unit = ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power - 1];
            format!("{:.1} {unit}", bytes as f64 / (1u64 << (10 * power)) as f64)
        }
    }
}

/// Such as `1 file` or `2 files`.
pub(crate) fn count(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

fn in_calendar(time: Timestamp) -> Option<jiff::Timestamp> {
    jiff::Timestamp::new(time.seconds(), time.nanoseconds() as i32).ok()
}

/// To the second, in the local zone. Past the calendar's ends, `@` and seconds from 1970.
pub(crate) fn local_time(time: Timestamp) -> String {
    match in_calendar(time) {
        Some(time) => jiff::tz::TimeZone::system().to_datetime(time).strftime("%F %T").to_string(),
        None => format!("@{}", time.seconds()),
    }
}

/// RFC 3339 in UTC, with any fraction. Past the calendar's ends, `@` and seconds from 1970.
pub(crate) fn exact_time(time: Timestamp) -> String {
    in_calendar(time).map_or_else(|| format!("@{}", time.seconds()), |time| time.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escaping_leaves_nothing_for_a_terminal_to_act_on() {
        assert_eq!(escape("café 'a' \"b\"".as_bytes()), "café 'a' \"b\"");
        assert_eq!(escape(b"a\n\x1b[2J\x7f\xff"), r"a\n\x1b[2J\x7f\xff");
        assert_eq!(escape("\u{9b}\u{202e}".as_bytes()), r"\u{9b}\u{202e}");
    }

    #[test]
    fn every_time_prints() {
        assert_eq!(exact_time(Timestamp::new(-1, 500_000_000)), "1969-12-31T23:59:59.5Z");
        for seconds in [i64::MIN, i64::MAX] {
            assert_eq!(exact_time(Timestamp::new(seconds, 1)), format!("@{seconds}"));
            assert_eq!(local_time(Timestamp::new(seconds, 1)), format!("@{seconds}"));
        }
    }

    #[test]
    fn every_size_prints() {
        let sizes = [0, 1023, 1536, u64::MAX].map(size);
        assert_eq!(sizes, ["0 B", "1023 B", "1.5 KiB", "16.0 EiB"]);
    }
}
