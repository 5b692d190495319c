//! The values that jlogadmin's options take.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use crate::base::text::{parse_duration, parse_keyword};
use crate::base::{Result, error, fail};
use crate::journal::LogsetNumber;
use crate::journal::control::{STRIPES_MAX, Status, Warning};
use crate::replicate::spec::split_once;

/// A setting that the word `off` takes away.
#[derive(Clone)]
pub(super) struct OrOff<T>(pub(super) Option<T>);

pub(super) fn or_off(text: OsString) -> OrOff<OsString> {
    OrOff(Some(text).filter(|text| !text.is_empty() && !text.eq_ignore_ascii_case("off")))
}

/// For what must not be turned off by a shell variable that happens to be empty.
pub(super) fn named_or_off(text: OsString) -> Result<OrOff<OsString>> {
    if text.is_empty() { Err(error!(Usage, "it is empty; write off to turn it off")) } else { Ok(or_off(text)) }
}

pub(super) fn keep(text: &str) -> Result<OrOff<Duration>> {
    or_off(text.into()).0.map(|_| parse_duration(text, Duration::from_secs(86_400))).transpose().map(OrOff)
}

pub(super) fn interval(text: &str, unit_seconds: u64) -> Result<Duration> {
    let interval = parse_duration(text, Duration::from_secs(unit_seconds))?;
    if interval < Duration::from_millis(1) { Err(error!(Usage, "it must be more than zero")) } else { Ok(interval) }
}

pub(super) fn status(text: &str) -> Result<Status> {
    use Status::{Active, Inactive, Suspended};
    let words = [
        ("on", Active),
        ("active", Active),
        ("off", Inactive),
        ("inactive", Inactive),
        ("susp", Suspended),
        ("suspend", Suspended),
        ("suspended", Suspended),
    ];
    parse_keyword(text, &words)
}

pub(super) fn warning(text: &str) -> Result<Warning> {
    match text.split(',').map(|number| number.trim().parse().ok()).collect::<Option<Vec<u64>>>().as_deref() {
        Some(&[percent @ 1..=100, step_percent @ 1..=100, interval_seconds @ 1..=u64::MAX]) => {
            Ok(Warning { percent, step_percent, interval_seconds })
        }
        _ => fail!(Usage, "write it like 70,1,300: two percentages from 1 to 100, and seconds"),
    }
}

#[derive(Clone)]
pub(super) struct Stripe {
    pub(super) logset: LogsetNumber,
    pub(super) number: usize,
    pub(super) path: Option<PathBuf>,
}

pub(super) fn stripe(text: OsString) -> Result<Stripe> {
    let malformed = || error!(Usage, "write it like 1,1,/logs/set1.1");
    let (logset, rest) = split_once(&text, b',').ok_or_else(malformed)?;
    let (number, path) = split_once(rest, b',').unwrap_or((rest, OsStr::new("")));
    let number = number.to_string_lossy().parse().map_err(|_| malformed())?;
    Ok(Stripe { logset: logset.to_string_lossy().parse()?, number, path: (!path.is_empty()).then(|| path.into()) })
}

pub(super) fn import(text: OsString) -> Result<(LogsetNumber, Vec<PathBuf>)> {
    let (logset, paths) =
        split_once(&text, b',').ok_or_else(|| error!(Usage, "write it like 4,/logs/old.1,/logs/old.2"))?;
    let paths: Vec<PathBuf> =
        paths.as_bytes().split(|&byte| byte == b',').map(|path| OsStr::from_bytes(path).into()).collect();
    if paths.len() > STRIPES_MAX {
        fail!(Usage, "a logset has at most {STRIPES_MAX} files");
    }
    Ok((logset.to_string_lossy().parse()?, paths))
}

#[derive(Clone, Copy)]
pub(super) enum Switch {
    To(LogsetNumber),
    Next,
    Eldest,
}

pub(super) fn switch(text: &str) -> Result<Switch> {
    parse_keyword(text, &[("next", Switch::Next), ("eldest", Switch::Eldest)]).or_else(|_| text.parse().map(Switch::To))
}
