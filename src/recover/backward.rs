//! Taking transactions back in databases that are in service: UNDO, and ROLLBACK with or without a point.
//!
//! The inverses are applied, the last first, in one new transaction for each SQLite database and one for all
//! record files. None commits until all have passed their checks.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use super::Run;
use super::audit::{Fate, Files};
use super::blocks::{Blocks, Suppression, Wholeness, rolled_back, unit};
use super::database::{Database, Kind};
use super::revert_records::RecordReversal;
use super::revert_rows::RowReversal;
use super::spool::LogSpool;
use super::tally::Tables;
use super::write_set::WriteSet;
use crate::base::text::shell_word;
use crate::base::{ErrorKind, Result, fail, file};
use crate::change::{Builder, Seq, Transaction};
use crate::journal::{Bound, Journal, Set};
use crate::records::Durability;
use crate::records::maintenance::Terms;
use crate::records::store::Held;
use crate::records::usage::{AccessMode, Usage};
use crate::replicate::part::{FilePart, parts};
use crate::replicate::select::entry::for_each_entry;
use crate::sqlite::capture::first_error;
use crate::sqlite::capture::service::{self, Request};

/// The transactions that one UNDO names in one database.
pub(crate) type Range = (PathBuf, RangeInclusive<Seq>);

#[derive(Default)]
pub(crate) struct Reversal {
    pub(crate) tables: Tables,
    pub(crate) taken: u64,
    /// Each database that was changed, with the transaction that did it.
    pub(crate) journaled: Vec<(PathBuf, Seq)>,
}

/// Which transactions are taken back.
struct Choice<'a> {
    databases: &'a [Database],
    ranges: &'a [Range],
    /// All after this one.
    point: Option<Seq>,
    suppression: Suppression,
}

impl Choice<'_> {
    fn owner(&self, part: &FilePart<'_>) -> Option<&Database> {
        self.databases.iter().find(|database| database.holds(part))
    }

    /// The files whose parts of a transaction are taken back.
    fn taken<'t>(&self, transaction: &Transaction<'t>) -> Result<Vec<&'t Path>> {
        let seq = transaction.position.seq;
        let is_whole = self.point.is_some_and(|point| seq > point) || self.suppression.cause(transaction)?.is_some();
        let is_named = |database: &Database| {
            self.ranges.iter().any(|(path, range)| *path == database.path && range.contains(&seq))
        };
        let is_taken = |part: &FilePart<'_>| {
            part.as_base() != Some(true) && self.owner(part).is_some_and(|database| is_whole || is_named(database))
        };
        Ok(parts(transaction)?.into_iter().filter(is_taken).map(|part| part.path).collect())
    }

    fn fate(&self, transaction: &Transaction<'_>) -> Result<Option<Fate>> {
        let cause = self.suppression.cause(transaction)?.map_or("it was taken back".to_owned(), ToString::to_string);
        Ok((!self.taken(transaction)?.is_empty()).then_some(Fate::Failed(cause)))
    }
}

/// Goes through the log as far as it has been read, and can go on when there is more.
struct Survey {
    write_set: WriteSet,
    wholeness: Wholeness,
    last: Seq,
}

impl Survey {
    fn advance(&mut self, spool: &LogSpool, choice: &Choice<'_>, run: &Run<'_>) -> Result<()> {
        let last = std::mem::replace(&mut self.last, spool.last.seq);
        for transaction in spool.iter().skip_while(|transaction| transaction.position.seq <= last) {
            let (seq, taken) = (transaction.position.seq, choice.taken(&transaction)?);
            if run.control.wants_whole && choice.ranges.is_empty() {
                let side = |part: &FilePart<'_>| {
                    choice.owner(part).map_or(Some(false), |_| taken.contains(&part.path).then_some(true))
                };
                self.wholeness.note(&transaction, unit(&transaction)?, side)?;
            } else if run.control.wants_whole {
                self.wholeness.note(&transaction, seq, |part| Some(taken.contains(&part.path)))?;
            }
            if let Some(part) =
                parts(&transaction)?.iter().find(|part| part.as_base().is_some() && taken.contains(&part.path))
            {
                fail!(
                    Trouble,
                    "transaction {seq} is a base of {}, and does not say what was there before; restore a backup and use RECOVER with EOF=",
                    part.path.display()
                );
            }
            if !taken.is_empty()
                && !choice.ranges.is_empty()
                && transaction.database()?.is_some_and(|(named, _)| named.catch_up)
            {
                log::info!("transaction {seq} is the sum of all that was committed while capture was not running");
            }
            self.write_set.note(&transaction, &taken)?;
        }
        self.write_set.check(spool).map_err(|conflict| match choice.ranges.is_empty() {
            true => conflict.hint(format_args!(
                "UNDO that first, or take back all that depends on the block with CONTROL EOF={}",
                self.last
            )),
            false => conflict.hint("UNDO that first, or together with this"),
        })
    }
}

