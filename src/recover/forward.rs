//! Rolling restored databases forward.
//!
//! A recovery may be cut at any point and run again. Each file carries its own position, and the site's entry
//! says which transactions were being left out, so that the second run leaves out the same.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::Run;
use super::audit::{Fate, Files};
use super::blocks::{Blocks, Cause, Suppression, Wholeness, unit};
use super::database::{Database, Kind};
use super::handover::{end_asked_for, finish_again, hand_over};
use super::restart::Restart;
use super::spool::LogSpool;
use super::stamps::Start;
use super::tally::Tables;
use crate::base::stored::StoredPath;
use crate::base::text::shell_word;
use crate::base::{Error, ErrorKind, Result, Stop, fail};
use crate::change::{self, Builder, Change, Position, Seq, Transaction};
use crate::journal::Bound;
use crate::records::usage::{AccessMode, Usage};
use crate::replicate::output::Output;
use crate::replicate::part::{FilePart, parts};
use crate::replicate::rename::Renames;
use crate::replicate::select::entry::for_each_entry;
use crate::replicate::select::filter::Omissions;
use crate::replicate::{Layer, Transfer, plan};
use crate::site::root::{Attempt, Handover, Restored};
use crate::sqlite::capture;

type Failures = BTreeMap<Seq, Error>;

/// Why a recovery waits for more of the log.
pub(crate) struct Suspension {
    /// `None` if the log merely ended.
    pub(crate) gap: Option<Error>,
    /// The work block for whose sake it stopped early.
    pub(crate) open_block: Option<Seq>,
    /// The first transaction that it will need.
    pub(crate) needs: Seq,
    pub(crate) restart_file: PathBuf,
}

#[derive(Default)]
pub(crate) struct Recovery {
    pub(crate) tables: Tables,
    /// `None` if all had been done already.
    pub(crate) end: Option<Seq>,
    pub(crate) applied: u64,
    /// Transactions that could not be applied, and that ERRORS= allowed to be passed over.
    pub(crate) failures: Failures,
    pub(crate) suspension: Option<Suspension>,
}

/// Takes a transaction, or says with `false` that it could not.
type Take<'a> = &'a mut dyn FnMut(&Transaction<'_>) -> Result<bool>;

/// One run over the spooled log: how far it goes, and what it leaves out.
struct Pass<'a> {
    run: &'a Run<'a>,
    databases: &'a [Database],
    spool: &'a LogSpool,
    end: Position,
    suppression: Suppression,
}

