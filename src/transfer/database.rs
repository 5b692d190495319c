//! The sink that applies transactions to the databases that they name.

use std::path::{Component, Path, PathBuf};
use std::time::Instant;

use foldhash::HashMap;

use super::rename::Renames;
use super::{Ending, Halt, Sink};
use crate::capture::enrolment::Enrolments;
use crate::change::{Position, Seq, Transaction};
use crate::error::{Error, Result, error, fail};
use crate::os::{self, Stop, file};
use crate::site::receive::{Part, Reception};
use crate::site::{RecordFile, Session, Site};
use crate::sqlite::target::Target;

/// How many transactions pass between looks at the clock.
const CLOCK_EVERY: u64 = 64;

/// Where one path of the journal leads.
struct Route {
    path: PathBuf,
    /// `None` until there is a copy, or a base to make one from.
    target: Option<Target>,
    /// A transaction that was passed over for want of a base.
    unplaced: Option<Seq>,
    /// The copy is this site's own database, whose commits this very journal holds.
    is_captured_here: bool,
    /// The input has shown the transaction at which the copy stands, or starts after it.
    is_confirmed: bool,
}

pub(crate) struct DatabaseSink {
    site: Site,
    renames: Renames,
    root: Option<PathBuf>,
    stop: Stop,
    start: Seq,
    routes: HashMap<PathBuf, Route>,
    files: HashMap<PathBuf, FileRoute>,
    /// Opened at the first transaction of record files.
    session: Option<Session>,
}

/// Where a record file of the journal leads. The fields mean what those of [`Route`] do.
struct FileRoute {
    file: RecordFile,
    position: Option<Position>,
    unplaced: Option<Seq>,
    is_confirmed: bool,
}

impl DatabaseSink {
    pub(crate) fn new(site: &Site, renames: Renames, root: Option<&Path>, stop: &Stop) -> Result<Self> {
        os::allow_many_files();
        let root = root.map(file::resolve).transpose()?;
        Ok(Self {
            site: site.clone(),
            renames,
            root,
            stop: stop.clone(),
            start: Seq(0),
            routes: HashMap::default(),
            files: HashMap::default(),
            session: None,
        })
    }

    /// Where a path of the journal lies on this machine.
    fn place(&self, source: &Path) -> Result<PathBuf> {
        if !source.is_absolute() || source.components().any(|part| part == Component::ParentDir) {
            fail!(Damage, "the input names {}, which is not a plain absolute path", source.display());
        }
        let path = file::resolve(&self.renames.apply(source))?;
        if let Some(root) = self.root.as_ref().filter(|root| !path.starts_with(root) || path == **root) {
            fail!(Usage, "{} is outside root={}; bring it inside with rename=", path.display(), root.display());
        }
        let places = self.routes.iter().map(|(other, route)| (other, &*route.path));
        if let Some((other, _)) = places
            .chain(self.files.iter().map(|(other, route)| (other, route.file.path())))
            .find(|(_, place)| *place == path)
        {
            fail!(
                Usage,
                "both {} and {} would go to {}; mend the renames",
                other.display(),
                source.display(),
                path.display()
            );
        }
        Ok(path)
    }

    fn write_records(&mut self, transaction: &Transaction<'_>) -> Result<bool> {
        let (mut changes, mut parts) = (transaction.changes(), Vec::new());
        while let Some((source, previous)) = changes.next_file()? {
            if !self.files.contains_key(source) {
                let file = RecordFile::at(self.place(source)?)?;
                let session = match &mut self.session {
                    Some(session) => session,
                    none => none.insert(self.site.session_until(&self.stop)?),
                };
                let position = session.standing(&file)?;
                let is_confirmed = position.is_none_or(|here| here.seq <= self.start);
                self.files.insert(source.to_owned(), FileRoute { file, position, unplaced: None, is_confirmed });
            }
            let FileRoute { file, is_confirmed, .. } = &self.files[source];
            parts.push(Part {
                source,
                previous,
                changes: changes.clone(),
                file: file.clone(),
                is_confirmed: *is_confirmed,
                reception: Reception::Unplaced,
            });
        }
        let Some(session) = self.session.as_mut().filter(|_| !parts.is_empty()) else { return Ok(false) };
        session.receive(transaction, &mut parts)?;
        let is_needed = parts.iter().any(|part| part.reception == Reception::Applied);
        for part in &parts {
            let Some(route) = self.files.get_mut(part.source) else { continue };
            match part.reception {
                Reception::Applied => (route.position, route.unplaced) = (Some(transaction.position), None),
                Reception::Had(here) => route.is_confirmed |= here == transaction.position,
                // Going on would leave the other files with half of the transaction.
                Reception::Unplaced if is_needed => {
                    return Err(unplaced(part.source, part.file.path(), "CREATEFILE", transaction.position.seq));
                }
                Reception::Unplaced => drop(route.unplaced.get_or_insert(transaction.position.seq)),
            }
        }
        Ok(is_needed)
    }

