//! `rollforward restore`: one database at one point, by pages where the journal has them and else by rows.

use std::path::{Path, PathBuf};

use crate::base::crypto::Key;
use crate::base::meter::Meter;
use crate::base::os::file::with_suffix;
use crate::base::{Error, ErrorKind, IoContext, NamedFile, Result, error, fail, file};
use crate::change::{Position, Seq, Time};
use crate::journal::Bound;
use crate::journal::route::{Planner, Route, Start};
use crate::site::Site;
use crate::sqlite::READER_BYTE;
use crate::sqlite::apply::draft::{Draft, set_leftovers_aside};
use crate::sqlite::apply::exact::{beside, restore::restore};
use crate::sqlite::apply::position::disown;
use crate::sqlite::apply::target::Target;
use crate::sqlite::capture::enrolment::Enrolments;

/// How many other databases an error names.
const NAMED_MAX: usize = 5;

pub(crate) struct Request<'a> {
    pub(crate) site: &'a Site,
    /// As the journal names it.
    pub(crate) database: PathBuf,
    /// An archive, in place of the site's own.
    pub(crate) from: Option<&'a Path>,
    pub(crate) key: Key,
    pub(crate) end: Option<Bound>,
    pub(crate) output: PathBuf,
    /// A database that is there gives way.
    pub(crate) replaces: bool,
    pub(crate) is_dry_run: bool,
    pub(crate) meter: Meter,
}

/// What was restored, or would be.
pub(crate) struct Outcome {
    pub(crate) start: (Start, Seq),
    /// How many of the database's transactions came after that.
    pub(crate) transactions: u64,
    pub(crate) position: Position,
    pub(crate) time: Time,
    /// Known where pages were used.
    pub(crate) size_bytes: Option<u64>,
    pub(crate) places: Vec<String>,
}