/// `keeps_waiting` is asked when the log has a gap, and says whether to look for the rest again.
pub(crate) fn recover(
    run: &Run<'_>,
    databases: &mut [Database],
    is_restart: bool,
    keeps_waiting: &dyn Fn(&Error) -> Result<bool>,
) -> Result<Recovery> {
    let access_mode =
        if run.preview.is_some() { AccessMode::Anybody } else { run.control.access_mode.unwrap_or(AccessMode::Nobody) };
    let mut usage = Usage::open(run.site)?;
    for database in databases.iter_mut() {
        database.reserve_in(&mut usage, access_mode)?;
        database.root.check_good()?;
        if database.root.settings.refuses_recovery {
            fail!(
                NotReady,
                "recovery of {0} is disabled; run 'dbutil ENABLE {0} FOR RECOVERY'",
                shell_word(&database.path)
            );
        }
        if !is_restart {
            database.root.check_not_suspended()?;
        }
    }
    let mut starts = databases.iter().map(|database| Start::of(database, run)).collect::<Result<Vec<_>>>()?;
    if starts.iter().all(|start| start.restored.handover.is_some()) {
        return finish_again(run, databases, &starts).map(|()| Recovery::default());
    }
    for (database, start) in databases.iter().zip(&mut starts) {
        // None is handed over until all have their entries, so one that is still a copy can simply go on.
        if start.restored.handover.take().is_some() && !database.roles(run.stop)?.0 {
            fail!(Usage, "{} has been recovered already; name it by itself, or leave it out", database.path.display());
        }
    }
    let named = databases.to_vec();
    let files = Files::open(run, &named)?;
    let (spool, gap) = read(run, &named, &starts, keeps_waiting)?;
    starts.iter_mut().zip(&named).try_for_each(|(start, database)| start.check_log(database, &spool, run))?;
    let is_cut = spool.point != spool.last || run.control.last == Some(spool.point.seq);
    // The archive of a journal that is elsewhere never ends: its next file is merely not there.
    let is_mirror = || run.log.is_open_archive() && !is_own_history(run, spool.start());
    let is_suspended = !is_cut && (gap.is_some() || run.control.stops_at_end.unwrap_or_else(is_mirror));
    let (pass, open_block) = Pass::new(run, &named, &spool, &starts, is_suspended)?;
    pass.check(&mut starts).map_err(|error| gap.clone().filter(|_| error.kind() == ErrorKind::Gap).unwrap_or(error))?;
    let mut recovery = Recovery { end: Some(pass.end.seq), ..Recovery::default() };
    if let Some(preview) = run.preview {
        pass.rehearse(|part, seq| pass.is_new(&starts, part, seq), &mut |passed| {
            recovery.applied += 1;
            for_each_entry(passed, preview).map(|()| true)
        })?;
    } else {
        pass.prepare(databases, &starts)?;
        let outcome = pass.apply(&starts, access_mode, &mut recovery);
        // After an error the entries go on saying that a recovery is under way, so that it can be run again.
        databases
            .iter_mut()
            .try_for_each(|database| database.refresh().and_then(|()| database.guard_if_closed(run.stop)))
            .and(outcome)?;
        let restart_file = pass.conclude(databases, &recovery, is_suspended)?;
        let needs =
            databases.iter().filter_map(|database| database.root.restored.as_ref()?.since).map(|since| since.seq).min();
        let needs = needs.unwrap_or_default().next();
        recovery.suspension =
            restart_file.map(|restart_file| Suspension { gap: gap.clone(), open_block, needs, restart_file });
    }
    let judge = |transaction: &Transaction<'_>| pass.fate(&starts, &recovery.failures, transaction);
    let mut tables = Tables::new(&named);
    for transaction in spool.through(pass.end.seq) {
        judge(&transaction)?.map_or(Ok(()), |fate| tables.note(&transaction, matches!(fate, Fate::Failed(_))))?;
    }
    (tables.logs, tables.files) = (spool.logs.clone(), files.write(|| spool.through(pass.end.seq), &judge)?);
    match gap.filter(|_| run.preview.is_some() && is_suspended) {
        Some(gap) => Err(gap.within(format_args!("the recovery would stop after transaction {}", pass.end.seq))),
        None => Ok(Recovery { tables, ..recovery }),
    }
}

fn is_own_history(run: &Run<'_>, position: Position) -> bool {
    run.site.journal().and_then(|journal| journal.control()).is_ok_and(|control| control.history == position.history)
}

/// Reads from where the databases stand. A gap after that is no failure yet, and is given back.
fn read(
    run: &Run<'_>,
    databases: &[Database],
    starts: &[Start],
    keeps_waiting: &dyn Fn(&Error) -> Result<bool>,
) -> Result<(LogSpool, Option<Error>)> {
    if let Some(last) = run.control.last.filter(|_| run.log.is_default()) {
        let tail = run.site.journal()?.position()?.seq;
        if last > tail {
            fail!(Gap, "EOF={last} is beyond the end of the journal, at transaction {tail}");
        }
    }
    loop {
        let seek = |first: Position| {
            let seq = plan::common_start(starts.iter().map(|start| start.restored.since), first)?;
            Some(Bound::Seq(run.control.last.map_or(seq, |last| last.min(seq)).max(first.seq).next()))
        };
        let mut spool = LogSpool::new(run, databases, None);
        spool.expected = starts.iter().flat_map(Start::expected_positions).collect();
        let first = run.log.first(run)?;
        match spool.fill(run, [first.and_then(seek), run.control.ends().first().copied()]) {
            (spool, Ok(())) => return Ok((spool, None)),
            (spool, Err(gap)) if gap.kind() == ErrorKind::Gap && spool.opening.is_some() => {
                if first.is_none() || !keeps_waiting(&gap)? {
                    return Ok((spool, Some(gap)));
                }
            }
            (spool, Err(error)) if error.kind() == ErrorKind::Damage && spool.opening.is_some() => {
                return Err(error.hint(format_args!(
                    "nothing was changed; CONTROL EOF={} recovers what comes before",
                    spool.last.seq
                )));
            }
            (_, Err(error)) => return Err(error),
        }
    }
}

