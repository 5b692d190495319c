//! One database of a transfer's output, kept by rows or by pages.
//!
//! | The copy is | The transaction | What is done |
//! |---|---|---|
//! | exact | has deltas that give its checksum | they are applied |
//! | exact | is a base with a snapshot | a draft is built from that, and replaces the pages |
//! | exact | is any other | the copy goes on by rows, or if it must be exact, waits for a snapshot |
//! | by rows, or missing | can be applied by rows, and pages are not wanted | the rows are applied |
//! | by rows, or missing | is any other | the copy waits until a draft from a snapshot has overtaken it |

mod fresh;

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Instant;

use foldhash::HashSet;

use self::fresh::Fresh;
use super::exact::beside::{self, Slot};
use super::exact::rebuild::Step;
use super::exact::target::{ExactTarget, changed_by_another};
use super::position::AppliedPosition;
use super::target::Target;
use crate::base::{Error, ErrorKind, IoContext, Result, Stop, error, fail, file};
use crate::change::pages::PageChanges;
use crate::change::{Changes, Database, Position, Seq, Transaction};
use crate::sqlite::format::pages::Header;
use crate::sqlite::restrict;

/// The least that a wal-index takes.
const INDEX_BYTES: u64 = 32 << 10;

/// How a copy is to be kept.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Method {
    /// A new one is made by rows, where they can rebuild the database.
    Rows,
    /// A new one is made by pages, where the journal has them. It gets its source's journal mode.
    Pages,
    /// Only by pages.
    Exact,
}

#[derive(Clone, Copy)]
pub(crate) struct Terms {
    pub(crate) method: Method,
    /// No other connection may use the copy meanwhile.
    pub(crate) is_exclusive: bool,
    /// The caller sets a transaction aside if it does not fit, and goes on with the next.
    pub(crate) passes_conflicts: bool,
}

enum Kept {
    Rows(Box<Target>),
    Pages(Box<ExactTarget>),
}

impl Kept {
    /// `None` if there is no copy yet.
    fn open(path: &Path, is_exclusive: bool, stop: &Stop) -> Result<Option<Self>> {
        if !path.try_exists().cannot("open", path)?
            || Header::of_file(path).map_err(|error| error.hint("move it away"))?.is_none()
        {
            return Ok(None);
        }
        let within = |error: Error| error.within(path.display());
        if let Some(target) = ExactTarget::open(path, is_exclusive, stop).map_err(within)? {
            return Ok(Some(Self::Pages(Box::new(target))));
        }
        match Target::open(path, is_exclusive, stop) {
            Err(_) if !beside::slots(path)?.is_empty() && AppliedPosition::of(path)?.is_none() => {
                Err(within(changed_by_another()))
            }
            target => Ok(target?.map(|target| Self::Rows(Box::new(target)))),
        }
    }
}

pub(crate) struct Replica {
    path: PathBuf,
    terms: Terms,
    stop: Stop,
    kept: Option<Kept>,
    fresh: Option<Fresh>,
    /// A snapshot is to replace a copy by rows, even one that comes before the copy's position.
    wants_pages: bool,
    /// The first transaction that the copy lacks and could not take.
    waits_at: Option<Seq>,
    /// Why, if that transaction had no pages to turn to.
    refusal: Option<Error>,
    /// The tables that have gone from the source since then, in lower case.
    dropped: HashSet<String>,
    /// The device and inode of the copy, once it has its name.
    identity: Option<(u64, u64)>,
    /// It has been given a transaction since it was last settled.
    is_written: bool,
}

impl Replica {
    pub(crate) fn open(path: &Path, terms: Terms, stop: &Stop) -> Result<Self> {
        let kept = Kept::open(path, terms.is_exclusive, stop).map_err(|error| {
            // SQLite calls it an I/O error if it has no room for the log's index.
            let is_full = file::free_space(file::folder_of(path)).is_ok_and(|(free_bytes, _)| free_bytes < INDEX_BYTES);
            if is_full && error.kind() == ErrorKind::Failed {
                error!(Output, "{error}; its disk is full")
            } else {
                error
            }
        });
        let kept = kept.map_err(|error| match (error.kind(), terms.method) {
            (ErrorKind::Foreign, Method::Exact) => {
                error.hint("an exact copy needs its hidden position file, or must be moved away")
            }
            _ => error,
        })?;
        let identity = kept.as_ref().and_then(|_| identity_of(path));
        let wants_pages = terms.method == Method::Exact || beside::wants_pages(path);
        let (path, stop, dropped) = (path.to_owned(), stop.clone(), HashSet::default());
        Ok(Self {
            path,
            terms,
            stop,
            refusal: None,
            kept,
            fresh: None,
            wants_pages,
            waits_at: None,
            dropped,
            identity,
            is_written: false,
        })
    }

