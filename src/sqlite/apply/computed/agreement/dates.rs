//! The date and time functions. Versions differ on days that do not exist, on rounding to milliseconds, and on which
//! modifiers and formats they know.

use std::sync::LazyLock;

use regex::Regex;

use super::{numbers, plain_text};
use crate::change::Value;

/// The years 400 to 9998, as Julian days and as Unix times.
const DAYS: std::ops::Range<f64> = 1_867_157.0..5_373_119.0;
const SECONDS: std::ops::Range<f64> = -49_544_438_400.0..253_370_764_800.0;

fn pattern(text: &str) -> Regex {
    Regex::new(text).expect("the pattern is valid")
}

pub(super) fn holds(name: &str, values: &[Value<'_>]) -> bool {
    static FORMAT: LazyLock<Regex> = LazyLock::new(|| pattern("^(?:[^%]|%[dfHjmMsSwWY%])+$"));
    static MODIFIER: LazyLock<Regex> = LazyLock::new(|| {
        let shift = "[-+]?[0-9]{1,3} (?:month|year)s?|[-+]?[0-9]{1,5} (?:second|minute|hour|day)s?";
        pattern(&format!("(?i-u)^(?:start of (?:day|month|year)|weekday [0-6]|{shift})$"))
    });
    let (format, values) = match values {
        [format, rest @ ..] if name == "strftime" => (plain_text(format).filter(|text| FORMAT.is_match(text)), rest),
        _ => (Some(""), values),
    };
    let (Some(format), [time, modifiers @ ..]) = (format, values) else { return false };
    let is_unix = modifiers.first().and_then(plain_text).is_some_and(|word| word.eq_ignore_ascii_case("unixepoch"));
    let modifiers = &modifiers[usize::from(is_unix)..];
    let is_known = |modifier: &Value<'_>| plain_text(modifier).is_some_and(|text| MODIFIER.is_match(text));
    let shown = match name {
        "date" => Shown::Days,
        "julianday" => Shown::Milliseconds,
        "strftime" if format.contains("%f") => Shown::Milliseconds,
        "strftime" if !format.contains("%S") && !format.contains("%s") => Shown::Minutes,
        _ => Shown::Seconds,
    };
    let number = match (time, plain_text(time)) {
        (Value::Null, _) => return true,
        (Value::Integer(_) | Value::Real(_), _) => numbers::read(time),
        (_, Some(text)) if text.parse::<f64>().is_ok() => numbers::read(time),
        (_, Some(text)) if is_no_time(text) => return true,
        (_, Some(text)) => return !is_unix && is_plain_time(text, shown) && modifiers.iter().all(is_known),
        _ => None,
    };
    let is_plain = |number: f64| match is_unix {
        true => SECONDS.contains(&number) && (number >= 0.0 || number.fract() == 0.0),
        false => DAYS.contains(&number) || (number > 6e6 && modifiers.is_empty()),
    };
    number.is_some_and(is_plain) && modifiers.iter().all(is_known)
}

/// The smallest unit that a result shows.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Shown {
    Days,
    Minutes,
    Seconds,
    Milliseconds,
}

/// Whether every version gives NULL for it.
fn is_no_time(text: &str) -> bool {
    let is_foreign = |sign: char| !sign.is_ascii_digit() && !sign.is_whitespace() && !"-+:.TZzEe".contains(sign);
    let is_now = ["now", "subsec", "subsecond"].iter().any(|word| text.eq_ignore_ascii_case(word));
    text.is_empty() || text.starts_with("0000-00-00") || (text.contains(is_foreign) && !is_now)
}

fn is_plain_time(text: &str, shown: Shown) -> bool {
    static TIME: LazyLock<Regex> = LazyLock::new(|| {
        let clock =
            r"(?:[01]\d|2[0-3]):([0-5]\d)(?::([0-5]\d)(?:\.(\d{1,9}))?)? ?(?:Z|[-+](?:0\d|1[0-4]):?(?:00|30|45))?";
        pattern(&format!(r"(?-u)^(?:(\d{{4}}-\d\d-\d\d)(?:[ T]|$))?(?:{clock})?$"))
    });
    let Some(found) = TIME.captures(text) else { return false };
    let [date, minute, second, fraction] = [1, 2, 3, 4].map(|group| found.get(group).map_or("", |part| part.as_str()));
    let is_real_day = |day: jiff::civil::Date| (400..9999).contains(&day.year()) || [1, 12].contains(&day.month());
    let microseconds: u32 = format!("{fraction:0<6}")[..6].parse().unwrap_or(0);
    // Older versions carry this into the next second.
    let carry_is_shown = match shown {
        Shown::Days => second == "59" && ["14", "29", "44", "59"].contains(&minute),
        Shown::Minutes => second == "59",
        Shown::Seconds | Shown::Milliseconds => true,
    };
    (date.is_empty() || date.parse().is_ok_and(is_real_day))
        && !(microseconds >= 999_499 && carry_is_shown)
        && !(shown == Shown::Milliseconds && (499..=500).contains(&(microseconds % 1000)))
}
