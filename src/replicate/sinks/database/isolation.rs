//! Keeping one database's trouble from the others of a standby. Its copy stays where it is, and they go on.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use foldhash::HashSet;
use indexmap::IndexMap;

use crate::base::{Error, ErrorKind, Result, locked};

/// Which errors make the transfer start again from an earlier transaction.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Rewind {
    Never,
    /// When a copy has turned to pages, and needs a snapshot that has gone by.
    ForPages,
    /// Whenever an earlier start would help.
    Always,
}

/// Is told of the first trouble, or that there is none.
type Tell = Arc<dyn Fn(Option<&Error>) + Send + Sync>;

/// The terms of one output. A listener has a sink for each connection, and they share them.
#[derive(Clone)]
pub(crate) struct Isolation {
    rewind: Rewind,
    /// The databases for which the transfer has started again. Each gets one try.
    rewound: Arc<Mutex<HashSet<PathBuf>>>,
    tell: Tell,
}

impl Isolation {
    pub(crate) fn new(rewind: Rewind, tell: Tell) -> Self {
        Self { rewind, rewound: Arc::default(), tell }
    }

    pub(crate) fn rewinds_for(&self, error: &Error) -> bool {
        error.resume_after.is_some()
            && (self.rewind == Rewind::Always || (self.rewind == Rewind::ForPages && error.is_transient()))
    }
}

/// The databases of one sink that take no more transactions, by their paths in the journal.
pub(super) struct Troubles {
    isolation: Option<Isolation>,
    /// Conflicts are left to a layer that keeps dead letters.
    passes_conflicts: bool,
    stopped: IndexMap<PathBuf, Error>,
    told: HashSet<PathBuf>,
}

impl Troubles {
    pub(super) fn new(isolation: Option<Isolation>, passes_conflicts: bool) -> Self {
        Self { isolation, passes_conflicts, stopped: IndexMap::new(), told: HashSet::default() }
    }

    pub(super) fn has(&self, source: &Path) -> bool {
        !self.stopped.is_empty() && self.stopped.contains_key(source)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.stopped.is_empty()
    }

    /// Stops a database for its error. An error that concerns the whole transfer is given back.
    pub(super) fn stop(&mut self, source: &Path, error: Error) -> Result<()> {
        let is_general = matches!(error.kind(), ErrorKind::Interrupted | ErrorKind::Output) || error.is_transient();
        if self.isolation.is_none() || is_general || (self.passes_conflicts && error.is_conflict) {
            return Err(error);
        }
        self.stopped.entry(source.to_owned()).or_insert(error);
        Ok(())
    }

    /// Fails for a stopped database or one of the `waiting`, unless the transfer `goes_on` for the sake of others.
    pub(super) fn judge(&mut self, waiting: Vec<(PathBuf, Error)>, goes_on: bool) -> Result<()> {
        let mut all: Vec<_> = self.stopped.clone().into_iter().chain(waiting).collect();
        if let Some(isolation) = &self.isolation {
            let mut rewinding = all.iter().filter(|(source, error)| {
                isolation.rewinds_for(error) && locked(&isolation.rewound).insert(source.clone())
            });
            if let Some(first) = rewinding.next() {
                let earliest = rewinding
                    .fold(first, |best, other| if other.1.resume_after < best.1.resume_after { other } else { best });
                return Err(earliest.1.clone());
            }
        }
        let isolation = self.isolation.as_ref().filter(|_| goes_on || all.is_empty());
        let fatal = isolation.is_none().then(|| (!all.is_empty()).then(|| all.remove(0).1)).flatten();
        if let Some(isolation) = isolation.filter(|_| !all.is_empty() || !self.told.is_empty()) {
            (isolation.tell)(all.first().map(|(_, error)| error));
        }
        for (_, error) in all.iter().filter(|(source, _)| !self.told.contains(source)) {
            log::error!("{error}{}", if fatal.is_none() { "; the other databases go on" } else { "" });
        }
        self.told = all.into_iter().map(|(source, _)| source).collect();
        fatal.map_or(Ok(()), Err)
    }
}