    /// Whether the copy at `path` is by rows, and is to be made anew by pages.
    pub(crate) fn wants_snapshot(path: &Path, method: Method) -> bool {
        beside::wants_pages(path)
            || (method == Method::Exact && beside::slots(path).is_ok_and(|slots| slots.is_empty()))
    }

    /// As of the last transaction applied, whether committed or not.
    fn applied(&self) -> Option<&AppliedPosition> {
        match (&self.fresh, &self.kept) {
            (Some(fresh), _) if fresh.leads => Some(&fresh.applied),
            (_, Some(Kept::Rows(target))) => target.applied.as_ref(),
            (_, Some(Kept::Pages(target))) => Some(&target.slot().applied),
            (_, None) => None,
        }
    }

    pub(crate) fn position(&self) -> Option<Position> {
        self.applied().map(|applied| applied.position)
    }

    pub(crate) fn is_by_rows(&self) -> bool {
        matches!(self.kept, Some(Kept::Rows(_))) && !self.fresh.as_ref().is_some_and(|fresh| fresh.leads)
    }

    /// Whether the copy lacks `transaction`. It is an error if the copy is foreign, or cannot take it next.
    pub(crate) fn needs(
        &self,
        transaction: &Transaction<'_>,
        database: &Database<'_>,
        changes: &Changes<'_>,
    ) -> Result<bool> {
        let Some(applied) = self.applied().filter(|_| self.waits_at.is_none()) else { return Ok(true) };
        applied.needs(transaction, database, changes.base().as_ref()).map_err(|error| error.within(self.path.display()))
    }

    /// Shows it a transaction that it has.
    pub(crate) fn pass(
        &mut self,
        transaction: &Transaction<'_>,
        database: &Database<'_>,
        changes: &Changes<'_>,
    ) -> Result<()> {
        if !self.wants_pages || !self.is_by_rows() {
            return Ok(());
        }
        let (pages, is_level) = (PageChanges::of(transaction.body)?, self.position() == Some(transaction.position));
        self.feed(transaction, &Step::of(transaction, database, changes, pages.as_ref()), is_level).map(drop)
    }

    /// Applies a transaction that it needs, whole or not at all. False if it did not, or not yet.
    pub(crate) fn write(
        &mut self,
        transaction: &Transaction<'_>,
        database: &Database<'_>,
        changes: Changes<'_>,
    ) -> Result<bool> {
        let (pages, base) = (PageChanges::of(transaction.body)?, changes.base());
        let step = Step::of(transaction, database, &changes, pages.as_ref());
        self.is_written = true;
        // A snapshot only repeats the access, and the operator may have opened the copy up since.
        match (pages.as_ref().filter(|pages| !pages.starts_snapshot()).and_then(|pages| pages.source), &mut self.kept) {
            (Some(source), Some(Kept::Rows(target))) => target.restrict(source.access.mode),
            (Some(source), Some(Kept::Pages(_))) => restrict(&self.path, source.access.mode),
            _ => {}
        }
        if let Some(chain) = self.fresh.as_ref().filter(|fresh| fresh.leads).and_then(|fresh| fresh.rebuild.chain) {
            if step.follows(chain.position, chain.state) {
                return self.feed(transaction, &step, true);
            }
            self.settle()?;
        }
        let starts_snapshot = pages.as_ref().is_some_and(PageChanges::starts_snapshot);
        if self.waits_at.is_none()
            && let Some(is_written) = self.write_pages(transaction, &step, &changes)?
        {
            return Ok(is_written);
        }
        let by_pages = match (&self.kept, &pages) {
            _ if self.terms.method == Method::Exact => true,
            (None, _) if base.is_none() => true,
            (Some(Kept::Pages(_)), _) => true,
            _ if self.waits_at.is_some() && base.is_none() => true,
            (_, None) => false,
            (None, _) if self.terms.method == Method::Pages => true,
            (_, Some(pages)) => self.wants_pages || pages.needs_pages,
        };
        if !by_pages {
            match self.write_rows(transaction, database, changes.clone(), pages.is_some()) {
                Err(cause) if pages.is_some() && self.can_turn_after(&cause) => log::info!("{cause}"),
                // A later release may have journaled a snapshot since.
                Err(cause) if cause.kind() == ErrorKind::Unsupported && !self.terms.passes_conflicts => {
                    self.refusal = Some(cause)
                }
                outcome => return outcome,
            }
        }
        if !self.wants_pages && self.is_by_rows() && (self.refusal.is_none() || starts_snapshot) {
            log::info!(
                "{}: rows cannot rebuild it from transaction {} on, so it is kept by pages",
                self.path.display(),
                transaction.position.seq
            );
            self.wants_pages = true;
        }
        self.waits_at.get_or_insert(transaction.position.seq);
        if self.is_by_rows() {
            self.note_drops(changes)?;
        }
        if starts_snapshot || self.fresh.is_some() { self.feed(transaction, &step, true) } else { Ok(false) }
    }

