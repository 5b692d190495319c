//! Loading rows into an SQLite database, in one transaction.
//!
//! A database with no schema gets the stream's, and comes out the same as the one that was unloaded. Otherwise
//! tables and columns are matched by name, and a value that would not arrive as it is stops the load.

use rusqlite::params_from_iter;

use crate::base::error::{Error, ErrorKind, Result, error, fail};
use crate::change::{Change, Changes, Identity, Object, ObjectKind, Row, Table, Value};
use crate::sqlite::apply::Applier;
use crate::sqlite::apply::contents::{Counters, Definition, definitions, is_empty};
use crate::sqlite::apply::rows::Parameter;
use crate::sqlite::format::layout::Layout;
use crate::sqlite::{has_prefix, owned_value, quote};

/// How the rows of one of the stream's tables are written.
enum Way {
    /// As they are, rowids and all.
    Exact,
    /// Through this INSERT, which takes the marked columns and returns them as they were stored.
    Mapped(String, Vec<bool>),
    Counters,
    /// SQLite's statistics, which would be out of date.
    Dropped,
    /// There is no such table, so there must be no rows.
    Missing,
}

pub(super) struct RowLoad {
    applier: Applier,
    /// What the database had, and the tables of the stream.
    theirs: Vec<Definition>,
    incoming: Vec<(String, String)>,
    /// The virtual tables that had no rows before the load.
    empty: Vec<String>,
    is_transcoded: bool,
    current: Option<(String, Way)>,
    counters: Counters,
}

impl RowLoad {
    pub(super) fn new(applier: Applier) -> Result<Self> {
        let theirs = definitions(&applier.connection)?;
        let virtuals = theirs.iter().filter(|found| found.kind == ObjectKind::VirtualTable);
        let mut empty: Vec<_> = virtuals.map(|found| found.name.clone()).collect();
        empty.retain(|name| is_empty(&applier.connection, name).unwrap_or(false));
        let (incoming, counters) = Default::default();
        Ok(Self { applier, theirs, incoming, empty, is_transcoded: false, current: None, counters })
    }

    /// Gives back the connection, for the commit.
    pub(super) fn finish(self) -> Result<Applier> {
        self.counters.merge(&self.applier.connection).map(|()| self.applier)
    }

