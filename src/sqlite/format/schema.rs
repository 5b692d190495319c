//! A database's schema as its pages hold it, and the steps that lead from one schema to another.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use rusqlite::Connection;

use super::btree::{Side, scan};
use super::layout::Layout;
use super::pages::{PageSet, Pages};
use super::record;
use crate::base::{Error, Result, error, fail};
use crate::change::{Identity, Object, ObjectKind, Value};
use crate::sqlite::{OWN_PREFIX, has_prefix};

/// `sqlite_schema` is the tree whose root is the first page.
pub(crate) const SCHEMA_ROOT: u32 = 1;
pub(crate) const SEQUENCE_TABLE: &str = "sqlite_sequence";

/// A row of `sqlite_schema`.
#[derive(Debug)]
pub(super) struct Entry {
    rowid: i64,
    pub(super) root: u32,
    kind: ObjectKind,
    name: String,
    table: String,
    sql: String,
}

impl Entry {
    pub(super) fn object(&self) -> Object<'_> {
        Object { kind: self.kind, name: &self.name, table: &self.table, sql: &self.sql }
    }
}

/// An ordinary table.
#[derive(Debug)]
pub(super) struct Stored {
    pub(super) entry: Entry,
    pub(super) layout: Arc<Layout>,
}

/// All that is journaled of a schema: not the toolkit's own tables, nor the indexes that constraints make.
#[derive(Debug, Default)]
pub(super) struct Schema {
    /// `sqlite_sequence` is first, since creating another table may otherwise create it.
    pub(super) tables: Vec<Stored>,
    /// Indexes, virtual tables, views and triggers, in that order.
    others: Vec<Entry>,
    by_root: HashMap<u32, usize>,
}

/// What happened to the objects of a schema.
pub(super) struct Plan<'a> {
    pub(super) dropped: Vec<&'a Entry>,
    pub(super) dropped_tables: Vec<&'a Stored>,
    /// Each table that stays, as it was and as it is.
    pub(super) kept_tables: Vec<(&'a Stored, &'a Stored)>,
    pub(super) created_tables: Vec<&'a Stored>,
    pub(super) created: Vec<&'a Entry>,
}

impl Schema {
    /// Reads the schema. Definitions that `known` has are not parsed again.
    pub(super) fn read(side: Side<'_>, known: &Self) -> Result<Self> {
        let layouts: HashMap<_, _> = known.tables.iter().map(|table| (table.entry.object(), &table.layout)).collect();
        let (encoding, mut schema) = (side.geometry.encoding, Self::default());
        scan(side, SCHEMA_ROOT, |rowid, fields| {
            let fields: Vec<_> = fields.iter().map(|field| record::transcode(field.borrowed(), encoding)).collect();
            match parse_entry(rowid, &fields)? {
                Some(entry) if entry.kind == ObjectKind::Table => {
                    let layout = match layouts.get(&entry.object()) {
                        Some(&layout) => layout.clone(),
                        None => Arc::new(Layout::of(&entry.name, &entry.sql)?),
                    };
                    schema.tables.push(Stored { entry, layout });
                }
                other => schema.others.extend(other),
            }
            Ok(())
        })?;
        schema.tables.sort_by_key(|table| table.entry.name != SEQUENCE_TABLE);
        schema.others.sort_by_key(|entry| (entry.kind != ObjectKind::Index, entry.kind as u8));
        schema.by_root = schema.tables.iter().enumerate().map(|(index, table)| (table.entry.root, index)).collect();
        Ok(schema)
    }

    pub(super) fn table_at(&self, root: u32) -> Option<&Stored> {
        self.by_root.get(&root).map(|&index| &self.tables[index])
    }

    /// Why no copy can be made of each table or index that `known` does not have, where that is so.
    pub(super) fn unsupported_since(&self, known: &Self) -> Vec<Error> {
        let old: HashSet<_> =
            known.tables.iter().map(|table| &table.entry).chain(&known.others).map(Entry::object).collect();
        let check = |table: &Stored| {
            let belongs =
                |entry: &&Entry| entry.kind == ObjectKind::Index && entry.table.eq_ignore_ascii_case(&table.entry.name);
            let indexes = self.others.iter().filter(belongs).map(Entry::object).filter(|index| !old.contains(index));
            let objects: Vec<_> = std::iter::once(table.entry.object()).chain(indexes).collect();
            if objects.len() == 1 && old.contains(&objects[0]) { None } else { try_creating(&objects).err() }
        };
        self.tables.iter().filter_map(check).collect()
    }

