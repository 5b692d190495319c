//! A database that an application is using: holding its log in place, and letting it be reused.
//!
//! A read transaction, the *pin*, is open at all times. SQLite starts the log again only when every frame is in
//! the database file and no reader needs the log. A pin that needs the log prevents the second; one that does
//! not prevents the first for all later frames. So no frame is lost if a pin is released only after the next is
//! taken and the log has been read to its end.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::Connection;
use rusqlite::config::DbConfig;

use super::pages::Header;
use super::wal::{Commits, Index, Log};
use super::{ask, is_busy};
use crate::change::WalMark;
use crate::error::{IoContext, Result, error, fail};
use crate::os::file::{NamedFile, with_suffix};
use crate::os::lock::Mode;

/// The byte of the wal-index that a checkpoint locks while it writes to the database file.
const BACKFILL_LOCK_BYTE: u64 = 123;
/// The byte that every process with the database open holds shared.
const PRESENCE_LOCK_BYTE: u64 = 128;
const BUSY_TIMEOUT: Duration = Duration::from_secs(10);
const INDEX_READS_MAX: u32 = 1000;

/// Puts a database into WAL mode, and says whether it was in another.
pub(crate) fn ensure_wal_mode(connection: &Connection) -> Result<bool> {
    if ask::<String>(connection, "PRAGMA journal_mode")? == "wal" {
        return Ok(false);
    }
    match ask::<String>(connection, "PRAGMA journal_mode=WAL")?.as_str() {
        "wal" => Ok(true),
        mode => fail!(Unsupported, "it cannot be put into WAL mode, and stays in {mode} mode"),
    }
}

pub(crate) struct Live {
    /// The pin's connection, then the spare. Closing any descriptor of a file drops this process's POSIX locks on
    /// it, so the connections come before the files and are closed first.
    readers: [Connection; 2],
    writer: Connection,
    pub(crate) database: NamedFile,
    shm: NamedFile,
    pub(crate) log: Log,
    /// The log had nothing to give to the database file when the pin was taken.
    pub(crate) is_resting: bool,
    /// The pin lets at least this much of the log go to the database file.
    pub(crate) pinned_frame: u32,
    /// The database file's size and time of change, while nobody may write to it.
    stamp: Option<(u64, i64, i64)>,
}

fn stamp(metadata: &Metadata) -> (u64, i64, i64) {
    (metadata.len(), metadata.mtime(), metadata.mtime_nsec())
}

fn begin_read(connection: &Connection) -> Result<()> {
    connection.execute_batch("BEGIN")?;
    ask::<i64>(connection, "PRAGMA schema_version").map(drop)
}

impl Live {
    /// Opens and pins a database. This process must have no other connection to it.
    pub(crate) fn open(path: &Path) -> Result<Self> {
        Header::of_file(path)?;
        let connect = || -> Result<Connection> {
            let connection = super::open(path)?;
            connection.busy_timeout(BUSY_TIMEOUT)?;
            Ok(connection)
        };
        let database = NamedFile::read_write(path)?;
        let (readers, writer) = ([connect()?, connect()?], connect()?);
        if ensure_wal_mode(&readers[0])? {
            log::info!("{} is now in WAL mode", path.display());
        }
        begin_read(&readers[0])?;
        // Waiting for the write lock or for a checkpoint is the caller's business.
        ask::<i64>(&writer, "SELECT count(*) FROM sqlite_schema")?;
        writer.busy_timeout(Duration::ZERO)?;
        let (shm, wal) =
            (NamedFile::read_only(&with_suffix(path, "-shm"))?, NamedFile::read_only(&with_suffix(path, "-wal"))?);
        [&shm, &wal].into_iter().try_for_each(|companion| share_like(companion, &database))?;
        let live =
            Self { readers, writer, database, shm, log: Log::new(wal), is_resting: true, pinned_frame: 0, stamp: None };
        live.check_in_place().map(|()| live)
    }

    pub(crate) fn log_path(&self) -> &PathBuf {
        &self.log.file.path
    }

    /// Looks at what has been published.
    pub(crate) fn refresh(&mut self) -> Result<()> {
        for attempt in 1..=INDEX_READS_MAX {
            if let Some(index) = Index::read(&self.shm)? {
                return self.log.refresh(index);
            }
            // Any new transaction mends a header that a killed writer left torn.
            if attempt % 10 == 0 && self.readers[1].is_autocommit() {
                ask::<i64>(&self.readers[1], "PRAGMA schema_version")?;
            }
            std::thread::sleep(Duration::from_micros(attempt.into()));
        }
        Err(error!(Damage, "{} stays unreadable", self.shm.path.display()))
    }