    /// `None` if the copy is not exact, or cannot take these deltas. It is then ready for a snapshot, or for rows.
    fn write_pages(
        &mut self,
        transaction: &Transaction<'_>,
        step: &Step<'_>,
        changes: &Changes<'_>,
    ) -> Result<Option<bool>> {
        let Some(Kept::Pages(target)) = &mut self.kept else { return Ok(None) };
        let within = |error: Error| error.within(self.path.display());
        target.begin().map_err(within)?;
        let Slot { applied, state, .. } = target.slot().clone();
        if !applied.needs(transaction, step.database, changes.base().as_ref()).map_err(within)? {
            return target.commit().map(|()| Some(false));
        }
        // A copy from a backup that came before the first transaction has no link to it.
        let follows =
            step.follows(applied.position, state) || (step.database.previous.is_none() && changes.base().is_none());
        if let Some(pages) = step.pages.filter(|_| follows) {
            let next = AppliedPosition {
                position: transaction.position,
                time: transaction.time,
                source: applied.source.clone(),
            };
            if target.write(next, pages, step.database.catch_up).map_err(within)? {
                return Ok(Some(true));
            }
        }
        target.commit()?;
        match step.pages {
            Some(pages) if pages.starts_snapshot() => {}
            None if self.terms.method == Method::Exact => {}
            _ => {
                self.kept = None;
                applied.stamp(&self.path).map_err(within)?;
                self.kept = Kept::open(&self.path, self.terms.is_exclusive, &self.stop)?;
            }
        }
        Ok(None)
    }

    fn write_rows(
        &mut self,
        transaction: &Transaction<'_>,
        database: &Database<'_>,
        changes: Changes<'_>,
        has_pages: bool,
    ) -> Result<bool> {
        self.fresh = None;
        if let Some(base) = changes.base() {
            self.kept.take_if(|kept| matches!(kept, Kept::Rows(target) if target.must_restart_for(&base)));
            if self.kept.is_none() {
                let target = Target::create(&self.path, &base, self.terms.is_exclusive, &self.stop)?;
                beside::remove(&self.path).map(|()| self.kept = Some(Kept::Rows(Box::new(target))))?;
            }
        }
        let Some(Kept::Rows(target)) = &mut self.kept else { return Ok(false) };
        target.set_has_pages(has_pages);
        target.write(transaction, database, changes).inspect(|_| (self.waits_at, self.refusal) = (None, None))
    }

    /// Whether rows failed for what the source holds, and not for what somebody did to the copy.
    fn can_turn_after(&self, cause: &Error) -> bool {
        let is_draft = matches!(&self.kept, Some(Kept::Rows(target)) if target.is_draft());
        cause.kind() == ErrorKind::Unsupported
            || (is_draft && matches!(cause.kind(), ErrorKind::Fork | ErrorKind::Failed))
    }