    /// Any pairing of tables gives a correct journal, since their rows are compared. A good one gives a short one.
    pub(super) fn plan<'a>(&'a self, new: &'a Self, touched: &PageSet) -> Plan<'a> {
        let by_name: HashMap<_, _> = self.tables.iter().map(|table| (table.entry.name.as_str(), table)).collect();
        let in_place =
            |table: &Stored| self.table_at(table.entry.root).filter(|old| old.entry.rowid == table.entry.rowid);
        type Rule<'r, 'a> = &'r dyn Fn(&Stored) -> Option<&'a Stored>;
        let rules: [Rule<'_, 'a>; 3] = [
            &|table| {
                in_place(table).filter(|old| old.entry.name == table.entry.name || !touched.contains(&old.entry.root))
            },
            &|table| by_name.get(table.entry.name.as_str()).copied(),
            &in_place,
        ];
        let (mut pairs, mut taken) = (vec![None; new.tables.len()], HashSet::default());
        for rule in rules {
            for (pair, table) in pairs.iter_mut().zip(&new.tables).filter(|(pair, _)| pair.is_none()) {
                *pair = rule(table).filter(|old| old.can_become(table) && taken.insert(old.entry.rowid));
            }
        }
        let kept_tables: Vec<_> =
            pairs.iter().zip(&new.tables).filter_map(|(old, table)| Some(((*old)?, table))).collect();

        // An index or trigger stays only if its text is the same and still means the same.
        let old_objects: HashSet<_> = self.others.iter().map(Entry::object).collect();
        let is_same_table = |(old, new): &&(&Stored, &Stored)| {
            old.entry.name == new.entry.name && new.layout.names.starts_with(&old.layout.names)
        };
        let is_owner = |entry: &&Entry| matches!(entry.kind, ObjectKind::View | ObjectKind::VirtualTable);
        let owners: HashSet<_> = (kept_tables.iter().filter(is_same_table).map(|(_, table)| &table.entry))
            .chain(new.others.iter().filter(is_owner).filter(|entry| old_objects.contains(&entry.object())))
            .map(|entry| entry.name.to_ascii_lowercase())
            .collect();
        let stays =
            |object: &Object<'_>| old_objects.contains(object) && owners.contains(&object.table.to_ascii_lowercase());
        let staying: HashSet<_> = new.others.iter().map(Entry::object).filter(stays).collect();
        Plan {
            dropped: self.others.iter().rev().filter(|entry| !staying.contains(&entry.object())).collect(),
            dropped_tables: self.tables.iter().rev().filter(|table| !taken.contains(&table.entry.rowid)).collect(),
            created_tables: new
                .tables
                .iter()
                .zip(&pairs)
                .filter_map(|(new, old)| old.is_none().then_some(new))
                .collect(),
            created: new.others.iter().filter(|entry| !staying.contains(&entry.object())).collect(),
            kept_tables,
        }
    }
}

impl Stored {
    fn can_become(&self, new: &Self) -> bool {
        let is_internal = [self, new].iter().any(|table| has_prefix(&table.entry.name, "sqlite_"));
        let is_in_place = (self.entry.rowid, self.entry.root) == (new.entry.rowid, new.entry.root);
        self.entry.object() == new.entry.object()
            || (!is_internal
                && self.layout.can_become(&new.layout)
                && (is_in_place || new.layout.names.starts_with(&self.layout.names)))
    }
}

fn parse_entry(rowid: i64, fields: &[Value<'_>]) -> Result<Option<Entry>> {
    let text = |index: usize| match fields.get(index) {
        Some(Value::Text(bytes)) if let Ok(text) = str::from_utf8(bytes) => Ok(text.to_owned()),
        _ => Err(error!(
            Unsupported,
            "row {rowid} of sqlite_schema holds a name or a definition that is not valid Unicode"
        )),
    };
    if fields.get(4).is_none_or(|sql| *sql == Value::Null)
        || has_prefix(&text(1)?, OWN_PREFIX)
        || has_prefix(&text(2)?, OWN_PREFIX)
    {
        return Ok(None);
    }
    let root = if let Value::Integer(root) = fields[3] { root as u32 } else { 0 };
    let kind = match text(0)?.as_str() {
        "table" if root == 0 => ObjectKind::VirtualTable,
        "table" => ObjectKind::Table,
        "index" => ObjectKind::Index,
        "view" => ObjectKind::View,
        "trigger" => ObjectKind::Trigger,
        other => return Err(error!(Unsupported, "row {rowid} of sqlite_schema defines a '{other}', which is unknown")),
    };
    Ok(Some(Entry { rowid, root, kind, name: text(1)?, table: text(2)?, sql: text(4)? }))
}

/// Checks that a copy of a database can be built and written.
pub(crate) fn check_supported(pages: &dyn Pages) -> Result<()> {
    let (side, nothing) = (Side::of(pages)?, Schema::default());
    Schema::read(side, &nothing)?.unsupported_since(&nothing).into_iter().next().map_or(Ok(()), Err)
}

/// Creates tables and indexes in a scratch database, which has none of the application's functions or collations.
fn try_creating(objects: &[Object<'_>]) -> Result<()> {
    let scratch = crate::sqlite::equip(Connection::open_in_memory()?)?;
    for object in objects {
        execute_create(&scratch, object).map_err(|cause| {
            error!(
                Unsupported,
                "{} {} cannot be copied without the application: {cause}",
                object.kind.word(),
                object.name
            )
        })?;
        if object.kind == ObjectKind::Table {
            let layout = Layout::of(object.name, object.sql)?;
            if layout.table.identity == Identity::Rowid {
                layout.rowid_name()?;
            }
        }
    }
    Ok(())
}

/// Runs the one statement that creates a table or an index.
pub(crate) fn execute_create(connection: &Connection, object: &Object<'_>) -> Result<()> {
    if !has_prefix(object.sql, "CREATE") {
        fail!(Damage, "the definition of {} is not a CREATE statement", object.name);
    }
    let create = || Ok(connection.execute(object.sql, []).map(drop)?);
    if has_prefix(object.name, "sqlite_") { with_writable_schema(connection, create) } else { create() }
}

/// Runs `edit` with `sqlite_schema` open to writing.
pub(crate) fn with_writable_schema<T>(connection: &Connection, edit: impl FnOnce() -> Result<T>) -> Result<T> {
    connection.execute_batch("PRAGMA writable_schema=ON")?;
    let outcome = edit();
    connection.execute_batch("PRAGMA writable_schema=OFF")?;
    outcome
}
