//! Changing the schema of a copy so that it has exactly the source's text, with no side effects.
//!
//! Tables and indexes own pages, so SQLite creates and drops them. Views, triggers and virtual tables are only
//! rows of `sqlite_schema`, and are written there: no module or function of the application is needed for that.

use rusqlite::{Connection, OptionalExtension, params_from_iter};

use super::computed::{Computed, Purpose};
use super::lenient;
use super::rows::Parameter;
use crate::base::{Result, error, fail};
use crate::change::{Encoding, Object, ObjectKind, Value};
use crate::sqlite::format::layout::Layout;
use crate::sqlite::format::schema::{SEQUENCE_TABLE, execute_create, with_writable_schema};
use crate::sqlite::{OWN_PREFIX, ask, ask_all, owned_value, quote, unsupported_if_objection};

/// SQLite changes these tables as a side effect. The first comes with the column that names a table.
const SEQUENCE: (&str, &str) = (SEQUENCE_TABLE, "name");
const STATISTICS: [&str; 4] = ["sqlite_stat1", "sqlite_stat2", "sqlite_stat3", "sqlite_stat4"];

/// The rows that one of SQLite's own tables has about a table or index. The journal carries their real changes.
pub(super) struct Saved {
    place: (&'static str, &'static str),
    table: String,
    rows: Vec<Vec<Value<'static>>>,
}

impl Saved {
    fn take(connection: &Connection, place: (&'static str, &'static str), table: &str) -> Result<Self> {
        let sql = format!("SELECT rowid, * FROM {} WHERE {}=?1", place.0, place.1);
        let read = |row: &rusqlite::Row<'_>| {
            (0..row.as_ref().column_count()).map(|index| row.get_ref(index).map(owned_value)).collect()
        };
        Ok(Self { place, table: table.to_owned(), rows: ask_all(connection, &sql, [table], read)? })
    }

    /// The counter that inserting into an `AUTOINCREMENT` table moves.
    pub(super) fn sequence(connection: &Connection, table: &str) -> Result<Self> {
        Self::take(connection, SEQUENCE, table)
    }

    pub(super) fn put_back(self, connection: &Connection) -> Result<()> {
        let (name, column) = self.place;
        if Self::take(connection, self.place, &self.table)?.rows == self.rows {
            return Ok(());
        }
        connection.prepare_cached(&format!("DELETE FROM {name} WHERE {column}=?1"))?.execute([&self.table])?;
        let columns =
            connection.prepare_cached(&format!("SELECT * FROM {name}"))?.column_names().collect::<Vec<_>>().join(",");
        for row in &self.rows {
            let sql = format!("INSERT INTO {name}(rowid,{columns}) VALUES({})", vec!["?"; row.len()].join(","));
            connection
                .prepare_cached(&sql)?
                .execute(params_from_iter(row.iter().map(|value| Parameter(value, Encoding::Utf8))))?;
        }
        Ok(())
    }
}

/// Makes every connection read the schema again, and checks that this one can.
pub(super) fn reload(connection: &Connection) -> Result<()> {
    let version: i32 = ask(connection, "PRAGMA schema_version")?;
    connection
        .execute_batch(&format!("PRAGMA schema_version={}; PRAGMA writable_schema=RESET", version.wrapping_add(1)))?;
    connection.flush_prepared_statement_cache();
    ask::<i64>(connection, "SELECT count(*) FROM sqlite_schema").map(drop).map_err(unsupported_if_objection)
}

/// The rowid and the text of an object's row in `sqlite_schema`.
pub(super) fn find(connection: &Connection, word: &str, name: &str) -> Result<Option<(i64, String)>> {
    let mut statement = connection.prepare_cached("SELECT rowid, sql FROM sqlite_schema WHERE type=?1 AND name=?2")?;
    Ok(statement.query_row((word, name), |row| Ok((row.get(0)?, row.get(1)?))).optional()?)
}

/// The rowid of an object that must be exactly as the journal last left it.
fn expect(connection: &Connection, object: &Object<'_>) -> Result<i64> {
    let found = find(connection, object.kind.word(), object.name)?.filter(|(_, sql)| sql == object.sql);
    let differs =
        || error!(Fork, "{} {} is missing, or is not as the journal last left it", object.kind.word(), object.name);
    found.map(|(rowid, _)| rowid).ok_or_else(differs)
}

pub(super) fn owns_pages(object: &Object<'_>) -> bool {
    matches!(object.kind, ObjectKind::Table | ObjectKind::Index)
}

/// The application's SQLite has run the statement. So ours cannot, unless the objection is to what only this side has.
fn execute(connection: &Connection, purpose: Purpose, object: &Object<'_>) -> Result<()> {
    execute_create(connection, object).map_err(|error| {
        let is_local =
            ["already", "no such table", "no such column"].iter().any(|words| error.message().contains(words))
                || (error.is_conflict && purpose == Purpose::Live);
        let error = if is_local { error } else { unsupported_if_objection(error) };
        error.within(format_args!("{} {}", object.kind.word(), object.name))
    })
}

/// Makes an index over the rows that its table has, with the entries that the application would compute.
fn create_index(connection: &Connection, computed: &mut Computed, index: &Object<'_>) -> Result<()> {
    let sql = computed.prepare_index(connection, index)?;
    execute(connection, computed.purpose, &Object { sql: &sql, ..*index })?;
    if sql != index.sql {
        let edit = "UPDATE main.sqlite_schema SET sql=?2 WHERE type='index' AND name=?1";
        with_writable_schema(connection, || Ok(connection.execute(edit, (index.name, index.sql))?))?;
        reload(connection)?;
    }
    computed.remove(connection)
}

