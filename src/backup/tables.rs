//! Getting single tables out of a restored database, into a new one or into one that is in use.

use std::path::Path;
use std::time::Duration;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags, OptionalExtension, TransactionBehavior};

use super::Existing;
use crate::base::error::{Result, error, fail};
use crate::change::{Object, ObjectKind};
use crate::sqlite::apply::computed::{Bulk, Computed, Purpose};
use crate::sqlite::apply::contents::{Counters, is_empty};
use crate::sqlite::apply::ddl;
use crate::sqlite::{ask, ask_all, equip, has_prefix, open, quote};

/// The value of `hidden` in `PRAGMA table_xinfo` for a stored generated column.
const STORED: i64 = 3;
const BUSY_TIMEOUT: Duration = Duration::from_secs(60);

/// A table's name as it is spelt, and its definition.
fn find(connection: &Connection, schema: &str, table: &str) -> Result<Option<(String, String)>> {
    let sql = format!("SELECT name, sql FROM {schema}.sqlite_schema WHERE type='table' AND name=?1 COLLATE NOCASE");
    Ok(connection.query_row(&sql, [table], |row| row.try_into()).optional()?)
}

/// Those of `tables` that a database has.
pub(super) fn among(database: &Path, tables: &[String]) -> Result<Vec<String>> {
    let connection = open(database)?;
    let found = tables.iter().map(|table| Ok(find(&connection, "main", table)?.map(|_| table.clone())));
    found.filter_map(Result::transpose).collect()
}

/// Copies tables with their indexes and triggers, in one transaction. No trigger fires, and nothing cascades.
pub(super) fn copy(from: &Path, to: &Path, tables: &[String], existing: Existing, purpose: Purpose) -> Result<()> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_URI;
    let mut connection = equip(Connection::open_with_flags(file_uri(to), flags)?)?;
    let mut computed = Computed::new(&connection, purpose)?;
    let encoding = ask::<String>(&open(from)?, "PRAGMA encoding")?;
    connection.busy_timeout(BUSY_TIMEOUT)?;
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_TRIGGER, false)?;
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_FKEY, false)?;
    // This has no effect on a database that has a table already.
    connection.pragma_update(None, "encoding", encoding)?;
    connection.execute_batch("PRAGMA synchronous=FULL")?;
    connection.execute("ATTACH ?1 AS saved", [file_uri(from)])?;
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    for table in tables {
        copy_table(&transaction, &mut computed, table, existing)
            .map_err(|error| error.within(format_args!("table {table}")))?;
    }
    let has_orphans = |table| {
        ask_all(&transaction, "SELECT 1 FROM pragma_foreign_key_check(?1, 'main') LIMIT 1", [table], |_| Ok(()))
    };
    let others: i64 =
        ask(&transaction, "SELECT count(*) FROM main.sqlite_schema WHERE type='table' AND name NOT LIKE 'sqlite%'")?;
    for table in tables.iter().filter(|_| others as usize > tables.len()) {
        if has_orphans(table).is_ok_and(|rows| !rows.is_empty()) {
            log::warn!("table {table} has rows whose foreign keys lead nowhere; see 'PRAGMA foreign_key_check'");
        }
    }
    Ok(transaction.commit()?)
}

/// A path of any bytes, as text that SQLite opens.
fn file_uri(path: &Path) -> String {
    let escaped = path.as_os_str().as_encoded_bytes().iter().map(|byte| format!("%{byte:02x}"));
    format!("file:{}", escaped.collect::<String>())
}