/// With no ranges it is a ROLLBACK.
pub(crate) fn take_back(run: &Run<'_>, databases: &mut [Database], ranges: &[Range]) -> Result<Reversal> {
    let (journal, mut usage) = (run.site.journal()?, Usage::open(run.site)?);
    journal.check_active()?;
    for database in databases.iter_mut() {
        database.reserve_in(&mut usage, run.control.access_mode.unwrap_or(AccessMode::Anybody))?;
        check_in_service(database, run)?;
    }
    let files = Files::open(run, databases)?;
    let (spool, choice) =
        if ranges.is_empty() { choose_rollback(run, databases, &usage)? } else { choose_undo(run, databases, ranges)? };
    for database in databases.iter().filter(|database| database.kind != Some(Kind::Sqlite)) {
        // A database may be empty only because the work being taken back removed its files.
        let is_in_log =
            |transaction| parts(&transaction).is_ok_and(|parts| parts.iter().any(|part| database.holds(part)));
        if database.files()?.is_empty() && !spool.iter().any(is_in_log) {
            fail!(
                Failed,
                "there is no database {}: it is neither an SQLite file nor a folder of record files",
                database.path.display()
            );
        }
    }
    let (spool, journaled) = revert(run, &journal, spool, &choice).map_err(|error| match error.kind() {
        ErrorKind::Trouble => error.hint("nothing was changed"),
        _ => error,
    })?;
    let mut reversal = Reversal { tables: Tables::new(databases), taken: 0, journaled };
    for transaction in spool.iter() {
        if choice.fate(&transaction)?.is_some() {
            reversal.taken += 1;
            reversal.tables.note(&transaction, false)?;
        }
    }
    reversal.tables.logs = spool.logs.clone();
    reversal.tables.files = files.write(|| spool.iter(), &|transaction| choice.fate(transaction))?;
    Ok(reversal)
}

/// Only a database whose changes this site journals can have them taken back. Its last commits are journaled now.
fn check_in_service(database: &Database, run: &Run<'_>) -> Result<()> {
    let path = shell_word(&database.path);
    database.root.check_good().and_then(|()| database.root.check_not_suspended())?;
    if database.root.settings.refuses_rollback {
        fail!(NotReady, "rollback of {path} is disabled; run 'dbutil ENABLE {path} FOR ROLLBACK'");
    }
    let mut is_copy = database.kind == Some(Kind::Sqlite) && !database.capture(run.stop)?;
    if is_copy && database.applied()?.is_none() {
        fail!(NotReady, "{path} is not being journaled; run 'jlogsql add {path}'");
    }
    for file in database.files()? {
        match database.session(run.stop)?.state(&file)? {
            Some((state, true)) => is_copy |= state.is_copy,
            _ => log::warn!("{} is not logged, so what the log lacks of it stays", file.path().display()),
        }
    }
    if is_copy {
        fail!(
            Usage,
            "{path} is a copy that follows a journal; take the work back on the primary, and the copy will follow"
        );
    }
    Ok(())
}