/// Returns whether the schema must be reloaded.
pub(super) fn create(connection: &Connection, computed: &mut Computed, object: &Object<'_>) -> Result<bool> {
    let word = object.kind.word();
    if find(connection, word, object.name)?.is_some() {
        fail!(Fork, "{word} {} exists already", object.name);
    }
    let sql = if owns_pages(object) {
        if object.kind == ObjectKind::Index {
            create_index(connection, computed, object)?;
        } else {
            execute(connection, computed.purpose, object)?;
        }
        if expect(connection, object).is_ok() {
            return Ok(false);
        }
        "UPDATE sqlite_schema SET tbl_name=?3, sql=?4 WHERE type=?1 AND name=?2"
    } else {
        "INSERT INTO sqlite_schema VALUES(?1, ?2, ?3, 0, ?4)"
    };
    with_writable_schema(connection, || Ok(connection.execute(sql, (word, object.name, object.table, object.sql))?))?;
    expect(connection, object).map(|_| true)
}

/// Returns whether the schema must be reloaded.
pub(super) fn drop_object(connection: &Connection, object: &Object<'_>) -> Result<bool> {
    let rowid = expect(connection, object)?;
    if !owns_pages(object) {
        return with_writable_schema(connection, || {
            Ok(connection.execute("DELETE FROM sqlite_schema WHERE rowid=?1", [rowid]).map(|_| true)?)
        });
    }
    if object.kind == ObjectKind::Table
        && ask(connection, &format!("SELECT EXISTS(SELECT 1 FROM {})", quote(object.name)))?
    {
        fail!(Fork, "table {} is to be dropped, but holds rows that the journal does not know", object.name);
    }
    let mut saved = Vec::new();
    let is_index = object.kind == ObjectKind::Index;
    let statistics = STATISTICS.map(|name| (name, if is_index { "idx" } else { "tbl" }));
    for place in statistics.into_iter().chain((!is_index).then_some(SEQUENCE)) {
        if place.0 != object.name && find(connection, "table", place.0)?.is_some() {
            saved.push(Saved::take(connection, place, object.name)?);
        }
    }
    drop_pages(connection, object.kind.word(), object.name)?;
    saved.into_iter().try_for_each(|saved| saved.put_back(connection)).map(|()| false)
}

fn drop_pages(connection: &Connection, word: &str, name: &str) -> Result<()> {
    let mut name = name.to_owned();
    // SQLite refuses to drop this table under its own name.
    if name == SEQUENCE_TABLE {
        name = format!("{OWN_PREFIX}_dropped");
        let sql = "UPDATE sqlite_schema SET name=?1, tbl_name=?1, sql='CREATE TABLE '||?1||'(name,seq)' WHERE name=?2";
        with_writable_schema(connection, || Ok(connection.execute(sql, (&name, SEQUENCE_TABLE))?))?;
        reload(connection)?;
    }
    Ok(connection.execute(&format!("DROP {word} main.{}", quote(&name)), []).map(drop)?)
}

/// Drops everything but the toolkit's own tables.
pub(super) fn drop_all(connection: &Connection) -> Result<()> {
    let theirs = format!("substr(tbl_name, 1, {}) <> '{OWN_PREFIX}' COLLATE NOCASE", OWN_PREFIX.len());
    let unpaged = format!("DELETE FROM sqlite_schema WHERE ifnull(rootpage, 0)=0 AND {theirs}");
    with_writable_schema(connection, || Ok(connection.execute(&unpaged, [])?))?;
    reload(connection)?;
    let tables =
        format!("SELECT name FROM sqlite_schema WHERE type='table' AND {theirs} ORDER BY name='{SEQUENCE_TABLE}'");
    ask_all(connection, &tables, [], |row| row.get::<_, String>(0))?
        .iter()
        .try_for_each(|name| drop_pages(connection, "table", name))?;
    Ok(connection.execute_batch("PRAGMA user_version=0; PRAGMA application_id=0")?)
}

/// Gives tables new definitions all at once, so that they may swap names.
pub(super) fn alter(
    connection: &Connection,
    computed: &mut Computed,
    changes: &[(Object<'_>, Object<'_>)],
) -> Result<()> {
    let mut edits = Vec::new();
    for (before, after) in changes {
        edits.push((expect(connection, before)?, after.name.to_owned(), after.name, Some(after.sql)));
        let sql = "SELECT rowid, name FROM sqlite_schema WHERE type='index' AND tbl_name=?1 AND sql IS NULL";
        for (rowid, index) in
            ask_all(connection, sql, [before.name], |row| Ok((row.get(0)?, row.get::<_, String>(1)?)))?
        {
            let number = index.rsplit('_').next().unwrap_or_default();
            edits.push((rowid, format!("sqlite_autoindex_{}_{number}", after.name), after.name, None));
        }
    }
    let sql = "UPDATE sqlite_schema SET name=?2, tbl_name=?3, sql=?4 WHERE rowid=?1";
    with_writable_schema(connection, || {
        Ok(edits.into_iter().try_for_each(|edit| connection.execute(sql, edit).map(drop))?)
    })?;
    reload(connection)?;
    for (before, after) in changes {
        // Values of columns that are gone must leave the records, or a column added later would show them.
        let (old, new) = (Layout::of(before.name, before.sql)?, Layout::of(after.name, after.sql)?);
        if new.table.columns.len() < old.table.columns.len() {
            let columns = &new.table.columns;
            let column = quote(&columns.iter().find(|column| column.key == 0).unwrap_or(&columns[0]).name);
            let sql = format!("UPDATE main.{} SET {column}={column}", quote(after.name));
            lenient::rewrite(connection, computed, &new, &sql)
                .map_err(|error| unsupported_if_objection(error).within(format_args!("table {}", after.name)))?;
        }
    }
    Ok(())
}
