//! The ways to name a point in the journal. What could mean two different moments is refused.

use jiff::civil::{Date, DateTime, Time as Clock};
use jiff::tz::AmbiguousOffset;
use jiff::{Timestamp, ZonedDateTime};

use crate::base::{Result, error, fail};
use crate::change::{Seq, Time};
use crate::journal::Bound;

const DATE_FORMS: &[&str] = &["%Y-%m-%d", "%d-%b-%Y", "%d-%B-%Y", "%b-%d-%Y", "%B-%d-%Y", "%Y-%b-%d"];
const CLOCK_FORMS: &[&str] = &["%H:%M:%S%.f", "%H:%M", "%I:%M:%S%p", "%I:%M%p"];

/// Reads a sequence number or a time. A time without an offset is in the zone of `now`.
pub(crate) fn parse(text: &str, now: &ZonedDateTime) -> Result<Option<Bound>> {
    let lower = text.trim().to_ascii_lowercase();
    if let Some(number) = lower.strip_prefix("seq:") {
        let seq = number.parse().map_err(|_| error!(Usage, "'{text}' needs a transaction's number after seq:"))?;
        return Ok(Some(Bound::Seq(Seq(seq))));
    }
    let moment = if let Some(span) = lower.strip_suffix("ago") {
        humantime::parse_duration(span.trim()).ok().and_then(|span| now.timestamp().checked_sub(span).ok())
    } else if lower == "now" {
        Some(now.timestamp())
    } else if let Ok(timestamp) = text.trim().parse::<Timestamp>() {
        Some(timestamp)
    } else {
        civil(text, now.date())?.map(|civil| in_zone(civil, now)).transpose()?
    };
    Ok(moment.map(|moment| Bound::Time(Time(moment.as_microsecond()))))
}

fn civil(text: &str, today: Date) -> Result<Option<DateTime>> {
    if let Some(civil) = text.parse().ok().filter(|_| text.contains('-')) {
        return Ok(Some(civil));
    }
    let (clocks, dates): (Vec<_>, Vec<_>) =
        text.split([',', ' ']).filter(|part| !part.is_empty()).partition(|part| part.contains(':'));
    let clock = match clocks[..] {
        [] if !dates.is_empty() => Some(Clock::midnight()),
        [clock] => CLOCK_FORMS.iter().find_map(|form| Clock::strptime(form, clock).ok()),
        _ => None,
    };
    let date = if dates.is_empty() { Some(today) } else { date(&dates.join("-").replace(['/', '.'], "-"), text)? };
    Ok(date.zip(clock).map(|(date, clock)| date.to_datetime(clock)))
}

fn date(dashed: &str, typed: &str) -> Result<Option<Date>> {
    let read = |form: &str| Date::strptime(form, dashed).ok().filter(|date| date.year() >= 1000);
    match (read("%d-%m-%Y"), read("%m-%d-%Y")) {
        (Some(first), Some(second)) if first != second => {
            fail!(Usage, "'{typed}' may mean {first} or {second}; write one of those")
        }
        (first, second) => Ok(first.or(second).or_else(|| DATE_FORMS.iter().find_map(|form| read(form)))),
    }
}

fn in_zone(civil: DateTime, now: &ZonedDateTime) -> Result<Timestamp> {
    let ambiguous = now.time_zone().to_ambiguous_timestamp(civil);
    match ambiguous.offset() {
        AmbiguousOffset::Gap { .. } => {
            fail!(Usage, "the clocks skipped {civil} for daylight saving; give a time with its offset")
        }
        AmbiguousOffset::Fold { before, after } => {
            fail!(Usage, "{civil} came twice, because of daylight saving; write {civil}{before} or {civil}{after}")
        }
        AmbiguousOffset::Unambiguous { .. } => {
            ambiguous.unambiguous().map_err(|cause| error!(Usage, "{civil}: {cause}"))
        }
    }
}

#[cfg(test)]
mod tests {
    use jiff::tz::TimeZone;

    use super::*;

    fn read(text: &str) -> Result<Option<String>> {
        let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        let now = "2026-11-20T12:00:00Z".parse::<Timestamp>().unwrap().to_zoned_datetime(zone);
        parse(text, &now).map(|bound| bound.map(|bound| bound.to_string()))
    }

    #[test]
    fn every_spelling_gives_its_moment() {
        for (text, expected) in [
            ("SEQ:42", "seq:42"),
            ("10m ago", "2026-11-20T11:50:00.000000Z"),
            ("2026-07-01T10:00:00.25+02:00", "2026-07-01T08:00:00.250000Z"),
            ("2026-07-01 10:00:00", "2026-07-01T08:00:00.000000Z"),
            ("10:36:27", "2026-11-20T09:36:27.000000Z"),
            ("1:30pm", "2026-11-20T12:30:00.000000Z"),
            ("20-NOV-2006", "2006-11-19T23:00:00.000000Z"),
            ("10:36:27,20-NOV-2006", "2006-11-20T09:36:27.000000Z"),
            ("20 nov 2006,10:36", "2006-11-20T09:36:00.000000Z"),
            ("November 20, 2006", "2006-11-19T23:00:00.000000Z"),
            ("20/11/2006", "2006-11-19T23:00:00.000000Z"),
            ("11/20/2006", "2006-11-19T23:00:00.000000Z"),
        ] {
            assert_eq!(read(text).unwrap().as_deref(), Some(expected), "{text}");
        }
    }

    #[test]
    fn what_may_mean_two_moments_is_refused() {
        for (text, cause) in
            [("03/04/2026", "may mean"), ("2026-10-25 02:30", "came twice"), ("2026-03-29 02:30", "skipped")]
        {
            assert!(read(text).unwrap_err().to_string().contains(cause), "{text}");
        }
        for text in ["", "1042", "25:00", "31-FEB-2026", "20-NOV-06"] {
            assert_eq!(read(text).unwrap(), None, "{text}");
        }
    }
}