    /// Whether the copy, or what it has been given, has yet to get its name.
    pub(crate) fn is_draft(&self) -> bool {
        self.fresh.is_some() || matches!(&self.kept, Some(Kept::Rows(target)) if target.is_draft())
    }

    /// Whether readers have waited long enough for what has been applied.
    pub(crate) fn is_due(&self, now: Instant) -> bool {
        match (&self.fresh, &self.kept) {
            (Some(fresh), kept) if fresh.leads => kept.is_some() || fresh.draft.is_due(now),
            (_, Some(Kept::Rows(target))) => target.is_due(now),
            (_, Some(Kept::Pages(target))) => target.is_due(now),
            (_, None) => false,
        }
    }

    /// Makes everything that has been applied durable and visible.
    pub(crate) fn settle(&mut self) -> Result<()> {
        self.kept = match self.kept.take() {
            Some(Kept::Rows(target)) => target.settle()?.map(|target| Kept::Rows(Box::new(target))),
            Some(Kept::Pages(mut target)) => target.commit().map(|()| Some(Kept::Pages(target)))?,
            None => None,
        };
        self.check_in_place()?;
        let Some(fresh) = self.fresh.take_if(|fresh| fresh.leads) else { return Ok(()) };
        let slot = self.publish(fresh).map_err(|error| error.within(self.path.display()))?;
        let mut target = Box::new(ExactTarget::new(&self.path, slot, self.terms.is_exclusive, &self.stop));
        if self.terms.is_exclusive {
            target.begin().and_then(|()| target.commit())?;
        }
        (self.kept, self.dropped) = (Some(Kept::Pages(target)), HashSet::default());
        self.identity = identity_of(&self.path);
        Ok(())
    }

    /// Commits to a file that has lost its name would count as copied, and be nowhere.
    fn check_in_place(&mut self) -> Result<()> {
        if !std::mem::take(&mut self.is_written) || self.kept.is_none() {
            return Ok(());
        }
        let now = identity_of(&self.path);
        if std::mem::replace(&mut self.identity, now).is_some_and(|then| Some(then) != now) {
            self.kept = None;
            fail!(
                Failed,
                "{} was removed or replaced during the transfer; start the transfer again",
                self.path.display()
            );
        }
        Ok(())
    }

    /// Why the copy is not where the input has got to, if it is not. Unless the input `has_ended`, a snapshot that is
    /// under way is waited for. The error is transient if it is the first time that pages are asked for.
    pub(crate) fn shortfall(&self, source: &Path, has_ended: bool) -> Result<Option<Error>> {
        let is_waiting = self.waits_at.is_some() || (self.terms.method == Method::Exact && self.is_by_rows());
        if !is_waiting || (self.fresh.is_some() && !has_ended) {
            return Ok(None);
        }
        if self.refusal.is_some() {
            return Ok(self.refusal.clone());
        }
        let (path, source) = (self.path.display(), source.display());
        let before = self.waits_at.map_or_else(String::new, |seq| format!(" before transaction {seq}"));
        let gap = match (&self.kept, self.terms.method) {
            (None, Method::Exact) => {
                error!(Gap, "{path} does not exist, and the input has no snapshot of {source}{before}")
            }
            (None, _) => error!(Gap, "{path} does not exist, and the input has no base of {source}{before}"),
            _ => error!(Gap, "{path} must go on by pages, and the input has no whole snapshot of {source}{before}"),
        };
        let is_first = self.wants_pages && self.terms.method != Method::Exact && !beside::wants_pages(&self.path);
        if is_first && !matches!(self.kept, Some(Kept::Pages(_))) {
            beside::ask_for_pages(&self.path)?;
            return Ok(Some(gap.hint("send again with set=archive").resuming_after(0).transient_if(&[ErrorKind::Gap])));
        }
        let gap = if self.wants_pages { gap.hint("a filter by anything but PATH passes none") } else { gap };
        Ok(Some(gap.hint("start earlier with set=archive, or restore a backup first").resuming_after(0)))
    }

    pub(crate) fn is_waiting(&self) -> bool {
        self.waits_at.is_some()
    }
}

fn identity_of(path: &Path) -> Option<(u64, u64)> {
    path.metadata().ok().map(|found| (found.dev(), found.ino()))
}