impl<'a> Pass<'a> {
    /// Also gives the open block that keeps a suspended recovery from going as far as the log.
    fn new(
        run: &'a Run<'a>,
        databases: &'a [Database],
        spool: &'a LogSpool,
        starts: &[Start],
        is_suspended: bool,
    ) -> Result<(Self, Option<Seq>)> {
        let mut pass = Self { run, databases, spool, end: spool.point, suppression: Suppression::default() };
        let open_block = if is_suspended { pass.first_open(starts, pass.end.seq)?.0 } else { None };
        if let Some(block) = open_block {
            let since = starts.iter().map(Start::since).max().unwrap_or_default();
            pass.end = Position { seq: pass.first_open(starts, block)?.1.max(since), checksum: 0, ..pass.end };
        }
        let (all, is_ours) =
            (|| spool.through(pass.end.seq), |part: &FilePart<'_>, seq| pass.is_new(starts, part, seq));
        let mut suppression = Suppression::of_blocks(all(), run.control, &is_ours)?;
        suppression.add_dependents(all, &is_ours)?;
        Ok((Self { suppression, ..pass }, open_block))
    }

    /// The first block that is open after transaction `last`, and the last point before `last` with none open.
    fn first_open(&self, starts: &[Start], last: Seq) -> Result<(Option<Seq>, Seq)> {
        let (mut blocks, mut quiet) = (Blocks::new(self.run.control), self.spool.start().seq);
        for transaction in self.spool.through(last) {
            let seq = transaction.position.seq;
            if blocks.first_open().is_none() {
                quiet = seq.previous();
            }
            blocks.note(&transaction, &|part| self.is_new(starts, part, seq))?;
        }
        Ok((blocks.first_open(), quiet))
    }

    fn owner(&self, part: &FilePart<'_>) -> Option<usize> {
        self.databases.iter().position(|database| database.holds(part))
    }

    /// Whether a part belongs to one of the databases, and came after its backup.
    fn is_new(&self, starts: &[Start], part: &FilePart<'_>, seq: Seq) -> bool {
        self.owner(part).is_some_and(|index| seq > starts[index].since())
    }

    fn fate(&self, starts: &[Start], failures: &Failures, transaction: &Transaction<'_>) -> Result<Option<Fate>> {
        let seq = transaction.position.seq;
        if !parts(transaction)?.iter().any(|part| self.is_new(starts, part, seq) && part.as_base() != Some(true)) {
            return Ok(None);
        }
        let cause = self.suppression.cause(transaction)?.map(Cause::to_string);
        Ok(Some(cause.or_else(|| failures.get(&seq).map(Error::to_string)).map_or(Fate::Recovered, Fate::Failed)))
    }

    /// A filter that gives `take` the wanted parts of a transaction that is not suppressed, linked so that a copy
    /// accepts them. One that `take` refuses counts as left out too. It fails once a stop is requested.
    fn filter(
        &self,
        is_wanted: impl Fn(&FilePart<'_>, Seq) -> bool,
    ) -> impl FnMut(Transaction<'_>, Take<'_>) -> Result<bool> {
        let (mut builder, mut omissions) = (Builder::new(self.run.site.home()), Omissions::default());
        fn omit(omissions: &mut Omissions, parts: &[FilePart<'_>]) {
            parts.iter().for_each(|part| omissions.omit(&Change::File { path: part.path, previous: part.previous }));
        }
        move |transaction, take| {
            let seq = transaction.position.seq;
            if self.run.stop.requested() {
                fail!(Interrupted, "a signal stopped the recovery before transaction {seq}; run it again to go on");
            }
            let mut wanted = parts(&transaction)?;
            let count = wanted.len();
            wanted.retain(|part| is_wanted(part, seq));
            if wanted.is_empty() || self.suppression.leaves_out(&transaction)? {
                omit(&mut omissions, &wanted);
                return Ok(false);
            }
            let passed = if wanted.len() == count && omissions.is_empty() {
                transaction
            } else {
                builder.begin(&transaction.origin()?)?;
                for FilePart { path, previous, is_sqlite, mut changes } in wanted {
                    let header = if is_sqlite {
                        Change::Database(change::Database::new(path, previous))
                    } else {
                        Change::File { path, previous }
                    };
                    builder.push(&omissions.mark_filtered(&header))?;
                    if is_sqlite {
                        builder.push_rest(&changes)?;
                        continue;
                    }
                    while let Some(change) = changes.next_in_file()? {
                        builder.push(&change)?;
                    }
                }
                transaction.with_body(builder.finish()?)
            };
            let is_taken = take(&passed)?;
            if !is_taken {
                omit(&mut omissions, &parts(&passed)?);
            }
            Ok(is_taken)
        }
    }

    /// Shows `take` what would be applied.
    fn rehearse(&self, is_wanted: impl Fn(&FilePart<'_>, Seq) -> bool, take: Take<'_>) -> Result<()> {
        let mut filter = self.filter(is_wanted);
        self.spool.through(self.end.seq).try_for_each(|transaction| filter(transaction, take).map(drop))
    }

    /// Makes every check that can be made before anything is changed, and reports what will be left out.
    fn check(&self, starts: &mut [Start]) -> Result<()> {
        for (start, database) in starts.iter().zip(self.databases) {
            start.check_end(database, self.end, self.run)?;
            if let Some(Attempt { through, .. }) =
                start.restored.attempt.filter(|old| old.digest != self.suppression.digest(old.through))
            {
                fail!(
                    Fork,
                    "an earlier recovery of {} left out other work than this one would; repeat its CONTROL options with EOF={through}, or restore it again",
                    database.path.display()
                );
            }
        }
        let mut wholeness = Wholeness::default();
        for transaction in self.spool.through(self.end.seq) {
            let (seq, unit) = (transaction.position.seq, unit(&transaction)?);
            if self.run.control.wants_whole {
                let side = |part: &FilePart<'_>| {
                    self.owner(part).map_or(Some(false), |_| self.is_new(starts, part, seq).then_some(true))
                };
                wholeness.note(&transaction, unit, side)?;
            }
            let Some(cause) = self.suppression.cause(&transaction)? else { continue };
            if let Some(index) = parts(&transaction)?
                .iter()
                .filter_map(|part| self.owner(part))
                .find(|&index| unit <= starts[index].restored.reach)
            {
                fail!(
                    Trouble,
                    "the work that began at transaction {unit} is to be left out, since {cause}, but the backup of {} may hold a part of it; recover with CONTROL UNEND,ABORTS and then use ROLLBACK",
                    self.databases[index].path.display()
                );
            }
        }
        self.rehearse(|part, _| self.owner(part).is_some(), &mut |passed| {
            for (index, part) in parts(passed)?.iter().filter_map(|part| Some((self.owner(part)?, part))) {
                starts[index].check_part(&self.databases[index], passed, part, self.run)?;
            }
            Ok(true)
        })?;
        starts.iter().zip(self.databases).try_for_each(|(start, database)| start.check_complete(database))?;
        self.suppression
            .units
            .iter()
            .for_each(|(unit, cause)| log::warn!("the work at transaction {unit} is suppressed: {cause}"));
        Ok(())
    }

    /// Notes that a recovery is under way, and clears its way.
    fn prepare(&self, databases: &mut [Database], starts: &[Start]) -> Result<()> {
        for (database, start) in databases.iter_mut().zip(starts) {
            let through = start.restored.attempt.map_or(self.end.seq, |old| old.through.max(self.end.seq));
            let attempt = Some(Attempt { through, digest: self.suppression.digest(through) });
            let enrolment = database.enrolment()?.map(|found| (found.id, found.partition));
            let restored = start.restored.clone();
            database.root.restored = Some(Restored {
                digest: None,
                attempt,
                enrolment: enrolment.clone().or(restored.enrolment.clone()),
                ..restored
            });
            database.save()?;
            if enrolment.is_some() {
                capture::release(&self.run.site.journal()?, &database.path, self.run.stop)?;
            }
            if database.kind == Some(Kind::Sqlite) && database.root.settings.refuses_access {
                // A guard would not follow its table through a renaming.
                database.begin(self.run.stop)?.commit()?;
            }
            database.stamp_if_changed()?;
            start.correct(database, self.run)?;
        }
        Ok(())
    }

    fn apply(&self, starts: &[Start], access_mode: AccessMode, recovery: &mut Recovery) -> Result<()> {
        let mut renames = Renames::default();
        for (database, _) in self.databases.iter().zip(starts).filter(|(_, start)| start.has_work()) {
            renames.add_pair(&database.source, &database.path)?;
        }
        let (mut output, errors_max) = (Output::database(renames), self.run.control.errors_max);
        (output.terms.is_exclusive, output.terms.passes_conflicts) =
            (access_mode == AccessMode::Nobody, errors_max > 0);
        let mut filter =
            self.filter(|part, seq| self.owner(part).is_some_and(|index| starts[index].wants(part.path, seq)));
        let mut sink = Layer::new(output.open(self.run.site, self.run.stop)?, |sink, transaction| {
            filter(*transaction, &mut |passed| {
                (self.run.count)();
                match sink.write(passed).map(|is_written| recovery.applied += u64::from(is_written)) {
                    // A row that is not as the log expects spoils only its own transaction.
                    Err(error) if error.is_conflict && error.kind() != ErrorKind::Foreign && errors_max > 0 => {
                        log::error!("{error}");
                        recovery.failures.insert(passed.position.seq, error);
                        if recovery.failures.len() as u64 > errors_max {
                            fail!(TooManyErrors, "more transactions failed than ERRORS= allows");
                        }
                        Ok(false)
                    }
                    outcome => outcome.map(|()| true),
                }
            })
        });
        // The filter watches for the stop, so that its error can name the next transaction.
        Transfer::whole(&mut self.spool.source(self.end.seq), &mut sink, &Stop::default())
    }

    /// Sets the store flags again, and then either writes a restart file, whose path it gives, or hands over.
    fn conclude(&self, databases: &mut [Database], recovery: &Recovery, is_suspended: bool) -> Result<Option<PathBuf>> {
        let run = self.run;
        let is_own_log = is_own_history(run, self.end);
        let old_restart = databases.iter().find_map(|database| database.root.restart.clone());
        let restart = is_suspended.then(|| Restart::write(run, databases)).transpose()?;
        if let Some(database) = databases.iter().find(|database| database.kind.is_none() && !is_suspended) {
            fail!(Failed, "there is no database {}, and the log does not create it", database.path.display());
        }
        let digests = databases.iter().map(|database| database.digest(run.stop)).collect::<Result<Vec<_>>>()?;
        for (database, digest) in databases.iter_mut().zip(digests) {
            let restored = database.root.restored.get_or_insert_default();
            if self.suppression.units.is_empty() && recovery.failures.is_empty() {
                (restored.since, restored.attempt) = (Some(self.end), None);
            }
            if run.control.keeps_unended && !is_suspended {
                restored.reach = self.end.seq;
            }
            let handover = Handover { end: end_asked_for(run), marks: self.suppression.marks(&database.source) };
            restored.handover =
                Some(handover).filter(|_| is_own_log && !is_suspended && database.source == database.path);
            (restored.digest, database.root.restart) = (Some(digest), restart.clone().map(StoredPath));
        }
        databases.iter().try_for_each(Database::save)?;
        if let Some(old) = old_restart.filter(|old| Some(&old.0) != restart.as_ref()) {
            crate::base::os::file::remove_if_present(&old)?;
        }
        databases.iter_mut().try_for_each(|database| hand_over(database, run)).map(|()| restart)
    }
}