    /// Holds the database file still, and gives the commits that make a consistent state with it.
    ///
    /// That state is the one at `wanted`, or else the earliest one that can still be had. The log is left there.
    /// The file stays still until [`Live::thaw`].
    pub(crate) fn freeze(&mut self, wanted: WalMark) -> Result<Commits> {
        self.shm.lock(BACKFILL_LOCK_BYTE, Mode::Shared)?;
        self.refresh()?;
        let (index, mut commits) = (self.log.index, Commits::default());
        if index.is_backfilled() {
            // The log may start again at any moment, and is not needed.
            self.log.mark = index.end;
            return Ok(commits);
        }
        let frame = index.attempted.max(index.backfilled).max(if self.log.holds(wanted)? { wanted.frame } else { 0 });
        while self.log.mark.frame < frame && self.log.has_unread() {
            self.log.read_commit(&mut commits)?;
        }
        Ok(commits)
    }

    pub(crate) fn thaw(&self) -> Result<()> {
        self.shm.lock(BACKFILL_LOCK_BYTE, Mode::Unlocked)
    }

    /// Takes the next pin. The caller then reads the log to its end and calls [`Live::release_old_pin`].
    pub(crate) fn take_new_pin(&mut self) -> Result<()> {
        self.refresh()?;
        self.check_in_place()?;
        (self.is_resting, self.pinned_frame, self.stamp) =
            (self.log.index.is_backfilled(), self.log.index.end.frame, None);
        begin_read(&self.readers[1])
    }

    pub(crate) fn release_old_pin(&mut self) -> Result<()> {
        self.readers[0].execute_batch("COMMIT")?;
        self.readers.swap(0, 1);
        if self.is_resting && self.log.index.is_backfilled() {
            self.stamp = Some(stamp(&self.database.file.metadata().cannot("inspect", &self.database.path)?));
        }
        Ok(())
    }

    /// Whether the pin needs none of the log, and nothing has been committed since it was taken.
    pub(crate) fn is_settled(&self) -> bool {
        self.stamp.is_some() && self.log.index.is_backfilled()
    }

    /// Copies the log into the database file, as far as the readers allow. False if another process is at it.
    pub(crate) fn checkpoint(&mut self) -> Result<bool> {
        let is_busy: bool = ask(&self.readers[1], "PRAGMA wal_checkpoint(PASSIVE)")?;
        self.refresh().map(|()| !is_busy)
    }

    /// Empties a settled log that nobody else uses, as SQLite does when the last connection closes. The database
    /// file alone is then the whole database.
    pub(crate) fn empty_log_if_alone(&mut self) -> Result<()> {
        if self.log.index.end.frame > 0 && !self.shm.is_locked(PRESENCE_LOCK_BYTE)? {
            ask::<bool>(&self.writer, "PRAGMA wal_checkpoint(TRUNCATE)")?;
        }
        Ok(())
    }

    /// Takes the write lock if it is free.
    pub(crate) fn try_lock_writers(&self) -> Result<bool> {
        match self.writer.prepare_cached("BEGIN IMMEDIATE")?.execute([]) {
            Err(cause) if is_busy(&cause) => Ok(false),
            outcome => Ok(outcome.map(|_| true)?),
        }
    }

    pub(crate) fn unlock_writers(&self) -> Result<()> {
        if !self.writer.is_autocommit() {
            self.writer.execute_batch("ROLLBACK")?;
        }
        Ok(())
    }

    /// Fails if the database or its log was removed, replaced or overwritten behind SQLite's back.
    pub(crate) fn check_in_place(&self) -> Result<()> {
        for (file, expected) in [(&self.database, self.stamp), (&self.shm, None), (&self.log.file, None)] {
            let held = file.file.metadata().cannot("inspect", &file.path)?;
            if !file.is_in_place() || expected.is_some_and(|expected| expected != stamp(&held)) {
                // What these connections know is out of date, so they must not write it anywhere as they close.
                for connection in self.readers.iter().chain([&self.writer]) {
                    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
                }
                fail!(Failed, "{} was removed or replaced", file.path.display());
            }
        }
        Ok(())
    }
}

/// SQLite gives a log and its index the database's mode, but the group of whoever opens it first. An application that
/// runs as another user reaches them through the database's group, and could not write without it.
fn share_like(companion: &NamedFile, database: &NamedFile) -> Result<()> {
    let inspect = |named: &NamedFile| named.file.metadata().cannot("inspect", &named.path);
    let (found, wanted) = (inspect(companion)?, inspect(database)?);
    let is_ours = found.uid() == rustix::process::geteuid().as_raw();
    let needs_group = wanted.mode() & 0o022 == 0o020 && found.gid() != wanted.gid();
    if is_ours && needs_group && std::os::unix::fs::fchown(&companion.file, None, Some(wanted.gid())).is_err() {
        log::warn!(
            "{} cannot be given the database's group, so other users cannot write; run capture as a member of it",
            companion.path.display()
        );
    }
    Ok(())
}
