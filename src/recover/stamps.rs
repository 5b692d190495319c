//! The checks that come before a roll forward: the store flag, and the stamp of each file against the log.
//!
//! A file's *stamp* is the position of its last transaction, which it carries with its data. The store flag is a
//! digest of the whole database, taken when it was restored and whenever a recovery ended.

use std::path::{Path, PathBuf};

use foldhash::HashMap;

use super::Run;
use super::database::{Database, Kind};
use super::spool::LogSpool;
use crate::base::stored::StoredPath;
use crate::base::{Error, ErrorKind, Result, error, fail};
use crate::change::{Position, Seq, Time, Transaction, applied};
use crate::journal::Bound;
use crate::records::RecordFile;
use crate::replicate::part::FilePart;
use crate::replicate::plan::{Break, find_break};
use crate::site::root::Restored;
use crate::sqlite::apply::position::AppliedPosition;

/// What the log has shown of one file so far.
#[derive(Clone, Copy)]
enum Progress {
    /// It is there, with this stamp if it has one, and has had every transaction so far.
    Waiting(Option<(Position, Time)>),
    /// It is not there, and this transaction was the first to need it.
    Missing(Seq),
    /// It takes its transactions from this one on.
    Follows(Seq),
}

/// A database that is about to be rolled forward.
pub(super) struct Start {
    pub(super) restored: Restored,
    /// `restored.since` comes from the backup, and is not just the earliest stamp.
    is_certain: bool,
    /// By their paths in the log.
    files: HashMap<PathBuf, Progress>,
    /// The stamps that NOSTAMP puts in the place of wrong ones.
    corrections: Vec<(PathBuf, Position)>,
}

fn wrong_stamp(cause: Error) -> Error {
    cause.within("wrong stamp").hint("restore the right backup, name the right log with --log, or use CONTROL NOSTAMP")
}

impl Start {
    /// Checks the store flag, and reads the stamps.
    pub(super) fn of(database: &Database, run: &Run<'_>) -> Result<Self> {
        let (known, path) = (database.root.restored.clone(), database.path.display());
        let is_intact = database.is_as_left(run.stop)?;
        match (&known, database.kind) {
            _ if is_intact || !run.control.checks_store => {}
            (_, None) => fail!(
                Failed,
                "there is no database {path}; restore it with dbrestor, or build it from the log with CONTROL NOSTORE"
            ),
            (None, _) => fail!(
                Fork,
                "the DBSTORE flag of {path} is not set, since dbrestor did not restore it; restore it, or use CONTROL NOSTORE"
            ),
            _ => fail!(
                Fork,
                "the DBSTORE flag of {path} is clear: it has been changed since it was restored; restore it again, or use CONTROL NOSTORE"
            ),
        }
        let mut files = HashMap::default();
        if database.kind == Some(Kind::Sqlite) {
            let stamp = database.applied()?.map(|applied| (applied.position, applied.time));
            files.insert(database.source.clone(), Progress::Waiting(stamp));
        }
        for file in database.files()? {
            let stamp =
                database.session(run.stop)?.state(&file)?.and_then(|(state, _)| Some((state.position?, state.time)));
            let rest = file.path().strip_prefix(&database.path).unwrap_or(Path::new(""));
            files.insert(database.source.components().chain(rest.components()).collect(), Progress::Waiting(stamp));
        }
        let is_certain = database.kind.is_some()
            && known.as_ref().is_some_and(|known| known.attempt.is_some() || (is_intact && known.since.is_some()));
        let restored = Restored { source: StoredPath(database.source.clone()), ..known.unwrap_or_default() };
        let mut start = Self { restored, is_certain, files, corrections: Vec::new() };
        start.restored.handover.take_if(|_| !is_intact);
        if !is_certain {
            start.restored.since = start.stamps().map(|(_, stamp, _)| stamp).min_by_key(|stamp| stamp.seq);
            (start.restored.reach, start.restored.attempt) = (start.last_stamp(), None);
        }
        Ok(start)
    }