fn choose_undo<'a>(run: &Run<'_>, databases: &'a [Database], ranges: &'a [Range]) -> Result<(LogSpool, Choice<'a>)> {
    let first = ranges.iter().map(|(_, range)| *range.start()).min().unwrap_or_default();
    let (spool, outcome) = LogSpool::new(run, databases, None).fill(run, [Some(Bound::Seq(first)), None]);
    outcome?;
    check_history(run, &spool)?;
    let choice = Choice { databases, ranges, point: None, suppression: Suppression::default() };
    for (path, range) in ranges {
        let named = range.start().through(*range.end());
        if *range.start() <= spool.start().seq || *range.end() > spool.last.seq {
            fail!(Gap, "the log does not hold {named}: it ends at {}; 'jloglist' shows what it has", spool.last.seq);
        }
        let is_there = |transaction: Transaction<'_>| {
            let is_its = |part: &FilePart<'_>| choice.owner(part).is_some_and(|database| database.path == *path);
            range.contains(&transaction.position.seq) && parts(&transaction).is_ok_and(|parts| parts.iter().any(is_its))
        };
        if !spool.through(*range.end()).any(is_there) {
            fail!(Usage, "{named} did not change {}; 'jloglist' shows which did", path.display());
        }
    }
    Ok((spool, choice))
}

fn choose_rollback<'a>(run: &Run<'_>, databases: &'a [Database], usage: &Usage) -> Result<(LogSpool, Choice<'a>)> {
    let (control, ends) = (run.control, run.control.ends());
    // Only programs that write record files have work blocks.
    let has_blocks = databases.iter().any(|database| database.kind != Some(Kind::Sqlite))
        && !(control.keeps_unended && control.keeps_aborted);
    let start = match ends[..] {
        _ if has_blocks || run.log.first(run)?.is_none() => None,
        [] if run.log.is_default() => Some(Bound::Seq(run.site.journal()?.position()?.seq.next())),
        [Bound::Seq(seq)] => Some(Bound::Seq(seq.next())),
        [time] => Some(time),
        _ => None,
    };
    let (mut spool, outcome) = LogSpool::new(run, databases, Some(Blocks::new(control))).fill(run, [start, None]);
    outcome?;
    check_history(run, &spool)?;
    check_reach(run, &spool, start.is_some())?;
    let is_ours = |part: &FilePart<'_>, _| databases.iter().any(|database| database.holds(part));
    let mut choice = Choice { databases, ranges: &[], point: None, suppression: Suppression::default() };
    if ends.is_empty() {
        // A program journals the end of its block before releasing it, so read more of the log after the release.
        let mut dead = Vec::new();
        for block in Suppression::of_blocks(spool.iter(), control, &is_ours)?.units.into_keys() {
            match usage.is_working_on(block)? {
                true => log::info!(
                    "the work block that began at transaction {block} stays, since its program is still running"
                ),
                false => dead.push(block),
            }
        }
        spool = spool.catch_up(run)?;
        choice.suppression = Suppression::of_blocks(spool.iter(), control, &is_ours)?;
        choice.suppression.units.retain(|block, _| dead.contains(block));
    } else {
        let point = spool.point.seq;
        choice.point = Some(point);
        choice.suppression = Suppression::of_blocks(spool.through(point), control, &is_ours)?;
        choice.suppression.add_dependents(|| spool.through(point), &is_ours)?;
    }
    for (unit, cause) in &choice.suppression.units {
        if *unit <= spool.start().seq {
            fail!(
                Gap,
                "the work block that began at transaction {unit} is unfinished, and the log starts later; name one that has all of it"
            );
        }
        log::info!("the work at transaction {unit} is rolled back: {cause}");
    }
    Ok((spool, choice))
}

/// Checks that the log is this site's.
fn check_history(run: &Run<'_>, spool: &LogSpool) -> Result<()> {
    let (start, history) = (spool.start(), run.site.journal()?.control()?.history);
    if start.history != history {
        fail!(Foreign, "the log is of history {}, and this site writes history {history}", start.history);
    }
    Ok(())
}

/// Checks that the log holds the point and all that came after it.
fn check_reach(run: &Run<'_>, spool: &LogSpool, was_sought: bool) -> Result<()> {
    let start = spool.start();
    match run.control.last {
        Some(last) if last > spool.last.seq => {
            fail!(Gap, "EOF={last} is beyond the end of the log, at transaction {}", spool.last.seq)
        }
        Some(last) if last == start.seq => Ok(()),
        _ if spool.point == start
            && start.seq > Seq(0)
            && !was_sought
            && spool.last != start
            && !run.control.ends().is_empty() =>
        {
            fail!(Gap, "the point is before transaction {}, the first of the log", start.seq.next())
        }
        Some(last) if last < start.seq => {
            fail!(Gap, "EOF={last} is before transaction {}, the first of the log", start.seq.next())
        }
        _ => Ok(()),
    }
}

