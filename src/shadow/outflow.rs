//! What an export sends of each transaction: the changes of its partitions and tables that its exit lets through.
//!
//! A transaction with nothing left is still sent, empty, so that the stream has no gap.

use std::path::{Path, PathBuf};

use foldhash::HashMap;
use rusqlite::Connection;

use super::checkpoint::Hold;
use super::directory::{Choice, TableFilter};
use super::exit::{Action, Exit, Point, Record};
use super::{fingerprint, shares};
use crate::base::{ErrorKind, Result, fail};
use crate::change::notes::Note;
use crate::change::seal::Envelope;
use crate::change::{Builder, Change, Changes, Database, Mark, Origin, Pragma, Seq, Transaction, undecoded};
use crate::journal::Journal;
use crate::sqlite::apply::contents::owner_of;
use crate::sqlite::apply::keyed::is_shared;

/// What one connection wants.
#[derive(Default)]
pub(super) struct Demand {
    /// Each partition, and the last transaction of it that is not wanted.
    pub(super) partitions: Vec<(u32, Seq)>,
    /// The transaction of the database's enrolment, and whether it is wanted if it is a base.
    pub(super) enrolled: Seq,
    pub(super) wants_base: bool,
    pub(super) holds: Vec<Hold>,
}

pub(super) struct Outflow {
    pub(super) journal: Journal,
    pub(super) path: PathBuf,
    pub(super) connection: Connection,
    pub(super) filter: TableFilter,
    pub(super) searches_by_key: bool,
    pub(super) exit: Option<Exit>,
    pub(super) demand: Demand,
    /// Whether each table that has been seen passes the filter.
    pub(super) verdicts: HashMap<String, bool>,
}

/// The transaction that is being built.
struct Parcel<'a> {
    transaction: &'a Transaction<'a>,
    database: Database<'a>,
    builder: &'a mut Builder,
    /// It has been given its origin and its database.
    is_open: bool,
    /// The partition under which the exit has been told that it begins.
    announced: Option<u32>,
    searches_by_key: bool,
}

impl Parcel<'_> {
    fn open(&mut self, partition: u32) -> Result<&mut Builder> {
        if !std::mem::replace(&mut self.is_open, true) {
            self.builder.begin(&Origin { partition, ..self.transaction.origin()? })?;
            self.builder.push(&Change::Database(self.database.clone()))?;
        }
        Ok(self.builder)
    }
}

/// The buffers that an export uses again and again.
pub(super) struct Workspace {
    envelope: Envelope,
    builder: Builder,
    spool_folder: PathBuf,
}

impl Workspace {
    pub(super) fn new(key: crate::base::crypto::Key, folder: &Path) -> Self {
        Self { envelope: Envelope::new(key, folder), builder: Builder::new(folder), spool_folder: folder.to_owned() }
    }
}

impl Outflow {
    /// Fails if the database is no longer captured as it was when the connection began.
    pub(super) fn check_enrolment(&self) -> Result<()> {
        if fingerprint::enrolled(&self.journal, &self.path)?.0 != self.demand.enrolled {
            fail!(Gap, "the database has been enrolled again, so changes may be missing");
        }
        Ok(())
    }

    /// The body to send.
    pub(super) fn sift<'w>(&mut self, transaction: &Transaction<'_>, workspace: &'w mut Workspace) -> Result<&'w [u8]> {
        let Workspace { envelope, builder, spool_folder } = workspace;
        let transaction = &envelope.open(*transaction)?;
        let mut is_empty = true;
        // A new enrolment without a base is marked, and no shadow may get beyond that mark.
        if let Some(Ok(Change::Mark(Mark::Memo, _))) = transaction.changes().next() {
            self.check_enrolment()?;
        }
        if let Some((database, changes)) = transaction.database()?.filter(|(database, _)| database.path == self.path) {
            let mut parcel = Parcel {
                transaction,
                database,
                builder,
                is_open: false,
                announced: None,
                searches_by_key: self.searches_by_key,
            };
            self.fill(&mut parcel, changes, spool_folder).map_err(|error| {
                let error = error.within(format_args!("transaction {}", transaction.position.seq));
                if error.kind() == ErrorKind::Gap { error.hint(super::resync::STEP) } else { error }
            })?;
            is_empty = !parcel.is_open;
        }
        if is_empty {
            builder.begin(&Origin { program: Default::default(), extended: None, ..transaction.origin()? })?;
        }
        builder.finish()
    }