    fn stamps(&self) -> impl Iterator<Item = (&Path, Position, Time)> {
        self.files.iter().filter_map(|(path, progress)| match progress {
            Progress::Waiting(Some((stamp, time))) => Some((path.as_path(), *stamp, *time)),
            _ => None,
        })
    }

    fn last_stamp(&self) -> Seq {
        self.stamps().map(|(_, stamp, _)| stamp.seq).max().unwrap_or_default()
    }

    pub(super) fn since(&self) -> Seq {
        self.restored.since.map_or(Seq(0), |since| since.seq)
    }

    /// The positions that the log must pass through.
    pub(super) fn expected_positions(&self) -> impl Iterator<Item = Position> {
        self.restored.since.into_iter().filter(|since| since.checksum != 0)
    }

    /// Checks that the log is the database's own, and that it starts early enough.
    pub(super) fn check_log(&mut self, database: &Database, spool: &LogSpool, run: &Run<'_>) -> Result<()> {
        let (start, path) = (spool.start(), database.path.display());
        let parent = spool.opening.and_then(|opening| opening.parent);
        let is_foreign = |stamp: &Position| {
            stamp.history != start.history && parent.is_none_or(|parent| parent.history != stamp.history)
        };
        let foreign = self.stamps().map(|(_, stamp, _)| stamp).chain(self.restored.since).find(is_foreign);
        let forked = self.restored.since.filter(|since| spool.contradicted.contains(since));
        let is_unstamped = database.kind == Some(Kind::Sqlite) && self.stamps().next().is_none();
        let wrong = match (foreign, forked) {
            (Some(stamp), _) => Some(error!(
                Foreign,
                "{path} comes from history {}, and the log is of history {}", stamp.history, start.history
            )),
            (_, Some(since)) => Some(error!(Fork, "{path} and the log disagree about transaction {}", since.seq)),
            _ => {
                is_unstamped.then(|| error!(Foreign, "{path} has no stamp, so nothing says where in the log it stands"))
            }
        };
        match wrong {
            Some(cause) if run.control.checks_stamp => return Err(wrong_stamp(cause)),
            Some(cause) => log::warn!("NOSTAMP passes over this: {cause}"),
            None => {}
        }
        if foreign.is_some() {
            (self.restored.since, self.restored.reach) = (None, Seq(0));
        }
        match self.restored.since.filter(|&since| find_break(since, start, None) == Some(Break::Gap)) {
            Some(since) if self.is_certain => fail!(
                Gap,
                "{path} needs {}, which the log lacks; put back the missing archive files",
                since.seq.next().through(start.seq)
            ),
            Some(since) => {
                log::warn!(
                    "the log starts after transaction {}, and {path} was last changed at {}; it must be a copy from then or later",
                    start.seq,
                    since.seq
                );
                self.restored.since = Some(start);
            }
            None => {}
        }
        Ok(())
    }

    /// Checks that the database is not beyond the point at which the recovery ends.
    pub(super) fn check_end(&self, database: &Database, end: Position, run: &Run<'_>) -> Result<()> {
        let (ends, path) = (run.control.ends(), database.path.display());
        let stamps = || self.stamps().filter(|(_, stamp, _)| stamp.history == end.history);
        let at = stamps().map(|(_, stamp, _)| stamp.seq).fold(self.since(), Seq::max);
        let is_passed =
            |bound: &Bound| bound.is_passed_by(at, stamps().map(|(.., time)| time).max().unwrap_or_default());
        if let Some(bound) = ends.iter().find(|bound| is_passed(bound)) {
            fail!(Usage, "{path} stands at transaction {at}, which is after {bound}; restore an earlier backup");
        }
        if end.seq < at {
            fail!(
                Gap,
                "{path} stands at transaction {at}, and the log only leads to {}; is it the right one?",
                end.seq
            );
        }
        Ok(())
    }

