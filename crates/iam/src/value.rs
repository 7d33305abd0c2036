//! Numbers, dates and addresses, as conditions read them.

use std::net::IpAddr;

use base64::Engine;
use ipnet::IpNet;

const DECIMALS: usize = 18;

/// A decimal number, exactly, in units of 10⁻¹⁸.
pub(crate) fn number(text: &str) -> Option<i128> {
    let digits = text.strip_prefix(['-', '+']).unwrap_or(text);
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let all = || whole.bytes().chain(fraction.bytes());
    if all().next().is_none() || !all().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let fraction = fraction.trim_end_matches('0');
    let scale = 10i128.pow(DECIMALS.checked_sub(fraction.len())? as u32);
    let mut digits = whole.bytes().chain(fraction.bytes());
    let value = digits.try_fold(0i128, |value, digit| {
        value.checked_mul(10)?.checked_add((digit - b'0').into())
    })?;
    value.checked_mul(if text.starts_with('-') { -scale } else { scale })
}

/// A time in nanoseconds, from seconds since 1970 or from ISO 8601. Without an offset it is UTC.
pub(crate) fn date(text: &str) -> Option<i128> {
    if let Some(seconds) = number(text) {
        return Some(seconds / 1_000_000_000);
    }
    let utc = |text: &str| jiff::tz::Offset::UTC.to_timestamp(text.parse().ok()?).ok();
    let time = text.parse().ok().or_else(|| utc(text)).or_else(|| utc(&format!("{text}-01")))?;
    Some(jiff::Timestamp::as_nanosecond(time))
}

pub(crate) fn boolean(text: &str) -> Option<bool> {
    [false, true]
        .into_iter()
        .find(|value| text.eq_ignore_ascii_case(if *value { "true" } else { "false" }))
}

pub(crate) fn binary(text: &str) -> Option<Vec<u8>> {
    base64::engine::general_purpose::STANDARD.decode(text).ok()
}

/// An IPv4 address is the same address when it is written inside an IPv6 one.
pub(crate) fn address(text: &str) -> Option<IpAddr> {
    text.parse().ok().map(|address: IpAddr| address.to_canonical())
}

pub(crate) fn network(text: &str) -> Option<IpNet> {
    text.parse().ok().or_else(|| address(text).map(IpNet::from))
}
