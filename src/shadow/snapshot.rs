//! Reading a live DBE as of one moment, and finding that moment in the journal.

use std::path::Path;
use std::time::Duration;

use rusqlite::Connection;

use crate::base::{Result, Stop, error};
use crate::change::Position;
use crate::site::Site;
use crate::sqlite::ask;
use crate::sqlite::capture::service::{self, Request};
use crate::sqlite::capture::{Report, first_error};

pub(super) const LOCK_WAIT: Duration = Duration::from_secs(20);

/// Starts to read the database as it is now.
pub(super) fn snapshot(connection: &Connection) -> Result<i64> {
    if !connection.is_autocommit() {
        connection.execute_batch("ROLLBACK")?;
    }
    connection.execute_batch("BEGIN")?;
    ask::<i64>(connection, "SELECT count(*) FROM sqlite_schema").and_then(|_| ask(connection, "PRAGMA data_version"))
}

pub(super) fn check_captured(mut reports: Vec<Report>, path: &Path) -> Result<()> {
    reports.retain(|report| *report.path == *path);
    first_error(reports)
}

/// Takes a snapshot that has exactly the commits up to the position that it gives. Writers wait for a moment.
pub(super) fn snapshot_in_journal(site: &Site, path: &Path, connection: &Connection, stop: &Stop) -> Result<Position> {
    let (journal, bolt) = (site.journal()?, crate::sqlite::open(path)?);
    let capture = || {
        let reply = service::ask_daemon_until(&journal, Request::Sync, stop)?;
        check_captured(
            reply.ok_or_else(|| error!(NotReady, "capture is not running; run 'jlogsql run -b'"))?.reports,
            path,
        )
    };
    // Most of what capture has to do is done before the writers are stopped.
    capture()?;
    bolt.busy_timeout(LOCK_WAIT).and_then(|()| bolt.execute_batch("BEGIN IMMEDIATE"))?;
    snapshot(connection).and_then(|_| capture())?;
    let position = journal.position()?;
    bolt.execute_batch("ROLLBACK")?;
    journal.sync_through(position.seq).map(|()| position)
}