impl Request<'_> {
    /// A failure leaves nothing behind, not even the folders that were made for the output.
    pub(crate) fn run(&self) -> Result<Outcome> {
        let missing: Vec<_> = self.output.ancestors().skip(1).take_while(|folder| !folder.exists()).collect();
        self.build().inspect_err(|_| missing.iter().for_each(|folder| drop(std::fs::remove_dir(folder))))
    }

    fn build(&self) -> Result<Outcome> {
        self.check_output()?;
        let mut planner = match self.from {
            None => Planner::of_journal(
                &self.site.journal().map_err(|error| error.hint("or name an archive with --from"))?,
                &self.database,
                self.end,
            )?,
            Some(from) => Planner::of_archive(
                from,
                self.site.journal().ok(),
                &self.key,
                file::folder_of(&self.output),
                &self.database,
                self.end,
            )?,
        };
        let outcome = loop {
            match self.follow(&mut planner) {
                // Pruning has taken the start away, so there is a later one.
                Err(error) if error.kind() == ErrorKind::Failed && planner.is_outdated() => {}
                outcome => break outcome.map_err(with_next_step)?,
            }
        };
        if (self.end.is_some() || self.output != self.database) && !self.is_dry_run && self.is_captured() {
            log::warn!(
                "{} is captured, so what it now holds will be journaled, and standbys will follow",
                self.output.display()
            );
        }
        Ok(outcome)
    }

    fn follow(&self, planner: &mut Planner) -> Result<Outcome> {
        let route = planner.route(Start::Snapshot)?;
        if let Some(outcome) = self.by_pages(planner, &route)? {
            return Ok(outcome);
        }
        let route = planner.route(Start::Base)?;
        let outcome = self.by_rows(planner, &route).map_err(|error| match error.kind() {
            ErrorKind::Unsupported => error
                .within("no snapshot is whole at that point, and rows cannot rebuild it")
                .hint("choose a later point"),
            _ => error,
        });
        outcome?.ok_or_else(|| route.gap.unwrap_or_else(|| self.nothing_found(planner)))
    }

    fn is_captured(&self) -> bool {
        self.site
            .journal()
            .and_then(|journal| Enrolments::of(&journal))
            .is_ok_and(|all| all.find(&self.output).is_some())
    }

    fn check_output(&self) -> Result<()> {
        let (path, Ok(found)) = (self.output.display(), self.output.symlink_metadata()) else { return Ok(()) };
        match () {
            () if !found.is_file() => fail!(Usage, "{path} is not a regular file; name a file with -o"),
            () if !self.replaces => {
                fail!(Failed, "{path} exists, and was left as it is; name another file with -o, or add --force")
            }
            () if NamedFile::read_only(&self.output)?.is_locked(READER_BYTE)? => {
                fail!(Failed, "DATABASE IN USE: another program has {path} open; stop it, or name another file with -o")
            }
            () => Ok(()),
        }
    }

    fn draft(&self) -> Result<Option<Draft>> {
        (!self.is_dry_run).then(|| Draft::create(&self.output, 0o600)).transpose()
    }

    fn by_pages(&self, planner: &mut Planner, route: &Route) -> Result<Option<Outcome>> {
        let mut draft = self.draft()?;
        let reached = restore(planner, route, draft.as_ref().map(|draft| &draft.file), &self.meter);
        let Some(reached) = reached? else { return Ok(None) };
        if let Some(draft) = &mut draft {
            reached.access.into_iter().for_each(|(access, folder)| draft.set_access(access, folder));
            draft.finish().and_then(|()| self.publish(&draft.file.path))?;
        }
        let (chain, places) = (reached.chain, planner.places(route));
        Ok(Some(Outcome {
            start: (Start::Snapshot, chain.start),
            transactions: reached.transactions,
            position: chain.position,
            time: reached.time,
            size_bytes: Some(chain.state.size_bytes()),
            places,
        }))
    }

    /// For a point that no whole snapshot leads to.
    fn by_rows(&self, planner: &mut Planner, route: &Route) -> Result<Option<Outcome>> {
        // The copy is made in the draft's place, which keeps another restore away.
        let (draft, mut target, mut outcome) = (self.draft()?, None::<Target>, None::<Outcome>);
        let scratch = draft.as_ref().map(|draft| with_suffix(&draft.file.path, "-rows"));
        let mut build = || {
            planner.read(route, &self.meter, &mut |transaction, database, changes| {
                let (position, time, seq) = (transaction.position, transaction.time, transaction.position.seq);
                match (changes.base(), &mut outcome) {
                    (Some(base), _) => {
                        target = None;
                        target = scratch
                            .as_ref()
                            .map(|path| Target::create(path, &base, false, &self.meter.stop))
                            .transpose()?;
                        outcome = Some(Outcome {
                            start: (Start::Base, seq),
                            transactions: 0,
                            position,
                            time,
                            size_bytes: None,
                            places: Vec::new(),
                        });
                    }
                    (None, Some(outcome)) if database.previous == Some(outcome.position.link()) => {
                        (outcome.position, outcome.time, outcome.transactions) =
                            (position, time, outcome.transactions + 1);
                    }
                    (None, _) => (outcome, target) = (None, None),
                }
                target.as_mut().map_or(Ok(()), |target| target.write(transaction, database, changes).map(drop))
            })?;
            let Some((target, scratch)) = target.take().zip(scratch.as_ref()) else { return Ok(()) };
            drop(target.settle()?);
            disown(scratch).and_then(|()| self.publish(scratch))
        };
        scratch.iter().try_for_each(|scratch| crate::sqlite::remove(scratch))?;
        let built = build();
        scratch.iter().try_for_each(|scratch| crate::sqlite::remove(scratch)).and(built)?;
        Ok(outcome.map(|outcome| Outcome { places: planner.places(route), ..outcome }))
    }

    /// Gives a finished file the output's name. What was there is set aside with its log, and stays whole.
    fn publish(&self, finished: &Path) -> Result<()> {
        self.check_output()?;
        if self.output.try_exists().cannot("open", &self.output)? {
            let aside = with_suffix(&self.output, &format!(".replaced-{}", Time::now().0));
            file::rename(&self.output, &aside)?;
            for suffix in ["-wal", "-journal"]
                .into_iter()
                .filter(|suffix| with_suffix(&self.output, suffix).metadata().is_ok_and(|found| found.len() > 0))
            {
                file::rename(&with_suffix(&self.output, suffix), &with_suffix(&aside, suffix))?;
            }
            log::info!("the file that was there is now {}", aside.display());
        }
        set_leftovers_aside(&self.output).and_then(|()| beside::remove(&self.output))?;
        if !file::rename_if_absent(finished, &self.output)? {
            fail!(
                Failed,
                "{} was created by something else during the restore, and was left as it is",
                self.output.display()
            );
        }
        Ok(())
    }

    fn nothing_found(&self, planner: &Planner) -> Error {
        let (path, place) = (self.database.display(), self.from.map_or("the journal".into(), Path::to_string_lossy));
        let point = self.end.map_or_else(String::new, |end| format!(" up to {end}"));
        if planner.seen.contains(&self.database) {
            let gap = error!(
                Gap,
                "{place} has no snapshot or base of {path} that leads{}",
                if point.is_empty() { " to its end" } else { &point }
            );
            return gap.hint(
                "choose a later point or an archive that was not filtered, or roll a backup forward with jrestore",
            );
        }
        let gap = error!(Gap, "{place} has nothing of {path}{point}");
        let mut others: Vec<_> = planner.seen.iter().collect();
        others.sort_by_key(|other| other.file_name() != self.database.file_name());
        let names: Vec<_> = others.iter().take(NAMED_MAX).map(|other| other.to_string_lossy()).collect();
        match others.len() {
            0 => gap,
            count if count > NAMED_MAX => {
                gap.hint(format_args!("it has {}, and {} more", names.join(", "), count - NAMED_MAX))
            }
            _ => gap.hint(format_args!("it has {}", names.join(", "))),
        }
    }
}

fn with_next_step(error: Error) -> Error {
    if error.kind() == ErrorKind::Damage {
        error.hint("use another archive with --from, or an earlier point with --at")
    } else {
        error
    }
}
