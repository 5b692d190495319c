//! Where a copy of a database stands. A copy by rows has that in a table, and any other in a file beside it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rusqlite::{Connection, OptionalExtension};

use super::ddl;
use super::exact::beside::{self, Slot};
use super::exact::{self, target};
use crate::base::{Result, Stop, error, fail};
use crate::change::{Base, Database, Position, Seq, Time, Transaction, applied};
use crate::sqlite::open_any_schema;

pub(super) const POSITION_TABLE: &str = "_rollforward_position";

/// Where a copy stands: after the last transaction of its source that it has.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct AppliedPosition {
    pub(crate) position: Position,
    /// The database's path where it was captured.
    pub(crate) source: PathBuf,
    pub(crate) time: Time,
}

pub(super) fn create_position_table(connection: &Connection) -> Result<()> {
    let columns = "history TEXT, seq INTEGER, checksum INTEGER, source BLOB, time INTEGER";
    Ok(connection.execute_batch(&format!("CREATE TABLE IF NOT EXISTS {POSITION_TABLE}({columns})"))?)
}

/// Makes a copy an ordinary database, which no transfer will write.
pub(crate) fn disown(path: &Path) -> Result<()> {
    drop_position_table(path).and_then(|()| beside::remove(path))
}

fn drop_position_table(path: &Path) -> Result<()> {
    Ok(open_any_schema(path)?.execute_batch(&format!("DROP TABLE IF EXISTS {POSITION_TABLE}"))?)
}

impl AppliedPosition {
    /// Where the database at `path` stands, if it is there and is a copy. This process must have no connection to it.
    pub(crate) fn of(path: &Path) -> Result<Option<Self>> {
        if !path.exists() {
            return Ok(None);
        }
        let find = || match target::matching_slot(path, &Stop::default())? {
            Some(slot) => Ok(Some(slot.applied)),
            None => Self::read(&open_any_schema(path)?),
        };
        find().map_err(|error| error.within(path.display()))
    }

    /// The same, or else where it stood before something else changed it.
    pub(crate) fn last_of(path: &Path) -> Result<Option<Self>> {
        let beside = || Ok(beside::slots(path)?.into_iter().next().map(|slot| slot.applied));
        Self::of(path)?.map_or_else(beside, |applied| Ok(Some(applied)))
    }

    /// Makes the database at `path` a copy by rows that stands here.
    pub(crate) fn stamp(&self, path: &Path) -> Result<()> {
        let connection = open_any_schema(path)?;
        connection.execute_batch("BEGIN IMMEDIATE")?;
        create_position_table(&connection).and_then(|()| self.write(&connection))?;
        connection.execute_batch("COMMIT")?;
        beside::remove(path)
    }

    /// Makes the database at `path` a copy that stands here: by rows, unless this SQLite cannot read its schema. Gives the
    /// slot that is to lie beside it in that case.
    pub(crate) fn stamp_or_move_out(self, path: &Path, stop: &Stop) -> Result<Option<Slot>> {
        let is_readable = crate::sqlite::open(path)?.prepare("SELECT 1 FROM sqlite_schema").is_ok();
        if is_readable { self.stamp(path).map(|()| None) } else { self.move_out(path, stop) }
    }

    /// Takes our table out of the database at `path`. Gives the slot that then makes it a copy which stands here.
    pub(crate) fn move_out(self, path: &Path, stop: &Stop) -> Result<Option<Slot>> {
        drop_position_table(path)?;
        Ok(exact::state_of(path, stop)?.map(|state| Slot::new(self, state)))
    }

    pub(super) fn read(connection: &Connection) -> Result<Option<Self>> {
        if ddl::find(connection, "table", POSITION_TABLE)?.is_none() {
            return Ok(None);
        }
        let mut statement =
            connection.prepare_cached(&format!("SELECT history, seq, checksum, source, time FROM {POSITION_TABLE}"))?;
        let read = |row: &rusqlite::Row<'_>| -> rusqlite::Result<(String, i64, i64, Vec<u8>, i64)> { row.try_into() };
        let Some((history, seq, checksum, source, time)) = statement.query_row([], read).optional()? else {
            return Ok(None);
        };
        let history = history.parse().map_err(|_| error!(Damage, "table {POSITION_TABLE} has been edited"))?;
        let position = Position { history, seq: Seq(seq as u64), checksum: checksum as u64 };
        Ok(Some(Self { position, source: OsStr::from_bytes(&source).into(), time: Time(time) }))
    }

    pub(super) fn write(&self, connection: &Connection) -> Result<()> {
        let Position { history, seq, checksum } = self.position;
        let values =
            (history.to_string(), seq.0 as i64, checksum as i64, self.source.as_os_str().as_bytes(), self.time.0);
        let sql = format!(
            "REPLACE INTO {POSITION_TABLE}(rowid, history, seq, checksum, source, time) VALUES(1, ?, ?, ?, ?, ?)"
        );
        Ok(connection.prepare_cached(&sql)?.execute(values).map(drop)?)
    }

    pub(super) fn needs(
        &self,
        transaction: &Transaction<'_>,
        database: &Database<'_>,
        base: Option<&Base<'_>>,
    ) -> Result<bool> {
        let is_other =
            |base: &&Base<'_>| base.source != self.source && self.position.history == transaction.position.history;
        if let Some(base) = base.filter(is_other) {
            fail!(
                Foreign,
                "it is a copy of {}, not of {}; name another target with rename=",
                self.source.display(),
                base.source.display()
            );
        }
        applied::needs(self.position, transaction, database.previous, base.is_some())
    }
}
