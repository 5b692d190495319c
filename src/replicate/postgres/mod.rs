//! PostgreSQL as a store for the changes of SQLite databases, each of which is a *feeder*.
//!
//! A feeder's position commits with its rows, and is read again under a lock in every transaction. So whatever
//! fails, even a commit whose answer was lost, can simply be done again.

mod address;
mod import;
mod rows;
mod session;
#[cfg(feature = "postgres")]
pub(crate) mod sink;
mod tables;
mod types;

use std::path::Path;

pub(crate) use self::address::Address;
use self::import::Import;
use self::session::Session;
use crate::base::error::{ErrorKind, Result, fail};
use crate::base::retry::Patience;
use crate::change::{HistoryId, Position, Transaction};

pub(crate) struct Store {
    address: Address,
    pub(crate) patience: Patience,
    session: Option<Session>,
}

impl Store {
    pub(crate) fn connect(address: &Address, patience: Patience) -> Result<Self> {
        let mut store = Self { address: address.clone(), patience, session: None };
        store.with_session(|_| Ok(())).map(|()| store)
    }

    pub(crate) fn name(&self) -> String {
        self.address.name()
    }

    /// Does `work` until it is neither cut off by the server's going away nor held up by another's lock.
    fn with_session<T>(&mut self, mut work: impl FnMut(&mut Session) -> Result<T>) -> Result<T> {
        let (name, mut has_warned) = (self.name(), false);
        self.patience.run(|| {
            loop {
                let outcome =
                    self.session.take().map_or_else(|| Session::open(&self.address), Ok).and_then(|mut session| {
                        let outcome = work(&mut session);
                        if outcome.is_ok() || session.run("ROLLBACK").is_ok() {
                            self.session = Some(session);
                        }
                        outcome
                    });
                match outcome {
                    Err(error) if error.kind() == ErrorKind::Deadlock => {}
                    outcome => return outcome.map_err(|error| error.within(&name)),
                }
                if self.patience.stop.requested() {
                    fail!(Interrupted, "stopped while waiting for a lock in {name}");
                }
                if !std::mem::replace(&mut has_warned, true) {
                    log::warn!("waiting for a lock in {name}");
                }
            }
        })
    }

    /// Where the database at `path` stands, if the server has any of it.
    pub(crate) fn position(&mut self, history: HistoryId, path: &Path) -> Result<Option<Position>> {
        self.with_session(|session| Ok(session.feeder_at(history, path)?.map(|feeder| feeder.position)))
    }

    /// The number of a feeder with this partition or id, other than the one at `path`.
    pub(crate) fn rival(&mut self, partition: u32, id: &str, history: HistoryId, path: &Path) -> Result<Option<i32>> {
        self.with_session(|session| session.rival(partition, id, history, path))
    }

    /// Applies those of the transactions that the server lacks. If one fails, all before it are kept.
    pub(crate) fn apply(&mut self, batch: &[Transaction<'_>]) -> Result<()> {
        match (self.with_session(|session| Import::run(session, batch, false)), batch) {
            (Ok(()), _) => Ok(()),
            (Err(error), _) if matches!(error.kind(), ErrorKind::Timeout | ErrorKind::Interrupted) => Err(error),
            (Err(_), [transaction]) => {
                let path = transaction.database()?.map(|(database, _)| database.path).unwrap_or(Path::new(""));
                let place = format!("transaction {} of {}", transaction.position.seq, path.display());
                self.with_session(|session| Import::run(session, batch, true).map_err(|error| error.within(&place)))
            }
            (Err(_), _) => batch.chunks(batch.len().div_ceil(2)).try_for_each(|half| self.apply(half)),
        }
    }
}