fn copy_table(connection: &Connection, computed: &mut Computed, table: &str, existing: Existing) -> Result<()> {
    let (name, sql) =
        find(connection, "saved", table)?.ok_or_else(|| error!(NotFound, "the backup does not have it"))?;
    if has_prefix(&sql, "CREATE VIRTUAL") || has_prefix(&name, "sqlite_") {
        fail!(
            Unsupported,
            "it is a virtual table or one of SQLite's own; restore the whole database beside this one with -c"
        );
    }
    let quoted = quote(&name);
    let (mut is_new, mut adds) = (false, false);
    match (find(connection, "main", table)?, existing) {
        (None, _) => is_new = true,
        (Some((_, found)), Existing::Replace) if found == sql => {
            connection.execute_batch(&format!("DELETE FROM main.{quoted}"))?
        }
        (Some(_), Existing::Replace) => {
            connection.execute_batch(&format!("DROP TABLE main.{quoted}"))?;
            is_new = true;
        }
        (Some(_), _) if is_empty(connection, &name)? => {}
        (Some(_), Existing::Keep) => adds = true,
        (Some(_), Existing::Refuse) => {
            fail!(Failed, "it has rows, and was left as it is; -O replaces them, and -U adds those that it lacks")
        }
    }
    if is_new {
        connection.execute(&sql, [])?;
    }
    // Under another definition the rows have yet to pass the checks, and their generated columns may differ.
    let is_same = is_new || find(connection, "main", table)?.is_some_and(|(_, found)| found == sql);
    connection.pragma_update(None, "ignore_check_constraints", is_same)?;
    let columns = columns(connection, &name, adds, is_same)?;
    let verb = if adds { "INSERT OR IGNORE" } else { "INSERT OR ABORT" };
    let insert = format!("{verb} INTO main.{quoted}({columns}) SELECT {columns} FROM saved.{quoted} NOT INDEXED");
    let rows =
        computed.execute(connection, if is_same { Bulk::Given(&name) } else { Bulk::Computed(&name) }, &insert)?;
    log::info!("table {name}: {} restored", crate::base::text::counted(rows as u64, "row"));
    let dependents = "SELECT type='index', name, sql FROM saved.sqlite_schema WHERE type IN ('index', 'trigger') AND tbl_name=?1 COLLATE NOCASE AND sql NOT NULL";
    let dependents: Vec<(bool, String, String)> = ask_all(connection, dependents, [&name], |row| row.try_into())?;
    for (is_index, own_name, sql) in dependents.iter().filter(|_| is_new) {
        if *is_index {
            let index = Object { kind: ObjectKind::Index, name: own_name, table: &name, sql };
            ddl::create_index(connection, computed, &index)?;
        } else {
            connection.execute(sql, [])?;
        }
    }
    raise_sequence(connection, &name)
}

/// The stored columns, as SQL. The rowid is one of them, unless rows are added to a table that has a key of its own.
fn columns(connection: &Connection, table: &str, adds: bool, with_generated: bool) -> Result<String> {
    let sql = "SELECT name, hidden, pk FROM pragma_table_xinfo(?1, 'saved')";
    let all: Vec<(String, i64, i64)> = ask_all(connection, sql, [table], |row| row.try_into())?;
    let sql = "SELECT NOT wr FROM pragma_table_list(?1) WHERE schema='saved'";
    let has_rowid: bool = connection.query_row(sql, [table], |row| row.get(0))?;
    let is_free = |alias: &&str| all.iter().all(|(name, ..)| !name.eq_ignore_ascii_case(alias));
    let wants_rowid = has_rowid && !(adds && all.iter().any(|(.., key)| *key > 0));
    let rowid = ["rowid", "_rowid_", "oid"].into_iter().find(is_free).filter(|_| wants_rowid);
    let stored = all
        .iter()
        .filter(|(_, hidden, _)| *hidden == 0 || (*hidden == STORED && with_generated))
        .map(|(name, ..)| quote(name));
    Ok(rowid.map(str::to_owned).into_iter().chain(stored).collect::<Vec<_>>().join(","))
}

/// An `AUTOINCREMENT` table must not hand out again a number that it had used.
fn raise_sequence(connection: &Connection, table: &str) -> Result<()> {
    if ["main", "saved"].iter().any(|schema| !matches!(find(connection, schema, "sqlite_sequence"), Ok(Some(_)))) {
        return Ok(());
    }
    let higher = "SELECT seq FROM saved.sqlite_sequence AS theirs WHERE name=?1
        AND NOT EXISTS(SELECT 1 FROM main.sqlite_sequence WHERE name=?1 AND seq >= theirs.seq)";
    let saved = ask_all(connection, higher, [table], |row| row.get(0))?;
    saved.into_iter().try_for_each(|count| Counters::of(table, count).merge(connection))
}
