//! The tables that follow a run: by process, by database, by log and by recovery file.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::Run;
use super::audit::{self, Fate};
use super::database::Database;
use super::spool::{LogSpool, Logs};
use crate::base::Result;
use crate::base::os::file::folder_of;
use crate::change::{Change, Record, Row, Transaction};
use crate::replicate::Sink;
use crate::replicate::part::parts;

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(crate) struct Counts {
    pub(crate) transactions: u64,
    pub(crate) puts: u64,
    pub(crate) deletes: u64,
    pub(crate) updates: u64,
}

impl Counts {
    fn add(&mut self, other: Self) {
        self.transactions += other.transactions;
        self.puts += other.puts;
        self.deletes += other.deletes;
        self.updates += other.updates;
    }

    fn count(&mut self, change: &Change<'_>) {
        match change {
            Change::Row(Row { before: None, .. }) | Change::Record(Record { before: None, .. }) => self.puts += 1,
            Change::Row(Row { after: None, .. })
            | Change::Record(Record { after: None, .. })
            | Change::Removed { .. } => self.deletes += 1,
            Change::Row(_) | Change::Record(_) => self.updates += 1,
            _ => {}
        }
    }
}

/// A user's number, a program and a database.
pub(crate) type Process = (u32, String, PathBuf);

#[derive(Default)]
pub(crate) struct Tables {
    /// With none, a database is an SQLite file or the folder that holds a record file.
    named: Vec<Database>,
    pub(crate) processes: BTreeMap<Process, Counts>,
    /// With the number of transactions that were left out.
    pub(crate) databases: BTreeMap<PathBuf, (Counts, u64)>,
    pub(crate) logs: Logs,
    /// Each recovery file, with the number of lines for work that was recovered and for work that was not.
    pub(crate) files: Vec<(PathBuf, [u64; 2])>,
}

impl Tables {
    pub(super) fn new(named: &[Database]) -> Self {
        let databases = named.iter().map(|database| (database.path.clone(), Default::default())).collect();
        Self { named: named.to_vec(), databases, ..Self::default() }
    }

    /// Counts a transaction under each database that it changes.
    pub(super) fn note(&mut self, transaction: &Transaction<'_>, is_left_out: bool) -> Result<()> {
        let mut shares = Vec::<(&Path, Counts)>::new();
        for mut part in parts(transaction)? {
            let database = match self.named.iter().find(|database| database.holds(&part)) {
                Some(database) => &database.path,
                None if !self.named.is_empty() => continue,
                None if part.is_sqlite => part.path,
                None => folder_of(part.path),
            };
            let mut counts = shares
                .extract_if(.., |(path, _)| *path == database)
                .next()
                .map_or(Counts { transactions: 1, ..Counts::default() }, |(_, counts)| counts);
            while let Some(change) = part.changes.next_in_file()? {
                counts.count(&change);
            }
            shares.push((database, counts));
        }
        let origin = transaction.origin()?;
        for (path, counts) in shares {
            let (total, left_out) = self.databases.entry(path.to_owned()).or_default();
            if is_left_out {
                *left_out += 1;
            } else {
                total.add(counts);
                let process = (origin.user, String::from_utf8_lossy(&origin.program).into_owned(), path.to_owned());
                self.processes.entry(process).or_default().add(counts);
            }
        }
        Ok(())
    }
}

impl Sink for Tables {
    fn write(&mut self, transaction: &Transaction<'_>) -> Result<bool> {
        self.logs.note(transaction);
        self.note(transaction, false).map(|()| false)
    }
}

/// Counts what the log holds of some databases, or of all, and opens none of them.
pub(crate) fn statistics(run: &Run<'_>, databases: &[Database]) -> Result<Tables> {
    let (ends, mut tables) = (run.control.ends(), Tables::new(databases));
    let window = [None, ends.first().copied()];
    // A reading stops at one end only.
    if run.files.is_empty() && ends.len() + usize::from(run.log.has("end")) < 2 {
        let (tables, outcome) = run.log.read(run, window, tables);
        return outcome.map(|()| tables);
    }
    let files = audit::Files::open(run, databases)?;
    let (spool, outcome) = LogSpool::new(run, databases, None).fill(run, window);
    outcome?;
    let all = || spool.through(spool.point.seq);
    all().try_for_each(|transaction| tables.note(&transaction, false))?;
    tables.files = files.write(all, &|_| Ok(Some(Fate::Recovered)))?;
    Ok(Tables { logs: spool.logs.clone(), ..tables })
}