    pub(super) fn write(&mut self, changes: Changes<'_>) -> Result<()> {
        if changes.base().is_some_and(|base| base.encoding != self.applier.encoding()) {
            log::warn!("the database stores text in another encoding than the one that was unloaded");
            self.is_transcoded = true;
        }
        if self.is_transcoded {
            check_text(changes.clone())?;
        }
        let mut changes = changes.with_stored();
        if self.theirs.is_empty() {
            return self.applier.apply(changes);
        }
        while let Some(change) = changes.next().transpose()? {
            match change {
                Change::Create(Object { kind: ObjectKind::Table, name, sql, .. }) => {
                    self.incoming.push((name.to_owned(), sql.to_owned()))
                }
                Change::Create(object) if object.kind == ObjectKind::VirtualTable => self.check_virtual(&object)?,
                Change::Table(table) => {
                    let rows = changes
                        .clone()
                        .take_while(|next| !matches!(next, Ok(change) if !matches!(change, Change::Row(_))));
                    self.write_rows(&table, rows).map_err(|cause| match cause.kind() {
                        ErrorKind::Fork => error!(Trouble, "{}", cause.message()),
                        _ if cause.is_conflict || cause.message().contains("mismatch") => {
                            error!(Trouble, "table {}: {}; is the database erased?", table.name, cause.message())
                        }
                        _ => cause,
                    })?;
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// The data of a virtual table means something only under the same definition.
    fn check_virtual(&self, object: &Object<'_>) -> Result<()> {
        match self.theirs.iter().find(|found| found.name == object.name) {
            Some(found) if found.sql != object.sql => {
                fail!(Trouble, "the virtual table {} has another definition than in the input", object.name)
            }
            _ => Ok(()),
        }
    }

    fn choose(&self, table: &Table<'_>) -> Result<Way> {
        let (connection, name) = (&self.applier.connection, &*table.name);
        let found =
            self.theirs.iter().find(|found| found.kind == ObjectKind::Table && found.name.eq_ignore_ascii_case(name));
        let found = match found {
            _ if Counters::are_in(name) => return Ok(Way::Counters),
            _ if has_prefix(name, "sqlite_") => return Ok(Way::Dropped),
            None => return Ok(Way::Missing),
            Some(found) => found,
        };
        if let Some(owner) = found.owner(connection, &self.theirs)? {
            if !self.empty.contains(&owner.name) {
                fail!(Trouble, "the virtual table {} is not empty; run 'dbutil ERASE' first", owner.name);
            }
            connection.execute(&format!("DELETE FROM main.{}", quote(name)), [])?;
        }
        let is_same = self.incoming.iter().any(|(other, sql)| other == name && *sql == found.sql);
        if is_same && is_empty(connection, name)? {
            return Ok(Way::Exact);
        }
        let layout = Layout::of(&found.name, &found.sql)?;
        let has = |wanted: &str| layout.table.columns.iter().any(|column| column.name.eq_ignore_ascii_case(wanted));
        let kept: Vec<_> = table.columns.iter().map(|column| has(&column.name)).collect();
        let mut names: Vec<_> =
            table.columns.iter().filter(|column| has(&column.name)).map(|column| quote(&column.name)).collect();
        if names.is_empty() {
            return Ok(Way::Missing);
        }
        let returned = names.join(",");
        // Rowids are kept where they can be, since a full-text index may refer to them.
        let keeps_rowids = (table.identity, layout.table.identity) == (Identity::Rowid, Identity::Rowid)
            && is_empty(connection, name)?;
        names.extend(keeps_rowids.then(|| layout.rowid_name()).transpose()?.map(str::to_owned));
        let (columns, values) = (names.join(","), vec!["?"; names.len()].join(","));
        Ok(Way::Mapped(
            format!("INSERT OR ABORT INTO main.{}({columns}) VALUES({values}) RETURNING {returned}", quote(name)),
            kept,
        ))
    }

    fn write_rows<'a>(&mut self, table: &Table<'a>, rows: impl Iterator<Item = Result<Change<'a>>>) -> Result<()> {
        if self.current.as_ref().is_none_or(|(name, _)| *name != table.name) {
            let way = self.choose(table)?;
            self.applier.connection.pragma_update(None, "ignore_check_constraints", matches!(way, Way::Exact))?;
            self.current = Some((table.name.to_string(), way));
        }
        let Some((_, way)) = &self.current else { return Ok(()) };
        if matches!(way, Way::Exact) {
            return self.applier.apply(std::iter::once(Ok(Change::Table(table.clone()))).chain(rows));
        }
        self.applier.computed.prepare(&self.applier.connection)?;
        for change in rows {
            let Change::Row(row) = change? else { continue };
            match way {
                Way::Counters => self.counters.note(&row),
                Way::Missing => fail!(
                    Trouble,
                    "the database has no table {} with those columns, so its rows would be lost",
                    table.name
                ),
                Way::Mapped(sql, kept) => insert(&self.applier, sql, kept, table, &row)?,
                Way::Exact | Way::Dropped => {}
            }
        }
        Ok(())
    }
}

fn insert(applier: &Applier, sql: &str, kept: &[bool], table: &Table<'_>, row: &Row<'_>) -> Result<()> {
    let values = row.after.as_deref().unwrap_or_default();
    applier.computed.offer(table, values);
    let conflict = |column: &str, what: String| -> Error {
        error!(Trouble, "table {}, {}: column {column} {what}", table.name, table.describe_key(row.rowid, values))
    };
    let columns = || table.columns.iter().zip(values).zip(kept);
    if let Some(((column, value), _)) = columns().find(|((_, value), is_kept)| !**is_kept && **value != Value::Null) {
        return Err(conflict(&column.name, format!("is not in the database, so {value} would be lost")));
    }
    let (mut statement, rowid) = (applier.connection.prepare_cached(sql)?, Value::Integer(row.rowid));
    let given = || columns().filter(|(_, is_kept)| **is_kept).map(|(pair, _)| pair);
    let parameters = given().map(|(_, value)| value).chain([&rowid]).take(statement.parameter_count());
    let parameters = params_from_iter(parameters.map(|value| Parameter(value, applier.encoding())));
    let stored: Vec<_> = statement.query_row(parameters, |row| {
        (0..row.as_ref().column_count()).map(|place| row.get_ref(place).map(owned_value)).collect()
    })?;
    match given().zip(&stored).find(|((_, value), stored)| !means_the_same(value, stored)) {
        Some(((column, value), stored)) => Err(conflict(&column.name, format!("would turn {value} into {stored}"))),
        None => Ok(()),
    }
}

/// Whether the old value can be had back from what a column's affinity has made of it.
fn means_the_same(old: &Value<'_>, new: &Value<'_>) -> bool {
    match (old, new) {
        (Value::Integer(whole), Value::Real(real)) | (Value::Real(real), Value::Integer(whole)) => {
            *real as i128 == i128::from(*whole) && real.fract() == 0.0
        }
        (Value::Integer(whole), Value::Text(text)) | (Value::Text(text), Value::Integer(whole)) => {
            **text == *whole.to_string().as_bytes()
        }
        (Value::Real(real), Value::Text(text)) => str::from_utf8(text).is_ok_and(|text| text.parse() == Ok(*real)),
        (Value::Text(text), Value::Real(real)) => {
            [format!("{real}"), format!("{real:?}")].iter().any(|shown| **text == *shown.as_bytes())
        }
        _ => old == new,
    }
}

/// Fails on text that is not valid, and so would not survive a change of encoding.
fn check_text(mut changes: Changes<'_>) -> Result<()> {
    let is_invalid = |value: &Value<'_>| {
        matches!(value, Value::Utf16(_)) || matches!(value, Value::Text(text) if str::from_utf8(text).is_err())
    };
    changes.try_for_each(|change| {
        let Change::Row(row) = change? else { return Ok(()) };
        row.after.iter().flatten().find(|value| is_invalid(value)).map_or(Ok(()), |value| {
            fail!(Trouble, "the text {value} is not valid Unicode, and cannot be stored in this database's encoding")
        })
    })
}
