//! The sink that applies transactions to the databases that they name.

use std::path::{Component, Path, PathBuf};
use std::time::Instant;

use foldhash::HashMap;

use super::rename::Renames;
use super::{Ending, Halt, Sink};
use crate::capture::enrolment::Enrolments;
use crate::change::{Position, Seq, Transaction};
use crate::error::{Result, fail};
use crate::os::{self, Stop, file};
use crate::site::Site;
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
}

impl DatabaseSink {
    pub(crate) fn new(site: &Site, renames: Renames, root: Option<&Path>, stop: &Stop) -> Result<Self> {
        os::allow_many_files();
        let root = root.map(file::resolve).transpose()?;
        Ok(Self { site: site.clone(), renames, root, stop: stop.clone(), start: Seq(0), routes: HashMap::default() })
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
        Ok(path)
    }

    fn route(&self, source: &Path, position: Position) -> Result<Route> {
        let path = self.place(source)?;
        if let Some((other, _)) = self.routes.iter().find(|(_, route)| route.path == path) {
            fail!(
                Usage,
                "both {} and {} would go to {}; mend the renames",
                other.display(),
                source.display(),
                path.display()
            );
        }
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
        for (source, route) in &self.routes {
            let path = route.path.display();
            if let Some(seq) = route.unplaced {
                fail!(
                    Gap,
                    "{path} does not exist, and the input has no base of {} before transaction {seq}; start earlier, with set=archive",
                    source.display()
                );
            }
            let Some(here) =
                route.target.as_ref().and_then(|target| target.standing.as_ref()).map(|at| at.position.seq)
            else {
                continue;
            };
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
        let Some((database, changes)) = transaction.database()? else { return Ok(false) };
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
        self.check_complete(halt, false)
    }

    fn finish(&mut self, halt: Halt, ending: Ending) -> Result<()> {
        self.settle(|_| true)?;
        if ending == Ending::Interrupted {
            return Ok(());
        }
        self.renames.warn_of_unused();
        self.check_complete(halt, ending == Ending::Chosen)
    }

    fn abandon(&mut self) -> Result<()> {
        self.settle(|_| true)
    }
}
