//! What a DBE keeps about the partitions that it imports. It commits with the rows, so a backup carries it.

use rusqlite::Connection;
use serde::{Deserialize, Serialize};

use crate::base::{Result, error};
use crate::change::{Position, Seq};
use crate::sqlite::{ask, ask_all};

const CHECKPOINTS: &str = "_rollforward_scr";
const HOLDS: &str = "_rollforward_held";

pub(super) fn create_tables(connection: &Connection) -> Result<()> {
    Ok(connection.execute_batch(&format!(
        "CREATE TABLE IF NOT EXISTS {CHECKPOINTS}(
             partition INTEGER PRIMARY KEY, node TEXT, id TEXT, history TEXT, seq INTEGER, checksum INTEGER);
         CREATE TABLE IF NOT EXISTS {HOLDS}(partition INTEGER, name TEXT, after INTEGER, through INTEGER)"
    ))?)
}

pub(super) fn has_table(connection: &Connection, name: &str) -> Result<bool> {
    ask(connection, &format!("SELECT EXISTS(SELECT 1 FROM sqlite_schema WHERE name='{name}')"))
}

/// A standby checkpoint record: the DBE has a partition's changes up to a position in the journal that sends them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Checkpoint {
    pub(super) partition: u32,
    /// The node of that journal, and the id of the DBE there.
    pub(super) node: String,
    pub(super) id: String,
    pub(super) position: Position,
}

impl Checkpoint {
    pub(super) fn all(connection: &Connection) -> Result<Vec<Self>> {
        if !has_table(connection, CHECKPOINTS)? {
            return Ok(Vec::new());
        }
        let sql = format!("SELECT partition, node, id, history, seq, checksum FROM {CHECKPOINTS} ORDER BY partition");
        let rows: Vec<(u32, String, String, String, i64, i64)> = ask_all(connection, &sql, [], |row| row.try_into())?;
        let read = |(partition, node, id, history, seq, checksum): (_, _, _, String, _, _)| {
            let history = history.parse().map_err(|_| error!(Damage, "table {CHECKPOINTS} has been edited"))?;
            let position = Position { history, seq: Seq(seq as u64), checksum: checksum as u64 };
            Ok(Self { partition, node, id, position })
        };
        rows.into_iter().map(read).collect()
    }

    pub(super) fn store(&self, connection: &Connection) -> Result<()> {
        let Position { history, seq, checksum } = self.position;
        let values = (self.partition, &self.node, &self.id, history.to_string(), seq.0 as i64, checksum as i64);
        let sql = format!("REPLACE INTO {CHECKPOINTS} VALUES(?, ?, ?, ?, ?, ?)");
        Ok(connection.prepare_cached(&sql)?.execute(values).map(drop)?)
    }

    /// Stores it for a DBE whose tables have all been brought to this position, so that none is held any longer.
    pub(super) fn reset_to(&self, connection: &Connection) -> Result<()> {
        Hold::lift(connection, self.partition, None).and_then(|()| self.store(connection))
    }
}

/// A table's changes in a partition that are passed over: by the import, or by the exports if that is the home one.
#[derive(Clone, Debug)]
pub(super) struct Hold {
    pub(super) partition: u32,
    pub(super) table: String,
    pub(super) after: Seq,
    /// Without an end, the table is out of sync until it is resynchronised.
    pub(super) through: Option<Seq>,
}

impl Hold {
    pub(super) fn all(connection: &Connection) -> Result<Vec<Self>> {
        if !has_table(connection, HOLDS)? {
            return Ok(Vec::new());
        }
        let seq = |number: i64| Seq(number as u64);
        ask_all(connection, &format!("SELECT partition, name, after, through FROM {HOLDS}"), [], |row| {
            let through = row.get::<_, Option<i64>>(3)?.map(seq);
            Ok(Self { partition: row.get(0)?, table: row.get(1)?, after: seq(row.get(2)?), through })
        })
    }

    pub(super) fn store(&self, connection: &Connection) -> Result<()> {
        let values = (self.partition, &self.table, self.after.0 as i64, self.through.map(|seq| seq.0 as i64));
        Ok(connection.execute(&format!("INSERT INTO {HOLDS} VALUES(?, ?, ?, ?)"), values).map(drop)?)
    }

    /// Takes away the holds on a table, or on all.
    pub(super) fn lift(connection: &Connection, partition: u32, table: Option<&str>) -> Result<()> {
        let sql = format!("DELETE FROM {HOLDS} WHERE partition=?1 AND (?2 IS NULL OR name=?2 COLLATE NOCASE)");
        Ok(connection.execute(&sql, (partition, table)).map(drop)?)
    }

    pub(super) fn covers(&self, partition: u32, seq: Seq, table: &str) -> bool {
        self.partition == partition
            && self.after < seq
            && self.through.is_none_or(|through| seq <= through)
            && self.table.eq_ignore_ascii_case(table)
    }
}