    /// Checks one of the database's parts, in the order of the log, until each file is known to follow.
    pub(super) fn check_part(
        &mut self,
        database: &Database,
        transaction: &Transaction<'_>,
        part: &FilePart<'_>,
        run: &Run<'_>,
    ) -> Result<()> {
        let (next, place) = (transaction.position, || database.place(part.path));
        let first = match self.files.get(part.path).copied() {
            Some(Progress::Follows(_)) => return Ok(()),
            None if next.seq <= self.since() => return Ok(()),
            None | Some(Progress::Missing(_)) if part.is_start() => next.seq,
            // It comes to nothing, so it does not matter that it is not there.
            None | Some(Progress::Missing(_)) if part.is_removal()? => {
                self.files.remove(part.path);
                return Ok(());
            }
            None | Some(Progress::Missing(_)) => {
                self.files.entry(part.path.to_owned()).or_insert(Progress::Missing(next.seq));
                return Ok(());
            }
            Some(Progress::Waiting(stamp)) => {
                let verdict = match stamp {
                    Some((here, _)) => applied::needs(here, transaction, part.previous, part.is_start()),
                    None => Err(error!(Foreign, "it has no stamp")),
                };
                let is_behind = stamp.is_some_and(|(here, _)| here.history == next.history && next.seq <= here.seq);
                match verdict {
                    Ok(false) => return Ok(()),
                    Ok(true) => {}
                    Err(cause) if cause.kind() == ErrorKind::Gap => return Err(cause.within(place().display())),
                    Err(cause) if run.control.checks_stamp => {
                        let message =
                            format!("transaction {} of the log does not follow from {}", next.seq, place().display());
                        return Err(wrong_stamp(Error::new(cause.kind(), message)));
                    }
                    Err(_) if is_behind => return Ok(()),
                    Err(_) => {
                        let (seq, checksum) = part.previous.map_or((Seq(0), 0), |link| (link.seq, link.checksum));
                        self.corrections
                            .push((part.path.to_owned(), Position { history: next.history, seq, checksum }));
                    }
                }
                if self.corrections.last().is_some_and(|(path, _)| path == part.path) { next.seq } else { Seq(0) }
            }
        };
        self.files.insert(part.path.to_owned(), Progress::Follows(first));
        Ok(())
    }

    /// After the last part: fails if the log changes a file that is missing and that it does not create.
    pub(super) fn check_complete(&self, database: &Database) -> Result<()> {
        let missing = self.files.iter().filter_map(|(path, progress)| match progress {
            Progress::Missing(seq) => Some((seq, path)),
            _ => None,
        });
        match missing.min() {
            Some((seq, path)) => fail!(
                Gap,
                "transaction {seq} changes {}, which is missing, and the log does not create it; restore a backup that has it",
                database.place(path).display()
            ),
            None => Ok(()),
        }
    }

    /// Whether a file is to be given a transaction. One that has it already is given it too, as proof of its past.
    pub(super) fn wants(&self, path: &Path, seq: Seq) -> bool {
        matches!(self.files.get(path), Some(Progress::Follows(first)) if seq >= *first)
    }

    pub(super) fn has_work(&self) -> bool {
        self.files.values().any(|progress| matches!(progress, Progress::Follows(_)))
    }

    /// Writes the stamps that NOSTAMP has chosen.
    pub(super) fn correct(&self, database: &Database, run: &Run<'_>) -> Result<()> {
        for (source, position) in &self.corrections {
            if database.kind == Some(Kind::Sqlite) {
                AppliedPosition { position: *position, source: source.clone(), time: Time::now() }
                    .stamp(&database.path)?;
            } else {
                database.session(run.stop)?.restamp(&RecordFile::at(database.place(source))?, source, *position)?;
            }
        }
        Ok(())
    }
}