    fn fill(&mut self, parcel: &mut Parcel<'_>, changes: Changes<'_>, spool_folder: &Path) -> Result<()> {
        let seq = parcel.transaction.position.seq;
        match changes.base() {
            Some(base) if base.is_restatement => return Ok(()),
            Some(_) if seq != self.demand.enrolled => {
                fail!(Gap, "capture lost track of the database and journaled a new base, so changes may be missing")
            }
            Some(_) if !self.demand.wants_base => return Ok(()),
            None if parcel.database.previous.is_none() => self.check_enrolment()?,
            _ => {}
        }
        shares::divide(parcel.transaction, changes, spool_folder, |partition, changes| {
            let is_wanted = self.demand.partitions.iter().any(|&(wanted, after)| wanted == partition && seq > after);
            if is_wanted { self.add(parcel, partition, changes) } else { Ok(()) }
        })?;
        if let Some(partition) = parcel.announced {
            self.consult(parcel, partition, Record::Commit)?;
        }
        if parcel.is_open && parcel.searches_by_key {
            parcel.builder.push_note(Note::KeyColumnSearch, &[])
        } else {
            Ok(())
        }
    }

    fn passes(&mut self, table: &str, partition: u32, seq: Seq) -> Result<bool> {
        if self.demand.holds.iter().any(|hold| hold.covers(partition, seq, table)) {
            return Ok(false);
        }
        if let Some(verdict) = self.verdicts.get(table) {
            return Ok(*verdict);
        }
        let verdict = is_shared(table) && self.filter.passes(table, owner_of(&self.connection, table)?.as_deref());
        self.verdicts.insert(table.to_owned(), verdict);
        Ok(verdict)
    }

    fn add(&mut self, parcel: &mut Parcel<'_>, partition: u32, changes: Changes<'_>) -> Result<()> {
        let (seq, mut current, mut is_named) = (parcel.transaction.position.seq, None, false);
        for change in changes.with_stored() {
            let change = change?;
            let is_sent = match &change {
                Change::Table(table) => {
                    let passes = self.passes(&table.name, partition, seq)?;
                    (current, is_named) = (passes.then_some(change), false);
                    continue;
                }
                Change::Row(row) => {
                    let Some(Change::Table(table)) = &current else { continue };
                    match self.consult(parcel, partition, Record::Row(table, &row.narrowed(table)))? {
                        Action::Ignore => continue,
                        Action::Exclude => {
                            self.verdicts.insert(table.name.to_string(), false);
                            current = None;
                            continue;
                        }
                        _ if !std::mem::replace(&mut is_named, true) => parcel.open(partition)?.push_table(table)?,
                        _ => {}
                    }
                    true
                }
                Change::Create(object) | Change::Drop(object) => self.passes(object.table, partition, seq)?,
                Change::Alter { before, after } => {
                    let [was_sent, is_sent] =
                        [self.passes(before.name, partition, seq)?, self.passes(after.name, partition, seq)?];
                    if was_sent != is_sent {
                        let (old, new) = (before.name, after.name);
                        fail!(
                            Fork,
                            "table {old} is renamed to {new}, and only one of the names is shadowed; give both or neither a TABLE entry"
                        );
                    }
                    is_sent
                }
                Change::Undecoded { table } if self.passes(table, partition, seq)? => return Err(undecoded(table)),
                // How a node lays its file out is its own business.
                Change::Undecoded { .. } | Change::Pragma { name: Pragma::AutoVacuum, .. } => false,
                Change::Pragma { .. } => self.filter.choice != Some(Choice::Include),
                _ => true,
            };
            if is_sent {
                parcel.open(partition)?.push(&change)?;
            }
        }
        Ok(())
    }

    fn consult(&mut self, parcel: &mut Parcel<'_>, partition: u32, record: Record<'_>) -> Result<Action> {
        if self.exit.is_some() && parcel.announced.replace(partition).is_none() {
            self.consult(parcel, partition, Record::Begin)?;
        }
        let Some(exit) = &mut self.exit else { return Ok(Action::Proceed) };
        let verdict = exit.call(Point::Export, &self.connection, parcel.transaction, partition, record)?;
        parcel.searches_by_key |= verdict.searches_by_key;
        Ok(verdict.action)
    }
}
