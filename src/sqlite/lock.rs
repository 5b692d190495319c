//! The one wait for a lock that another program holds on an SQLite database.

use std::fmt::Display;
use std::path::Path;
use std::time::{Duration, Instant};

use rusqlite::Connection;
use rusqlite::backup::{Backup, StepResult};

use crate::base::{Result, Stop, fail};

/// Repeats `attempt`, `pause` apart, until it has the lock. False if `timeout` passes first.
pub(crate) fn wait(
    awaited: impl Display,
    pause: Duration,
    timeout: Duration,
    stop: &Stop,
    mut attempt: impl FnMut() -> Result<bool>,
) -> Result<bool> {
    let started = Instant::now();
    while !attempt()? {
        if stop.requested() {
            fail!(Interrupted, "stopped while waiting for {awaited}");
        }
        if started.elapsed() >= timeout {
            return Ok(false);
        }
        std::thread::sleep(pause);
    }
    Ok(true)
}

/// Waits without a limit, and warns once. `attempt` has a busy timeout, and `name` stands for `path` in an error.
pub(crate) fn insist(path: &Path, name: &str, stop: &Stop, mut attempt: impl FnMut() -> Result<bool>) -> Result<()> {
    let awaited = format!("another program to unlock {name}");
    if !wait(&awaited, Duration::ZERO, Duration::ZERO, stop, &mut attempt)? {
        log::warn!("waiting for another program to unlock {}", path.display());
        wait(&awaited, Duration::ZERO, Duration::MAX, stop, attempt)?;
    }
    Ok(())
}

/// Copies every page in one transaction on each side, so that writers cannot make it start again. False on a timeout.
pub(crate) fn copy_pages(from: &Connection, to: &mut Connection, timeout: Duration, stop: &Stop) -> Result<bool> {
    let (backup, pause) = (Backup::new(from, to)?, Duration::from_millis(1));
    wait("another program to unlock it", pause, timeout, stop, || Ok(backup.step(-1)? == StepResult::Done))
}
