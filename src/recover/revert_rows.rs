//! Applying inverses to a live SQLite database, as one commit that capture then journals like any other.

use std::collections::BTreeSet;

use rusqlite::Connection;

use super::database::Database;
use super::write_set::Since;
use crate::base::{ErrorKind, Result, Stop, error, fail};
use crate::change::{Change, Changes, ObjectKind, Seq};
use crate::sqlite::apply::Applier;
use crate::sqlite::apply::contents::{Counters, definitions};
use crate::sqlite::format::layout::Layout;
use crate::sqlite::{self, ask_all};

/// A table, the rowid of a row in it where it has one, and the table in which that row has no parent.
type Orphan = (String, Option<i64>, String);

/// A database whose write lock is held. Dropping it changes nothing.
pub(super) struct RowReversal<'a> {
    pub(super) database: &'a Database,
    applier: Applier,
    counters: Counters,
    /// The tables that have been changed.
    tables: BTreeSet<String>,
}

impl<'a> RowReversal<'a> {
    pub(super) fn begin(database: &'a Database, stop: &Stop) -> Result<Self> {
        Ok(Self { database, applier: database.begin(stop)?, counters: Counters::default(), tables: BTreeSet::new() })
    }

    /// Applies the changes after the database's name in the inverse of transaction `seq`.
    pub(super) fn apply(&mut self, changes: Changes<'_>, seq: Seq, since: &Since) -> Result<()> {
        // A table that has been given a new definition may have checks that the old rows never passed.
        let is_trusted = since.schema.is_empty() && !since.is_obscure;
        self.applier.connection.pragma_update(None, "ignore_check_constraints", is_trusted)?;
        let merges_counters = since.is_obscure || since.rows.keys().any(|table| Counters::are_in(table));
        let (mut tables, mut is_in_counters, counters) = (BTreeSet::new(), false, &mut self.counters);
        let mut sift = |change: &Change<'_>| -> Result<bool> {
            match change {
                Change::Row(row) if is_in_counters => counters.note(row),
                Change::Table(table) => {
                    tables.insert(table.name.to_string());
                    is_in_counters = merges_counters && Counters::are_in(&table.name);
                }
                Change::Drop(object) if merges_counters && Counters::are_in(object.name) => return Ok(false),
                Change::Create(object) | Change::Drop(object) | Change::Alter { before: object, .. } => {
                    tables.insert(object.table.to_owned());
                    check_schema_change(change, since)?;
                }
                _ => {}
            }
            Ok(!is_in_counters || !matches!(change, Change::Table(_) | Change::Row(_)))
        };
        let sifted = changes
            .with_stored()
            .filter_map(|change| change.and_then(|change| Ok(sift(&change)?.then_some(change))).transpose());
        let outcome = self.applier.apply(sifted).map_err(|cause| {
            let is_conflict = matches!(cause.kind(), ErrorKind::Fork | ErrorKind::Trouble) || cause.is_conflict;
            let cause = if is_conflict {
                since.blame(error!(Trouble, "{}", cause.message()), tables.iter().map(String::as_str))
            } else {
                cause
            };
            cause.within(format_args!("transaction {seq} cannot be taken back in {}", self.database.path.display()))
        });
        self.tables.append(&mut tables);
        outcome
    }

    /// Checks what ties the changed tables to those that later transactions have changed.
    pub(super) fn check(&self, since: &Since) -> Result<()> {
        let connection = &self.applier.connection;
        self.counters.merge(connection)?;
        let (all, mut suspects) = (definitions(connection)?, BTreeSet::new());
        let is_ours = |table: &str| self.tables.iter().any(|ours| ours.eq_ignore_ascii_case(table));
        for table in all.iter().filter(|found| found.kind == ObjectKind::Table) {
            let parents = "SELECT DISTINCT \"table\" FROM pragma_foreign_key_list(?1)";
            for parent in ask_all(connection, parents, [&table.name], |row| row.get::<_, String>(0))? {
                if (is_ours(&table.name) || is_ours(&parent))
                    && (since.has_changed(&table.name) || since.has_changed(&parent))
                {
                    self.check_parents(&table.name, &parent, since)?;
                }
            }
            if is_ours(&table.name) {
                suspects.extend(table.owner(connection, &all)?.map(|owner| owner.name.as_str()));
            }
        }
        for owner in suspects {
            let shadows = || {
                all.iter()
                    .map(|found| found.name.as_str())
                    .filter(|name| name.rsplit_once('_').is_some_and(|(stem, _)| stem == owner))
            };
            if shadows().any(|table| since.has_changed(table)) {
                let verdict = ask_all(connection, "SELECT * FROM pragma_integrity_check(?1)", [owner], |row| {
                    row.get::<_, String>(0)
                })?;
                if verdict != ["ok"] {
                    return Err(since.blame(
                        error!(Trouble, "the virtual table {owner} would break: {}", verdict.join("; ")),
                        shadows(),
                    ));
                }
            }
        }
        Ok(())
    }

    /// Fails if rows would lose their parents. Those that have none already are the application's business.
    fn check_parents(&self, table: &str, parent: &str, since: &Since) -> Result<()> {
        let find = |connection: &Connection| -> Result<Vec<Orphan>> {
            let sql = "SELECT \"table\", rowid, parent FROM pragma_foreign_key_check(?1) WHERE parent=?2";
            ask_all(connection, sql, [table, parent], |row| row.try_into())
        };
        // SQLite cannot check a key that names no unique columns, and so does not enforce it either.
        let after = match find(&self.applier.connection) {
            Err(cause) if cause.message().contains("foreign key mismatch") => return Ok(()),
            outcome => outcome?,
        };
        if after.is_empty() {
            return Ok(());
        }
        // Another connection still sees the database as it was. The table may not have been there.
        let before = find(&sqlite::open(&self.database.path)?).unwrap_or_default();
        let known: BTreeSet<_> = before.iter().collect();
        let Some((_, rowid, _)) = after.iter().find(|orphan| !known.contains(orphan)).or(after.get(before.len()))
        else {
            return Ok(());
        };
        let row = rowid.map_or("a row".to_owned(), |rowid| format!("the row with rowid {rowid}"));
        let broken =
            error!(Trouble, "a foreign key would break: {row} of table {table} would have no parent in table {parent}");
        Err(since.blame(broken, [table, parent].into_iter()))
    }

    pub(super) fn commit(self) -> Result<()> {
        self.database.commit(self.applier)
    }
}

/// Refuses a step that would silently take with it something that a later transaction added.
fn check_schema_change(change: &Change<'_>, since: &Since) -> Result<()> {
    let (table, loses_columns) = match change {
        Change::Drop(object) if matches!(object.kind, ObjectKind::Table | ObjectKind::View) => (object.name, false),
        Change::Alter { before, after } => {
            let (old, new) = (Layout::of(before.name, before.sql)?, Layout::of(after.name, after.sql)?);
            (before.name, new.table.columns.len() < old.table.columns.len())
        }
        _ => return Ok(()),
    };
    if since.schema.contains_key(&table.to_ascii_lowercase()) {
        fail!(Trouble, "the definition, an index or a trigger of {table} has been changed since");
    }
    if loses_columns && since.has_changed(table) {
        fail!(Trouble, "table {table} would lose a column, and its rows have been changed since");
    }
    Ok(())
}
