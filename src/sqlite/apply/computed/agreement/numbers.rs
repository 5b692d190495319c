//! Between numbers and text. Older versions work in `long double` and print 15 digits; newer ones are exact.

use std::f64::consts::{LN_2, LN_10};
use std::sync::LazyLock;

use regex::bytes::Regex;

use super::{ask_bundled, has_plain_characters};
use crate::change::Value;

/// The digits that every version prints, and those that it reads.
const PRINTED_DIGITS: usize = 15;
const READ_DIGITS: usize = 18;
/// The largest power of ten that a real holds exactly.
const EXACT_POWER: i64 = 22;

pub(super) fn prints_alike(value: &Value<'_>) -> bool {
    let Value::Real(number) = *value else { return true };
    let shortest = format!("{number:e}");
    let Some((digits, Ok(exponent))) = shortest.split_once('e').map(|(digits, rest)| (digits, rest.parse::<i32>()))
    else {
        return false;
    };
    let classic = match exponent {
        _ if number == 0.0 && number.is_sign_negative() => return false,
        -4..15 => format!("{number:?}"),
        -40..40 => format!("{digits}{}e{exponent:+03}", if digits.contains('.') { "" } else { ".0" }),
        _ => return false,
    };
    digits.bytes().filter(u8::is_ascii_digit).count() <= PRINTED_DIGITS
        && ask_bundled("SELECT CAST(? AS TEXT)", &[value]) == Some(Some(classic))
}

/// The number that text starts with, and the rest.
fn split_number(text: &[u8]) -> (&str, &[u8]) {
    static NUMBER: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r"(?-u)^\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)").expect("the pattern is valid")
    });
    match NUMBER.captures(text).and_then(|found| found.get(1)) {
        Some(number) => (str::from_utf8(number.as_bytes()).unwrap_or_default(), &text[number.end()..]),
        None => ("", text),
    }
}

/// Whether every version reads this number alike. Rounding first to 64 bits and then to 53 gives the nearest real
/// unless the number is all but halfway between two.
pub(in crate::sqlite::apply::computed) fn is_plain_number(text: &str) -> bool {
    let text = text.trim_start_matches(['-', '+']).to_ascii_lowercase();
    let (mantissa, exponent) = text.split_once('e').unwrap_or((&text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = format!("{whole}{fraction}");
    let significant = digits.trim_matches('0');
    if text.starts_with("0x") || significant.is_empty() {
        return true;
    }
    let (Ok(number), Ok(exponent)) = (significant.parse::<u128>(), exponent.parse::<i32>()) else { return false };
    let zeros = digits.len() - digits.trim_end_matches('0').len();
    let power = i64::from(exponent) + zeros as i64 - fraction.len() as i64;
    if significant.len() > READ_DIGITS || power.abs() > EXACT_POWER {
        return false;
    }
    let scaled = number * 10u128.pow(20);
    let error = (scaled >> 64) + (scaled >> 66);
    let real = |scaled: u128| format!("{scaled}e{}", power - 20).parse::<f64>();
    real(scaled - error) == real(scaled + error)
}

/// A value as a real, if every version takes it for the same number.
pub(super) fn read(value: &Value<'_>) -> Option<f64> {
    match value {
        Value::Null => Some(0.0),
        Value::Integer(number) => Some(*number as f64),
        Value::Real(number) => Some(*number),
        Value::Text(bytes) | Value::Utf16(bytes) | Value::Blob(bytes) => {
            let number = split_number(bytes).0;
            // Only newer versions read "Inf".
            let is_infinity = bytes.trim_ascii_start().len() <= 4 && bytes.to_ascii_lowercase().ends_with(b"inf");
            let has_odd_byte = memchr::memchr2(0, 0x0b, bytes).is_some();
            (is_plain_number(number) && !is_infinity && !has_odd_byte).then(|| number.parse().unwrap_or(0.0))
        }
    }
}

/// Affinity converts only text that is all a number. Versions disagree on whether a NUL ends the text.
pub(super) fn converts_alike(value: &Value<'_>) -> bool {
    let Value::Text(bytes) = value else { return true };
    let (number, rest) = split_number(bytes);
    match rest.iter().find(|byte| !b" \t\n\x0b\x0c\r".contains(byte)) {
        None => number.parse::<i64>().is_ok() || is_plain_number(number),
        Some(next) => *next != 0 || number.is_empty(),
    }
}

/// Older versions round up what is just below a half, and have no more than 15 good digits.
pub(super) fn rounds_alike(number: f64, places: i64) -> bool {
    if !(0..=15).contains(&places) {
        return false;
    }
    let scale = 10u64.pow(places as u32) as f64;
    let scaled = number.abs() * scale;
    let beyond_half = number.abs().mul_add(scale, -(scaled.floor() + 0.5));
    let is_exact_half = beyond_half == 0.0 && scaled < 1e11;
    let is_clear = is_exact_half || !(-scaled * 2e-15..scaled * 1e-18).contains(&beyond_half);
    scaled < 1e14 && is_clear && is_plain_number(&format!("{}e-{places}", scaled.round()))
}

/// Older versions derive these from the natural logarithm.
pub(super) fn logarithm_is_alike(name: &str, values: &[Value<'_>]) -> bool {
    match values.iter().map(read).collect::<Option<Vec<_>>>().as_deref() {
        Some(&[number]) if number > 0.0 => {
            let (exact, base) = if name == "log2" { (number.log2(), LN_2) } else { (number.log10(), LN_10) };
            exact == number.ln() / base && exact == number.ln() * (1.0 / base)
        }
        numbers => numbers.is_some() && !matches!(values, [_, Value::Text(_) | Value::Blob(_)]),
    }
}

/// `printf` of integers, of text, and of reals with a fixed number of places.
pub(super) fn formats_alike(format: &[u8], values: &[Value<'_>]) -> bool {
    static FIELD: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r"(?s-u)%[-+ 0]*\d{0,3}(?:\.(\d{1,3}))?(?:l{0,2})(.?)").expect("the pattern is valid")
    });
    let mut values = values.iter();
    let is_alike = |field: regex::bytes::Captures<'_>| {
        let value = if &field[2] == b"%" { &Value::Null } else { values.next().unwrap_or(&Value::Null) };
        let places = field.get(1).map_or(Some(6), |digits| str::from_utf8(digits.as_bytes()).ok()?.parse().ok());
        match (&field[2], read(value).zip(places)) {
            (b"%", _) => true,
            (b"s" | b"q" | b"Q" | b"w", _) => has_plain_characters(value),
            (b"d" | b"i" | b"u" | b"x" | b"X" | b"o", number) => number.is_some(),
            (b"f", Some((number, places))) => {
                let is_negative_zero = number.is_sign_negative() && number * 10f64.powi(places as i32) > -1.0;
                rounds_alike(number, places) && !is_negative_zero
            }
            _ => false,
        }
    };
    !format.is_empty() && !format.contains(&0) && FIELD.captures_iter(format).all(is_alike)
}
