//! Capture: journaling the commits of enrolled SQLite databases.
//!
//! One process at a time captures for a site, with a thread for each database. It is the daemon, or else a
//! command that found no daemon and does the work once.

mod attach;
mod checkpoint;
pub(crate) mod enrolment;
mod follow;
mod image;
mod mirror;
mod paging;
mod record;
mod restored;
pub(crate) mod service;
mod source;
mod worker;

use std::path::Path;

use self::attach::Purpose;
use self::enrolment::{Enrolment, Enrolments, Options};
use self::follow::Follower;
pub(crate) use self::mirror::snapshot::MirrorSnapshot;
pub(crate) use self::source::WriteMode;
pub(crate) use self::worker::Report;
use super::format::pages::Header;
use crate::base::stored::StoredPath;
use crate::base::{ErrorKind, Result, Stop, fail, file};
use crate::journal::Journal;

/// Enrols a database and journals its base, unless that is declined. Says whether it was not yet enrolled; if it was,
/// only its options change.
pub(crate) fn add(journal: &Journal, enrolment: &Enrolment, with_base: bool, stop: &Stop) -> Result<bool> {
    let _changing = Enrolments::lock(journal)?;
    let mut enrolments = Enrolments::of(journal)?;
    if enrolments.databases.contains(enrolment) {
        return Ok(false);
    }
    let (is_new, path) = (enrolments.add(enrolment)?, &*enrolment.path);
    let follow = || {
        if !enrolment.options.keeps_mode {
            checkpoint::switch_to_wal(path)?;
        }
        mirror::remove(&enrolment.mirror_folder(journal))?;
        Follower::attach(journal, enrolment, Purpose::Enrolment { with_base }, stop)?.close()
    };
    // The log is held until a daemon holds it, so that no commit slips between the two.
    let mut _source = None;
    if is_new {
        journal.check_active()?;
        Header::of_file(path)?;
        _source = Some(follow().map_err(|error| error.within(path.display()))?);
    }
    enrolments.store(journal)?;
    service::ask_daemon_until(journal, service::Request::Sync, stop).map(|_| is_new)
}

/// Enrols a database that a recovery or a promotion puts into service, with the options that it had.
pub(crate) fn resume(journal: &Journal, path: &Path, id: String, partition: u32, stop: &Stop) -> Result<()> {
    let (enrolments, path) = (Enrolments::of(journal)?, StoredPath(path.to_owned()));
    let released = enrolments.released.iter().find(|(other, _)| *other == path).map(|(_, options)| *options);
    let options = enrolments.find(&path).map(|found| found.options).or(released).unwrap_or_default();
    add(journal, &Enrolment { path, id, partition, options }, true, stop).map(drop)
}

/// Journals a database's last commits, and stops capturing it. What the journal holds of it stays.
pub(crate) fn remove(journal: &Journal, path: &Path, stop: &Stop) -> Result<()> {
    let _changing = Enrolments::lock(journal)?;
    let (mut enrolments, path) = (Enrolments::of(journal)?, file::resolve(path)?);
    let Some(enrolment) = enrolments.remove(&path) else {
        fail!(Usage, "{} is not enrolled; 'jlogsql show' lists what is", path.display());
    };
    let reports = service::sync(journal, stop)?;
    if let Some(error) = reports.iter().find(|report| *report.path == *path).and_then(|report| report.error.as_ref()) {
        log::warn!("its last commits may not be in the journal: {error}");
    }
    let_go(journal, enrolments, &enrolment, stop)?;
    checkpoint::remove_companions(&path).unwrap_or_else(|error| log::debug!("{}: {error}", path.display()));
    Ok(())
}

/// Stops capturing a database without looking at it, since what is at its path is not what was being captured.
pub(crate) fn release(journal: &Journal, path: &Path, stop: &Stop) -> Result<()> {
    let _changing = Enrolments::lock(journal)?;
    let mut enrolments = Enrolments::of(journal)?;
    let Some(enrolment) = enrolments.remove(path) else { return Ok(()) };
    if enrolment.options != Options::default() {
        enrolments.released.push((enrolment.path.clone(), enrolment.options));
    }
    let_go(journal, enrolments, &enrolment, stop)
}

fn let_go(journal: &Journal, mut remaining: Enrolments, enrolment: &Enrolment, stop: &Stop) -> Result<()> {
    remaining.store(journal)?;
    if let Err(error) = service::ask_daemon_until(journal, service::Request::Sync, stop) {
        // The daemon may still have it. It stays enrolled, so that the command can be run again.
        if error.kind() == ErrorKind::Interrupted {
            remaining.add(enrolment).and_then(|_| remaining.store(journal))?;
        }
        return Err(error);
    }
    mirror::remove(&enrolment.mirror_folder(journal))?;
    file::remove_if_present(&enrolment.image_path(journal))?;
    journal.note_end(&enrolment.path, journal.position()?.seq)
}

/// The last transaction of a database that is not being captured.
pub(crate) fn last_link(journal: &Journal, enrolment: &Enrolment) -> Result<Option<crate::change::Link>> {
    Ok(mirror::saved_progress(&enrolment.mirror_folder(journal))?.and_then(|progress| progress.last))
}

/// The first error among the reports, after the others have been logged.
pub(crate) fn first_error(reports: Vec<Report>) -> Result<()> {
    let mut errors = reports.into_iter().filter_map(|report| report.error);
    let Some(first) = errors.next() else { return Ok(()) };
    errors.for_each(|error| log::error!("{error}"));
    Err(first)
}