/// The marks that end the blocks being rolled back. A rewind is refused while a program is still inside one.
fn block_ends(run: &Run<'_>, spool: &LogSpool, choice: &Choice<'_>) -> Result<Vec<String>> {
    let (mut marks, usage) = (Vec::new(), Usage::open(run.site)?);
    for transaction in spool.iter().filter(|_| choice.ranges.is_empty()) {
        let Some(block) = transaction.origin()?.block else { continue };
        let (taken, mut parts) = (choice.taken(&transaction)?, parts(&transaction)?);
        parts.retain(|part| taken.contains(&part.path));
        marks.extend(parts.iter().filter_map(|part| Some((block, &choice.owner(part)?.path))));
        marks.dedup();
    }
    marks.sort();
    marks.dedup();
    let mut all = run.control.clone();
    (all.keeps_unended, all.keeps_aborted) = (false, false);
    let unfinished = Suppression::of_blocks(spool.iter(), &all, &|part, _| choice.owner(part).is_some())?;
    marks.retain(|(block, _)| unfinished.units.contains_key(block));
    for (block, _) in &marks {
        if usage.is_working_on(*block)? {
            fail!(
                Trouble,
                "the work block that began at transaction {block} is still being worked on; let its program finish, or stop it"
            );
        }
    }
    Ok(marks.into_iter().map(|(block, database)| rolled_back(block, database)).collect())
}

