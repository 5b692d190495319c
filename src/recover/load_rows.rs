//! Loading rows into an SQLite database, in one transaction.
//!
//! A database with no schema gets the stream's, and comes out the same as the one that was unloaded. Otherwise
//! tables and columns are matched by name, and a value that would not arrive as it is stops the load.

use crate::base::{ErrorKind, Result, error, fail};
use crate::change::{Change, Changes, Object, ObjectKind, Table, Value};
use crate::sqlite::apply::Applier;
use crate::sqlite::apply::contents::{Counters, Definition, definitions, is_empty};
use crate::sqlite::apply::load::{Fit, TableLoader};
use crate::sqlite::{has_prefix, quote};

/// How the rows of one of the stream's tables are written.
enum Way {
    Loaded(TableLoader),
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
        Ok(TableLoader::new(&self.applier, table, found, is_same, Fit::Lossless)?.map_or(Way::Missing, Way::Loaded))
    }

    fn write_rows<'a>(&mut self, table: &Table<'a>, rows: impl Iterator<Item = Result<Change<'a>>>) -> Result<()> {
        if self.current.as_ref().is_none_or(|(name, _)| *name != table.name) {
            self.current = Some((table.name.to_string(), self.choose(table)?));
        }
        let Some((_, way)) = &self.current else { return Ok(()) };
        if let Way::Loaded(loader) = way {
            return loader.write(&mut self.applier, table, rows).map(drop);
        }
        for change in rows {
            let Change::Row(row) = change? else { continue };
            match way {
                Way::Counters => self.counters.note(&row),
                Way::Missing => fail!(
                    Trouble,
                    "the database has no table {} with those columns, so its rows would be lost",
                    table.name
                ),
                Way::Loaded(_) | Way::Dropped => {}
            }
        }
        Ok(())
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
