//! A copy of a database, which takes each transaction exactly once.
//!
//! The copy holds its own applied position, written in the same SQLite transaction as the rows. A new copy is built
//! under another name, and appears whole.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rusqlite::Connection;

use super::computed::Purpose;
use super::draft::Draft;
use super::position::{AppliedPosition, POSITION_TABLE, create_position_table};
use super::{Applier, vacuum};
use crate::base::{IoContext, Result, Stop, error, fail};
use crate::change::{Base, Changes, Database, Position, Transaction};
use crate::sqlite::format::pages::Header;
use crate::sqlite::{ask, ensure_wal_mode, lock, settings_of};

/// Transactions share a commit until they are this large, or the first is this old.
const BATCH_MAX_BYTES: usize = 24 << 20;
const BATCH_MAX_AGE: Duration = Duration::from_secs(1);
const BUSY_TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) struct Target {
    pub(crate) path: PathBuf,
    /// Closed before the draft's file is.
    applier: Applier,
    draft: Option<Draft>,
    /// As of the last transaction applied, whether committed or not.
    pub(crate) applied: Option<AppliedPosition>,
    /// The bodies of the transactions that await a commit. If a later one fails, they are applied again.
    batch: Vec<u8>,
    bodies: Vec<Range<usize>>,
    batch_started: Option<Instant>,
    /// No other connection may use the copy while this one is open.
    is_exclusive: bool,
    stop: Stop,
}

fn is_blank(connection: &Connection) -> Result<bool> {
    ask(connection, "SELECT NOT EXISTS(SELECT 1 FROM sqlite_schema)")
}

impl Target {
    fn new(
        path: &Path,
        applier: Applier,
        draft: Option<Draft>,
        applied: Option<AppliedPosition>,
        is_exclusive: bool,
        stop: &Stop,
    ) -> Self {
        let (batch, bodies, stop) = (Vec::new(), Vec::new(), stop.clone());
        Self { path: path.to_owned(), applier, draft, applied, batch, bodies, batch_started: None, is_exclusive, stop }
    }

    /// Opens the copy at `path`. `None` if there is no file, or only a database with nothing in it.
    pub(crate) fn open(path: &Path, is_exclusive: bool, stop: &Stop) -> Result<Option<Self>> {
        if !path.try_exists().cannot("open", path)? || Header::of_file(path)?.is_none() {
            return Ok(None);
        }
        let open = || {
            let applier = Applier::open_for(path, Purpose::Copy)?;
            let Some(applied) = AppliedPosition::read(&applier.connection)? else {
                if is_blank(&applier.connection)? {
                    return Ok(None);
                }
                fail!(
                    Foreign,
                    "it exists and is not a copy from this journal, so it was left as it is; name another target with rename=, or leave it out with where="
                );
            };
            applier.connection.busy_timeout(BUSY_TIMEOUT)?;
            applier.connection.execute_batch("PRAGMA synchronous=FULL")?;
            if is_exclusive
                && applier.connection.execute_batch("PRAGMA locking_mode=EXCLUSIVE; BEGIN EXCLUSIVE; COMMIT").is_err()
            {
                fail!(Failed, "DATABASE IN USE: it is wanted exclusively, and another program has it open");
            }
            Ok(Some(Self::new(path, applier, None, Some(applied), is_exclusive, stop)))
        };
        open().map_err(|error: crate::Error| error.within(path.display()))
    }

    /// Starts a new copy, for a transaction with `base`.
    pub(crate) fn create(path: &Path, base: &Base<'_>, is_exclusive: bool, stop: &Stop) -> Result<Self> {
        let draft = Draft::create(path, base.mode)?;
        let applier = Applier::open_for(&draft.file.path, Purpose::Copy)?;
        applier.connection.execute_batch(&format!("PRAGMA synchronous=OFF; {}", settings_of(base)))?;
        create_position_table(&applier.connection)?;
        Ok(Self::new(path, applier, Some(draft), None, is_exclusive, stop))
    }

    /// Says whether the next transactions have pages, to which the copy can turn where rows may go wrong.
    pub(super) fn set_has_pages(&mut self, has_pages: bool) {
        self.applier.computed.set_proving(has_pages);
    }