/// Gives the spool back, with all that was journaled until the databases were locked.
fn revert(
    run: &Run<'_>,
    journal: &Journal,
    spool: LogSpool,
    choice: &Choice<'_>,
) -> Result<(LogSpool, Vec<(PathBuf, Seq)>)> {
    let is_selective = choice.point.is_none() || !choice.suppression.units.is_empty();
    let mut survey = Survey { write_set: WriteSet::new(is_selective), wholeness: Wholeness::default(), last: Seq(0) };
    survey.advance(&spool, choice, run)?;
    let of_kind =
        |is_sqlite| choice.databases.iter().filter(move |database| (database.kind == Some(Kind::Sqlite)) == is_sqlite);
    let record_files = of_kind(false).map(Database::files).collect::<Result<Vec<_>>>()?.concat();
    let mut session = of_kind(false).next().map(|database| database.session(run.stop)).transpose()?;

    // These must outlive the connections below: closing a file drops the process's locks on it.
    let probes: Vec<_> = of_kind(true).map(Database::lock_probe).collect();

    // The write locks are held from here, so once capture has caught up the journal has every commit.
    let mut locked =
        of_kind(true).map(|database| RowReversal::begin(database, run.stop)).collect::<Result<Vec<_>>>()?;
    let daemon = if locked.is_empty() { None } else { service::ask_daemon_until(journal, Request::Sync, run.stop)? };
    let mut reports = daemon.as_ref().map(|reply| reply.reports.clone()).unwrap_or_default();
    reports.retain(|report| of_kind(true).any(|database| *report.path == *database.path));
    first_error(reports)?;
    let (spool, tail) = (spool.catch_up(run)?, journal.position()?.seq);
    if choice.ranges.is_empty() && !run.log.is_default() && spool.last.seq < tail {
        fail!(
            Gap,
            "the log ends at transaction {}, and the journal at {tail}; a ROLLBACK needs all of it",
            spool.last.seq
        );
    }
    survey.advance(&spool, choice, run)?;
    for (database, probe) in of_kind(true).zip(&probes) {
        let is_obscure = !run.log.is_default() || (daemon.is_none() && database.user(probe.as_ref())?.is_some());
        if let Some(since) = survey.write_set.files.get_mut(&database.path) {
            since.is_obscure |= is_obscure && is_selective;
        }
    }
    let (write_set, block_ends) = (survey.write_set, block_ends(run, &spool, choice)?);

    let (mut records, mut pending) =
        (RecordReversal::default(), session.as_mut().map(|session| session.begin()).transpose()?);
    for_each_inverse(run, &spool, choice, &mut |inverse, taken| {
        for part in parts(inverse)?.into_iter().filter(|part| taken.contains(&part.path)) {
            let rows = locked.iter_mut().find(|rows| rows.database.path == part.path);
            match (rows.zip(write_set.files.get(part.path)), &mut pending) {
                (Some((rows, since)), _) if part.is_sqlite => rows.apply(part.changes, inverse.position.seq, since)?,
                (None, Some(pending)) if !part.is_sqlite => records.apply(pending, part.path, part.changes)?,
                _ => fail!(Trouble, "{} is missing, or is no longer the same kind of database", part.path.display()),
            }
        }
        Ok(())
    })?;
    locked.retain(|rows| write_set.files.get(&rows.database.path).is_some_and(|since| since.has_effect()));
    locked.iter().try_for_each(|rows| rows.check(&write_set.files[&rows.database.path]))?;
    let check = |held: &mut Held<'_>| {
        for file in record_files.iter().filter(|_| choice.point.is_some()) {
            let position = held.find(file.path())?.and_then(|found| found.state().position);
            if position.is_some_and(|at| at.seq > spool.last.seq) {
                fail!(
                    Trouble,
                    "{} was changed during the ROLLBACK; stop the programs that write it",
                    file.path().display()
                );
            }
        }
        records.check(held, &write_set)
    };

    let is_records = |path: &&PathBuf| !of_kind(true).any(|other| other.path == **path);
    let is_changed = |folder: &Path| write_set.files.keys().filter(is_records).any(|path| path.starts_with(folder));
    let changed: Vec<_> = of_kind(false).filter(|database| is_changed(&database.path)).collect();
    let mut journaled = Vec::new();
    if let Some(preview) = run.preview {
        drop((pending, locked));
        session.as_mut().map_or(Ok(()), |session| check(&mut session.lock()?))?;
        for_each_inverse(run, &spool, choice, &mut |inverse, taken| {
            for_each_entry(inverse, |entry| if taken.contains(&entry.path) { preview(entry) } else { Ok(()) })
        })?;
        return Ok((spool, journaled));
    }
    if let Some(pending) = pending.filter(|_| !changed.is_empty()) {
        records.created().try_for_each(|path| file::create_folder(file::folder_of(path), 0o777))?;
        let seq = pending.commit_on(Some(&Terms { check: &check, block_ends: &block_ends }), Durability::Synced)?;
        journaled.extend(changed.iter().filter(|_| seq > tail).map(|database| (database.path.clone(), seq)));
    }
    let committed: Vec<_> = locked.iter().map(|rows| rows.database).collect();
    locked.into_iter().try_for_each(RowReversal::commit)?;
    session.map_or(Ok(()), |session| session.close())?;
    for database in committed {
        database
            .capture(run.stop)
            .map_err(|error| error.within("the change has been made, but is not yet in the journal"))?;
        journaled.extend(first_after(journal, tail, &database.path)?.map(|seq| (database.path.clone(), seq)));
    }
    Ok((spool, journaled))
}

/// Visits the inverse of each transaction that is taken back, the last first, with the files that it is for.
fn for_each_inverse(
    run: &Run<'_>,
    spool: &LogSpool,
    choice: &Choice<'_>,
    visit: &mut dyn FnMut(&Transaction<'_>, &[&Path]) -> Result<()>,
) -> Result<()> {
    let mut builder = Builder::new(run.site.home());
    for transaction in spool.iter().rev() {
        let taken = choice.taken(&transaction)?;
        if run.stop.requested() {
            fail!(Interrupted, "a signal stopped the work, and nothing was changed");
        }
        if !taken.is_empty() {
            builder.begin(&transaction.origin()?)?;
            transaction.invert_into(&mut builder)?;
            visit(&transaction.with_body(builder.finish()?), &taken)?;
            (run.count)();
        }
    }
    Ok(())
}

/// The first transaction of an SQLite database after `seq`.
fn first_after(journal: &Journal, seq: Seq, path: &Path) -> Result<Option<Seq>> {
    let mut reader = journal.reader(Set::Archive, Some(Bound::Seq(seq.next())))?;
    while let Some(transaction) = reader.next_transaction()? {
        if parts(&transaction)?.iter().any(|part| part.path == path && part.as_base() != Some(true)) {
            return Ok(Some(transaction.position.seq));
        }
    }
    Ok(None)
}