    fn route(&self, source: &Path, position: Position) -> Result<Route> {
        let path = self.place(source)?;
        let journal = self
            .site
            .journal()
            .ok()
            .filter(|journal| journal.control().is_ok_and(|control| control.history == position.history));
        let is_enrolled =
            journal.map(|journal| Enrolments::of(&journal)).transpose()?.is_some_and(|all| all.find(&path).is_some());
        let target = Target::open(&path, &self.stop)?;
        let is_confirmed =
            target.as_ref().and_then(|target| target.standing.as_ref()).is_none_or(|at| at.position.seq <= self.start);
        Ok(Route { is_captured_here: is_enrolled && target.is_some(), path, target, unplaced: None, is_confirmed })
    }

    fn settle(&mut self, is_wanted: impl Fn(&Target) -> bool) -> Result<()> {
        let mut outcome = Ok(());
        for route in self.routes.values_mut() {
            if let Some(target) = route.target.take_if(|target| is_wanted(target)) {
                outcome = outcome.and(target.settle().map(|target| route.target = target));
            }
        }
        outcome
    }

    fn check_complete(&self, halt: Halt, is_exact: bool) -> Result<()> {
        let databases = self.routes.iter().map(|(source, route)| {
            let position = route.target.as_ref().and_then(|target| target.standing.as_ref()).map(|at| at.position);
            (source, &*route.path, position, route.unplaced.map(|seq| ("base", seq)))
        });
        let files = self.files.iter().map(|(source, route)| {
            (source, route.file.path(), route.position, route.unplaced.map(|seq| ("CREATEFILE", seq)))
        });
        for (source, path, position, lack) in databases.chain(files) {
            if let Some((what, seq)) = lack {
                return Err(unplaced(source, path, what, seq));
            }
            let (Some(here), path) = (position.map(|position| position.seq), path.display()) else { continue };
            if let Some(tail) = halt.tail.filter(|tail| here > tail.seq) {
                fail!(
                    Fork,
                    "{path} stands at transaction {here}, but the journal ends at {}; it has commits that the journal lost",
                    tail.seq
                );
            }
            if is_exact && here > halt.position.seq {
                fail!(
                    Usage,
                    "{path} is already at transaction {here}, past the end that was asked for; recover to a new path with rename="
                );
            }
        }
        Ok(())
    }
}

fn unplaced(source: &Path, path: &Path, what: &str, seq: Seq) -> Error {
    error!(
        Gap,
        "{} does not exist, and the input has no {what} of {} before transaction {seq}; start earlier with set=archive, or restore a backup first",
        path.display(),
        source.display()
    )
}

impl Sink for DatabaseSink {
    fn begin(&mut self, start: Position, _: bool) -> Result<()> {
        self.start = start.seq;
        Ok(())
    }

    fn write(&mut self, transaction: &Transaction<'_>) -> Result<bool> {
        if transaction.position.seq.0.is_multiple_of(CLOCK_EVERY) {
            let now = Instant::now();
            self.settle(|target| target.is_due(now))?;
        }
        let Some((database, changes)) = transaction.database()? else { return self.write_records(transaction) };
        let route = match self.routes.get_mut(database.path) {
            Some(route) => route,
            None => {
                let route = self.route(database.path, transaction.position)?;
                self.routes.entry(database.path.to_owned()).or_insert(route)
            }
        };
        let base = changes.base();
        route.target.take_if(|target| base.as_ref().is_some_and(|base| target.must_restart_for(base)));
        let target = match (&mut route.target, &base) {
            (Some(target), _) => target,
            (none, Some(base)) => none.insert(Target::create(&route.path, base, &self.stop)?),
            (_, None) => {
                route.unplaced.get_or_insert(transaction.position.seq);
                return Ok(false);
            }
        };
        route.unplaced = None;
        if !target.needs(transaction, &database, base.as_ref())? {
            route.is_confirmed |= target.standing.as_ref().is_some_and(|at| at.position == transaction.position);
            return Ok(false);
        }
        if base.is_some() && !route.is_confirmed {
            fail!(
                Fork,
                "{} has transactions that this journal does not have; move it away and copy it afresh",
                route.path.display()
            );
        }
        if route.is_captured_here {
            fail!(
                Usage,
                "{} is captured into this very journal; name another target with rename=",
                route.path.display()
            );
        }
        target.write(transaction, &database, changes)
    }

    fn pause(&mut self) -> Result<()> {
        let now = Instant::now();
        self.settle(|target| !target.is_draft() || target.is_due(now))
    }

    fn caught_up(&mut self, halt: Halt) -> Result<()> {
        self.settle(|_| true)?;
        self.session.as_mut().map_or(Ok(()), Session::sync)?;
        self.check_complete(halt, false)
    }

    fn finish(&mut self, halt: Halt, ending: Ending) -> Result<()> {
        self.abandon()?;
        if ending == Ending::Interrupted {
            return Ok(());
        }
        self.renames.warn_of_unused();
        self.check_complete(halt, ending == Ending::Chosen)
    }

    fn abandon(&mut self) -> Result<()> {
        self.settle(|_| true).and(self.session.take().map_or(Ok(()), Session::close))
    }
}