    /// Takes from the copy what `mode` does not allow the group and others.
    pub(super) fn restrict(&mut self, mode: u32) {
        match &mut self.draft {
            Some(draft) => draft.mode &= mode | 0o700,
            None => crate::sqlite::restrict(&self.path, mode),
        }
    }

    /// Whether a base must start the copy again, since the encoding of a database cannot be changed.
    pub(crate) fn must_restart_for(&self, base: &Base<'_>) -> bool {
        self.draft.is_some() && self.applier.encoding() != base.encoding
    }

    /// Whether the copy lacks `transaction`. It is an error if the copy is foreign, or cannot take it next.
    pub(crate) fn needs(
        &self,
        transaction: &Transaction<'_>,
        database: &Database<'_>,
        base: Option<&Base<'_>>,
    ) -> Result<bool> {
        let outcome = self.applied.as_ref().map_or(Ok(true), |applied| applied.needs(transaction, database, base));
        outcome.map_err(|error| error.within(self.path.display()))
    }

    /// Applies a transaction whole or not at all, and says whether it was needed.
    pub(crate) fn write(
        &mut self,
        transaction: &Transaction<'_>,
        database: &Database<'_>,
        changes: Changes<'_>,
    ) -> Result<bool> {
        let base = changes.base();
        if self.batch_started.is_none() {
            self.begin()?;
        }
        if !self.needs(transaction, database, base.as_ref())? {
            return Ok(false);
        }
        self.applier.auto_vacuum = None;
        let outcome = match &base {
            Some(base) if base.encoding != self.applier.encoding() => Err(error!(
                Unsupported,
                "the source now stores text in another encoding; remove the copy, and copy it afresh"
            )),
            Some(base) if base.auto_vacuum != vacuum::mode(&self.applier.connection)? => {
                self.commit()?;
                self.set_auto_vacuum(base.auto_vacuum)?;
                return self.write(transaction, database, changes);
            }
            Some(base)
                if base.is_restatement
                    && database.previous.is_some()
                    && database.previous == self.applied.as_ref().map(|at| at.position.link()) =>
            {
                Ok(())
            }
            _ => self.applier.apply(changes.clone().with_stored()),
        };
        if let Err(error) = outcome {
            self.keep_batch().unwrap_or_else(|second| log::warn!("{}: {second}", self.path.display()));
            let seq = transaction.position.seq;
            return Err(error.within(format_args!("{}, transaction {seq}", self.path.display())));
        }
        if let Some(wanted) = self.applier.auto_vacuum
            && base.is_none()
            && wanted != vacuum::mode(&self.applier.connection)?
        {
            self.keep_batch()?;
            self.set_auto_vacuum(wanted)?;
            return self.write(transaction, database, changes);
        }
        let source =
            base.map(|base| base.source.to_owned()).or_else(|| Some(self.applied.take()?.source)).unwrap_or_default();
        self.applied = Some(AppliedPosition { position: transaction.position, source, time: transaction.time });
        let start = self.batch.len();
        self.bodies.push(start..start + transaction.body.len());
        if start + transaction.body.len() > BATCH_MAX_BYTES {
            self.commit()?;
        } else {
            self.batch.extend_from_slice(transaction.body);
        }
        Ok(true)
    }

    /// It comes before the transaction that asks for it, so after a crash between the two that one is still needed.
    fn set_auto_vacuum(&mut self, wanted: u8) -> Result<()> {
        vacuum::set(&mut self.applier, &self.path, wanted, &self.stop)
            .and_then(|()| self.applier.roll_back())
            .map_err(|error| error.within(format_args!("{}: auto_vacuum={wanted}", self.path.display())))
    }

    fn begin(&mut self) -> Result<()> {
        let name = self.path.to_string_lossy();
        lock::insist(&self.path, &name, &self.stop, || self.applier.begin().map_err(|error| error.within(&name)))?;
        self.batch_started = Some(Instant::now());
        // Another transfer may have moved the copy on.
        self.applied = AppliedPosition::read(&self.applier.connection)?;
        if self.applied.is_none() && self.draft.is_none() {
            fail!(Foreign, "{} has lost its table {POSITION_TABLE}", self.path.display());
        }
        Ok(())
    }

