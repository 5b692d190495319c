//! Merging another node's transactions into a database that others write too.
//!
//! Several transactions share a commit, and each can be taken back alone. All that is written enters the ledger.

use std::path::Path;
use std::time::Duration;

use foldhash::HashMap;
use rusqlite::Connection;

use super::computed::Purpose;
use super::keyed::Keyed;
use super::merge_rows::RowMerger;
use super::{Applier, ddl};
use crate::base::Result;
use crate::base::os::file::folder_of;
use crate::change::spool::Spool;
use crate::change::{Builder, Change, Object, ObjectKind, Origin, Table};
use crate::sqlite::format::layout::Layout;
use crate::sqlite::{ask, ledger};

const READ_TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) struct Merger {
    applier: Applier,
    /// The tables that have been looked for, as of `schema_version`.
    tables: HashMap<String, Option<Keyed>>,
    schema_version: Option<i32>,
    /// What the current transaction has written, and the size of its origin.
    written: Builder,
    origin_bytes: usize,
    /// What the transactions that await the commit have written, and the origin of the last.
    batch: Spool,
    last_origin: Vec<u8>,
}

impl Merger {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let (applier, folder) = (Applier::open_for(path, Purpose::Live)?, folder_of(path));
        applier.connection.busy_timeout(READ_TIMEOUT)?;
        // A row has passed only the other node's checks, or none if it has columns from both nodes.
        applier.connection.execute_batch("PRAGMA synchronous=FULL; PRAGMA ignore_check_constraints=OFF")?;
        Ok(Self {
            applier,
            tables: HashMap::default(),
            schema_version: None,
            written: Builder::new(folder),
            origin_bytes: 0,
            batch: Spool::new(folder),
            last_origin: Vec::new(),
        })
    }

    pub(crate) fn connection(&self) -> &Connection {
        &self.applier.connection
    }

    fn execute(&self, sql: &str) -> Result<()> {
        Ok(self.connection().prepare_cached(sql)?.execute([]).map(drop)?)
    }

    /// Takes the write lock if it is free, and says whether it was.
    pub(crate) fn try_begin(&mut self) -> Result<bool> {
        self.connection().busy_timeout(Duration::ZERO)?;
        let has_begun = self.applier.begin();
        self.connection().busy_timeout(READ_TIMEOUT)?;
        if !has_begun? {
            return Ok(false);
        }
        let version = Some(ask(self.connection(), "PRAGMA schema_version")?);
        if std::mem::replace(&mut self.schema_version, version) != version {
            self.tables.clear();
            ledger::create(self.connection())?;
        }
        Ok(true)
    }

    /// Starts a transaction, which [`Merger::keep`] or [`Merger::take_back`] ends.
    pub(crate) fn start(&mut self, origin: &Origin<'_>) -> Result<()> {
        self.written.begin(origin)?;
        self.origin_bytes = self.written.size_bytes() as usize;
        self.execute("SAVEPOINT merging")?;
        self.applier.computed.prepare(&self.applier.connection)
    }

    pub(crate) fn keep(&mut self) -> Result<()> {
        let body = self.written.finish()?;
        if body.len() > self.origin_bytes {
            self.batch.write(body)?;
            body[..self.origin_bytes].clone_into(&mut self.last_origin);
        }
        self.execute("RELEASE merging")
    }

    pub(crate) fn take_back(&mut self) -> Result<()> {
        self.tables.clear();
        self.applier.computed.invalidate();
        Ok(self.connection().execute_batch("ROLLBACK TO merging; RELEASE merging; PRAGMA writable_schema=RESET")?)
    }

    /// Names the table whose rows come next.
    pub(crate) fn rows<'a>(&'a mut self, table: &'a Table<'a>) -> Result<RowMerger<'a>> {
        let (Applier { connection, computed, spool_folder, .. }, name) = (&self.applier, table.name.as_ref());
        if !self.tables.contains_key(name) {
            self.tables.insert(name.to_owned(), Keyed::of(connection, name)?);
        }
        let keyed = self.tables.get_mut(name).and_then(Option::as_mut);
        Ok(RowMerger::new(connection, computed, table, keyed, &mut self.written, spool_folder))
    }

    /// Whether a change of the schema has been made here already, as when one migration runs on every node.
    pub(crate) fn has(&self, change: &Change<'_>) -> Result<bool> {
        let text = |object: &Object<'_>| {
            ddl::find(self.connection(), object.kind.word(), object.name).map(|found| found.map(|(_, sql)| sql))
        };
        Ok(match change {
            Change::Create(object) => text(object)?.is_some_and(|sql| sql == object.sql),
            Change::Drop(object) => {
                text(object)?.is_none_or(|sql| object.kind != ObjectKind::Table && sql != object.sql)
            }
            // Tables that swap names may have the same definitions afterwards.
            Change::Alter { before, .. } if text(before)?.is_some_and(|sql| sql == before.sql) => false,
            Change::Alter { before, after } => match text(after)? {
                Some(sql) if sql == after.sql => true,
                Some(sql) if before.name == after.name => {
                    let (own, new) = (Layout::of(after.name, &sql)?, Layout::of(after.name, after.sql)?);
                    new.can_become(&own) && own.names.starts_with(&new.names)
                }
                _ => false,
            },
            _ => false,
        })
    }

    /// Makes changes that are not rows.
    pub(crate) fn define(&mut self, changes: &[Change<'_>]) -> Result<()> {
        self.tables.clear();
        self.applier.apply(changes.iter().cloned().map(Ok))?;
        self.applier.computed.prepare(&self.applier.connection)?;
        changes.iter().try_for_each(|change| self.written.push(change))
    }

    /// The number of the ledger's last piece. It needs the write lock.
    pub(crate) fn ledger_serial(&self) -> Result<i64> {
        ledger::serial(self.connection())
    }

    /// Forgets the pieces that capture has journaled.
    pub(crate) fn prune_ledger(&self, through: i64) -> Result<()> {
        ledger::prune(self.connection(), through)
    }

    /// Gives the number of the ledger's last piece, if this commit added to it.
    pub(crate) fn commit(&mut self) -> Result<Option<i64>> {
        self.batch.finish()?;
        let mut serial = None;
        if self.batch.size_bytes() > 0 {
            ledger::append(&self.applier.connection, self.batch.bytes(), &self.last_origin)?;
            serial = Some(self.ledger_serial()?);
            self.batch.clear();
        }
        self.applier.commit().map(|()| serial)
    }

    pub(crate) fn roll_back(&mut self) -> Result<()> {
        self.batch.clear();
        self.schema_version = None;
        self.applier.roll_back()
    }
}
