//! The status in the text format of Prometheus. Every metric is a gauge.

use crate::base::Result;
use crate::cli::print::Out;
use crate::journal::control::Status;
use crate::service::overview::{Moment, Overview, Transfer};

/// The labels of a sample, and its value.
type Sample = (String, f64);

fn labels(pairs: &[(&str, &dyn ToString)]) -> String {
    let escape = |text: String| crate::base::text::printable(&text).replace('\\', "\\\\").replace('"', "\\\"");
    let pairs: Vec<_> = pairs.iter().map(|(name, value)| format!("{name}=\"{}\"", escape(value.to_string()))).collect();
    format!("{{{}}}", pairs.join(","))
}

fn alone(value: impl Into<Option<f64>>) -> Vec<Sample> {
    Vec::from_iter(value.into().map(|value| (String::new(), value)))
}

fn each<T>(items: &[T], name: impl Fn(&T) -> String, value: impl Fn(&T) -> Option<f64>) -> Vec<Sample> {
    items.iter().filter_map(|item| Some((name(item), value(item)?))).collect()
}

/// Transfers in separate containers can have the same process id and output, and a series must not be repeated.
fn transfer_labels(transfer: &Transfer, all: &[Transfer]) -> String {
    let earlier = all.iter().take_while(|other| !std::ptr::eq(*other, transfer));
    match earlier.filter(|other| other.pid == transfer.pid && other.output == transfer.output).count() {
        0 => labels(&[("pid", &transfer.pid), ("output", &transfer.output)]),
        twin => labels(&[("pid", &transfer.pid), ("output", &transfer.output), ("twin", &twin)]),
    }
}

pub(super) fn show(out: &mut Out, site: &Overview) -> Result<()> {
    let (flag, seconds) = (|is_so: bool| Some(f64::from(u8::from(is_so))), |moment: Moment| moment.0.0 as f64 / 1e6);
    let logsets = |value| each(&site.logsets, |logset| labels(&[("logset", &logset.number)]), value);
    let databases =
        |value: &dyn Fn(&_) -> _| each(&site.capture.databases, |database| labels(&[("path", &database.path)]), value);
    let transfers = |value: &dyn Fn(&_) -> _| each(&site.transfers, |one| transfer_labels(one, &site.transfers), value);
    let standbys = |value: &dyn Fn(&_) -> _| {
        each(&site.standbys, |standby| labels(&[("name", &standby.name), ("id", &standby.id)]), value)
    };
    let states =
        each(&site.logsets, |logset| labels(&[("logset", &logset.number), ("state", &logset.state)]), |_| Some(1.0));
    let (range, archive) = (site.recoverable, site.archive.as_ref());
    let metrics = [
        ("active", "Whether the journal takes transactions.", alone(flag(site.status == Status::Active))),
        ("alarm", "Whether writers are waiting or failing.", alone(flag(site.alarm.is_some()))),
        ("last_seq", "The last transaction.", alone(site.last_seq.0 as f64)),
        ("last_timestamp_seconds", "The time of the last transaction.", alone(site.last_time.map(seconds))),
        ("synced_seq", "The last transaction that is on disk.", alone(site.synced_seq.0 as f64)),
        (
            "recoverable_first_seq",
            "The earliest point of recovery.",
            alone(range.map(|range| range.first_seq.0 as f64)),
        ),
        (
            "recoverable_first_timestamp_seconds",
            "The time of that point.",
            alone(range.map(|range| seconds(range.first_time))),
        ),
        ("file_system_used_ratio", "How full the fullest file system is.", alone(site.capacity_percent / 100.0)),
        ("logset_state", "The state of each logset.", states),
        (
            "logset_used_bytes",
            "What each logset holds.",
            logsets(|logset: &crate::service::overview::Logset| Some(logset.used_bytes as f64)),
        ),
        (
            "archive_up",
            "Whether the archive can be listed.",
            alone(archive.and_then(|archive| flag(archive.error.is_none()))),
        ),
        (
            "archive_last_seq",
            "The last archived transaction.",
            alone(archive.and_then(|archive| archive.last_seq).map(|seq| seq.0 as f64)),
        ),
        (
            "sync_daemon_up",
            "Whether jlogsync is at work.",
            alone(flag(site.sync_daemon.as_ref().is_some_and(|daemon| daemon.working))),
        ),
        (
            "capture_up",
            "Whether each database is being captured.",
            databases(&|database| flag(database.state == "capturing")),
        ),
        ("capture_lag_seconds", "Older commits are in the journal.", databases(&|database| database.lag_seconds)),
        (
            "capture_wal_bytes",
            "The size of each write-ahead log.",
            databases(&|database| Some(database.wal_bytes as f64)),
        ),
        (
            "capture_catch_ups",
            "How often commits were missed, and then journaled together.",
            databases(&|database| Some(database.catch_ups as f64)),
        ),
        (
            "jlogdup_up",
            "Whether each jlogdup runs without trouble.",
            transfers(&|transfer| flag(transfer.error.is_none())),
        ),
        (
            "jlogdup_errors",
            "The transactions that it has set aside.",
            transfers(&|transfer| Some(transfer.errors as f64)),
        ),
        (
            "jlogdup_lag_transactions",
            "What it has yet to read.",
            transfers(&|transfer| Some(transfer.lag?.transactions as f64)),
        ),
        ("jlogdup_lag_seconds", "The age of the oldest of that.", transfers(&|transfer| Some(transfer.lag?.seconds))),
        ("standby_connected", "Whether each standby is connected.", standbys(&|standby| flag(standby.connected))),
        (
            "standby_lag_transactions",
            "What it has yet to confirm.",
            standbys(&|standby| Some(standby.lag.transactions as f64)),
        ),
        ("standby_lag_seconds", "The age of the oldest of that.", standbys(&|standby| Some(standby.lag.seconds))),
    ];
    for (name, help, samples) in metrics.iter().filter(|metric| !metric.2.is_empty()) {
        out.line(format_args!("# HELP rollforward_{name} {help}"))?;
        out.line(format_args!("# TYPE rollforward_{name} gauge"))?;
        samples.iter().try_for_each(|(labels, value)| out.line(format_args!("rollforward_{name}{labels} {value}")))?;
    }
    Ok(())
}