    /// Takes back a transaction that failed, and commits those before it.
    fn keep_batch(&mut self) -> Result<()> {
        let (batch, bodies, applied) =
            (std::mem::take(&mut self.batch), std::mem::take(&mut self.bodies), self.applied.take());
        self.batch_started = None;
        self.applier.roll_back()?;
        self.begin()?;
        let is_still_needed = bodies.first().is_some_and(|first| {
            let previous = Changes::new(&batch[first.clone()]).next().and_then(Result::ok);
            let here = self.position().map(Position::link);
            let follows = |link: crate::change::Link| here.is_some_and(|here| (link.seq.0.saturating_sub(link.filtered)..=link.seq.0).contains(&here.seq.0));
            matches!(previous, Some(crate::change::Change::Database(database)) if here.is_none() || database.previous.is_some_and(follows))
        });
        if is_still_needed {
            match bodies
                .iter()
                .try_for_each(|body| self.applier.apply(Changes::new(&batch[body.clone()]).with_stored().skip(1)))
            {
                Ok(()) => (self.applied, self.bodies) = (applied, bodies),
                Err(_) => self.applier.roll_back()?,
            }
        }
        self.commit()
    }

    /// Puts what has been applied on disk, unless the copy is still a draft.
    fn commit(&mut self) -> Result<()> {
        let is_open = self.batch_started.take().is_some() && !self.applier.connection.is_autocommit();
        let changed = self.applied.as_ref().filter(|_| !self.bodies.is_empty());
        let outcome = match is_open {
            true => changed
                .map_or(Ok(()), |applied| applied.write(&self.applier.connection))
                .and_then(|()| self.applier.commit()),
            false => Ok(()),
        };
        self.batch.clear();
        self.bodies.clear();
        if outcome.is_err() {
            self.applied =
                self.applier.roll_back().and_then(|()| AppliedPosition::read(&self.applier.connection)).ok().flatten();
        }
        outcome.map_err(|cause| error!(Output, "cannot write {}: {cause}", self.path.display()))
    }

    pub(crate) fn position(&self) -> Option<Position> {
        self.applied.as_ref().map(|applied| applied.position)
    }

    pub(crate) fn is_draft(&self) -> bool {
        self.draft.is_some()
    }

    /// Whether readers have waited long enough for what has been applied.
    pub(crate) fn is_due(&self, now: Instant) -> bool {
        match &self.draft {
            Some(draft) => draft.is_due(now),
            None => self.batch_started.is_some_and(|started| now > started + BATCH_MAX_AGE),
        }
    }

    /// Makes everything that has been applied durable and visible. A draft that holds nothing is given up.
    pub(crate) fn settle(mut self) -> Result<Option<Self>> {
        self.commit()?;
        let Some(draft) = self.draft.take() else { return Ok(Some(self)) };
        let Self { path, applier, applied, is_exclusive, stop, .. } = self;
        if applied.is_some() {
            publish(applier.connection, &draft, &path, &stop)?;
        }
        // The draft's descriptor is closed first, since that drops SQLite's locks on the file.
        drop(draft);
        Self::open(&path, is_exclusive, &stop)
    }
}

fn publish(connection: Connection, draft: &Draft, path: &Path, stop: &Stop) -> Result<()> {
    if !path.try_exists().cannot("open", path)? {
        ensure_wal_mode(&connection)?;
        connection.close().map_err(|(_, cause)| cause)?;
        if draft.publish(path)? {
            return Ok(());
        }
    }
    // A reader that came early has made an empty database, and may have it open. It is filled, not replaced.
    let fill = || {
        let (source, mut destination) = (crate::sqlite::open(&draft.file.path)?, crate::sqlite::open(path)?);
        if !is_blank(&destination)? {
            fail!(Foreign, "it was created by something else during the transfer, and was left as it is");
        }
        crate::sqlite::restrict(path, draft.mode);
        lock::copy_pages(&source, &mut destination, Duration::MAX, stop)?;
        ensure_wal_mode(&destination).map(drop)
    };
    fill().map_err(|error| error.within(path.display()))
}
