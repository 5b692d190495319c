//! Dividing a catch-up between the imports and the application.
//!
//! A catch-up is the net effect of commits that capture did not see one by one. Its notes hold what imports wrote
//! among them. Each row's imports form a chain of images, and whatever the chain does not explain is the
//! application's: before the first import, between two, or after the last.

use std::path::Path;

use indexmap::IndexMap;

use crate::base::{Error, Result, error};
use crate::change::notes::{self, Note};
use crate::change::spool::Spool;
use crate::change::{Builder, Change, Changes, Identity, ObjectKind, Row, Table, Transaction, Value};

type Image<'a> = Option<Vec<Value<'a>>>;

struct Chain<'a> {
    rowid: i64,
    /// The row as it is known to stand.
    image: Image<'a>,
    /// The row after the catch-up.
    last: Image<'a>,
}

/// The imported rows of one table, by their rowid or their key.
struct Chains<'a> {
    table: Table<'a>,
    rows: IndexMap<Vec<u8>, Chain<'a>>,
}

fn identity(table: &Table<'_>, row: &Row<'_>) -> Vec<u8> {
    let mut bytes = row.rowid.to_le_bytes().to_vec();
    if table.identity == Identity::PrimaryKey {
        let values = table.columns.iter().zip(row.before.as_ref().or(row.after.as_ref()).into_iter().flatten());
        values.filter(|(column, _)| column.key > 0).for_each(|(_, value)| value.encode(&mut bytes));
    }
    bytes
}

/// Visits each change, a row with its table.
fn walk<'a>(changes: Changes<'a>, mut visit: impl FnMut(Option<&Table<'a>>, Change<'a>) -> Result<()>) -> Result<()> {
    let mut table = None;
    for change in changes {
        match change? {
            Change::Table(named) => table = Some(named),
            change => visit(table.as_ref(), change)?,
        }
    }
    Ok(())
}

fn inseparable() -> Error {
    error!(Gap, "the database changed in such a way that its own changes cannot be told from imported ones")
}

/// Visits the changes of a transaction in their order, in runs that each belong to one partition.
pub(super) fn divide(
    transaction: &Transaction<'_>,
    changes: Changes<'_>,
    spool_folder: &Path,
    mut visit: impl FnMut(u32, Changes<'_>) -> Result<()>,
) -> Result<()> {
    let (home, pieces) = (transaction.origin()?.partition, notes::find(transaction.body, Note::Imports)?);
    if !notes::find(transaction.body, Note::Inseparable)?.is_empty() {
        return Err(inseparable());
    }
    if pieces.is_empty() {
        return visit(home, changes);
    }
    let mut joined = Spool::new(spool_folder);
    pieces.into_iter().try_for_each(|piece| joined.write(piece))?;
    joined.finish()?;
    let imports = notes::split_bodies(joined.bytes())?;
    let (mut tables, definitions) = survey(&imports, changes.clone())?;
    let mut own = Builder::new(spool_folder);
    for import in imports {
        own.begin(&transaction.origin()?)?;
        let mut named = None;
        walk(Changes::new(import), |table, change| {
            let (Some(table), Change::Row(row)) = (table, change) else { return Ok(()) };
            let chain = &mut tables[&*table.name].rows[&identity(table, &row)];
            let known = std::mem::replace(&mut chain.image, row.after);
            if known == row.before {
                return Ok(());
            }
            if named.replace(table.name.clone()).as_ref() != Some(&table.name) {
                own.push_table(table)?;
            }
            own.push_row(&Row { rowid: row.rowid, before: known, after: row.before })
        })?;
        visit(home, Changes::new(own.finish()?))?;
        visit(Changes::origin_of(import)?.partition, Changes::new(import))?;
    }
    own.begin(&transaction.origin()?)?;
    remainder(changes, &tables, &definitions, &mut own)?;
    visit(home, Changes::new(own.finish()?))
}

/// The rows that the imports wrote, as they were before and after the catch-up, and the imports' other changes.
fn survey<'a>(imports: &[&'a [u8]], changes: Changes<'a>) -> Result<(IndexMap<String, Chains<'a>>, Vec<Change<'a>>)> {
    let (mut tables, mut definitions) = (IndexMap::<String, Chains<'a>>::new(), Vec::new());
    for import in imports {
        walk(Changes::new(import), |table, change| {
            match (table, change) {
                (Some(table), Change::Row(row)) => {
                    let new = || Chains { table: table.clone(), rows: IndexMap::new() };
                    let rows = &mut tables.entry(table.name.to_string()).or_insert_with(new).rows;
                    // A row that the catch-up does not mention has ended as it began.
                    let first = || Chain { rowid: row.rowid, image: row.before.clone(), last: row.before.clone() };
                    rows.entry(identity(table, &row)).or_insert_with(first);
                }
                (_, change) => definitions.push(change),
            }
            Ok(())
        })?;
    }
    let mut own_definitions = Vec::new();
    walk(changes, |table, change| {
        match (table, change) {
            (Some(table), Change::Row(row)) => {
                let chain = tables.get_mut(&*table.name).and_then(|chains| chains.rows.get_mut(&identity(table, &row)));
                chain.into_iter().for_each(|chain| (chain.image, chain.last) = (row.before.clone(), row.after.clone()));
            }
            (_, change) => own_definitions.push(change),
        }
        Ok(())
    })?;
    let reshapes_imported_rows = |change: &Change<'_>| match change {
        Change::Drop(object) => object.kind == ObjectKind::Table && tables.contains_key(object.name),
        Change::Alter { before, after } => tables.contains_key(before.name) || tables.contains_key(after.name),
        _ => false,
    };
    if definitions.iter().chain(&own_definitions).any(reshapes_imported_rows) {
        return Err(inseparable());
    }
    Ok((tables, definitions))
}

/// Adds what the application did after the imports, and all that it did to what they left alone.
fn remainder(
    changes: Changes<'_>,
    tables: &IndexMap<String, Chains<'_>>,
    definitions: &[Change<'_>],
    own: &mut Builder,
) -> Result<()> {
    let push_ends = |chains: &Chains<'_>, own: &mut Builder| {
        let mut changed = chains.rows.values().filter(|chain| chain.image != chain.last);
        changed.try_for_each(|Chain { rowid, image, last }| {
            own.push_row(&Row { rowid: *rowid, before: image.clone(), after: last.clone() })
        })
    };
    let (mut waiting, mut current): (IndexMap<_, _>, _) = (tables.iter().collect(), None);
    for change in changes {
        match change? {
            // The rows of a table stay together, since they may swap unique values.
            Change::Table(table) => {
                own.push_table(&table)?;
                waiting.shift_remove(&table.name.to_string()).map_or(Ok(()), |chains| push_ends(chains, own))?;
                current = tables.get(&*table.name);
            }
            Change::Row(row)
                if current.is_some_and(|chains| chains.rows.contains_key(&identity(&chains.table, &row))) => {}
            change if definitions.contains(&change) => {}
            change => own.push(&change)?,
        }
    }
    waiting.into_values().try_for_each(|chains| own.push_table(&chains.table).and_then(|()| push_ends(chains, own)))
}
